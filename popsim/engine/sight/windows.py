"""Gaussian windows on the screen, and their integrals with discs and Gaussians in closed form."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.discs import disc_integrals
from popsim.stimuli.envelopes import Gaussian, Ring

# Radians per degree, along each window's two axes. Several waves may be stacked, as (wave, window).
Wave = tuple[NDArray, NDArray]


class Windows(NamedTuple):
    """One for each unit, of area 1. The first axis lies along (`cos`, `sin`), with the sigma `width_deg`."""

    x_deg: NDArray
    y_deg: NDArray
    cos: NDArray
    sin: NDArray
    width_deg: NDArray
    length_deg: NDArray

    @classmethod
    def round(cls, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> "Windows":
        return cls(x_deg, y_deg, np.ones_like(x_deg), np.zeros_like(x_deg), sigma_deg, sigma_deg)

    def along_axes(self, x: NDArray | float, y: NDArray | float) -> tuple[NDArray, NDArray]:
        return x * self.cos + y * self.sin, y * self.cos - x * self.sin


def rotor(radians: NDArray) -> NDArray[np.complex64]:
    """exp(i radians), many times faster."""
    result = np.empty(radians.shape, np.complex64)
    result.real, result.imag = np.cos(radians), np.sin(radians)
    return result


def integral(shape: Ring | Gaussian, windows: Windows, wave: Wave) -> NDArray:
    """Of the shape times each window times exp(i wave . (position - the window's centre))."""
    sigmas = windows.width_deg, windows.length_deg
    centre = windows.along_axes(shape.x_deg - windows.x_deg, shape.y_deg - windows.y_deg)
    if isinstance(shape, Gaussian):
        height, exponent, phase = 1.0, 0.0, np.zeros_like(centre[0])
        for sigma, distance, radians in zip(sigmas, centre, wave, strict=True):
            share = shape.sigma_deg**2 / (shape.sigma_deg**2 + sigma**2)
            height = height * np.sqrt(share)
            exponent = exponent + share * ((distance / shape.sigma_deg) ** 2 + (radians * sigma) ** 2)
            phase = phase + radians * distance * (1 - share)
        return height * _gaussian(exponent) * rotor(phase)

    whole = _gaussian((wave[0] * sigmas[0]) ** 2 + (wave[1] * sigmas[1]) ** 2)

    def disc(diameter_deg: float) -> NDArray:
        return disc_integrals(centre, diameter_deg / 2, sigmas, wave, whole)

    outer = whole if shape.diameter_deg is None else disc(shape.diameter_deg)
    return outer - disc(shape.inner_diameter_deg) if shape.inner_diameter_deg else outer


def _gaussian(squared: NDArray | float) -> NDArray:
    return np.exp(np.minimum(squared, 80) / -2)  # beyond that come denormal numbers, which are slow
