"""`popsim generate`."""

from pathlib import Path

from popsim.cli.simulate import Changes, spec_changes


def generate(
    spec: Path,
    /,
    *,
    out: Path | None = None,
    scheduler: str | None = None,
    seed: int | None = None,
    changes: Changes = None,
) -> None:
    """Simulate every run of a spec's sweep, each to its own NetCDF file. Run it again to resume.

    Parameters
    ----------
    spec
        A spec file, with or without a sweep table.
    out
        The folder for the runs. By default it is named after the spec, in outputs/.
    scheduler
        The address of a Dask scheduler, or its scheduler file. By default the runs are made in this process.
    seed
        Replaces the spec's seed, and any sweep over seeds.
    changes
        Change a key of the spec, as record.n_trials=10 or sweep.seed=[1,2]. Repeat for more.
    """
    from popsim.datasets import runner

    out = out or Path("outputs", spec.stem)
    runs = runner.generate(spec, out, changes=spec_changes(changes, seed), scheduler=scheduler)
    n_runs, n_kept = runs.sizes["run"], int((runs.status == "kept").sum())
    megabytes = sum((out / name).stat().st_size for name in runs.file.values) / 1e6
    print(
        f"{out} holds {n_runs:,} run{'s' * (n_runs > 1)} ({megabytes:,.1f} MB): "
        f"{n_runs - n_kept:,} written now, {n_kept:,} already there\n"
        f"Open it in Python with popsim.open_runs({str(out)!r})"
    )
