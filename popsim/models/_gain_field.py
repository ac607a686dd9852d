"""Integrating the two stages of Sit et al.'s field, on plain arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim._core.jit import cached_kernel

Floats = NDArray[np.float64]

# Time is worked through in blocks of about this many values, which bounds the memory of a 2-D run.
_BLOCK_VALUES = 2**18


class Stage(NamedTuple):
    receptive_mm: float
    pool_mm: float
    tau_ms: float
    strength: float


def gaussian_weights(positions: Floats, sigma_mm: float) -> Floats:
    """The matrix that sums evenly spaced samples under a unit-area Gaussian. Beyond them the input is 0."""
    distance = (positions[:, None] - positions) / sigma_mm
    # The far tails would be denormal numbers, which are slow to multiply.
    weights = np.where(np.abs(distance) < 12, np.exp(-0.5 * distance**2), 0.0)
    return weights * abs(positions[1] - positions[0]) / (sigma_mm * math.sqrt(2 * math.pi))


def blur(frames: Floats, weights: Sequence[Floats]) -> Floats:
    """Apply one matrix along each spatial axis of (frame, x) or (frame, y, x), and flatten the pixels."""
    blurred = (frames.reshape(-1, frames.shape[-1]) @ weights[-1]).reshape(frames.shape)
    if len(weights) == 2:
        blurred = weights[0] @ blurred
    return blurred.reshape(len(frames), -1)


@cached_kernel(error_model="numpy")
def _charge(
    drive: Floats, pool: Floats, strength: float, rows: NDArray[np.intp], steps: Floats, voltage: Floats
) -> Floats:
    """Advance `voltage` exactly under input that is constant within each step; return each step's mean.

    `steps` are in units of the resting time constant, and step i reads row `rows[i]` of the input.
    """
    means = np.empty((steps.size, voltage.size))
    for step in range(steps.size):
        row = rows[step]
        for pixel in range(voltage.size):
            conductance = 1.0 + strength * pool[row, pixel]
            target = drive[row, pixel] / conductance
            elapsed = conductance * steps[step]
            change = (voltage[pixel] - target) * math.expm1(-elapsed)
            means[step, pixel] = target - change / elapsed
            voltage[pixel] += change
    return means


@cached_kernel()
def _add_to_bins(totals: Floats, bins: NDArray[np.intp], shares: Floats, means: Floats) -> None:
    for step in range(bins.size):
        for pixel in range(means.shape[1]):
            totals[bins[step], pixel] += shares[step] * means[step, pixel]


def integrate(
    frames: Floats,
    frame_edges: Floats,
    axes: Sequence[Floats],
    stages: tuple[Stage, Stage],
    exponent: float,
    gain: float,
    bin_edges: Floats,
    dt_ms: float,
) -> Floats:
    """Both stages' mean voltage in each time bin, from rest: (stage, time, *axes).

    `frames` is the contrast envelope between each pair of `frame_edges`; outside them it is 0.
    """
    first, second = stages
    receptive, pool = (
        [[gaussian_weights(axis, stage[field]) for axis in axes] for stage in stages] for field in (0, 1)
    )
    shape = frames.shape[1:]
    blank = np.zeros((1, *shape))
    frames = np.concatenate([blank, frames**exponent, blank])
    drive, pooled = blur(frames, receptive[0]), blur(frames, pool[0])

    # Steps break at every frame and every bin, so nothing is rounded to the step.
    start, end = bin_edges[0], bin_edges[-1]
    edges = np.concatenate([bin_edges, frame_edges.clip(start, end), np.arange(start, end, dt_ms)])
    edges = np.unique(edges.round(9))
    lengths, middles = np.diff(edges), (edges[:-1] + edges[1:]) / 2
    rows = np.searchsorted(frame_edges, middles)
    bins = np.searchsorted(bin_edges[1:-1], middles)
    shares = lengths / np.diff(bin_edges)[bins]

    pixels = drive.shape[1]
    voltage, totals = np.zeros((2, pixels)), np.zeros((2, bin_edges.size - 1, pixels))
    block = max(_BLOCK_VALUES // pixels, 1)
    for part in (slice(step, step + block) for step in range(0, lengths.size, block)):
        early = _charge(drive, pooled, first.strength, rows[part], lengths[part] / first.tau_ms, voltage[0])
        spikes = ((gain * np.maximum(early, 0)) ** exponent).reshape(-1, *shape)
        late = _charge(
            blur(spikes, receptive[1]),
            blur(spikes, pool[1]),
            second.strength,
            np.arange(len(spikes)),
            lengths[part] / second.tau_ms,
            voltage[1],
        )
        for total, means in zip(totals, (early, late), strict=True):
            _add_to_bins(total, bins[part], shares[part], means)
    return totals.reshape(2, -1, *shape)


def settle(
    envelope: Floats, axes: Sequence[Floats], stages: tuple[Stage, Stage], exponent: float, gain: float
) -> Floats:
    """Both stages' steady voltage under a fixed envelope: (stage, *axes)."""
    voltages, source = [], envelope
    for stage in stages:
        spikes = source[None] ** exponent
        drive, pool = (
            blur(spikes, [gaussian_weights(axis, sigma) for axis in axes])
            for sigma in (stage.receptive_mm, stage.pool_mm)
        )
        voltages.append((drive / (1 + stage.strength * pool)).reshape(envelope.shape))
        source = gain * voltages[-1]
    return np.stack(voltages)
