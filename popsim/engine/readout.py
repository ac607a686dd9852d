"""Weighted sums over units, which the kernels take while they run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from popsim.engine.coefficients import input_gain
from popsim.engine.kernels.packets import N_LAYERS, TAP, Readout, aligned_zeros
from popsim.engine.kernels.simd import LANES
from popsim.engine.layout import Layout
from popsim.engine.options import Clock
from popsim.population.dataset import Units

Source = Literal["potential", "current", "rate"]


@dataclass(frozen=True)
class WeightedSums:
    """A sparse matrix: `output[i]` gains `weight[i]` times the `source` signal of `unit[i]`."""

    source: Source
    n_outputs: int
    output: NDArray
    unit: NDArray
    weight: NDArray

    def offset(self, units: Units) -> NDArray | float:
        """What the kernels leave out: the spontaneous rate, which is constant."""
        if self.source != "rate":
            return 0.0
        return np.bincount(self.output, self.weight * units["baseline_hz"][self.unit], self.n_outputs)


def make_readout(sums: Sequence[WeightedSums], units: Units, layout: Layout, clock: Clock) -> Readout:
    """Stack the matrices, with their columns moved to where the kernels keep each unit's sums."""
    has_rate = np.zeros(len(units), bool)
    for part in sums:
        if part.source == "rate":
            has_rate[part.unit] = True
    taps, tap_start, tap_slot = _taps(np.flatnonzero(has_rate), units, layout)
    tapped = np.zeros(LANES * len(taps), np.uint32)
    tapped[tap_slot[has_rate]] = layout.slot[has_rate]
    n_slots, n_passes = layout.unit.size, N_LAYERS // layout.layers_per_pass
    n_outputs, first_output = sum(part.n_outputs for part in sums), 0
    rows, columns, weights = [], [], []
    for part in sums:
        first_column = {"potential": 0, "current": n_slots, "rate": 2 * n_slots}[part.source]
        columns.append(first_column + (tap_slot if part.source == "rate" else layout.slot)[part.unit])
        weights.append(part.weight / (input_gain(units) if part.source == "current" else 1))
        in_pass = n_outputs * units.layer[part.unit].astype(int) if n_passes > 1 else 0
        rows.append(first_output + part.output + in_pass)
        first_output += part.n_outputs
    row, n_rows = np.concatenate(rows), n_passes * n_outputs
    order = np.argsort(row.astype(np.min_scalar_type(n_rows)), kind="stable")
    return Readout(
        row_start=np.append(0, np.bincount(row, minlength=n_rows).cumsum()).astype(np.uint64),
        column=np.concatenate(columns, dtype=np.uint32, casting="unsafe")[order],
        weight=np.concatenate(weights, dtype=np.float32)[order],
        n_outputs=n_outputs,
        taps=taps,
        tapped=tapped,
        tap_start=tap_start,
        sum_potential=any(part.source == "potential" for part in sums),
        sum_current=any(part.source == "current" for part in sums),
        steps_per_bin=clock.steps_per_bin,
    )


def _taps(tapped: NDArray, units: Units, layout: Layout) -> tuple[NDArray, NDArray, NDArray]:
    """Pack the units whose rate is needed. No packet spans two strips, so one thread steps each."""
    tapped = tapped[np.argsort(layout.slot[tapped])]
    first_in_strip = np.searchsorted(layout.slot[tapped], LANES * layout.strip_start)
    counts = np.diff(first_in_strip)
    tap_start = np.concatenate([[0], np.cumsum(-(-counts // LANES))])
    position = np.arange(len(tapped)) + np.repeat(LANES * tap_start[:-1] - first_in_strip[:-1], counts)
    taps = aligned_zeros(tap_start[-1], TAP)
    fields = {
        "exponent": units["exponent"][tapped],
        "gain": units["gain_hz"][tapped],
        "refractory": units["refractory_ms"][tapped] / 1000,
    }
    for name, values in fields.items():
        taps[name][position // LANES, position % LANES] = values
    tap_slot = np.zeros(len(units), np.int64)
    tap_slot[tapped] = position
    return taps, tap_start, tap_slot
