"""The circuit in vectorized float32 NumPy: a layer at a time, which keeps the temporaries in cache."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from benchmarks.peers.problem import Problem


class _Layer:
    def __init__(self, problem: Problem, index: int) -> None:
        units, n = problem.layers[index], problem.n_cells
        self.unit, self.eye = problem.coefficients(index)
        self.eye["pool"] = problem.eye["pool"][:, units].copy()  # gives the sums in place their shape
        cell, x, y = problem.cell[units], self.unit["x"], self.unit["y"]
        self.occupied, self.first_in_cell = np.unique(cell, return_index=True)
        nodes = (cell + cell // n)[:, None] + [0, 1, n + 1, n + 2]
        corners = np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], axis=1)
        rows = np.arange(0, nodes.size + 1, 4)
        self.read = sparse.csr_array((corners.ravel(), nodes.ravel(), rows), (len(cell), (n + 1) ** 2))
        tuned = (sparse.diags_array(self.unit[name]) @ self.read for name in ("cos", "sin"))
        self.read_feedforward = sparse.hstack([self.read, *tuned], format="csr")

    def rest(self) -> None:
        count, root = len(self.unit["x"]), np.sqrt(self.unit["floor"])
        self.real, self.imaginary, self.lagging, self.adapted = np.zeros((4, 2, count), np.float32)
        self.slow_real, self.slow_imaginary = np.zeros((2, 2, count), np.float32)
        self.binocular, self.output, self.v = np.zeros((3, count), np.float32)
        self.a = root / (1 - root)
        self.passed = np.empty((4, count), np.float32)

    def afferents(self, signal: NDArray) -> NDArray:
        unit, eye, (along, across, magnitude) = self.unit, self.eye, signal[:, :, None]
        seen = eye["pool"] * magnitude
        other = seen[::-1] / (1 + unit["saturation"] * seen[::-1])
        pool = eye["own_pool"] * seen
        pool += eye["other_lagging"] * self.lagging
        pool += eye["other_now"] * other
        self.lagging *= unit["lag_decay"]
        self.lagging += other
        half_conductance = unit["pool_share"] * pool
        half_conductance += unit["rest"]
        half_conductance += unit["adapted_share"] * self.adapted
        pool -= self.adapted
        pool *= unit["adaptation_rate"]
        self.adapted += pool
        boost = half_conductance + 1
        half_conductance *= boost
        half_conductance += 0.5
        decay = 0.5 / half_conductance
        real = eye["real_along"] * along + eye["real_across"] * across
        imaginary = eye["imaginary_along"] * along + eye["imaginary_across"] * across
        slow_real, slow_imaginary = self.slow_real, self.slow_imaginary
        self.slow_real = slow_real + unit["direction_rate"] * (real - slow_real)
        self.slow_imaginary = slow_imaginary + unit["direction_rate"] * (imaginary - slow_imaginary)
        slow_real += self.slow_real
        slow_imaginary += self.slow_imaginary
        cos, sin = unit["direction_cos"], unit["direction_sin"]
        self.real += (real + cos * slow_real - sin * slow_imaginary) * boost
        self.real *= decay
        self.imaginary += (imaginary + sin * slow_real + cos * slow_imaginary) * boost
        self.imaginary *= decay

        real, imaginary = self.real[0] + self.real[1], self.imaginary[0] + self.imaginary[1]
        amplitude = np.sqrt(real * real + imaginary * imaginary)
        self.binocular += (amplitude - self.binocular) * unit["binocular_rate"]
        before, self.output = self.output, np.maximum(real, unit["complexity"] * amplitude)
        self.output *= unit["half_weight"]
        self.output /= 1 + unit["binocular_adaptation"] * self.binocular
        before += self.output
        return before

    def cortex(self, current: NDArray, pool: NDArray, feedforward: NDArray | None, deposits: NDArray) -> None:
        unit, a, v = self.unit, self.a, self.v
        if feedforward is not None:
            current += unit["feedforward_weight"] * np.maximum(self.read_feedforward @ feedforward.ravel(), 0)
        u = unit["floor"] + unit["pool_weight"] * np.maximum(self.read @ pool.ravel(), 0)
        root = np.sqrt(u)
        leak = 1 - root
        a += (root - a * leak) / np.maximum(unit["modulator_steps"] + 0.5 * leak, 0.05)
        np.multiply(v * v, u, out=self.passed[0])
        boost = 1 + a
        v += (current * boost - a * v) / (boost * unit["potential_steps"] + 0.5 * a)
        self.passed[1] = v
        np.multiply(v, unit["cos"], out=self.passed[2])
        np.multiply(v, unit["sin"], out=self.passed[3])
        deposits[:, self.occupied] = np.add.reduceat(self.passed, self.first_in_cell, axis=1)


def prepare(problem: Problem) -> Callable[[], NDArray]:
    """Returns the function to time, which gives (site, bin)."""
    layers, n = [_Layer(problem, index) for index in range(3)], problem.n_cells
    keep, take, take_last = problem.filters[..., None, None]
    blur_x, tap = problem.blur.swapaxes(2, 3).copy(), problem.tap

    def run() -> NDArray:
        for layer in layers:
            layer.rest()
        fields, last = np.zeros((2, *problem.scale.shape), np.float32)
        deposits = np.zeros((3, 4, n * n), np.float32)
        rate, total = np.zeros((2, len(problem.tapped)), np.float32)
        bins = []
        for step, signal in enumerate(problem.signal, start=1):
            for index, layer in enumerate(layers):
                feedforward = fields[index - 1, 1:] if index else None
                layer.cortex(layer.afferents(signal[index]), fields[index, 0], feedforward, deposits[index])
            mean = problem.blur @ deposits.reshape(3, 4, n, n) @ blur_x * problem.scale
            fields, last = keep * fields + take * mean + take_last * last, mean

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
    """The afferents' output in each of the first steps, as (step, unit)."""
    layers = [_Layer(problem, index) for index in range(3)]
    for layer in layers:
        layer.rest()
    signals = problem.signal[:n_steps]
    return np.array([np.concatenate(list(map(_Layer.afferents, layers, signal))) for signal in signals])
