"""Between labelled arguments and the circuit kernel: dimensions besides `unit` become separate runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from popsim._core.arguments import checked, checked_number, require_aligned
from popsim.errors import DivergenceError, InputError
from popsim.models._circuit_kernel import integrate
from popsim.models._elementwise import Values


def checked_matrix(name: str, matrix: Any, low: float = -np.inf) -> Any:
    """A square matrix whose rows receive and whose columns send. A DataArray's rows are its `unit`."""
    if matrix is None:
        return None
    matrix = checked(name, matrix.toarray() if sparse.issparse(matrix) else matrix, low)
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"{name}: must be a square matrix, not of shape {shape}")
    if isinstance(matrix, xr.DataArray) and "unit" in matrix.dims:
        return matrix.transpose("unit", ...)
    return np.asarray(matrix)


def by_source(matrix: Any) -> np.ndarray:
    return np.empty((0, 0)) if matrix is None else np.ascontiguousarray(np.asarray(matrix).T)


@dataclass(frozen=True)
class Runs:
    """A circuit's arguments as plain arrays, with the labels to put back on its results."""

    labels: xr.DataArray  # (..., unit); only its dimensions and coordinates matter
    has_units: bool
    constants: np.ndarray  # (run, constant, unit)
    drives: np.ndarray  # (run, row, unit); row 0 is the silence before the first onset
    onsets_ms: np.ndarray
    matrices: tuple[np.ndarray, np.ndarray]

    @classmethod
    def prepare(
        cls,
        model: Any,
        constants: dict[str, Any],
        matrices: dict[str, Any],
        drive_left: Values,
        drive_right: Values,
        *,
        steady: bool = False,
    ) -> "Runs":
        given = {
            "drive_left": checked("drive_left", drive_left),
            "drive_right": checked("drive_right", drive_right),
            "weight_left": model.weight_left,
            "weight_right": model.weight_right,
            **constants,
        }
        values = {name: _per_unit(name, value) for name, value in given.items()}
        for name, value in values.items():
            if "time" in value.dims and (steady or not name.startswith("drive_")):
                raise InputError(f"{name}: can't vary with time here")
        for name, matrix in matrices.items():
            if isinstance(matrix, xr.DataArray):
                values[name] = matrix.isel({matrix.dims[1]: 0}, drop=True)
            elif matrix is not None:
                values[name] = xr.DataArray(matrix[:, 0], dims="unit")
        timed = {name: _timed(name, values[name]) for name in ("drive_left", "drive_right")}
        values |= {name: drive.isel(time=0, drop=True) for name, drive in timed.items()}
        require_aligned({name: value for name, value in values.items() if value.ndim})
        onsets_ms = np.union1d(*(drive.time.values.astype(float) for drive in timed.values()))
        left, right = (
            drive.reindex(time=onsets_ms, method="ffill", fill_value=0) for drive in timed.values()
        )
        drive = left * values["weight_left"] + right * values["weight_right"]

        labels = sum(values.values(), xr.DataArray(0.0))  # arithmetic gathers every dimension and coordinate
        labels = labels.drop_vars("time", errors="ignore")
        has_units = "unit" in labels.dims
        if not has_units:
            labels = labels.drop_vars("unit", errors="ignore").expand_dims("unit")
        labels = labels.transpose(..., "unit")
        if labels.size == 0:
            raise InputError("drive: has a dimension of length 0")
        n_units, outer = labels.sizes["unit"], {dim: labels.sizes[dim] for dim in labels.dims[:-1]}

        def flat(value: xr.DataArray, **inner: int) -> np.ndarray:
            full = value.variable.set_dims({**outer, **inner, "unit": n_units})
            return full.values.reshape(-1, *inner.values(), n_units)

        first, second = [*map(by_source, matrices.values()), by_source(None)][:2]
        return cls(
            labels,
            has_units,
            np.ascontiguousarray(np.stack([flat(values[name]) for name in constants], axis=1)),
            np.ascontiguousarray(np.pad(flat(drive, time=onsets_ms.size), ((0, 0), (1, 0), (0, 0)))),
            onsets_ms,
            (first, second),
        )

    def advance(
        self, circuit: int, run: int, state: np.ndarray, bin_edges_ms: np.ndarray, n_outputs: int
    ) -> np.ndarray:
        """Integrate one run's `state` in place, and return the bin means as (output, unit, time)."""
        inside = (self.onsets_ms > bin_edges_ms[0]) & (self.onsets_ms < bin_edges_ms[-1])
        edges_ms = np.union1d(bin_edges_ms, self.onsets_ms[inside])
        rows = np.searchsorted(self.onsets_ms, edges_ms[:-1], side="right")
        bins = np.searchsorted(bin_edges_ms, edges_ms[:-1], side="right") - 1
        n_units = self.labels.sizes["unit"]
        integrals = np.zeros((bin_edges_ms.size - 1, n_outputs * n_units))
        index, time_ms = integrate(
            circuit,
            state,
            self.constants[run],
            *self.matrices,
            self.drives[run],
            edges_ms,
            rows,
            bins,
            integrals,
        )
        if index >= 0:
            raise DivergenceError(f"{self.place(run, index % n_units)} ran away at {time_ms:.4g} ms")
        return (integrals.T / np.diff(bin_edges_ms)).reshape(n_outputs, n_units, -1)

    def place(self, run: int, unit: int) -> str:
        """A unit of a run, as an error message names it."""
        position: tuple[Any, ...] = (*np.unravel_index(run, self.labels.shape[:-1]), unit)
        parts = [f"{d} {self.labels[d].values[i]}" for d, i in zip(self.labels.dims, position, strict=True)]
        return parts[-1] + (f" ({', '.join(parts[:-1])})" if len(parts) > 1 else "")

    def label(self, values: np.ndarray, name: str, time_ms: np.ndarray | None = None) -> xr.DataArray:
        """Label (run, unit) or (run, unit, time) values."""
        dims = (*self.labels.dims, *(() if time_ms is None else ("time",)))
        shaped = values.reshape(*self.labels.shape, *values.shape[2:])
        result = xr.DataArray(shaped, self.labels.coords, dims, name=name)
        if time_ms is not None:
            result = result.assign_coords(time=("time", time_ms, {"units": "ms"}))
        return result if self.has_units else result.squeeze("unit")


def bin_edges(duration_ms: float, step_ms: float) -> np.ndarray:
    step = checked_number("step_ms", step_ms, 0, above_low=True)
    duration = checked_number("duration_ms", duration_ms, 0, above_low=True)
    n_bins = round(duration / step)
    if n_bins < 1 or abs(n_bins * step - duration) > 1e-6 * step:
        raise InputError(f"duration_ms: {duration:g} is not a whole number of steps of {step:g} ms")
    return np.arange(n_bins + 1) * step


def _per_unit(name: str, value: Any) -> xr.DataArray:
    if isinstance(value, xr.DataArray):
        return value
    if np.ndim(value) > 1:
        raise InputError(f"{name}: must be a number, one value for each unit, or a DataArray")
    return xr.DataArray(value, dims=("unit",)[: np.ndim(value)])


def _timed(name: str, drive: xr.DataArray) -> xr.DataArray:
    """A drive with the times at which its values begin."""
    if "time" not in drive.dims:
        return drive.drop_vars("time", errors="ignore").expand_dims(time=[0.0])
    if "time" not in drive.coords or drive.sizes["time"] == 0:
        raise InputError(f"{name}: its 'time' dimension needs labels, in ms")
    if np.any(np.diff(checked(f"{name}: time", drive.time.values, 0)) <= 0):
        raise InputError(f"{name}: time must rise")
    return drive
