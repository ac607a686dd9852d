"""Sort units into the cells of the pool grid, and into packets within the cells."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from popsim._core.limits import MAX_GRID_CELLS, MAX_POOL_WORK
from popsim._core.schema import FieldError
from popsim.engine.capacity import goes_in_passes
from popsim.engine.kernels.packets import N_LAYERS, SHARED_LENGTH, aligned_zeros, padded_length
from popsim.engine.kernels.simd import LANES
from popsim.population.dataset import Units

POOL_REACH_SIGMAS = 4.0


@dataclass(frozen=True)
class Layout:
    n_cells: int  # along each side
    spacing_mm: float
    counts: NDArray  # (row, layer, column)
    cell_start: NDArray  # (row, layer, column + 1), in packets
    layer: NDArray  # (unit,)
    cell: NDArray  # (unit,): row * n_cells + column
    slot: NDArray  # (unit,)
    unit: NDArray  # (packet, lane): the inverse of `slot`; spare lanes point one past the last unit
    within_cell: tuple[NDArray, NDArray]  # x and y, from 0 to 1

    @property
    def n_packets(self) -> int:
        return len(self.unit)

    @property
    def strip_start(self) -> NDArray:
        """The first packet of each layer of each row, then the number of packets."""
        return np.append(self.cell_start[:, :, 0], self.n_packets)

    @property
    def layers_per_pass(self) -> int:
        return 1 if goes_in_passes(self.unit.size, self.n_cells) else N_LAYERS

    def packed(self, values: ArrayLike) -> NDArray[np.float32]:
        """One value per unit, by slot, with zeros in spare lanes."""
        padded = np.empty(len(self.slot) + 1, np.float32)
        padded[:-1], padded[-1] = values, 0
        return self._by_slot(padded, self.unit)

    def filled(self, values: ArrayLike) -> NDArray[np.float32]:
        """Like `packed`, but spare lanes repeat their packet's first unit."""
        return self._by_slot(
            np.broadcast_to(np.asarray(values, np.float32), len(self.slot)), self._unit_or_first
        )

    def coefficient(self, values: ArrayLike) -> NDArray[np.float32]:
        """Like `filled`, or just one vector for each layer if that is enough."""
        values = np.asarray(values, np.float32).ravel()
        if len(values) > 1:
            of_layers = values[self._one_of_each_layer]
            sample = slice(None, None, len(values) // 16 + 1)  # which usually settles it
            for part in (sample, slice(None)):
                if not np.array_equal(values[part], of_layers.take(self.layer[part])):
                    return self.filled(values)
            values = of_layers
        shared = aligned_zeros((N_LAYERS, LANES))
        shared[:] = values[:, None]
        return shared.ravel()

    def _by_slot(self, values: NDArray, units: NDArray) -> NDArray[np.float32]:
        out = aligned_zeros(padded_length(max(units.size, SHARED_LENGTH)))
        np.ascontiguousarray(values).take(units.ravel(), out=out[: units.size], mode="clip")
        return out

    @cached_property
    def _one_of_each_layer(self) -> list[int]:
        return [int((self.layer == layer).argmax()) for layer in range(N_LAYERS)]

    @cached_property
    def _unit_or_first(self) -> NDArray:
        return np.where(self.unit < len(self.slot), self.unit, self.unit[:, :1])


def _sigmas_mm(units: Units) -> list[float]:
    return [*units.shared["pool_sigma_mm"], *units.shared["feedforward_sigma_mm"][1:]]


def _cells_of(units: Units, grid_mm: float) -> int:
    """Along each side: an even number, so that two threads get equal shares."""
    return 2 * math.ceil(units.sheet.size_mm / grid_mm / 2 - 1e-9)


def default_cells(units: Units) -> int:
    # A coarser grid would alias the orientation map into the pools. On a small sheet, fine cells are cheap.
    sheet = units.sheet
    return _cells_of(units, min(*_sigmas_mm(units), sheet.orientation_period_mm, sheet.size_mm / 6) / 2)


def count_cells(units: Units, grid_mm: float | None) -> int:
    sigmas = _sigmas_mm(units)
    if grid_mm is not None and grid_mm > min(sigmas) * (1 + 1e-9):
        raise FieldError("engine.grid_mm", f"must not exceed the narrowest pool's sigma, {min(sigmas):g} mm")
    n_cells = _cells_of(units, grid_mm) if grid_mm else default_cells(units)
    field = "engine.grid_mm" if grid_mm else "population.size_mm"
    if n_cells > MAX_GRID_CELLS:
        raise FieldError(field, f"makes a pool grid of {n_cells} cells a side; the limit is {MAX_GRID_CELLS}")
    radius = math.ceil(n_cells * min(POOL_REACH_SIGMAS * max(sigmas) / units.sheet.size_mm, 1))
    if n_cells**2 * radius > MAX_POOL_WORK:
        raise FieldError(
            field,
            f"makes a pool grid of {n_cells**2:,} cells, over {radius:,} of which the widest pool reaches; "
            f"the limit for their product is {MAX_POOL_WORK:,}, so use a coarser grid or a smaller sheet",
        )
    return n_cells


def make_layout(units: Units, n_cells: int) -> Layout:
    spacing_mm = units.sheet.size_mm / n_cells
    x, y = (units[name] / np.float32(spacing_mm) + n_cells // 2 for name in ("x_mm", "y_mm"))
    column, row = (np.clip(position.astype(np.int32), 0, n_cells - 1) for position in (x, y))
    cell = (row * N_LAYERS + units.layer) * n_cells + column
    counts = np.bincount(cell, minlength=N_LAYERS * n_cells**2)
    first_packet = np.concatenate([[0], np.cumsum(-(-counts // LANES))])

    # NumPy sorts 16-bit keys in linear time.
    order = np.argsort(cell.astype(np.min_scalar_type(len(counts))), kind="stable")
    slot = np.empty(len(units), np.int64)
    slot[order] = np.arange(len(units)) + np.repeat(
        LANES * first_packet[:-1] - counts.cumsum() + counts, counts
    )
    unit = np.full(LANES * first_packet[-1], len(units))
    unit[slot] = np.arange(len(units))

    cells = np.arange(0, len(counts), n_cells)[:, None] + np.arange(n_cells + 1)
    return Layout(
        n_cells=n_cells,
        spacing_mm=spacing_mm,
        counts=counts.reshape(n_cells, N_LAYERS, n_cells),
        cell_start=first_packet[cells].reshape(n_cells, N_LAYERS, n_cells + 1),
        layer=units.layer,
        cell=row * n_cells + column,
        slot=slot,
        unit=unit.reshape(-1, LANES),
        within_cell=(x - column, y - row),
    )
