"""`compare`: the same measures on single units, the typical cell, pooled signals and the cell model."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
import xarray as xr

from popsim._core.progress import obeys_progress, progress_bar
from popsim.comparison.ablations import ablate, chosen_sources, sources_present
from popsim.comparison.causes import name_causes
from popsim.comparison.cell_models import RULES, model_levels, published_model
from popsim.comparison.design import read_design
from popsim.comparison.experiment import set_up
from popsim.comparison.homogenize import typical_cells, typical_preferences
from popsim.comparison.intervals import summarize
from popsim.comparison.levels import (
    SIGNALS,
    evoked_means,
    joined,
    potential_level,
    recorded_levels,
    responsive_units,
    typical_level,
)
from popsim.comparison.likeness import likeness
from popsim.comparison.measures import measure, measure_coords, without_empty_measures
from popsim.comparison.pooling import pool_by_radius
from popsim.errors import each_warning_once
from popsim.simulation.spec_files import SpecSource, built_in, spec_beside


@obeys_progress
def compare(
    spec: SpecSource | None = None,
    *,
    population: xr.Dataset | None = None,
    ablations: bool | str | Sequence[str] = True,
    pooling: bool = True,
    window_ms: tuple[float, float] | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Measure single units and the signals that pool them alike, and look for why they differ.

    The levels are the single units' spikes and their potential, the typical cell, multi-unit sites, imaging
    pixels, and the published single-cell model fitted to units, sites and pixels. The measures follow from
    what the spec varies. All responses are free of noise; `estimate_power` adds it.

    Parameters
    ----------
    spec
        A spec file, its tables, a `Spec` or an earlier result; by default the built-in comparison. Every
        instrument is used, whichever signals it lists.
    population
        Replaces the spec's population, so that an edited one can be compared.
    ablations
        Whether to rerun the experiment without each source of difference, or the names of the sources.
        A `cause` is named only if all of them are tried.
    pooling
        Whether to measure pools of growing radius.
    window_ms
        The (start, end) over which responses are averaged; by default while the stimulus is in the cortex.
    progress
        Show a bar on the terminal once a run has lasted a second.

    Returns
    -------
    `estimate` and `difference` (from the single units) along (measure, level, layer), with 95% bootstrap
    intervals; whether each level is `cell_like`; the `pooling_difference` and its `cause`; each member's
    `value` and curves; and `pooled` by radius. `attrs["notes"]` says what was held fixed or left out.

    Examples
    --------
    >>> stimulus = {"kind": "grating", "contrast_left": [0, 0.5], "contrast_right": [0, 0.5]}
    >>> spec = {"population": {"preset": "uniform", "n_units": 2000}, "stimulus": stimulus}
    >>> dominance = compare(spec, ablations=False, pooling=False).sel(measure="dominance", layer="all")
    >>> bool(dominance.difference_high.sel(level="imaging") < 0)
    True
    """
    wanted = chosen_sources(ablations)
    loaded = spec_beside(built_in("comparison") if spec is None else spec, population)
    with each_warning_once(), progress_bar("Comparing", progress) as report:
        experiment = set_up(loaded, population, window_ms)
        result = experiment.run(experiment.population, SIGNALS, experiment.recorded)
        means = evoked_means(experiment, result["rate"])
        design = read_design(experiment.conditions, means.mean(axis=1))
        recorded = recorded_levels(experiment, design, result)
        potential = potential_level(experiment, design, result["potential"], recorded)
        del result
        responsive = responsive_units(recorded)

        preferences = typical_preferences(experiment, means.max(axis=0))
        present = sources_present(experiment, preferences) if wanted else {}
        sources = {name: present[name] for name in wanted if name in present}
        steps = count(2)

        def step_done() -> None:
            report(next(steps) / (len(sources) + 4))

        threads = loaded.engine.threads
        typical = typical_level(experiment, design, *typical_cells(experiment, preferences))
        curves, values = _with_models(recorded, typical, potential, threads)
        values = without_empty_measures(values)
        summary = summarize(values, loaded.seed)
        members = values.assign_attrs(long_name="each member's value").to_dataset(name="value")
        comparison = _merged(summary, curves, members)
        comparison = _merged(comparison, likeness(comparison))
        notes = [*design.notes, *_absent(ablations, wanted, sources)]
        step_done()
        if sources:
            ablated, failures = ablate(experiment, design, comparison, sources, step_done)
            comparison, notes = _merged(comparison, ablated), [*notes, *failures]
            comparison["cause"] = name_causes(comparison, tried_all=len(sources) == len(present))
        if pooling:
            pools = pool_by_radius(experiment, design, experiment.recorded[responsive])
            comparison = _merged(comparison, pools)
    comparison = comparison.assign(_best_rule(summary)).assign_coords(measure_coords(summary["measure"]))
    comparison.attrs = experiment.attributes("comparison", design.timed, notes)
    if model := published_model(recorded):
        comparison.attrs["cell_model"] = model[0]
    return comparison


def _merged(*parts: xr.Dataset) -> xr.Dataset:
    return xr.merge(parts, join="left", compat="override", combine_attrs="override")


def _with_models(
    recorded: xr.Dataset, typical: xr.Dataset, potential: xr.Dataset, threads: int | None
) -> tuple[xr.Dataset, xr.DataArray]:
    """The curves of every level, and their measures."""
    curves = joined([recorded, typical, potential])
    values = measure(curves, threads)
    if (modelled := model_levels(recorded, threads)) is None:
        return curves, values
    # That the model fits itself, and is its own best rule, says nothing.
    own = measure(modelled, threads, rules=False).drop_sel(measure="model_r2", errors="ignore")
    return joined([curves, modelled]), xr.concat([values, own.reindex(measure=values["measure"])], "member")


def _absent(
    ablations: bool | str | Sequence[str], wanted: Sequence[str], sources: dict[str, Any]
) -> list[str]:
    absent = [] if isinstance(ablations, bool) else [name for name in wanted if name not in sources]
    return [f"There is no {name} to remove from this experiment." for name in absent]


def _best_rule(summary: xr.Dataset) -> dict[str, tuple]:
    names = [f"rule_{rule}" for rule in RULES]
    if names[0] not in summary["measure"]:
        return {}
    shares = summary["estimate"].sel(measure=names).values
    best = np.where(np.isnan(shares[0]), "", np.array(RULES, object)[shares.argmax(axis=0)])
    return {
        "best_rule": (("level", "layer"), best, {"long_name": "the binocular rule that suits most members"})
    }
