"""Rerun the experiment without one source of difference at a time."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from popsim.comparison.design import Design
from popsim.comparison.experiment import Experiment
from popsim.comparison.homogenize import (
    NOT_PREFERENCES,
    PREFERENCES,
    Edits,
    edited,
    with_preferences,
    with_same_pools,
    without_spread,
)
from popsim.comparison.intervals import level_means
from popsim.comparison.levels import SIGNALS, UNPOOLED, joined, potential_level, recorded_levels
from popsim.comparison.measures import measure
from popsim.errors import DivergenceError, InputError, suggest
from popsim.stimuli.components import Component
from popsim.stimuli.films import Film

EVERYTHING = "all_sources"
_SCATTER = ("rf_offset_x_deg", "rf_offset_y_deg")
_SPREADS = [name for name in NOT_PREFERENCES if name not in (*_SCATTER, "baseline_hz")]
SOURCES = {
    "eye_mixing": "mixed eye preferences",
    **{f"{kind}_mixing": f"mixed {kind} preferences" for kind in PREFERENCES},
    "rf_scatter": "receptive-field scatter",
    "spike_nonlinearity": "spike nonlinearity",
    **{f"spread_{name}": f"spread of {name} within layers" for name in _SPREADS},
    "spread_ocular_dominance": "spread of the strength of eye preference within layers",
    EVERYTHING: "all sources at once",
}


def chosen_sources(ablations: bool | str | Sequence[str]) -> list[str]:
    if isinstance(ablations, bool):
        return list(SOURCES) if ablations else []
    if not isinstance(ablations, Sequence):
        raise InputError(f"ablations: must be true, false or a list of sources, not {ablations!r}")
    names = [ablations] if isinstance(ablations, str) else list(ablations)
    for name in names:
        if not isinstance(name, str) or name not in SOURCES:
            raise InputError(f"ablations: unknown source {name!r}; {suggest(name, SOURCES)}")
    return [name for name in SOURCES if name in names]


def sources_present(experiment: Experiment, preferences: Mapping[str, float]) -> dict[str, Edits]:
    """The edits that remove each source. One that is absent, or that the stimulus cannot reveal, has none."""
    units, dominance = experiment.units, experiment.units["ocular_dominance"]
    majority = 1 if dominance.mean() >= 0 else -1
    alike = {name: value for name, value in preferences.items() if np.ptp(units[name])}
    sources: dict[str, Edits] = {
        "eye_mixing": {"ocular_dominance": majority * np.abs(dominance)},
        "rf_scatter": {name: without_spread(units, name) for name in _SCATTER},
        "spike_nonlinearity": {"exponent": np.ones(len(units)), "refractory_ms": np.zeros(len(units))},
    }
    for kind, names in PREFERENCES.items():
        own = {name: alike[name] for name in names if name in alike}
        sources[f"{kind}_mixing"] = with_preferences(experiment, {}, own)
    sources |= {f"spread_{name}": {name: without_spread(units, name)} for name in _SPREADS}
    if not any(_moves(part) for condition in experiment.conditions for part in condition.components):
        del (
            sources["direction_mixing"],
            sources["spread_direction_selectivity"],
            sources["spread_tau_direction_ms"],
        )

    everything = {name: without_spread(units, name) for name in (*_SPREADS, *_SCATTER)}
    everything["ocular_dominance"] = majority * np.abs(everything["ocular_dominance"])
    sources[EVERYTHING] = with_preferences(experiment, everything, alike) | sources["spike_nonlinearity"]
    return {
        source: with_same_pools(experiment, edits, preferences) if edits.keys() & alike else edits
        for source, edits in sources.items()
        if any((values.astype(np.float32) != units[name]).any() for name, values in edits.items())
    }


def _moves(part: Component) -> bool:
    shape = part.pattern.envelope
    return part.pattern.drifts or (isinstance(shape, Film) and shape.frame_ms < part.duration_ms)


def ablate(
    experiment: Experiment,
    design: Design,
    intact: xr.Dataset,
    sources: Mapping[str, Edits],
    step_done: Callable[[], None],
) -> tuple[xr.Dataset, list[str]]:
    """Rerun the experiment without each source, with the same units, probes and pixels. Also gives notes."""
    means, notes = [], []
    for source, edits in sources.items():
        mean = xr.full_like(intact["estimate"], np.nan).reset_coords(drop=True)
        try:
            result = experiment.run(edited(experiment.population, edits), SIGNALS, experiment.recorded)
        except DivergenceError:
            notes.append(f"The ablation of {SOURCES[source]} has no result, since the circuit ran away.")
        else:
            recorded = recorded_levels(experiment, design, result)
            # The intact units choose the members, or an edit of the spikes would move the mean potential.
            potential = potential_level(experiment, design, result["potential"], intact[list(recorded)])
            values = measure(joined([recorded, potential]), experiment.spec.engine.threads, rules=False)
            for level in (*UNPOOLED, *UNPOOLED.values()):
                mean.loc[{"level": level}] = (
                    level_means(values, level).reindex(measure=mean["measure"]).values
                )
        means.append(mean)
        step_done()
    ablated = xr.concat(means, "source").assign_coords(source=np.array(list(sources), object))
    gaps = (ablated - ablated.sel(level="unit", drop=True)).where(ablated["level"].isin(list(UNPOOLED)))
    removed = 1 - gaps / intact["difference"].where(intact["differs"])
    variables = {
        "ablated_estimate": ablated.assign_attrs(long_name="the level's mean without the source"),
        "ablated_difference": gaps.assign_attrs(long_name="the difference without the source"),
        "share_removed": removed.assign_attrs(
            long_name="share of the difference that goes with it", units="1"
        ),
    }
    return with_source_names(xr.Dataset(variables)), notes


def with_source_names(ablated: xr.Dataset) -> xr.Dataset:
    names = np.vectorize(SOURCES.get, [object])(ablated["source"].values)
    return ablated.assign_coords(source_long_name=(ablated["source"].dims, names))
