"""One variable of many runs as a single array, which reads only the parts that are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.io.lazy import LazyArray, Picks
from popsim.io.netcdf import raw_file


@dataclass(frozen=True)
class Piece:
    """A run's share of a variable: for each axis, where its entries lie in the whole, in rising order."""

    path: Path
    places: tuple[NDArray[np.intp], ...]


class StackedArray(LazyArray):
    """The first axis is the run. What a run lacks is NaN; without the variable, its piece is None."""

    def __init__(
        self,
        name: str,
        pieces: Sequence[Piece | None],
        shape: tuple[int, ...],
        dtype: np.dtype,
        dataset_id: str,
    ) -> None:
        self.name, self.pieces, self.shape, self.dataset_id = name, pieces, (len(pieces), *shape), dataset_id
        self.padded = any(piece is None or tuple(map(len, piece.places)) != shape for piece in pieces)
        self.dtype = np.result_type(dtype, np.float32) if self.padded else dtype

    def read(self, picks: Picks) -> NDArray:
        runs, *wanted = picks
        values = np.full([len(pick) for pick in picks], np.nan if self.padded else 0, self.dtype)
        for run, target in zip(runs, values, strict=True):
            if (piece := self.pieces[run]) is not None:
                self._read_piece(piece, wanted, target)
        return values

    def _read_piece(self, piece: Piece, wanted: Sequence[NDArray], target: NDArray) -> None:
        held = [np.isin(want, places) for want, places in zip(wanted, piece.places, strict=True)]
        if not all(mask.any() for mask in held):
            return
        own = [
            np.searchsorted(p, want[mask]) for p, want, mask in zip(piece.places, wanted, held, strict=True)
        ]
        with raw_file(piece.path) as file:
            if getattr(file, "dataset_id", None) != self.dataset_id:
                raise InputError(f"{piece.path}: was replaced after the folder was opened; open it again")
            # One read of the enclosing block is far quicker than the library's own indexing by lists.
            block = file[self.name][tuple(slice(index.min(), index.max() + 1) for index in own)]
        for axis, index in enumerate(own):
            if not np.array_equal(index - index.min(), np.arange(block.shape[axis])):
                block = block.take(index - index.min(), axis)
        target[... if all(mask.all() for mask in held) else np.ix_(*held)] = block
