"""Fields with no spatial frequency. Each sees the RMS of the local contrast, weighted by its tuning.

While an eye is shown one envelope at a time, that is a plain sum of terms. Otherwise the mean and the mean
square are summed apart, and the kernel gives the mean the size of the other's root.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import ENERGY, POOL
from popsim.engine.sight.overlaps import Overlap, envelope_product
from popsim.engine.sight.products import are_apart
from popsim.engine.sight.sources import Source, pairs
from popsim.engine.sight.terms import CarrierView, Term, View
from popsim.population.dataset import Units
from popsim.population.fields import field_centres, preferred_phase
from popsim.stimuli.components import Pattern
from popsim.stimuli.envelopes import Envelope

if TYPE_CHECKING:
    from popsim.engine.sight.viewers import Viewers

_STANDING, _FORWARD, _BACKWARD = 0, 1, -1


def orientation_tuning(units: Units, orientation_deg: float) -> NDArray:
    """A von Mises curve that is 1 at the preferred orientation and 1/2 at `bandwidth_deg` from it."""
    off_preferred = np.sin(np.radians(orientation_deg - units["preferred_orientation_deg"]))
    return np.exp2(-((off_preferred / np.sin(np.radians(units["bandwidth_deg"]))) ** 2))


def plain_terms(sources: Sequence[Source], eye: str, pooled: bool) -> Iterator[Term]:
    for source in sources:
        first, *others = _by_motion(source)
        yield Term(_Seen(eye, (first.pattern,)), (first, source))
        yield from (Term(_Seen(eye, (part.pattern,)), (part,)) for part in others)


def overlapping_terms(sources: Sequence[Source], eye: str, pooled: bool) -> Iterator[Term]:
    parts = [part for source in sources for part in _by_motion(source)]
    yield from (Term(_Mean(eye, (part.pattern,)), (part,)) for part in parts)
    yield from (Term.of_pair(_MeanSquare, eye, *pair) for pair in _touching(parts))
    if pooled:
        yield from (Term.of_pair(_ContrastSum, eye, *pair) for pair in _touching(sources))


def _touching(sources: Sequence[Source]) -> Iterator[tuple[Source, Source]]:
    return (pair for pair in pairs(sources) if not are_apart(*(each.pattern.envelope for each in pair)))


@dataclass(frozen=True, eq=False)
class _Motion(Source):
    """The share of a source that stands, or that travels one way. Equal and opposite drifts stand."""

    way: int

    def signal(self, edges_ms: NDArray) -> NDArray:
        nothing = np.zeros_like(edges_ms[..., 1:], complex)
        by_rate: dict[float, NDArray] = {}
        for each in self.components:
            for rate_hz in (each.drift_hz + each.counterphase_hz, each.drift_hz - each.counterphase_hz):
                half = replace(each, contrast=each.contrast / 2, drift_hz=rate_hz, counterphase_hz=0.0)
                key = round(rate_hz, 9)
                by_rate[key] = by_rate.get(key, nothing) + half.signal(edges_ms)
        total = nothing
        for rate_hz, signal in by_rate.items():
            opposed = np.minimum(
                np.abs(by_rate.get(-rate_hz, nothing)) / np.maximum(np.abs(signal), 1e-30), 1
            )
            if self.way == _STANDING:
                total = total + signal * opposed
            elif rate_hz * self.way > 0:
                total = total + signal * (1 - opposed)
        return total.conj() if self.way == _BACKWARD else total


def _by_motion(source: Source) -> list[Source]:
    """Parts whose pattern says which way they move, since that sets a unit's gain."""
    if not any(each.drift_hz for each in source.components):
        return [source]
    ways = {
        np.sign(each.drift_hz + sign * each.counterphase_hz) for each in source.components for sign in (1, -1)
    }
    forward = replace(source.pattern, drifts=True)
    if ways == {_FORWARD}:
        return [replace(source, pattern=forward)]
    patterns = {
        _STANDING: source.pattern,
        _FORWARD: forward,
        _BACKWARD: replace(forward, orientation_deg=forward.orientation_deg + 180),
    }
    if ways == {_BACKWARD}:
        turned = [each.conjugate() for each in source.components]
        return [replace(source, pattern=patterns[_BACKWARD], components=turned)]
    return [
        _Motion(each, source.components, source.onset_ms, source.end_ms, way)
        for way, each in patterns.items()
    ]


