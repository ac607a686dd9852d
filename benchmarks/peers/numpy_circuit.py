"""The circuit in vectorized float32 NumPy: a layer at a time, which keeps the temporaries in cache."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from benchmarks.peers.problem import Problem
from popsim.engine.kernels.packets import BLOCK_STEPS


class _Layer:
    def __init__(self, problem: Problem, index: int) -> None:
        units, n = problem.layers[index], problem.n_cells
        self.unit, self.eye = problem.coefficients(index)
        self.index, self.size_stride = index, problem.size_stride
        self.along, self.across = (
            np.array([problem.eye[f"{part}_{way}"][:, units] for part in ("real", "imaginary")])
            for way in ("along", "across")
        )
        cell, x, y = problem.cell[units], self.unit["x"], self.unit["y"]
        self.occupied, self.first_in_cell = np.unique(cell, return_index=True)
        nodes = (cell + cell // n)[:, None] + [0, 1, n + 1, n + 2]
        corners = np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], axis=1)
        rows = np.arange(0, nodes.size + 1, 4)
        self.read = sparse.csr_array((corners.ravel(), nodes.ravel(), rows), (len(cell), (n + 1) ** 2))
        tuned = (sparse.diags_array(self.unit[name]) @ self.read for name in ("cos", "sin"))
        self.read_feedforward = sparse.hstack([self.read, *tuned], format="csr")
        self.direct, self.relay_rate = (problem.layer[name][index] for name in ("direct", "rate"))

    def rest(self) -> None:
        count = len(self.unit["x"])
        # Each of these is (real or imaginary, eye, unit).
        self.response, self.risen, self.fading, self.slow = np.zeros((4, 2, 2, count), np.float32)
        self.lagging, self.pooled, self.adapted = np.zeros((3, 2, count), np.float32)
        self.output, self.relayed, self.surround, self.v = np.zeros((4, count), np.float32)
        self.a = np.sqrt(self.unit["floor"]) + self.v
        self.passed = np.empty((4 if self.index < 2 else 1, count), np.float32)

    def filtered(self, linear: NDArray) -> NDArray:
        unit = self.unit
        risen = linear + unit["filter_rising_share"] * self.risen
        self.risen *= unit["filter_rising_decay"]
        self.risen += linear
        drive = risen + unit["filter_fading_share"] * self.fading
        self.fading *= unit["filter_fading_decay"]
        self.fading += risen
        turned = drive + unit["filter_cos"] * self.slow
        turned[0] -= unit["filter_sin"] * self.slow[1]
        turned[1] += unit["filter_sin"] * self.slow[0]
        self.slow *= unit["filter_direction_decay"]
        self.slow += drive
        return turned

    def linear(self, signal: NDArray) -> NDArray:
        along, across = signal[self.index, :, :, None]
        linear = self.along * along
        linear += self.across * across
        return linear

    def adapt(self, signals: NDArray) -> None:
        """One block's step. It sets the line that the conductances follow, without the lagging sums."""
        eye, drives = self.eye, list(map(self.linear, signals[:: self.size_stride]))
        size = sum(np.sqrt(real * real + imaginary * imaginary) for real, imaginary in drives) / len(drives)
        target = (
            eye["target"] + eye["target_of_pooled"] * self.pooled + eye["target_of_lagging"] * self.lagging
        )
        change = self.unit["block_rate"] * (target + eye["by_drive"] * size - self.adapted)
        self.slope = self.unit["half_adaptation"] * change
        self.line = eye["steady"] + self.unit["half_adaptation"] * self.adapted + 0.5 * self.slope
        self.adapted += len(signals) * change

    def afferents(self, signal: NDArray) -> NDArray:
        unit, eye, linear = self.unit, self.eye, self.linear(signal)
        half_conductance = eye["of_pooled"] * self.pooled
        half_conductance += eye["of_lagging"] * self.lagging
        half_conductance += self.line
        self.line += self.slope
        self.pooled *= unit["pool_decay"]
        self.pooled += eye["seen"]
        self.lagging *= unit["lag_decay"]
        self.lagging += eye["seen"][::-1]
        boost = half_conductance + 1
        half_conductance *= boost
        half_conductance += 0.5
        self.response += self.filtered(linear) * boost
        self.response *= 0.5 / half_conductance

        left, right = self.response[:, 0], self.response[:, 1]
        (real, imaginary), product = left + right, left[0] * right[0] + left[1] * right[1]
        energy = unit["incoherent"] * product
        energy += real * real + imaginary * imaginary
        amplitude = np.sqrt(np.maximum(energy, 0))
        before, self.output = (
            self.output,
            np.maximum(np.minimum(real, amplitude), unit["complexity"] * amplitude),
        )
        self.output *= unit["half_weight"]
        before += self.output
        return before

    def relay(self, drive: NDArray, gains: NDArray, skipping: np.float32) -> NDArray:
        passed = (self.read @ gains[0].ravel()) * drive
        if len(gains) > 1:
            passed = (self.read @ gains[1].ravel()) * (passed + skipping * (drive - passed))
        before, self.relayed = self.relayed, self.relayed + self.relay_rate * (passed - self.relayed)
        return self.direct * drive + (1 - self.direct) / 2 * (before + self.relayed)

    def cortex(self, current: NDArray, pool: NDArray, wide: NDArray, deposits: NDArray) -> None:
        unit, a, v = self.unit, self.a, self.v
        field = np.maximum(self.read_feedforward @ wide.ravel(), 0)
        current += unit["feedforward_weight"] * field
        u = unit["floor"] + unit["pool_weight"] * np.maximum(self.read @ pool.ravel(), 0)
        u += self.surround
        self.surround = unit["surround_weight"] * field * field
        u += self.surround
        a += (np.sqrt(u) - a) * unit["modulator_rate"]
        np.multiply(v * v, u, out=self.passed[0])
        v += (current - a * v) / (unit["potential_steps"] + 0.5 * a)
        if len(self.passed) > 1:
            self.passed[1] = v
            np.multiply(v, unit["cos"], out=self.passed[2])
            np.multiply(v, unit["sin"], out=self.passed[3])
        deposits[: len(self.passed), self.occupied] = np.add.reduceat(self.passed, self.first_in_cell, axis=1)


