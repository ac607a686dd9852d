"""What every noisy signal needs: its random streams, its labels, and threads to fill it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim._core.seeds import stream
from popsim._core.threads import worker_pool
from popsim.errors import InputError
from popsim.noise import kernels
from popsim.noise.parameters import Noise

_BLOCK_SAMPLES = 500_000  # few enough that Ctrl-C is prompt
_LARGEST_ONGOING_SD = 1.25  # about that of the largest gain_sd. Beyond it, rare bursts would carry the mean.


@dataclass(frozen=True)
class Session:
    """The trials to draw from one noise-free result."""

    result: xr.Dataset
    noise: Noise
    seed: int
    run: int
    step_ms: float
    pixel_mm: float
    n_trials: int = 1
    threads: int = 1
    courses: Mapping[str, NDArray[np.float32]] = field(default_factory=dict)  # rates, by part of each bin

    def key(self, name: str) -> np.uint64:
        return np.uint64(stream(self.seed, "noise", name, self.run).integers(2**63))

    def trial_keys(self, name: str) -> NDArray[np.uint64]:
        """A key for each (condition, trial)."""
        trials = np.arange(self.n_trials, dtype=np.uint64)
        conditions = kernels.branches(self.key(name), self.label_keys("condition"))
        return np.array([kernels.branches(condition, trials) for condition in conditions])

    def label_keys(self, dim: str) -> NDArray[np.uint64]:
        """A key for each label along a dimension. Repeats of a label get keys of their own."""
        labels = self.result[dim].values
        keys = labels.astype(np.uint64) if labels.dtype.kind in "iu" else pd.util.hash_array(labels)
        if len(np.unique(keys)) < len(keys):
            keys = keys + (pd.Series(keys).groupby(keys).cumcount().to_numpy(np.uint64) << np.uint64(40))
        return keys

    def signal(self, name: str, *dims: str) -> NDArray[np.float32]:
        """A noise-free signal as (condition, *dims)."""
        variable, dims = self.result.variables[name], ("condition", *dims)
        if set(variable.dims) != set(dims) or not variable.size:
            raise InputError(
                f"result: {name} must have the dimensions {', '.join(dims)}, none of them empty, "
                f"but has {dict(variable.sizes)}; select with a list to keep a dimension"
            )
        values = np.require(variable.transpose(*dims).values, np.float32, ["C", "W"])
        if not np.isfinite([values.min(), values.max()]).all():
            raise InputError(f"result: {name} must hold finite numbers")
        return values

    def coordinate(self, name: str, dim: str) -> NDArray[np.float64]:
        variable = self.result.variables.get(name)
        if variable is None or not set(variable.dims) <= {dim} or not np.isfinite(variable.values).all():
            raise InputError(f"result: needs a finite '{name}' coordinate on '{dim}'")
        return np.broadcast_to(variable.values.astype(np.float64), self.result.sizes[dim])

    def ongoing(self, dim: str) -> NDArray[np.float64]:
        """Each unit's or site's spontaneous rate, and the SD of the log of that rate's shared fluctuation."""
        names = [f"site_{name}" if dim == "site" else name for name in ("baseline_hz", "ongoing_activity")]
        if names[1] not in self.result.variables:  # as in a result of popsim 0.1
            return np.zeros((2, self.result.sizes[dim]))
        spontaneous, ratio = (self.coordinate(name, dim) for name in names)
        shared_sd = math.sqrt(self.noise.log_gain_variance * self.noise.gain_shared)
        return np.array([spontaneous, np.minimum(ratio * shared_sd, _LARGEST_ONGOING_SD)])

    def fill(self, out: NDArray, draw: Callable[[int, slice], None], draws_per_sample: int = 1) -> None:
        """Call `draw(condition, trials)` for blocks that cover `out`."""
        most = _BLOCK_SAMPLES // draws_per_sample
        size = max(most // out[0, 0].size, 1)
        starts = range(0, self.n_trials, size)
        blocks = [
            (condition, slice(first, first + size)) for condition in range(len(out)) for first in starts
        ]
        # Small blocks go in batches, since handing one over would take longer than drawing it.
        per_task = max(most // out[0].size, 1)

        def draw_from(first: int) -> None:
            for block in blocks[first : first + per_task]:
                draw(*block)

        with worker_pool(self.threads) as pool:
            list(pool.map(draw_from, range(0, len(blocks), per_task)))


def places(
    length_mm: float,
    x_mm: NDArray,
    y_mm: NDArray,
    depth_mm: NDArray | float = 0.0,
    orientation_deg: NDArray | float = 0.0,
) -> NDArray[np.float64]:
    """Where each channel reads a field of this correlation length."""
    columns = np.broadcast_arrays(x_mm / length_mm, y_mm / length_mm, depth_mm / length_mm, orientation_deg)
    return np.stack(columns, axis=-1).reshape(-1, 4)
