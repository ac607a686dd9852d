"""Normalization by recurrent amplification (Heeger & Zemlianova, 2020, PNAS 117, 22494-22505).

The equations and constants were checked numerically, not against the original paper.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from popsim.errors import DivergenceError, InputError
from popsim.models._circuit import Runs, bin_edges, checked_matrix
from popsim.models._circuit_kernel import DYNAMIC_NORMALIZATION
from popsim.models._elementwise import Values, check_field

__all__ = ["DynamicNormalization"]


@dataclass(frozen=True)
class DynamicNormalization:
    """Heeger & Zemlianova's (2020) circuit: principal cells whose recurrent gain two modulators turn down.

    With `beta = b0 / (1 + b0)`, the rate `y = max(v, 0)^2` and the drive `z`::

        tau_v dv/dt = -v + beta z + (recurrent_weights @ sqrt(y)) / (1 + a)
        tau_a da/dt = -a + (1 + a) sqrt(u)
        tau_u du/dt = -u + weights @ (y u) + (sigma beta)^2

    `z = weight_left drive_left + weight_right drive_right`. A matrix's rows receive and its columns send;
    both default to the identity, so that each unit normalizes itself. Other parameters and the drives are
    numbers, lists with a value for each unit, or DataArrays, whose other dimensions are separate runs.

    >>> rate = DynamicNormalization().simulate(0.4, step_ms=0.1).rate
    >>> round(float(rate.max()), 2), round(float(rate.idxmax()))
    (1.26, 24)
    >>> two_eyes = DynamicNormalization(np.ones((2, 2)), weight_left=[1, 0], weight_right=[0, 1])
    >>> two_eyes.steady_state(drive_left=0.2, drive_right=0.1).values.round(3).tolist()
    [0.667, 0.167]
    """

    weights: Values | None = None
    recurrent_weights: Values | None = None
    weight_left: Values = 1.0
    weight_right: Values = 1.0
    b0: Values = 0.2
    sigma: Values = 0.1
    tau_v_ms: Values = 1.0
    tau_a_ms: Values = 2.0
    tau_u_ms: Values = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", checked_matrix("weights", self.weights, 0))
        object.__setattr__(
            self, "recurrent_weights", checked_matrix("recurrent_weights", self.recurrent_weights)
        )
        for name in ("weight_left", "weight_right"):
            check_field(self, name)
        for name in ("b0", "sigma", "tau_v_ms", "tau_a_ms", "tau_u_ms"):
            check_field(self, name, 0, above_low=True)

    def simulate(
        self,
        drive_left: Values = 0.0,
        drive_right: Values = 0.0,
        *,
        duration_ms: float = 300,
        step_ms: float = 1,
    ) -> xr.Dataset:
        """`rate`, `v`, `a` and `u` from rest. A sample is the mean over the bin that starts at its `time`.

        A drive starts at 0 ms; one with a `time` dimension holds each value until its next label. `step_ms`
        is only the bin width, since the integrator chooses its own steps. Raises `DivergenceError` on
        runaway.
        """
        edges_ms = bin_edges(duration_ms, step_ms)
        runs = self._runs(drive_left, drive_right)
        u_rest = (runs.constants[:, 0] * runs.constants[:, 1]) ** 2
        if u_rest.max() >= 1:
            raise InputError("sigma: the circuit has no resting state unless sigma b0 / (1 + b0) is below 1")
        states = np.concatenate([0 * u_rest, 1 / (1 - np.sqrt(u_rest)) - 1, u_rest], axis=1)
        means = np.array(
            [runs.advance(DYNAMIC_NORMALIZATION, i, s, edges_ms, 4) for i, s in enumerate(states)]
        )
        if self._self_exciting:
            # Just past the limit `a` grows too slowly to overflow within the run, but it never comes back.
            held = runs.drives[:, np.searchsorted(runs.onsets_ms, edges_ms[-1])]
            lost = (self._steady_u(runs, held) >= 1) & (np.split(states, 3, axis=1)[2] > 1)
            if lost.any():
                place = runs.place(*np.argwhere(lost)[0])
                raise DivergenceError(f"{place} is running away at {edges_ms[-1]:g} ms: u stays above 1")
        outputs = {"rate": 3, "v": 0, "a": 1, "u": 2}
        return xr.Dataset({name: runs.label(means[:, i], name, edges_ms[:-1]) for name, i in outputs.items()})

    def steady_state(self, drive_left: Values = 0.0, drive_right: Values = 0.0) -> xr.DataArray:
        """The rate at the fixed point, `z^2 / (sigma^2 + weights @ z^2)`, about which it may oscillate.

        This holds with the default `recurrent_weights`. Raises `DivergenceError` if there is no fixed point.
        """
        if not self._self_exciting:
            raise InputError(
                "recurrent_weights: the fixed point is known only for the identity; use simulate"
            )
        runs = self._runs(drive_left, drive_right, steady=True)
        drive = np.maximum(runs.drives[:, 1], 0)
        u = self._steady_u(runs, drive)
        if u.max() >= 1:
            place = runs.place(*np.argwhere(u >= 1)[0])
            raise DivergenceError(f"{place} has no steady state: its pool would hold u above 1")
        return runs.label((runs.constants[:, 0] * drive) ** 2 / u, "rate")

    @property
    def _self_exciting(self) -> bool:
        matrix = self.recurrent_weights
        return matrix is None or np.array_equal(matrix, np.eye(np.shape(matrix)[0]))

    def _steady_u(self, runs: Runs, drive: np.ndarray) -> np.ndarray:
        beta, sigma = runs.constants[:, 0], runs.constants[:, 1]
        sent = (beta * np.maximum(drive, 0)) ** 2
        return (sent if self.weights is None else sent @ runs.matrices[0]) + (sigma * beta) ** 2

    def _runs(self, drive_left: Values, drive_right: Values, steady: bool = False) -> Runs:
        constants = {"b0": np.divide(self.b0, np.add(self.b0, 1))}  # the kernel takes beta in its place
        constants |= {name: getattr(self, name) for name in ("sigma", "tau_v_ms", "tau_a_ms", "tau_u_ms")}
        matrices = {"weights": self.weights, "recurrent_weights": self.recurrent_weights}
        return Runs.prepare(self, constants, matrices, drive_left, drive_right, steady=steady)