def prepare(problem: Problem) -> Callable[[], NDArray]:
    """Returns the function to time, which gives (site, bin)."""
    layers, n = [_Layer(problem, index) for index in range(3)], problem.n_cells
    keep, take, take_last = problem.filters[..., None, None]
    blur_x, tap, mean_unit = problem.blur.swapaxes(2, 3).copy(), problem.tap, problem.mean_unit

    def run() -> NDArray:
        for layer in layers:
            layer.rest()
        fields, last = np.zeros((2, *problem.scale.shape), np.float32)
        deposits = np.zeros((3, 4, n * n), np.float32)
        rate, total = np.zeros((2, len(problem.tapped)), np.float32)
        bins = []
        modulators = np.sqrt(mean_unit["floor"])
        for step, signal in enumerate(problem.signal, start=1):
            gains = problem.input_gain * mean_unit["afferent_weight"] / modulators
            for index, layer in enumerate(layers):
                if step % BLOCK_STEPS == 1:
                    layer.adapt(problem.signal[step - 1 :][:BLOCK_STEPS])
                current = layer.afferents(signal)
                if index:
                    current = layer.relay(current, gains[:index], layers[1].direct)
                layer.cortex(current, fields[index, 0], fields[max(index - 1, 0), 1:], deposits[index])
            mean = problem.blur @ deposits.reshape(3, 4, n, n) @ blur_x * problem.scale
            fields, last = keep * fields + take * mean + take_last * last, mean
            u = mean_unit["floor"] + mean_unit["pool_weight"] * np.maximum(fields[:2, 0], 0)
            u += mean_unit["surround_weight"] * fields[0, 1] ** 2
            modulators += (np.sqrt(u) - modulators) / (mean_unit["modulator_steps"] + 0.5)

            v = np.concatenate([layer.v for layer in layers])[problem.tapped]
            free = tap["gain_hz"] * np.maximum(v, 0) ** tap["exponent"]
            total += rate
            rate = free / (1 + free * tap["refractory_ms"] / 1000)
            total += rate
            if step % problem.steps_per_bin == 0:
                bins.append(problem.contacts @ total / (2 * problem.steps_per_bin) + problem.baseline)
                total[:] = 0
        return np.transpose(bins)

    return run


def first_currents(problem: Problem, n_steps: int) -> NDArray:
    """The afferents' output in the first steps of the first block, as (step, unit)."""
    layers = [_Layer(problem, index) for index in range(3)]
    for layer in layers:
        layer.rest()
        layer.adapt(problem.signal[:BLOCK_STEPS])
    signals = problem.signal[:n_steps]
    return np.array([np.concatenate([layer.afferents(signal) for layer in layers]) for signal in signals])