def _tuning(viewers: "Viewers", pattern: Pattern, eye: str) -> tuple[NDArray, NDArray]:
    """Each unit's gain, and -1 where the grating runs the other way for it, being turned by over 90 deg."""
    units = viewers.units
    half_turns, orientation_deg = divmod(pattern.orientation_deg, 180)
    turn = np.radians(orientation_deg - units["preferred_orientation_deg"])
    sense = np.where((np.cos(turn) < 0) != bool(half_turns), np.float32(-1), np.float32(1))
    gain = orientation_tuning(units, orientation_deg) * viewers.drive_gain[eye]
    if pattern.drifts:
        gain *= 1 - units["direction_selectivity"] * (1 - sense * units["preferred_direction"]) / 2
    return gain, sense


def _drive_planes(viewers: "Viewers", view: View, seen: NDArray) -> list[NDArray]:
    gain, sense = _tuning(viewers, view.patterns[0], view.eye)
    drive, phase = gain * seen, preferred_phase(viewers.units, view.eye)
    cos, sin = drive * np.cos(phase), drive * np.sin(phase)
    return [cos, sense * sin, -sin, sense * cos]


@dataclass(frozen=True)
class _Seen(CarrierView):
    """The drive and the pool from a pattern that is alone."""

    @property
    def targets(self) -> tuple[int, ...]:
        return *super().targets, POOL

    def signals(self, *values: NDArray) -> Sequence[NDArray]:
        own, *whole = values
        return *super().signals(own), np.abs(whole[0]) if whole else np.zeros_like(own.real)

    @classmethod
    def fill(cls, views: list[View], viewers: "Viewers") -> None:
        shifted = any(viewers.units[f"position_disparity_{axis}_deg"].any() for axis in "xy")
        alike: dict[tuple[Envelope, str], list[View]] = {}
        for view in views:
            alike.setdefault((view.patterns[0].envelope, view.eye if shifted else "left"), []).append(view)
        for (envelope, eye), own in alike.items():
            cls._fill_alike(own, viewers, envelope, field_centres(viewers.units, eye))

    @staticmethod
    def _fill_alike(
        views: list[View], viewers: "Viewers", envelope: Envelope, centres: tuple[NDArray, NDArray]
    ) -> None:
        units = viewers.units
        sigmas = [units["rf_sigma_deg"]]
        if "monocular" not in units.sheet.disable:
            sigmas.append(units["rf_sigma_deg"] * units["surround_ratio"])
        field, *wide = viewers.sparingly(
            lambda sigma: envelope.seen_by(*centres, sigma).astype(np.float32), sigmas
        )

        def write(view: View) -> None:
            pool = wide[0] * units[f"eye_gain_{view.eye}"] if wide else np.zeros_like(field)
            viewers.write(view, [*_drive_planes(viewers, view, field), pool])

        list(viewers.sparingly(write, views))


@dataclass(frozen=True)
class _Mean(CarrierView):
    @classmethod
    def fill(cls, views: list[View], viewers: "Viewers") -> None:
        viewers.fill_from_means(
            views, viewers.fields, envelope_product, lambda view, mean: _drive_planes(viewers, view, mean)
        )


@dataclass(frozen=True)
class _MeanSquare(View):
    targets, squares = (ENERGY, ENERGY), True

    def signals(self, *values: NDArray) -> Sequence[NDArray]:
        return values[0].real * values[1].real, values[0].imag * values[1].imag

    @classmethod
    def fill(cls, views: list[View], viewers: "Viewers") -> None:
        def planes(view: View, mean: NDArray) -> list[NDArray]:
            (gain, sense), (other_gain, other_sense) = (
                _tuning(viewers, each, view.eye) for each in view.patterns
            )
            return [mean * gain * other_gain, mean * gain * other_gain * sense * other_sense]

        viewers.fill_from_means(views, viewers.fields, envelope_product, planes)


@dataclass(frozen=True)
class _ContrastSum(Overlap):
    """Where gratings of different orientations overlap, the pool adds their contrasts."""

    def signals(self, *values: NDArray) -> Sequence[NDArray]:
        product = values[0] * values[1].conj()
        parallel = self.patterns[0].orientation_deg == self.patterns[1].orientation_deg
        return [product.real if parallel else np.abs(product)]
