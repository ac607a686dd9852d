"""`popsim fit`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from popsim.cli.reading import ReadingFlags, Repeated, Window, in_flags, naming_flags, pairs, reading_options
from popsim.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

UNITS_LISTED = 10


@naming_flags()
def fit(
    table: Path,
    /,
    *,
    model: str,
    out: Path | None = None,
    plot: Path | None = None,
    preset: Path | None = None,
    fix: Repeated = None,
    free: Repeated = None,
    bound: Repeated = None,
    dominance: Literal["joint", "monocular", "none"] | None = None,
    eye: Literal["left", "right", "both", "dominant", "non-dominant"] | None = None,
    starts: int = 8,
    bootstrap: int = 0,
    confidence: float = 0.95,
    compare: Repeated = None,
    folds: int = 10,
    seed: int = 0,
    by: Repeated = None,
    window_ms: Window = None,
    threads: int | None = None,
    reading: ReadingFlags | None = None,
) -> None:
    """Fit a contrast-response, binocular or dynamic model to every unit of a recording or a simulation.

    Parameters
    ----------
    table
        A table, an NWB, MATLAB or NumPy file, a result, or a folder of runs.
        It needs a contrast, or contrast_left and contrast_right.
    model
        naka-rushton, supersaturating, response-gain or contrast-gain; or a rule:
        binocular-average, binocular-sum, binocular-quadratic or binocular-normalization;
        or dynamic-normalization, for time courses; or population-gain, for an imaging movie.
    out
        Write a row for each unit to this .csv, .tsv, .xlsx or .nc file.
    plot
        Draw fits over the data in this .png, .pdf or .svg file.
    preset
        Write the fitted units to this .json file, which a spec can name as its population.preset.
    fix
        Hold a parameter, as n=2, or give a dynamic model the stimulus's duration_ms. Repeat for more.
    free
        Give baseline to fit it, instead of taking the mean blank response; or a dynamic model's constant.
    bound
        Bound a parameter, as c50=0.05:0.5. Repeat for more.
    dominance
        How a binocular rule gets w: fitted with the rest (the default), from monocular data, or set to 1.
    eye
        Which conditions of two-eye data a model of one contrast is fitted to.
    starts
        Searches for each unit.
    bootstrap
        Resamples for confidence intervals, such as 1000.
    confidence
        Level of those intervals.
    compare
        Another model to compare by cross-validation. Repeat for more.
    folds
        Folds of the cross-validation.
    seed
        Seed of the bootstrap and the folds.
    by
        A label whose values are fitted separately instead of pooled. Repeat for more.
    window_ms
        Start and stop of the time to average over. By default from 0 to its end.
        For a dynamic model, the bins to fit; by default all.
    threads
        Threads to use. By default all cores.
    """
    from popsim import fitting
    from popsim.fitting.catalogue import DYNAMIC, model_name
    from popsim.fitting.dynamic_setup import parameter_names
    from popsim.fitting.presets import check_preset_model
    from popsim.io.atomic import check_writable
    from popsim.io.tables import check_table_path, write_table

    models = list(dict.fromkeys(model_name(name) for name in [model, *(compare or [])]))
    if out is not None:
        check_table_path(out)
        if out.exists() and table.exists() and out.samefile(table):
            raise InputError(f"--out: {out} is the table being fitted; choose another name")
    if plot is not None and check_writable(plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot: {plot} must end in .png, .pdf or .svg")
    if preset is not None:
        if check_writable(preset).suffix.lower() != ".json":
            raise InputError(f"--preset: {preset} must end in .json")
        check_preset_model(models[0])
    options: dict[str, Any] = {
        "fixed": {
            name: text if name == "dominant_eye" else _number("--fix", name, text)
            for name, text in pairs("--fix", fix, "n=2").items()
        },
        "free": free or (),
        "bounds": {
            name: _range(name, text) for name, text in pairs("--bound", bound, "c50=0.05:0.5").items()
        },
        "dominance": dominance,
        "eye": eye,
        "starts": starts,
    }
    responses = fitting.read_responses(
        table, by=by or (), window_ms=window_ms, keep=DYNAMIC.get(models[0]), **reading_options(reading)
    )
    scores = None
    if compare:
        candidates = {name: _shared_with(parameter_names(name), options) for name in models}
        scores = fitting.cross_validate(responses, candidates, folds=folds, seed=seed, threads=threads)
    fits = fitting.fit(
        responses, model, **options, bootstrap=bootstrap, confidence=confidence, seed=seed, threads=threads
    )
    if scores is not None:
        added = {"best_model": scores["best_model"]}
        added |= {f"cv_sse_{name.replace('-', '_')}": scores["cv_sse"].sel(model=name) for name in models}
        fits = fits.rename({name: f"input_{name}" for name in added if name in fits.coords})
        # Each result renames the labels that clash with its own names, so the dimensions' names may differ.
        fits = fits.assign(
            {name: (fits["sse"].dims, each.values, each.attrs) for name, each in added.items()}
        )
    if out is not None:
        write_table(fits, out)
    print("\n".join([*_summary(fits), *(_comparison(scores) if scores is not None else [])]))
    print(
        f"Wrote {out}"
        if out is not None
        else "Nothing was saved; add --out FILE.csv to keep every unit's fit."
    )
    if preset is not None:
        print(f"Wrote {fitting.preset_from_fits(fits).save(preset)}")
    if plot is not None:
        from popsim.plots.fits import plot_fits
        from popsim.plots.style import save_figure

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)  # such as letters of a name that the font lacks
            print(f"Wrote {save_figure(plot_fits(responses, fits), plot)}")
        for note in list(dict.fromkeys(str(warning.message) for warning in caught))[:3]:
            print(f"Note: {note}")


def _number(option: str, name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option}: {name} must be a number, not '{text}'") from None


def _range(name: str, text: str) -> tuple[float, float]:
    limits = text.split(":" if ":" in text else ",")
    if len(limits) != 2:
        raise InputError(f"--bound: {name} needs LOWEST:HIGHEST, such as 0.05:0.5, not '{text}'")
    return _number("--bound", name, limits[0]), _number("--bound", name, limits[1])


def _shared_with(parameters: list[str], options: dict[str, Any]) -> dict[str, Any]:
    """The options that apply to a compared model, which may lack some of the parameters."""
    names = [*parameters, "dominant_eye"]
    held = {
        key: {name: v for name, v in options[key].items() if name in names} for key in ("fixed", "bounds")
    }
    return options | held | {"free": [name for name in options["free"] if name in names]}


def _summary(fits: "xr.Dataset") -> list[str]:
    import numpy as np

    count, converged = fits["sse"].size, fits["converged"].values.ravel()
    sizes = dict(fits["sse"].sizes) or {"movie" if fits.attrs["model"] == "population-gain" else "unit": 1}
    what = " x ".join(f"{n:,} {dim}{'s' * (n != 1 and dim in ('unit', 'site'))}" for dim, n in sizes.items())
    lines = [f"Fitted {fits.attrs['model']} to {what}; {converged.sum():,} converged."]
    lines += [f"Note: {in_flags(note)}." for note in fits.attrs["notes"].splitlines()]
    names = [*fits.attrs["parameters"].split(), "half_max_contrast", "peak_contrast", "r2"]
    names = [name for name in names if name in fits and name not in fits.attrs.get("held", "").split()]
    if "held" in fits.attrs and not fits["sse"].ndim:
        for name in names:
            error = float(fits.get(f"{name}_se", np.nan))
            lines.append(
                f"{name:18}{float(fits[name]):>10.4g}" + f" +/- {error:.2g}" * bool(np.isfinite(error))
            )
        return lines + [f"Flagged: {fits['flags'].item()}."] * bool(fits["flags"].item())
    if count <= UNITS_LISTED and fits["sse"].ndim:
        rows = fits[[*names, *(["dominant_eye"] if "dominant_eye" in fits else []), "flags"]]
        frame = rows.reset_coords(drop=True).to_dataframe().reset_index()
        text = frame.to_string(index=False, float_format="{:.4g}".format, na_rep="-")
        return [*lines, *(line.rstrip() for line in text.splitlines())]
    if converged.any():
        lines.append(f"{'':18}{'median':>10}   middle half")
        for name in names:
            low, median, high = np.quantile(fits[name].values.ravel()[converged], [0.25, 0.5, 0.75])
            lines.append(f"{name:18}{median:>10.4g}   {low:.4g} to {high:.4g}")
    flags = [flag for text in fits["flags"].values.ravel() if text for flag in text.split("; ")]
    if flags:
        tally = ", ".join(
            f"{n:,} {flag}" for flag, n in zip(*np.unique(flags, return_counts=True), strict=True)
        )
        lines.append(f"Flagged {int((fits['flags'] != '').sum()):,}: {tally}.")
    return lines


def _comparison(scores: "xr.Dataset") -> list[str]:
    import numpy as np

    compared = scores["best_model"].values != ""
    if not compared.any():
        return ["No unit has enough conditions to cross-validate these models."]
    lines = [f"{'Cross-validation':26}{'best for':>9}{'median held-out r2':>21}"]
    for name, explained in zip(scores["model"].values, scores["cv_r2"].values, strict=True):
        wins = int((scores["best_model"] == name).sum())
        lines.append(f"{name:26}{wins:>9,}{np.median(np.asarray(explained)[compared]):>21.3f}")
    return lines
