"""An array's trials in another arrangement, which are fetched only as they are used."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.io.lazy import LazyArray, Picks
from popsim.recordings.channels import flat_sites
from popsim.recordings.labels import codes, places_within, splits
from popsim.recordings.layout import recorded_label

_SAMPLE_ROWS = 5
# A site is dead if it is flat in all trials, or in this many of an array that has more values than this.
_ROWS_FOR_DEAD_SITES, _LARGE = 40, 2**22


class Placed(LazyArray):
    """(condition, trial, *others), from an array in which the trials lie along `row_dims`."""

    def __init__(
        self,
        source: xr.Variable,
        row_dims: Sequence[Hashable],
        others: Sequence[Hashable],
        rows: NDArray,
        scale: float,
    ) -> None:
        self.source, self.row_dims, self.others, self.rows, self.scale = source, row_dims, others, rows, scale
        self.shape = (*rows.shape, *(source.sizes[dim] for dim in others))
        self.dead = np.zeros(0, np.intp)
        plain = (rows >= 0).all() and scale == 1 and "site" not in others and source.dtype.kind != "b"
        self.dtype = source.dtype if plain else np.result_type(source.dtype, np.float32)
        if self.dtype.kind in "iu" and "y" not in others:
            # MATLAB stores small whole numbers in bytes, whose differences would wrap around.
            self.dtype = np.result_type(self.dtype, np.int32)

    def read(self, picks: Picks) -> NDArray:
        rows = self.rows[np.ix_(*picks[:2])]
        values = np.empty([len(each) for each in picks], self.dtype)
        if not (rows >= 0).all():
            values[rows < 0] = np.nan
        if (rows >= 0).any():
            places = np.unravel_index(
                rows[rows >= 0], [self.source.sizes[dim] for dim in self.row_dims] or [1]
            )
            needed, inverse = zip(*(np.unique(each, return_inverse=True) for each in places), strict=True)
            wanted = zip(
                (*self.row_dims, *self.others), (*needed[: len(self.row_dims)], *picks[2:]), strict=True
            )
            block = self.source.isel({dim: _as_slice(each) for dim, each in wanted}).compute()
            held = block.transpose(*self.row_dims, *self.others).values
            values[rows >= 0] = held[inverse] if self.row_dims else held
        if self.dead.size:
            values[
                (slice(None),) * (2 + self.others.index("site"))
                + (np.isin(picks[2 + self.others.index("site")], self.dead),)
            ] = np.nan
        return values if self.scale == 1 else values * self.dtype.type(self.scale)

    def sample(self) -> NDArray:
        """(1, trial, *others): a few trials from all over the conditions. More, if a site seems dead."""
        few = self._some(_SAMPLE_ROWS)
        if not {"site", "time"} <= set(self.others) or few.dtype.kind == "c":
            return few
        if not flat_sites(np.moveaxis(few, 2 + self.others.index("site"), -1)).any():
            return few
        return self._some(_ROWS_FOR_DEAD_SITES if self.source.size > _LARGE else self.rows.size)

    def _some(self, count: int) -> NDArray:
        rows = self.rows[self.rows >= 0]
        rows = rows[np.linspace(0, rows.size - 1, min(count, rows.size)).astype(int)]
        # Along several axes, every combination of the rows' places is read, so a large array's go one by one.
        is_large = self.source.size > _LARGE
        parts = rows.reshape((-1, 1, 1) if len(self.row_dims) > 1 and is_large else (1, 1, -1))
        placed = (Placed(self.source, self.row_dims, self.others, part, self.scale) for part in parts)
        return np.concatenate([each.read([*map(np.arange, each.shape)]) for each in placed], axis=1)


def _as_slice(picks: NDArray) -> slice | NDArray:
    return slice(picks[0], picks[-1] + 1) if (np.diff(picks) == 1).all() else picks


def regrouped(signal: xr.DataArray, group: NDArray[np.intp]) -> xr.DataArray:
    """With the trials of each `group` of conditions as those of one condition."""
    row_dims = [dim for dim in ("condition", "trial") if dim in signal.dims]
    others = [dim for dim in signal.dims if dim not in row_dims]
    sizes = {dim: signal.sizes[dim] for dim in row_dims}
    recorded = signal.coords.variables.get("recorded", xr.Variable((), True))
    present = np.flatnonzero(
        recorded.any([dim for dim in recorded.dims if dim in others]).set_dims(sizes).values
    )
    condition = group[present // signal.sizes.get("trial", 1)]
    trial = places_within(condition)
    rows = np.full((group.max() + 1, trial.max() + 1), -1)
    rows[condition, trial] = present
    first = np.unique(group, return_index=True)[1]
    coords: dict[Any, xr.Variable] = {
        name: label for name, label in signal.coords.variables.items() if not set(label.dims) & set(row_dims)
    }
    for name, label in signal.coords.items():
        if name == "n_trials":
            weights = label.variable.set_dims(sizes | dict(label.sizes))
            own = [dim for dim in weights.dims if dim not in row_dims]
            coords[name] = (
                Placed(weights, row_dims, own, rows, 1).variable(("condition", "trial", *own)).load()
            )
        elif label.dims == ("condition",) and not splits(group, codes(label.values)):
            coords[name] = label.variable[first]
    coords |= {
        dim: xr.Variable(dim, np.arange(size))
        for dim, size in zip(("condition", "trial"), rows.shape, strict=True)
    }
    coords |= recorded_label(xr.Variable(("condition", "trial"), rows >= 0))
    values = Placed(signal.variable, row_dims, others, rows, 1).variable(
        ("condition", "trial", *others), signal.attrs
    )
    return xr.DataArray(values, coords, name=signal.name)
