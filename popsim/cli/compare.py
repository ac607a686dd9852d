"""`popsim compare`."""

from pathlib import Path
from textwrap import TextWrapper

from popsim.cli.simulate import Changes, spec_changes

_PARAGRAPH = TextWrapper(width=88, break_on_hyphens=False)


def compare(
    spec: Path | None = None,
    /,
    *,
    out: Path | None = None,
    seed: int | None = None,
    changes: Changes = None,
    window_ms: tuple[float, float] | None = None,
    ablations: bool = True,
    pooling: bool = True,
    power: bool = True,
    units: int = 20,
    trials: int | None = None,
    experiments: int = 200,
) -> None:
    """Compare single cells with the signals that pool them, and write comparison.nc and report.html.

    Parameters
    ----------
    spec
        A spec file, or an earlier result. Without one, the built-in comparison runs.
    out
        The folder for both files. By default it is named after the spec, in outputs/.
    seed
        Replaces the spec's seed.
    changes
        Change a key of the spec, as population.n_units=5000. Repeat for more.
    window_ms
        The start and end of the window in which responses are averaged.
    ablations
        Rerun the experiment without each source of difference. This takes most of the time.
    pooling
        Measure pools of growing radius.
    power
        Repeat a single-unit experiment under trial noise.
    units
        Units in each layer of that experiment.
    trials
        Its trials of each condition. By default the spec's record.n_trials.
    experiments
        How often it is repeated.
    """
    from popsim import comparison
    from popsim._core.schema import FieldError
    from popsim.comparison.power import checked_sizes
    from popsim.comparison.sentences import findings, power_findings
    from popsim.comparison.table import as_text
    from popsim.io.atomic import check_writable
    from popsim.io.netcdf import save
    from popsim.plots import save_report
    from popsim.simulation.spec_files import built_in, load_spec

    out = out or Path("outputs", f"{spec.stem}-comparison" if spec else "comparison")
    data_path, report_path = (check_writable(out / name) for name in ("comparison.nc", "report.html"))
    experiment = load_spec(spec or built_in("comparison"), spec_changes(changes, seed))
    try:
        sizes = checked_sizes(experiment, units, trials, experiments)
    except FieldError as error:
        raise FieldError(f"--{error.field.removeprefix('n_')}", error.cause) from None

    found = comparison.compare(experiment, ablations=ablations, pooling=pooling, window_ms=window_ms)
    try:
        print(*map(_PARAGRAPH.fill, findings(found)), as_text(found), sep="\n\n", flush=True)
        if power:
            repeats = comparison.estimate_power(experiment, window_ms=window_ms, **dict(sizes))
            found = found.merge(repeats, join="left", compat="override")
            found.attrs["n_experiments"] = sizes.n_experiments
            print(*(f"\n{_PARAGRAPH.fill(text)}\n" for text in power_findings(found)))
    finally:  # neither a closed pipe nor a power analysis that fails costs the comparison
        title = f"Population and single cells: {spec.name if spec else 'built-in comparison'}"
        for path in (save(found, data_path), save_report(found, report_path, title)):
            print(f"Wrote {path}")
