"""Simulate a population and return labelled results."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.progress import obeys_progress, progress_bar
from popsim._core.provenance import provenance
from popsim._core.schema import FieldError
from popsim._core.threads import worker_pool
from popsim.engine import Engine
from popsim.engine.interventions import Intervention
from popsim.engine.layout import make_layout
from popsim.engine.run import Run
from popsim.errors import DivergenceError, warn
from popsim.instruments import Record
from popsim.instruments.instrument import Instrument
from popsim.noise import Noise
from popsim.noise.trials import with_trials
from popsim.population import make_population
from popsim.population.dataset import Units, read_units
from popsim.simulation.plan import Plan, make_plan
from popsim.simulation.spec import Spec, completeness
from popsim.simulation.spec_files import SpecSource, load_spec, spec_beside
from popsim.stimuli.base import Stimulus
from popsim.stimuli.labels import condition_coords


@obeys_progress
def simulate(
    population: xr.Dataset,
    stimulus: Stimulus | Sequence[Stimulus],
    record: Record | Sequence[str] | str = "rate",
    *,
    interventions: Intervention | Sequence[Intervention] | None = None,
    noise: Noise | None = None,
    engine: Engine | None = None,
    seed: int | None = None,
    run: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Show a stimulus to a population and record from it.

    Parameters
    ----------
    population
        As `make_population` returns it, edited or not.
    stimulus
        One stimulus, or a list whose conditions follow one another. Every condition starts from rest.
    record
        A `Record`, or just the names of the signals.
    interventions
        What is done to the cortex meanwhile. Several act together. Their lists are crossed with the stimulus.
    noise
        How trials differ, for the signals that have trials.
    engine
        The time step, the pool grid and the number of threads.
    seed
        Picks the recorded units and the noise; by default the population's seed.
    run
        Another number gives other noise in the same units.
    progress
        Show a bar on the terminal once a run has lasted a second.

    Returns
    -------
    One variable per signal. `time` is in ms from stimulus onset, and a sample is the mean over the bin
    that starts at its label.

    Raises
    ------
    InputError
        Before any work starts, naming the field.
    DivergenceError
        If the circuit runs away, naming the layer and the time.

    Examples
    --------
    >>> import popsim
    >>> population = popsim.make_population("macaque", n_units=2000)
    >>> stimulus = popsim.Grating(contrast=[0.1, 0.9], diameter_deg=1.5, duration_ms=200)
    >>> dict(simulate(population, stimulus, "mua").mua.sizes)
    {'condition': 2, 'site': 144, 'time': 60}
    """
    units = read_units(population)
    tables = {
        "seed": population.attrs.get("seed", 0) if seed is None else seed,
        "stimulus": stimulus,
        "intervention": interventions,
        "record": record if isinstance(record, Record | Mapping) else {"signals": record},
        "run": run,
        "noise": Noise() if noise is None else noise,
        "engine": engine or Engine(),
    }
    spec = load_spec(tables)
    plan = make_plan(spec, units)
    with worker_pool(1) as aside:  # while this thread lays out the circuit
        placed, checksum = aside.submit(plan.place_instruments), aside.submit(units.checksum)
        if plan.threads == 1:
            checksum.result()
        layout = make_layout(units, plan.n_cells)
        simulator = Run(units, layout, plan.clock.in_parts(plan.n_parts), plan.threads)
        instruments, is_unedited = placed.result(), checksum.result() == population.attrs.get("checksum")
    for message in (each.warning for each in instruments if each.warning):
        warn(message)
    signals, courses = _record(simulator, plan, instruments, progress)
    del simulator, layout  # their memory is free for the trials

    time_ms = (plan.clock.start_ms + np.arange(plan.clock.n_bins) * spec.record.step_ms).round(9)
    coords = condition_coords(plan.conditions)
    coords["time"] = ("time", time_ms, {"units": "ms", "long_name": "start of the bin, from stimulus onset"})
    variables = {}
    for instrument, values in zip(instruments, signals, strict=True):
        variables[instrument.name] = (("condition", *instrument.dims), values, instrument.attrs)
        coords |= instrument.coords
    attrs = _attrs(spec, plan, population, units, is_unedited)
    # Given as `coords`, the units' many parameters would be copied twice more, which a small run would feel.
    result = xr.Dataset(variables | coords, attrs=attrs).set_coords(list(coords))
    return (
        with_trials(result, spec.record, spec.noise, plan.threads, courses) if spec.record.noisy else result
    )


