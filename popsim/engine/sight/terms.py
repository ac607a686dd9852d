"""A unit's input is a sum of terms: planes of weights, with one weight for each unit, times signals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from numpy.typing import NDArray

from popsim.engine.kernels.packets import IMAGINARY, REAL
from popsim.engine.sight.sources import SLIVER_MS, Source
from popsim.stimuli.components import Pattern
from popsim.stimuli.envelopes import Gaussian, Ring
from popsim.stimuli.films import Film, Frame

if TYPE_CHECKING:
    from popsim.engine.sight.viewers import Viewers


@dataclass(frozen=True)
class View(ABC):
    """How one eye's fields see a pattern, or a pair of them. Contrast and phase are not in it."""

    eye: str
    patterns: tuple[Pattern, ...]

    squares: ClassVar[bool] = False  # whether it is a product of two contrasts

    @property
    def has_closed_form(self) -> bool:
        """Whether it is sure to need no pixels."""
        first, *others = (pattern.envelope for pattern in self.patterns)
        return isinstance(first, Ring | Gaussian) and all(each == first for each in others)

    @property
    @abstractmethod
    def targets(self) -> tuple[int, ...]:
        """The sum that each of its planes adds to."""

    @abstractmethod
    def signals(self, *values: NDArray) -> Sequence[NDArray]:
        """One for each plane, from each source's complex contrast."""

    @classmethod
    @abstractmethod
    def fill(cls, views: list[Any], viewers: "Viewers") -> None:
        """Compute the planes of views of this class."""


@dataclass(frozen=True)
class CarrierView(View):
    """A grating's drive: each of its two parts takes a plane for each part of the complex contrast."""

    @property
    def targets(self) -> tuple[int, ...]:
        return REAL, REAL, IMAGINARY, IMAGINARY

    def signals(self, *values: NDArray) -> Sequence[NDArray]:
        return (values[0].real, values[0].imag) * 2


class Piece(NamedTuple):
    """A time during which a term's weights stay the same."""

    view: View
    onset_ms: float
    end_ms: float


@dataclass(frozen=True, eq=False)
class Term:
    """The view of a film stands for those of all its frames, which are made only when they are due."""

    view: View
    sources: tuple[Source, ...]
    factor: float = 1.0

    @classmethod
    def of_pair(cls, view: type[View], eye: str, first: Source, second: Source) -> "Term":
        """In the square of a sum, each product of two different parts comes twice."""
        return cls(view(eye, (first.pattern, second.pattern)), (first, second), 1 if first is second else 2)

    @property
    def onset_ms(self) -> float:
        return max(source.onset_ms for source in self.sources)

    @property
    def end_ms(self) -> float:
        return min(source.end_ms for source in self.sources)

    @property
    def frames_per_ms(self) -> float:
        return sum(1 / film.frame_ms for film, _ in self._films())

    @property
    def n_planes(self) -> int:
        """Of all its pieces."""
        n_pieces = math.ceil((self.end_ms - self.onset_ms - SLIVER_MS) * self.frames_per_ms)
        return len(self.view.targets) * max(n_pieces, 1)

    def pieces(self, from_ms: float = -math.inf, until_ms: float = math.inf) -> Iterator[Piece]:
        """Those that overlap a time, cut to it."""
        first_ms, last_ms = max(self.onset_ms, from_ms), min(self.end_ms, until_ms)
        if not (films := self._films()):
            yield Piece(self.view, first_ms, last_ms)
            return
        cuts_ms = {first_ms, last_ms}
        for film, onset_ms in films:
            first, last = (math.floor((time - onset_ms) / film.frame_ms) for time in (first_ms, last_ms))
            cuts_ms.update(onset_ms + index * film.frame_ms for index in range(first + 1, last + 1))
        for start_ms, end_ms in pairwise(sorted(cuts_ms)):
            if end_ms - start_ms > SLIVER_MS:
                patterns = tuple(_pattern_at(source, (start_ms + end_ms) / 2) for source in self.sources)
                yield Piece(replace(self.view, patterns=patterns), start_ms, end_ms)

    def _films(self) -> list[tuple[Film, float]]:
        shown = ((source.pattern.envelope, source.onset_ms) for source in dict.fromkeys(self.sources))
        return [(film, onset_ms) for film, onset_ms in shown if isinstance(film, Film)]


def _pattern_at(source: Source, time_ms: float) -> Pattern:
    if not isinstance(film := source.pattern.envelope, Film):
        return source.pattern
    return replace(source.pattern, envelope=Frame(film, int((time_ms - source.onset_ms) / film.frame_ms)))
