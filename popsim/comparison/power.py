"""Would my experiment find it? Repeat it many times under trial noise, and count."""

from collections.abc import Sequence
from itertools import combinations
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field
from scipy.ndimage import gaussian_filter1d
from scipy.special import stdtrit

from popsim._core.limits import check_memory
from popsim._core.progress import obeys_progress, progress_bar
from popsim._core.schema import Table, Whole
from popsim._core.seeds import stream
from popsim.comparison.confusion import model_confusion
from popsim.comparison.design import Design, read_design
from popsim.comparison.experiment import Experiment, set_up
from popsim.comparison.intervals import CONFIDENCE, mean_of
from popsim.comparison.levels import evoked_means, responsive_units, unit_level
from popsim.comparison.measures import measure, measure_coords, resolutions, without_empty_measures
from popsim.comparison.sessions import Sessions
from popsim.errors import each_warning_once
from popsim.population.parameters import LAYERS_BY_DEPTH
from popsim.simulation.spec import Spec
from popsim.simulation.spec_files import SpecSource, built_in, spec_beside

_MEMBERS_AT_ONCE = 5000
_SMOOTHING_MS = 8.0  # the sigma of the kernel that turns noisy counts into a time course
_ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


class Sizes(Table):
    """How large the experiment is, and how often it is repeated."""

    n_units: Annotated[list[Annotated[Whole, Field(ge=2, le=10_000)]], _ONE_OR_MORE, Field(min_length=1)]
    n_trials: Annotated[list[Annotated[Whole, Field(ge=1, le=100_000)]], _ONE_OR_MORE, Field(min_length=1)]
    n_experiments: Annotated[Whole, Field(ge=2, le=1_000_000)]


def checked_sizes(
    spec: Spec, n_units: int | Sequence[int], n_trials: int | Sequence[int] | None, n_experiments: int
) -> Sizes:
    trials = spec.record.n_trials if n_trials is None else n_trials
    given: dict[str, Any] = {"n_units": n_units, "n_trials": trials, "n_experiments": n_experiments}
    return Sizes(**given)