@obeys_progress
def simulate_spec(
    spec: SpecSource, population: xr.Dataset | None = None, *, progress: bool = True
) -> xr.Dataset:
    """Run a whole experiment: a spec file, its tables as a dict, a `Spec`, or an earlier result to repeat.

    A `population` takes the place of the spec's own. A result whose population was edited needs it.
    """
    spec = spec_beside(spec, population)
    return simulate(
        population_of(spec) if population is None else population,
        spec.stimulus,
        spec.record,
        interventions=spec.intervention,
        noise=spec.noise,
        engine=spec.engine,
        run=spec.run,
        seed=spec.seed,
        progress=progress,
    )


def population_of(spec: Spec) -> xr.Dataset:
    """The population that a spec describes."""
    try:
        return make_population(spec.population, seed=spec.seed)
    except FieldError as error:
        raise error.under("population") from None


def _record(
    simulator: Run, plan: Plan, instruments: Sequence[Instrument], progress: bool
) -> tuple[list[NDArray[np.float32]], dict[str, NDArray[np.float32]]]:
    """Each instrument's signal, and the courses within the bins that the plan asks for."""
    units, n_parts = simulator.units, plan.n_parts
    ends = np.cumsum([instrument.sums.n_outputs for instrument in instruments])
    offsets = [np.float32(instrument.sums.offset(units)) for instrument in instruments]
    signals = []
    for instrument in instruments:
        sizes = {dim: len(values) for dim, values, _ in instrument.coords.values()} | {
            "time": plan.clock.n_bins
        }
        signals.append(np.empty((len(plan.conditions), *(sizes[dim] for dim in instrument.dims)), np.float32))
    courses = {
        instrument.name: np.empty((*signal.shape, n_parts), np.float32)
        for instrument, signal in zip(instruments, signals, strict=True)
        if instrument.name in plan.with_course
    }

    def deliver(condition: int, outputs: NDArray[np.float32]) -> None:
        shares = np.split(outputs, ends[:-1], axis=1)
        for instrument, signal, offset, own in zip(instruments, signals, offsets, shares, strict=True):
            own += offset
            if (course := courses.get(instrument.name)) is not None:
                course[condition] = instrument.arrange(own).reshape(course.shape[1:])
            binned = own if n_parts == 1 else own.reshape(plan.clock.n_bins, n_parts, -1).mean(axis=1)
            signal[condition] = instrument.arrange(binned)
            if not np.isfinite(signal[condition].max()):
                raise DivergenceError(
                    f"{instrument.name} overflowed in condition {condition}; lower the gains"
                )

    sums = [instrument.sums for instrument in instruments]
    with progress_bar("Simulating", progress) as report:
        simulator.execute(plan.conditions, sums, deliver, report)
    return signals, courses


def _attrs(spec: Spec, plan: Plan, population: xr.Dataset, units: Units, is_unedited: bool) -> dict[str, Any]:
    recipe = json.loads(population.attrs.get("spec", "{}"))
    tables = {"population": recipe.get("population", {})} | spec.tables()
    tables["record"]["end_ms"] = float(plan.clock.time_ms(plan.clock.end_step))
    tables["engine"] = {"dt_ms": plan.clock.dt_ms, "grid_mm": units.sheet.size_mm / plan.n_cells}
    # The spec rebuilds the population only if that was drawn with the same seed and then left alone.
    rebuilds = recipe.get("seed") == spec.seed and is_unedited
    return provenance("result", json.dumps(tables, sort_keys=True), spec.seed) | completeness(
        tables, rebuilds
    )
