"""Gabor fields. The drive is their linear response, and the pool is the picture's local contrast."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import IMAGINARY, POOL, REAL
from popsim.engine.sight.overlaps import Overlap
from popsim.engine.sight.painting import paint
from popsim.engine.sight.products import Factor, Product, are_apart, phase_direction
from popsim.engine.sight.pyramid import PICTURES_AT_ONCE, Pyramid
from popsim.engine.sight.sources import Source, pairs
from popsim.engine.sight.terms import CarrierView, Term, View
from popsim.engine.sight.windows import Wave, Windows, integral, rotor
from popsim.population.fields import Gabors, frequency_cpd
from popsim.stimuli.components import EYES, Pattern
from popsim.stimuli.envelopes import Gaussian, Ring

if TYPE_CHECKING:
    from popsim.engine.sight.viewers import Viewers


def gabor_terms(sources: Sequence[Source], eye: str, pooled: bool) -> Iterator[Term]:
    for source in sources:
        yield Term(
            (_FrameDrive if source.pattern.is_film else _GratingDrive)(eye, (source.pattern,)), (source,)
        )
    for first, second in pairs(sources) if pooled else ():
        untuned = [each.pattern.frequency_cpd is None for each in (first, second)]
        if not any(untuned):
            yield Term.of_pair(_Covariance, eye, first, second)
        elif all(untuned) and not are_apart(first.pattern.envelope, second.pattern.envelope):
            yield Term.of_pair(_Beat, eye, first, second)


def windows_and_carrier(fields: Gabors) -> tuple[Windows, Wave]:
    """A field's carrier runs against the phase of its best grating, so that their product is constant."""
    return Windows(*fields[:6]), (-math.tau * fields.frequency_cpd, np.zeros_like(fields.frequency_cpd))


def _factors(viewers: "Viewers", eye: str) -> tuple[NDArray, NDArray]:
    """From the real and the imaginary part of a window's integral to the drive."""
    fields = viewers.gabors(eye)
    gain = 2 * viewers.drive_gain[eye] * viewers.direction_gain()
    turned, (even, odd) = gain * rotor(-fields.phase), fields.gains
    return turned * even, turned * 1j * odd


@dataclass(frozen=True)
class _FrameDrive(View):
    targets = (REAL, IMAGINARY)

    def signals(self, *values: NDArray) -> Sequence[NDArray]:
        return [values[0].real] * 2

    @classmethod
    def fill(cls, views: list[View], viewers: "Viewers") -> None:
        for eye in EYES:
            if own := [view for view in views if view.eye == eye]:
                if eye not in viewers.pyramids:
                    viewers.pyramids[eye] = Pyramid(
                        *windows_and_carrier(viewers.gabors(eye)),
                        factors=_factors(viewers, eye),
                        columns=viewers.slots,
                        balanced=True,
                    )
                rows = np.array([viewers.planes[view] for view in own]).T
                viewers.pyramids[eye].read_into(
                    _painters(own, viewers), viewers.spread, viewers.weights, rows
                )


def _painters(views: list[View], viewers: "Viewers") -> list[partial]:
    return [partial(paint, (Factor(view.patterns[0].envelope),), fetch=viewers.fetch) for view in views]


