"""The shape of the units' receptive fields: a complex Gabor in each eye."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from popsim._core.limits import check_memory
from popsim.errors import InputError
from popsim.population.dataset import Units, read_units
from popsim.stimuli.components import EYES

# For units without a frequency of their own. It gives a bandwidth of 1.5 octaves.
ASSUMED_CYCLES_PER_SIGMA = 0.4
PIXELS_PER_CYCLE = 4
_FEWEST_CYCLES_PER_SIGMA = 0.2  # with fewer, a field that ignores uniform light would peak far higher
_SHORTEST = 0.25  # a field's length / its width


class Gabors(NamedTuple):
    """One eye's fields. Phase grows along (`cos`, `sin`), which points towards the orientation - 90 deg."""

    x_deg: NDArray
    y_deg: NDArray
    cos: NDArray
    sin: NDArray
    width_deg: NDArray  # sigma across the bars
    length_deg: NDArray  # sigma along them
    frequency_cpd: NDArray
    phase: NDArray  # in radians
    offset: NDArray  # the carrier's mean under the Gaussian, which is taken away

    @property
    def gains(self) -> tuple[NDArray, NDArray]:
        """Of the even and of the odd part, so that each gives the best grating's contrast."""
        return 1 / (1 - self.offset**2) ** 2, 1 / (1 - self.offset**4)


def has_fields(units: Units) -> bool:
    return bool(units["preferred_frequency_cpd"].any())


def frequency_cpd(units: Units) -> NDArray:
    own, sigma_deg = units["preferred_frequency_cpd"], units["rf_sigma_deg"]
    return np.where(
        own > 0, np.maximum(own, _FEWEST_CYCLES_PER_SIGMA / sigma_deg), ASSUMED_CYCLES_PER_SIGMA / sigma_deg
    )


def widest_pixel_deg(units: Units) -> NDArray:
    """That still samples each unit's best grating well."""
    return 1 / (PIXELS_PER_CYCLE * frequency_cpd(units))


def preferred_phase(units: Units, eye: str) -> NDArray:
    """In radians."""
    return np.radians(units["preferred_phase_deg"] + units["phase_disparity_deg"] * _side(eye))


def field_centres(units: Units, eye: str) -> tuple[NDArray, NDArray]:
    x_deg, y_deg = units.visual_position_deg()
    return (
        x_deg + units["position_disparity_x_deg"] * _side(eye),
        y_deg + units["position_disparity_y_deg"] * _side(eye),
    )


def _side(eye: str) -> float:
    return 0.5 if eye == "right" else -0.5


def gabors(units: Units, eye: str) -> Gabors:
    frequency, width = frequency_cpd(units), units["rf_sigma_deg"]
    orientation = np.radians(units["preferred_orientation_deg"])
    spread = (2 * np.pi * frequency * width).astype(float) ** 2
    # The length at which a grating of the best frequency, turned by bandwidth_deg, gives half the response.
    turn = np.radians(units["bandwidth_deg"].astype(float))
    even, odd = (np.expm1(-times * spread * np.cos(turn)) / np.expm1(-times * spread) for times in (1, 2))
    kept = np.exp(-spread * (1 - np.cos(turn)) ** 2 / 2) * (even**2 + odd) / 2  # by a field of no length
    aspect = np.sqrt(2 * np.log(np.maximum(2 * kept, 1)) / spread) / np.sin(turn)
    return Gabors(
        *field_centres(units, eye),
        cos=np.sin(orientation),
        sin=-np.cos(orientation),
        width_deg=width,
        length_deg=(width * np.maximum(aspect, _SHORTEST)).astype(np.float32),
        frequency_cpd=frequency,
        phase=preferred_phase(units, eye),
        offset=np.exp(-np.minimum(spread, 36) / 2).astype(np.float32),
    )


def in_eye(fields: Gabors, units: Units, eye: str) -> Gabors:
    """The same units' fields in either eye. Only their places and phases differ."""
    x_deg, y_deg = field_centres(units, eye)
    return fields._replace(x_deg=x_deg, y_deg=y_deg, phase=preferred_phase(units, eye))


def receptive_fields(population: xr.Dataset, x_deg: ArrayLike, y_deg: ArrayLike) -> xr.DataArray:
    """The fields of a few units on a grid, as complex numbers per square degree.

    A field's response is its sum with the picture's contrast, times a pixel's area. The real part is a
    simple cell's field, and the best grating gives a magnitude equal to its contrast. Eye weights and gains
    are left out.

    Parameters
    ----------
    population
        The units, such as `population.sel(unit=[3, 8])`.
    x_deg, y_deg
        The grid's columns and rows.

    Returns
    -------
    An array of dimensions (unit, eye, y_deg, x_deg).

    Examples
    --------
    >>> import popsim
    >>> cells = popsim.make_population("macaque", n_units=300, size_mm=1).sel(unit=[0, 1])
    >>> axis = np.arange(-3, 3, 0.02)
    >>> fields = receptive_fields(cells, axis, axis)
    >>> bool(abs(fields.sum(["x_deg", "y_deg"]) * 0.02**2).max() < 1e-4)  # uniform light does nothing
    True
    """
    one = isinstance(population, xr.Dataset) and "unit" in population.coords and not population.unit.ndim
    units = read_units(population.assign_coords(unit=[population.unit.item()]) if one else population)
    x_deg, y_deg = (np.atleast_1d(np.asarray(axis, float)) for axis in (x_deg, y_deg))
    if x_deg.ndim > 1 or y_deg.ndim > 1:
        raise InputError("x_deg, y_deg: must each be one axis of the grid, not a mesh")
    check_memory("population", "its fields", 100 * len(units) * x_deg.size * y_deg.size, "select fewer units")
    fields = []
    for eye in EYES:
        field = Gabors(*(values[:, None, None].astype(float) for values in gabors(units, eye)))
        x, y = x_deg - field.x_deg, y_deg[:, None] - field.y_deg
        across, along = x * field.cos + y * field.sin, y * field.cos - x * field.sin
        window = np.exp(-((across / field.width_deg) ** 2 + (along / field.length_deg) ** 2) / 2)
        radians, (even, odd) = 2 * np.pi * field.frequency_cpd * across, field.gains
        carrier = even * (np.cos(radians) - field.offset) - 1j * odd * np.sin(radians)
        fields.append(
            np.exp(-1j * field.phase) * window * carrier / (np.pi * field.width_deg * field.length_deg)
        )
    coords = {
        "unit": units.label,
        "eye": list(EYES),
        "y_deg": ("y_deg", y_deg, {"units": "deg", "long_name": "y"}),
        "x_deg": ("x_deg", x_deg, {"units": "deg", "long_name": "x"}),
    }
    attrs = {"units": "1/deg^2", "long_name": "receptive field"}
    result = xr.DataArray(np.stack(fields, axis=1), coords, tuple(coords), "field", attrs)
    return result.isel(unit=0) if one else result
