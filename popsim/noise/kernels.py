"""Draw noise for one condition, from a random stream per trial and channel.

NumPy's generators take microseconds to seed, and a dataset has millions of streams. So each stream is a
SplitMix64 sequence that starts at a hash of its keys.

A smooth random field is a sum of plane waves. Their wave vectors are drawn afresh for each trial from the
spectrum of the wanted correlation, and their amplitudes drift in time. A channel needs only its own
position to read the field, so there is no matrix between channels and none depends on another.
"""

import math

import numpy as np
from numpy.typing import NDArray

from popsim._core.jit import cached_kernel
from popsim._core.splitmix import GOLDEN, scramble
from popsim.noise.drift import Drift

N_WAVES = 32
_FIELD, _CHANNEL, _PAST, _ONGOING = map(np.uint64, range(4))
_LOW_MEAN = 30.0

_kernel = cached_kernel(error_model="numpy")


@_kernel
def _branch(state: np.uint64, key: np.uint64) -> np.uint64:
    return scramble(state ^ scramble(key + GOLDEN))


@_kernel
def _uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """The next state, and a number strictly between 0 and 1."""
    state += GOLDEN
    return state, (float(np.int64(scramble(state) >> np.uint64(12))) + 0.5) * 2.0**-52


@_kernel
def _fill_normal(state: np.uint64, out: NDArray) -> np.uint64:
    """The polar method, which gives two numbers at a time."""
    for i in range(0, len(out), 2):
        radius = 1.0
        while radius >= 1.0:
            state, a = _uniform(state)
            state, b = _uniform(state)
            a, b = 2 * a - 1, 2 * b - 1
            radius = a * a + b * b
        scale = math.sqrt(-2 * math.log(radius) / radius)
        out[i] = a * scale
        if i + 1 < len(out):
            out[i + 1] = b * scale
    return state


@_kernel
def _poisson(mean: float, chance: float) -> int:
    """Spend a uniform `chance` on the counts' probabilities, from 0 or else outwards from the mode."""
    if mean < _LOW_MEAN:
        count, mass = 0, math.exp(-mean)
        while chance > mass > 0:
            chance -= mass
            count += 1
            mass *= mean / count
        return count
    low = high = int(mean)
    below = above = math.exp(low * math.log(mean) - mean - math.lgamma(low + 1.0))
    chance -= above
    while chance > 0 and above > 1e-20:
        below *= low / mean
        low -= 1
        chance -= below
        if chance <= 0:
            return low
        high += 1
        above *= mean / high
        chance -= above
    return high if chance <= 0 else int(mean)  # the masses' rounding errors go to the mode


@_kernel
def _drift_on(drift: Drift, forecast: float, normal: float) -> tuple[float, float]:
    """The mean over this bin, and the forecast for the next."""
    return forecast + drift.surprise * normal, drift.carry * forecast + drift.memory * normal


@_kernel
def _draw_waves(state: np.uint64, tuning: float, drift: Drift, vectors: NDArray, amplitudes: NDArray) -> None:
    """Wave vectors (axis, wave) in turns, and their cosine and sine amplitudes (time, 2 x wave)."""
    for axis in range(3):
        state = _fill_normal(state, vectors[axis])
        vectors[axis] /= 2 * math.pi
    for wave in range(N_WAVES):
        state, chance = _uniform(state)
        vectors[3, wave] = 1 / 180 if chance < tuning / 2 else 0
    forecasts = np.empty(2 * N_WAVES)
    _fill_normal(_branch(state, _PAST), forecasts)
    forecasts *= drift.forecast_sd
    for time in range(len(amplitudes)):
        state = _fill_normal(state, amplitudes[time])
        for i in range(2 * N_WAVES):
            amplitudes[time, i], forecasts[i] = _drift_on(drift, forecasts[i], amplitudes[time, i])


@_kernel
def _wave_basis(vectors: NDArray, place: NDArray, basis: NDArray) -> None:
    """Each wave's cosine and sine at a place. Series for the half angle vectorize, and err by under 1e-7."""
    x, y, z, orientation = place[0], place[1], place[2], place[3]
    for i in range(N_WAVES):
        turns = vectors[0, i] * x + vectors[1, i] * y + vectors[2, i] * z + vectors[3, i] * orientation
        half = math.pi * (turns - np.rint(turns))
        square, sine, cosine = half * half, 1.0, 1.0
        for order in range(12, 0, -2):
            sine = 1 - sine * square * (1 / (order * (order + 1)))
            cosine = 1 - cosine * square * (1 / (order * (order - 1)))
        sine *= half
        basis[i] = (1 - 2 * sine * sine) * N_WAVES**-0.5
        basis[N_WAVES + i] = 2 * sine * cosine * N_WAVES**-0.5


@cached_kernel(fastmath={"reassoc"})
def _field_at(amplitudes: NDArray, time: int, basis: NDArray) -> float:
    total = 0.0
    for i in range(2 * N_WAVES):
        total += amplitudes[time, i] * basis[i]
    return total


