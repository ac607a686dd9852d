"""`popsim simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from popsim.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Changes = Annotated[list[str] | None, Parameter(name="--set", negative=(), json_list=False)]


def spec_changes(changes: list[str] | None, seed: int | None) -> dict[str, Any]:
    """The dotted keys that `--set` and `--seed` change."""
    from popsim.simulation.spec_files import parse_change

    return dict(map(parse_change, changes or [])) | ({} if seed is None else {"seed": seed})


def simulate(
    spec: Path | None = None,
    /,
    *,
    out: Path | None = None,
    seed: int | None = None,
    changes: Changes = None,
    figure: bool = True,
    ensemble: Path | None = None,
) -> None:
    """Simulate an experiment, and write a NetCDF file with a summary figure beside it.

    Parameters
    ----------
    spec
        A spec file, or an earlier result to repeat. Without one, the built-in demo runs.
    out
        The result file, ending in .nc. By default it is named after the spec, in outputs/.
    seed
        Replaces the spec's seed.
    changes
        Change a key of the spec, as stimulus.duration_ms=100. Repeat for more.
    figure
        Draw the summary figure.
    ensemble
        What calibrate wrote. The experiment is run for each parameter set that fits, and drawn with a band.
    """
    from popsim import simulation
    from popsim.io.atomic import check_writable
    from popsim.io.netcdf import save
    from popsim.simulation.spec_files import built_in, load_spec

    out = check_writable(out or Path("outputs", f"{(spec and spec.stem) or 'demo'}.nc"))
    if out.suffix.lower() != ".nc":
        raise InputError(f"--out: must end in .nc, not '{out.name}'")
    figure_path = check_writable(out.with_suffix(".png")) if figure else None
    if spec and spec.exists() and out.exists() and out.samefile(spec):
        raise InputError(f"{out}: is the result being repeated; give --out another name")
    experiment = load_spec(spec or built_in("demo"), spec_changes(changes, seed))
    if ensemble:
        return _over_ensemble(experiment, ensemble, out, figure_path)
    population = simulation.population_of(experiment)
    result = simulation.simulate_spec(experiment, population)
    print(f"Wrote {save(result, out)}\n{_contents(result)}")
    if figure_path:
        from popsim.plots import plot_summary, save_figure

        print(f"Wrote {save_figure(plot_summary(result, population), figure_path)}")


def _over_ensemble(experiment: Any, ensemble: Path, out: Path, figure_path: Path | None) -> None:
    from popsim.calibration import simulate_ensemble
    from popsim.io.netcdf import save
    from popsim.plots import plot_prediction, save_figure

    if out.exists() and (kept := ensemble.with_suffix(".nc")).exists() and out.samefile(kept):
        raise InputError(f"{out}: holds the ensemble; give --out another name")
    results = simulate_ensemble(experiment, ensemble)
    print(f"Wrote {save(results, out)}\n{_contents(results)}")
    if figure_path:
        print(f"Wrote {save_figure(plot_prediction(results), figure_path)}")


def _contents(result: "xr.Dataset") -> str:
    return "\n".join(
        f"  {name}: {' x '.join(f'{size} {dim}' for dim, size in signal.sizes.items())}"
        for name, signal in result.data_vars.items()
    )
