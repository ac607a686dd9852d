"""The tuning curves of single units, one unit to a row."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from numpy.typing import ArrayLike

from popsim.errors import InputError
from popsim.plots.style import BLACK, BLUE, VERMILION, in_octaves, new_figure, with_units

_DEFAULT_ROWS, _MOST_ROWS = 6, 24
_DEGREES = "\u00b0"
# Each curve's indices, as they are written above it.
_PANELS = {
    "direction_tuning": {"best_direction_deg": "{:.0f}" + _DEGREES, "direction_index": "index {:.2f}"},
    "frequency_tuning": {"peak_frequency_cpd": "peak {:.2g}", "bandwidth_octaves": "{:.1f} octaves"},
    "size_tuning": {"summation_size_deg": "{:.2g}" + _DEGREES, "suppression": "suppression {:.2f}"},
    "contrast_response": {"c50": "c50 {:.2f}"},
    "drift_tuning": {"peak_frequency_hz": "peak {:.2g} Hz"},
    "phase_tuning": {"phase_modulation": "modulation {:.2f}"},
    "disparity_tuning": {"best_disparity_deg": "best {:.2f}" + _DEGREES, "disparity_depth": "depth {:.2f}"},
}
_TICKS: dict[str, list[float]] = {
    "direction_deg": [0, 180, 360],
    "phase_deg": [-180, 0, 180],
    "contrast": [0, 0.5, 1],
}
_PERIODIC = ("direction_deg", "phase_deg")
_EYES = {"left": (BLUE, "--"), "right": (VERMILION, ":")}
_GREY = "0.6"


def plot_tuning(tuning: xr.Dataset, units: int | ArrayLike | None = None) -> Figure:
    """Draw what `measure_tuning` returned: a row of curves for each unit, with their indices above them.

    Parameters
    ----------
    tuning
        The result, or a selection of its units.
    units
        The numbers of up to 24 units; by default up to six, spread evenly over the result.

    Examples
    --------
    >>> import popsim
    >>> population = popsim.make_population("cat", n_units=300, size_mm=2)
    >>> len(plot_tuning(popsim.measure_tuning(population, units=7, series=[])).axes)
    2
    """
    if not isinstance(tuning, xr.Dataset) or not {"modulation_ratio", "eye_response"} <= set(tuning):
        raise InputError("tuning: must be the Dataset that popsim.measure_tuning returns")
    tuning = _rows(tuning if "unit" in tuning.dims else tuning.expand_dims("unit"), units)
    names = [name for name in _PANELS if name in tuning]
    figure = new_figure(max(1.85 * len(names) + 1, 6), 1.55 * tuning.sizes["unit"] + 0.9)
    grid = figure.subplots(tuning.sizes["unit"], len(names), sharex="col", squeeze=False)
    for index, row in enumerate(grid):
        unit = tuning.isel(unit=index)
        for axes, name in zip(row, names, strict=True):
            _draw(axes, unit, name)
        row[0].set_ylabel(_unit_label(unit), fontsize="small")
    for axes, name in zip(grid[-1], names, strict=True):
        along = tuning[name][tuning[name].dims[-1]]
        label = with_units(along.attrs["long_name"], along.attrs["units"])
        axes.set_xlabel("\n(".join(label.rsplit(" (", 1)), fontsize="small")
    figure.supylabel("F1 or rise in mean rate (spikes/s)", fontsize="medium")
    handles = []
    if "phase_tuning" in tuning:
        handles += [
            Line2D([], [], color=c, ls=ls, label=f"{eye} eye alone") for eye, (c, ls) in _EYES.items()
        ]
    if "disparity_tuning" in tuning:
        handles.append(Line2D([], [], color=BLACK, marker=".", label="correlated dots"))
        handles.append(Line2D([], [], color=_GREY, label="anticorrelated dots"))
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    return figure


def _rows(tuning: xr.Dataset, units: int | ArrayLike | None) -> xr.Dataset:
    known = tuning["unit"].values
    if units is None:
        units = known[np.linspace(0, len(known) - 1, min(len(known), _DEFAULT_ROWS)).round().astype(int)]
    numbers = np.ravel(units).tolist()
    if not 1 <= len(numbers) <= _MOST_ROWS:
        raise InputError(f"units: must name from 1 to {_MOST_ROWS} units, not {len(numbers)}")
    if missing := [number for number in numbers if number not in known.tolist()]:
        raise InputError(f"units: the result has no unit {missing[0]!r}")
    return tuning.sel(unit=numbers)


def _unit_label(unit: xr.Dataset) -> str:
    lines = [f"unit {unit['unit'].item()}", unit["layer"].item()]
    for name, text in {"modulation_ratio": "F1/F0 {:.2f}", "eye_balance": "left-eye bias {:.2f}"}.items():
        lines += [text.format(unit[name].item())] if name in unit and unit[name].notnull() else []
    return "\n".join(lines)


def _draw(axes: Axes, unit: xr.Dataset, name: str) -> None:
    curve = unit[name]
    dim = str(curve.dims[-1])
    x, y = curve[dim].values, curve.values
    if name == "disparity_tuning":
        y, error = curve.sel(correlation=1).values, unit["disparity_error"].sel(correlation=1).values
        axes.plot(x, curve.sel(correlation=-1), color=_GREY, lw=1.2)
        axes.fill_between(x, y - error, y + error, color=BLACK, alpha=0.12, lw=0)
    if name == "phase_tuning":
        for eye, (colour, style) in _EYES.items():
            axes.plot([-180, 180], [unit["eye_response"].sel(eye=eye).item()] * 2, color=colour, ls=style)
    if dim in _PERIODIC:
        x, y = np.append(x, x[0] + 360), np.append(y, y[0])
    axes.plot(x, y, ".-", color=BLACK, lw=1.2, ms=3.5)
    if dim in _TICKS:
        axes.set_xticks(_TICKS[dim])
    elif dim != "disparity_deg":
        in_octaves(axes, x)
    axes.update_datalim([(x[0], 0), (x[-1], 0)])
    axes.autoscale_view()
    if np.isnan(y).all():
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes, fontsize="small")
        axes.yaxis.set_major_locator(NullLocator())
    known = {index: text for index, text in _PANELS[name].items() if index in unit and unit[index].notnull()}
    axes.set_title(
        ", ".join(text.format(unit[index].item()) for index, text in known.items()), fontsize="small"
    )
    axes.tick_params(labelsize="small")
    axes.spines[["top", "right"]].set_visible(False)