@dataclass(frozen=True)
class _GratingDrive(CarrierView):
    """A grating of complex contrast z has two halves, z wave / 2 and its conjugate. A field sees both."""

    @classmethod
    def fill(cls, views: list[View], viewers: "Viewers") -> None:
        def write_closed(view: View, shape: Ring | Gaussian) -> None:
            windows, waves = cls._waves(view, viewers)
            across, along = map(np.stack, zip(*waves, strict=True))
            cls._write(view, viewers, *integral(shape, windows, (across, along)))

        shapes: dict[View, Ring | Gaussian] = {}
        drawn: dict[tuple, list[View]] = {}
        for view in views:
            (pattern,) = view.patterns
            if isinstance(pattern.envelope, Ring | Gaussian):
                shapes[view] = pattern.envelope
            else:
                drawn.setdefault((view.eye, pattern.orientation_deg, pattern.frequency_cpd), []).append(view)
        list(viewers.sparingly(write_closed, shapes, shapes.values()))
        for alike in drawn.values():
            windows, waves = cls._waves(alike[0], viewers)
            pyramids = [Pyramid(windows, wave) for wave in waves]
            for block in viewers.blocks(alike, PICTURES_AT_ONCE, planes_each=8):
                integrals = [pyramid.read(_painters(block, viewers), viewers.spread) for pyramid in pyramids]
                list(viewers.sparingly(lambda view, *own: cls._write(view, viewers, *own), block, *integrals))

    @staticmethod
    def _waves(view: View, viewers: "Viewers") -> tuple[Windows, list[Wave]]:
        """The field's carrier times each half of the grating, and the first half alone."""
        (pattern,), fields = view.patterns, viewers.gabors(view.eye)
        windows, (carrier, _) = windows_and_carrier(fields)
        radians = math.tau * (pattern.frequency_cpd or fields.frequency_cpd)
        across, along = (radians * each for each in windows.along_axes(*phase_direction(pattern)))
        return windows, [(carrier + across, along), (carrier - across, -along), (across, along)]

    @staticmethod
    def _write(view: View, viewers: "Viewers", first: NDArray, second: NDArray, bare: NDArray) -> None:
        (pattern,), fields = view.patterns, viewers.gabors(view.eye)
        first, second = first - fields.offset * bare, second - fields.offset * bare.conj()
        if pattern.frequency_cpd:
            grating = _quadratures(pattern)[0]
            at_field = rotor(
                grating.wave_x * fields.x_deg + grating.wave_y * fields.y_deg + grating.phase_at_origin
            )
            first, second = first * at_field, second * at_field.conj()
        even, odd = _factors(viewers, view.eye)
        integrals = (first + second) / 2, 0.5j * (first - second)  # with z = 1 and with z = i
        of_real, of_imaginary = (even * each.real + odd * each.imag for each in integrals)
        viewers.write(view, [of_real.real, of_imaginary.real, of_real.imag, of_imaginary.imag])


def _quadratures(pattern: Pattern) -> list[Factor]:
    """The pictures that the real and imaginary parts of its contrast multiply. A film has only the first."""
    if not pattern.frequency_cpd:
        return [Factor(pattern.envelope)]
    wave_x, wave_y = (math.tau * pattern.frequency_cpd * each for each in phase_direction(pattern))
    return [Factor(pattern.envelope, wave_x, wave_y, phase) for phase in (0.0, math.pi / 2)]


@dataclass(frozen=True)
class _Covariance(View):
    """The pool is the root of twice the local variance, which for a fine grating is its contrast."""

    squares = True

    @property
    def _parts(self) -> list[tuple[int, ...]]:
        return list(product(*(range(1 if pattern.is_film else 2) for pattern in self.patterns)))

    @property
    def targets(self) -> tuple[int, ...]:
        return (POOL,) * len(self._parts)

    def signals(self, *values: NDArray) -> Sequence[NDArray]:
        first, second = ((each.real, each.imag) for each in values)
        return [first[one] * second[other] for one, other in self._parts]

    def _products(self) -> list[Product]:
        first, second = map(_quadratures, self.patterns)
        factors = [(first[one], second[other]) for one, other in self._parts]
        return [each for one, other in factors for each in ((one, other), (one,), (other,))]

    @classmethod
    def fill(cls, views: list["_Covariance"], viewers: "Viewers") -> None:
        def planes(view: View, *means: NDArray) -> list[NDArray]:
            gain = 2 * viewers.units[f"eye_gain_{view.eye}"] ** 2
            triples = zip(means[::3], means[1::3], means[2::3], strict=True)
            return [gain * (both - one * other) for both, one, other in triples]

        viewers.fill_from_means(views, viewers.pools, cls._products, planes)


@dataclass(frozen=True)
class _Beat(Overlap):
    """Gratings at each unit's own frequency. Their product is a slow beat, which the pool averages away."""

    @property
    def _angle_deg(self) -> float:
        return abs(self.patterns[0].orientation_deg - self.patterns[1].orientation_deg)

    def signals(self, *values: NDArray) -> Sequence[NDArray]:
        return [(values[0] * (values[1].conj() if self._angle_deg <= 90 else values[1])).real]

    def coherence(self, viewers: "Viewers") -> NDArray | float:
        if not (angle_deg := min(self._angle_deg, 180 - self._angle_deg)):
            return 1.0
        beat = 2 * math.tau * frequency_cpd(viewers.units) * math.sin(math.radians(angle_deg) / 2)
        return np.exp(-np.minimum((beat * viewers.pools(self.eye).windows.width_deg) ** 2 / 2, 40))