@obeys_progress
def estimate_power(
    spec: SpecSource | None = None,
    *,
    n_units: int | Sequence[int] = 20,
    n_trials: int | Sequence[int] | None = None,
    n_experiments: int = 200,
    population: xr.Dataset | None = None,
    window_ms: tuple[float, float] | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Repeat a single-unit experiment under the spec's noise, and say how often it finds the truth.

    Each repeat records `n_units` responsive units in each layer for `n_trials` trials of every condition,
    and takes the measures of `compare`. It draws from the single units of `compare`, whose noise-free mean
    is the truth.

    Parameters
    ----------
    spec, population, window_ms, progress
        As for `compare`.
    n_units, n_trials
        One number or several, which are crossed. `n_trials` is by default that of the spec's `[record]`.
    n_experiments
        The repeats. A share that is estimated from 200 has a standard error of at most 0.035.

    Returns
    -------
    The `bias` and `rmse` of each layer's mean and the `coverage` of its 95% t interval; the `power` of
    Welch's test at 5% for each pair of layers; and the `confusion` between models.

    Examples
    --------
    >>> slow_input = {"preset": "uniform", "n_units": 900, "granular": {"latency_ms": 60}}
    >>> spec = {"population": slow_input, "stimulus": {"kind": "grating"}}
    >>> found = estimate_power(spec, n_units=10, n_trials=40, n_experiments=20).sel(measure="onset_ms")
    >>> found.power.sel(layer_pair="supragranular - granular").item()
    1.0
    """
    loaded = spec_beside(built_in("comparison") if spec is None else spec, population)
    sizes = checked_sizes(loaded, n_units, n_trials, n_experiments)
    unit_counts, trial_counts = np.unique(sizes.n_units), np.unique(sizes.n_trials)
    with each_warning_once():
        experiment = set_up(loaded, population, window_ms)
        result = experiment.run(experiment.population, ["rate"], experiment.recorded)
    design = read_design(experiment.conditions, evoked_means(experiment, result["rate"]).mean(axis=1))
    curves = unit_level(experiment, design, result["rate"])
    responsive_units(curves)  # refuses a stimulus that drives none
    exact = measure(curves, loaded.engine.threads, rules=False)
    exact = without_empty_measures(exact.drop_sel(measure="model_r2", errors="ignore"))
    pools = _pools(exact)
    truth = np.stack([mean_of(exact.values[:, pool]) for pool in pools.values()], axis=1)

    sessions = Sessions(experiment, result, trial_counts.tolist())
    seed = int(
        stream(loaded.seed if loaded.noise.seed is None else loaded.noise.seed, loaded.run).integers(2**63)
    )
    shape = (sizes.n_experiments, len(pools), unit_counts.max())
    n_values = len(exact) * len(trial_counts) * np.prod(shape, dtype=float)
    check_memory("n_experiments", "the measures", 32 * n_values, "use fewer experiments or units")
    values = np.empty((len(exact), len(trial_counts), *shape))
    batch = max(_MEMBERS_AT_ONCE // (len(trial_counts) * shape[1] * shape[2]), 1)
    with progress_bar("Repeating the experiment", progress) as report:
        for first in range(0, sizes.n_experiments, batch):
            repeats = range(first, min(first + batch, sizes.n_experiments))
            rngs = [stream(seed, "experiment", repeat) for repeat in repeats]
            drawn = [np.concatenate([rng.choice(pool, shape[2]) for pool in pools.values()]) for rng in rngs]
            noisy = _noisy_curves(experiment, design, curves, sessions, drawn, rngs)
            found = measure(noisy, loaded.engine.threads, rules=False).reindex(measure=exact["measure"])
            # A unit that the truth leaves out of a measure is left out here too.
            found.values[np.isnan(exact.values[:, np.tile(np.concatenate(drawn), len(trial_counts))])] = (
                np.nan
            )
            values[:, :, first : repeats.stop] = found.values.reshape(*values.shape[:2], -1, *shape[1:])
            report(repeats.stop / sizes.n_experiments)

    coords = {
        "measure": exact["measure"].values,
        "layer": np.array(list(pools), object),
        "n_units": ("n_units", unit_counts, {"long_name": "units in each layer"}),
        "n_trials": ("n_trials", trial_counts, {"long_name": "trials of each condition"}),
    }
    scores = [_score(values[..., :count], truth, exact["measure"], list(pools)) for count in unit_counts]
    power = xr.concat(scores, "n_units", data_vars="all").merge(
        _truths(truth, list(pools)), compat="override"
    )
    confusion = model_confusion(experiment, design, curves, sessions, len(pools) * unit_counts, seed)
    power = power.merge(confusion, compat="override").assign_coords(coords | measure_coords(exact["measure"]))
    sizes_of_pools = [len(pool) for pool in pools.values()]
    power["n_pool"] = ("layer", sizes_of_pools, {"long_name": "units that the experiments draw from"})
    power.attrs = experiment.attributes("power", design.timed, design.notes)
    return power.assign_attrs(n_experiments=sizes.n_experiments)


def _pools(exact: xr.DataArray) -> dict[str, NDArray]:
    """The units with a value of any measure, in each layer that has some."""
    responds, layers = exact.notnull().any("measure").values, exact["member_layer"].values
    pools = {layer: np.flatnonzero(responds & (layers == layer)) for layer in LAYERS_BY_DEPTH}
    return {layer: pool for layer, pool in pools.items() if pool.size}


def _noisy_curves(
    experiment: Experiment,
    design: Design,
    exact: xr.Dataset,
    sessions: Sessions,
    drawn: Sequence[NDArray],
    rngs: Sequence[np.random.Generator],
) -> xr.Dataset:
    """Members in the order (n_trials, experiment, layer, unit)."""
    means = np.concatenate([sessions.means(*each) for each in zip(drawn, rngs, strict=True)], axis=2)
    traces = [sessions.traces(design.timed, *each) for each in zip(drawn, rngs, strict=True)]
    means = np.concatenate(list(means), axis=1)
    smooth = gaussian_filter1d(
        np.concatenate(traces, axis=1), _SMOOTHING_MS / sessions.step_ms, mode="nearest"
    )
    blank, time_ms = means[experiment.blank], exact["time"].values + design.onset_ms
    return design.curves(sessions.evoked(means), np.concatenate(list(smooth)) - blank[:, None], time_ms)


def _pairs(layers: Sequence[str]) -> tuple[NDArray, NDArray, dict[str, NDArray]]:
    pairs = list(combinations(range(len(layers)), 2))
    first, second = np.array(pairs, int).reshape(-1, 2).T
    return first, second, {"layer_pair": np.array([f"{layers[a]} - {layers[b]}" for a, b in pairs], object)}


def _truths(truth: NDArray, layers: Sequence[str]) -> xr.Dataset:
    first, second, coords = _pairs(layers)
    gap = truth[:, first] - truth[:, second]
    variables = {
        "truth": (("measure", "layer"), truth, {"long_name": "noise-free mean of the layer's units"}),
        "true_difference": (("measure", "layer_pair"), gap, {"long_name": "noise-free laminar difference"}),
    }
    return xr.Dataset(variables, coords)


def _score(values: NDArray, truth: NDArray, measures: xr.DataArray, layers: Sequence[str]) -> xr.Dataset:
    """`values` is (measure, n_trials, experiment, layer, unit). A missing estimate finds nothing."""
    count, mean, quantile = np.isfinite(values).sum(axis=-1), mean_of(values), (1 + CONFIDENCE) / 2
    first, second, coords = _pairs(layers)
    error, resolution = mean - truth[:, None, None], resolutions(measures).values[:, None, None, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = mean_of((values - mean[..., None]) ** 2) / (count - 1)  # of the mean
        covers = np.abs(error) <= np.fmax(stdtrit(count - 1, quantile) * np.sqrt(variance), resolution / 100)
        gap, total = mean[..., first] - mean[..., second], variance[..., first] + variance[..., second]
        terms = variance**2 / (count - 1)
        freedom = total**2 / (terms[..., first] + terms[..., second])
        significant = np.abs(gap) > stdtrit(freedom, quantile) * np.sqrt(total)
    true_gap = (truth[:, first] - truth[:, second])[:, None, None]
    misleads = significant & (gap * true_gap < 0) & (np.abs(true_gap) > resolution)

    def over_experiments(each: NDArray, dim: str, long_name: str) -> tuple:
        no_truth = np.isnan(true_gap if dim == "layer_pair" else truth[:, None, None])
        return (
            ("measure", "n_trials", dim),
            mean_of(np.moveaxis(np.where(no_truth, np.nan, each), 2, -1)),
            {"long_name": long_name},
        )

    scores = {
        "n_measured": over_experiments(count, "layer", "units of an experiment that have a value"),
        "bias": over_experiments(error, "layer", "mean error of the layer's mean"),
        "rmse": over_experiments(error**2, "layer", "root mean square error of the layer's mean"),
        "coverage": over_experiments(covers, "layer", "share of intervals that hold the truth"),
        "power": over_experiments(significant, "layer_pair", "share of experiments that find a difference"),
        "wrong_sign": over_experiments(misleads, "layer_pair", "share that find it the wrong way round"),
    }
    found = xr.Dataset(scores, coords)
    return found.assign(rmse=found["rmse"].copy(data=np.sqrt(found["rmse"].values)))