@_kernel
def draw_counts(
    trial_keys: NDArray,
    channel_keys: NDArray,
    places: NDArray,
    rates: NDArray,
    exposure: float,
    gain: tuple[float, float, float],
    ongoing: NDArray,
    drift: Drift,
    n_gains: int,
    out: NDArray,
) -> None:
    """Fill (trial, channel, time) with Poisson counts whose mean is `rates * exposure`, under a gain.

    `rates` is (channel, time, part), and the gain takes `n_gains` values in each part, which follow `drift`.
    `places` holds x, y and z in correlation lengths, and orientation in degrees. `gain` holds the
    variance of its log, the share of that which is shared, and the tuning. `ongoing` holds each channel's
    spontaneous rate, and the SD of the log of a second, wholly shared factor on that part of the rate.
    """
    variance, shared, tuning = gain
    shared_sd, own_sd = math.sqrt(variance * shared), math.sqrt(variance * (1 - shared))
    binned = drift.forecast_sd**2 + drift.surprise**2
    offset = variance * binned / 2  # so that the gain's mean is 1
    n_times, n_parts = rates.shape[1:]
    n_samples, exposure = n_times * n_parts * n_gains, exposure / (n_parts * n_gains)
    vectors, amplitudes = np.empty((4, N_WAVES)), np.empty((n_samples, 2 * N_WAVES))
    basis, normal, factor = np.empty(2 * N_WAVES), np.empty(1 + n_samples), np.ones(n_samples)
    fluctuates, swing = (ongoing[1] > 0).any(), np.zeros(n_samples)
    ongoing_vectors, ongoing_amplitudes = np.empty_like(vectors), np.empty_like(amplitudes)
    for trial, key in enumerate(trial_keys):
        if variance:
            _draw_waves(_branch(key, _FIELD), tuning, drift, vectors, amplitudes)
        if fluctuates:
            _draw_waves(_branch(key, _ONGOING), 0.0, drift, ongoing_vectors, ongoing_amplitudes)
        for channel, channel_key in enumerate(channel_keys):
            state = _branch(_branch(key, _CHANNEL), channel_key)
            if variance:
                _wave_basis(vectors, places[channel], basis)
                _fill_normal(_branch(state, _FIELD), normal)
                forecast = drift.forecast_sd * normal[0]
                for sample in range(n_samples):
                    own, forecast = _drift_on(drift, forecast, normal[1 + sample])
                    log_gain = shared_sd * _field_at(amplitudes, sample, basis) + own_sd * own
                    factor[sample] = math.exp(log_gain - offset)
            spontaneous, sd = ongoing[0, channel], ongoing[1, channel]
            if fluctuates:
                _wave_basis(ongoing_vectors, places[channel], basis)
                for sample in range(n_samples):
                    field = _field_at(ongoing_amplitudes, sample, basis)
                    swing[sample] = math.exp(sd * (field - sd * binned / 2)) - 1
            sample = 0
            for time in range(n_times):
                mean = 0.0
                for part in range(n_parts):
                    rate = rates[channel, time, part]
                    for _ in range(n_gains):
                        mean += (rate + min(rate, spontaneous) * swing[sample]) * exposure * factor[sample]
                        sample += 1
                state, chance = _uniform(state)
                out[trial, channel, time] = _poisson(mean, chance)


@_kernel
def add_field(trial_keys: NDArray, places: NDArray, sd: float, drift: Drift, out: NDArray) -> None:
    """Add a smooth, drifting field to (trial, channel, time)."""
    vectors, amplitudes = np.empty((4, N_WAVES)), np.empty((out.shape[2], 2 * N_WAVES))
    basis = np.empty(2 * N_WAVES)
    for trial, key in enumerate(trial_keys):
        _draw_waves(_branch(key, _FIELD), 0.0, drift, vectors, amplitudes)
        for channel in range(len(places)):
            _wave_basis(vectors, places[channel], basis)
            for time in range(out.shape[2]):
                out[trial, channel, time] += sd * _field_at(amplitudes, time, basis)


@_kernel
def add_white(trial_keys: NDArray, channel_keys: NDArray, sd: float, shot: bool, out: NDArray) -> None:
    """Add independent Gaussian noise to (trial, channel, time). Shot noise grows as the signal's root."""
    normal = np.empty(out.shape[2])
    for trial, key in enumerate(trial_keys):
        for channel, channel_key in enumerate(channel_keys):
            _fill_normal(_branch(_branch(key, _CHANNEL), channel_key), normal)
            for time in range(out.shape[2]):
                value = out[trial, channel, time]
                size = sd * math.sqrt(max(value, 0.0)) if shot else sd
                out[trial, channel, time] = value + size * normal[time]


@_kernel
def place_spikes(
    trial_keys: NDArray, channel_keys: NDArray, counts: NDArray, edges: NDArray, out: NDArray
) -> None:
    """Scatter each bin's spikes uniformly within it, and list them in the order of `counts`, then time."""
    end = 0
    for trial, key in enumerate(trial_keys):
        for channel, channel_key in enumerate(channel_keys):
            state = _branch(key, channel_key)
            for time in range(counts.shape[2]):
                start, stop = edges[time], edges[time + 1]
                # The earliest of n uniform times leaves the share u^(1/n) of the bin, so none need sorting.
                remaining = stop - start
                for n_left in range(counts[trial, channel, time], 0, -1):
                    state, chance = _uniform(state)
                    remaining *= chance ** (1 / n_left)
                    out[end] = min(max(stop - remaining, start), np.nextafter(stop, start))
                    end += 1


@_kernel
def branches(key: np.uint64, keys: NDArray) -> NDArray:
    """The key of each stream under `key`."""
    return np.array([_branch(key, each) for each in keys])


@_kernel
def uniforms(keys: NDArray, count: int) -> NDArray:
    """The first `count` uniform numbers of each stream."""
    out = np.empty((len(keys), count))
    for row, state in enumerate(keys):
        for column in range(count):
            state, out[row, column] = _uniform(state)
    return out
