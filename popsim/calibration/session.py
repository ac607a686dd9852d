"""A recording's own conditions and instrument, simulated free of noise and reduced as the recording is."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.seeds import stream
from popsim.calibration.evaluation import Task
from popsim.calibration.keys import Space
from popsim.calibration.observed import ALL, Groups
from popsim.engine import Engine
from popsim.instruments import Record
from popsim.population import make_population
from popsim.recordings.channels import channel_label
from popsim.simulation import simulate_spec
from popsim.simulation.spec import Spec

_COARSE_UNITS, _SPARSE_UNITS = 3000, 8000
_LONGEST_STEP_MS = 2.5
_SPARE_UNITS = 8  # are recorded for each that is needed, so that every layer has enough


@dataclass(frozen=True)
class Session:
    """`spec` has the full sheet. `conditions` are the places of the recording's among the spec's."""

    spec: Spec
    conditions: tuple[int, ...]
    groups: tuple[Groups, ...]
    dt_ms: float
    coarse_grid_mm: float

    @classmethod
    def of(
        cls, spec: Spec, conditions: NDArray, groups: list[Groups], edges_ms: NDArray, space: Space
    ) -> Self:
        record: dict[str, Any] = spec.record.model_dump(exclude={"units"}) | {
            "signals": [each.signal for each in groups],
            "start_ms": float(edges_ms[0]),
            "end_ms": float(edges_ms[-1]),
            "step_ms": float(np.ptp(edges_ms) / (edges_ms.size - 1)),
            "max_units": _SPARE_UNITS
            * max(40, *(sum(each.sizes) for each in groups if each.signal == "rate"), 0),
        }
        # One step and one grid serve the whole of the ranges, since a change would be a jump in the error.
        lows = [np.where(np.arange(len(space.keys)) == i, 0.0, space.start) for i in range(len(space.keys))]
        sheets = [
            make_population(space.recipe(point, n_units=_COARSE_UNITS)) for point in (space.start, *lows)
        ]
        shortest_ms = min(
            float(sheet[f"tau_{name}_ms"].min())
            for sheet in sheets
            for name in ("potential", "modulator", "pool")
        )
        dt_ms = min(spec.engine.dt_ms or _LONGEST_STEP_MS, 1.7 * shortest_ms)
        narrowest_mm = min(
            float(sheet[f"{name}_sigma_mm"].min()) for sheet in sheets for name in ("pool", "feedforward")
        )
        grid_mm = min(spec.population.size_mm / 8, narrowest_mm)
        own = spec.model_copy(update={"record": Record(**record)})
        return cls(own, tuple(conditions.tolist()), tuple(groups), dt_ms, grid_mm)

    @cached_property
    def description(self) -> str:
        sheet = self.spec.population.n_units, self.spec.population.size_mm
        return json.dumps(
            [self.spec.tables(), sheet, self.conditions, repr(self.groups), self.dt_ms, self.coarse_grid_mm],
            sort_keys=True,
        )

    def measure(self, space: Space, task: Task) -> NDArray:
        """The groups' means, a signal at a time. A finer sheet's are over as few channels as the data's."""
        full, is_coarse = self.spec.population, task.fidelity in ("coarse", "careful")
        n_units = min(_COARSE_UNITS if is_coarse else _SPARSE_UNITS, full.n_units)
        recipe = space.recipe(
            np.array(task.point),
            n_units=full.n_units if task.fidelity == "full" else n_units,
            size_mm=full.size_mm,
        )
        engine = Engine(
            dt_ms=self.spec.engine.dt_ms if task.fidelity == "careful" else self.dt_ms,
            grid_mm=self.coarse_grid_mm if is_coarse else self.spec.engine.grid_mm,
            threads=1,
        )
        spec = self.spec.model_copy(update={"population": recipe, "engine": engine, "seed": task.seed})
        result = simulate_spec(spec, progress=False).isel(condition=list(self.conditions))
        rng = None if is_coarse else stream(task.seed, "calibration channels")
        return np.concatenate([_means(result[each.signal], each, rng).ravel() for each in self.groups])


def _means(signal: xr.DataArray, groups: Groups, rng: np.random.Generator | None) -> NDArray:
    """(condition, group, window)"""
    if groups.ring_mm:
        distance_mm = np.hypot(*np.meshgrid(signal["x"], signal["y"])).ravel()
        rings = (distance_mm / groups.ring_mm + 1e-6).astype(int)
        members = [np.flatnonzero(rings == number) for number in groups.numbers]
        members = [each if each.size else np.flatnonzero(rings == rings.max()) for each in members]
        values = signal.values.reshape(*signal.shape[:2], -1).swapaxes(1, 2)
    else:
        layer, values = np.asarray(channel_label(signal, "layer")), signal.values
        members = [
            np.flatnonzero((layer == name) | (name == ALL or name not in layer)) for name in groups.names
        ]
        if rng is not None:
            members = [rng.permutation(each)[:size] for each, size in zip(members, groups.sizes, strict=True)]
    return np.stack([values[:, each].mean(axis=1, dtype=float) for each in members], axis=1)
