"""What the analyses of one signal have found, with summaries over its units or sites."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.special import bdtr, stdtrit

from popsim.errors import InputError
from popsim.population.parameters import LAYERS_BY_DEPTH
from popsim.recordings.channels import channel_dim, channel_label
from popsim.recordings.labels import BOOKKEEPING

CONFIDENCE = 0.95
STATISTICS = ("value", "low", "high", "n")
ALL_LAYERS = "all"
_FEWEST_PROBES = 3
_MOST_LAYERS = 8


def interval(values: xr.DataArray, error: xr.DataArray | None = None, n_trials: int = 0) -> xr.DataArray:
    """The mean over units or sites and its Student's t interval, along `statistic`.

    Where only one has a value, the interval comes from the standard `error` of its trials.
    """
    dim, samples = str(channel_dim(values)), _independent(values, xr.Variable.mean)
    mean, n = samples.mean(dim), samples.count(dim)
    spare = (n - 1).where(n > 1)
    half = np.sqrt(((samples - mean) ** 2).sum(dim) / spare / n) * stdtrit(spare, (1 + CONFIDENCE) / 2)
    if error is not None and n_trials > 1:
        own = error.variable.mean(dim) * stdtrit(n_trials - 1, (1 + CONFIDENCE) / 2)
        half = half.where(values.variable.count(dim) > 1, own)
    return _summary(values, mean, mean - half, mean + half)


def median_interval(values: xr.DataArray) -> xr.DataArray:
    """As `interval`, for indices and fitted parameters, of which a few are wild.

    The ends are the two values between which the sign test keeps the median. That takes six or more.
    """
    dim, samples = str(channel_dim(values)), _independent(values, _median)
    ranked = np.sort(samples.transpose(..., dim).values)
    n = np.isfinite(ranked).sum(axis=-1, keepdims=True)
    n_outside = (bdtr(np.arange(ranked.shape[-1]), n, 0.5) <= (1 - CONFIDENCE) / 2).sum(-1, keepdims=True)
    median = _median(samples, dim)
    ends = (
        np.where(n_outside > 0, np.take_along_axis(ranked, (rank - 1).clip(0, n - 1), -1), np.nan)[..., 0]
        for rank in (n_outside, n + 1 - n_outside)
    )
    return _summary(values, median, *(median.copy(data=each) for each in ends))


def has_several_probes(values: xr.DataArray) -> bool:
    probe = channel_label(values, "probe")
    return probe is not None and np.unique(probe).size >= _FEWEST_PROBES


def _median(values: xr.Variable, dim: str) -> xr.Variable:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where none has a value
        return values.median(dim)


def _independent(values: xr.DataArray, centre: Callable[[xr.Variable, str], xr.Variable]) -> xr.Variable:
    """A probe's contacts are alike, so with three or more probes each counts once."""
    dim, probe = str(channel_dim(values)), channel_label(values, "probe")
    samples = values.variable.astype(float)
    if probe is None or not has_several_probes(values):
        return samples
    centres = [centre(samples.isel({dim: probe == each}), dim) for each in np.unique(probe)]
    return xr.Variable.concat(centres, dim)


def _summary(values: xr.DataArray, *centre_and_ends: xr.Variable) -> xr.DataArray:
    """Labels are put on only here, since aligning them would take far longer than the statistics."""
    count = values.variable.count(channel_dim(values))
    rows = np.stack([each.transpose(*count.dims).values for each in (*centre_and_ends, count)])
    labels = {dim: values.coords.variables[dim] for dim in count.dims if dim in values.coords}
    return xr.DataArray(
        rows, labels | {"statistic": np.array(STATISTICS, object)}, ("statistic", *count.dims)
    )


@dataclass
class Findings:
    """Variables are named `<signal>_<what>`. `units` are those of the signal's responses."""

    signal: str
    units: str = ""
    variables: dict[str, xr.DataArray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    def add(
        self, name: str, values: xr.DataArray, long_name: str, units: str | None = None, **attrs: str
    ) -> None:
        """By default it is a response, in the signal's units."""
        about = {"long_name": long_name, "units": self.units if units is None else units, **attrs}
        about |= {key: values.attrs[key] for key in ("nan_reason",) if key in values.attrs}
        about |= {"is_response": "yes"} if units is None else {}
        spare = [key for key in values.coords if key not in values.dims or key in BOOKKEEPING]
        self.variables[f"{self.signal}_{name}"] = (
            values.drop_vars(spare).drop_attrs(deep=False).assign_attrs(about)
        )

    def add_measure(self, name: str, values: xr.DataArray, long_name: str, units: str | None = "1") -> None:
        """One number for each unit or site, and their medians in each layer."""
        self.add(name, values, long_name, units, kind="measure")
        dim, layer = str(channel_dim(values)), channel_label(values, "layer")
        named = (
            []
            if layer is None
            else [str(each) for each in dict.fromkeys(layer) if str(each) not in ("", "nan")]
        )
        named.sort(key=lambda each: (LAYERS_BY_DEPTH.index(each) if each in LAYERS_BY_DEPTH else 9, each))
        groups = {ALL_LAYERS: values}
        if layer is not None and 1 < len(named) <= _MOST_LAYERS:
            groups |= {each: values.isel({dim: layer.astype(str) == each}) for each in named}
        medians = xr.concat([median_interval(each) for each in groups.values()], "layer_group")
        medians["layer_group"] = np.array(list(groups), object)
        self.add(f"{name}_median", medians, long_name, units)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """An analysis that the data do not allow is listed with its reason, and stops no other."""
        try:
            yield
        except InputError as error:
            self.skipped.append(f"{what}: {str(error).removeprefix('data: ')}")
