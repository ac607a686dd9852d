"""The stabilized supralinear network (Rubin, Van Hooser & Miller, 2015, Neuron 85, 402-417).

The equations and constants were checked numerically, not against the original paper.
"""

from dataclasses import dataclass, fields
from numbers import Integral

import numpy as np
import xarray as xr

from popsim._core.arguments import checked, checked_number
from popsim.errors import DivergenceError, InputError
from popsim.models._circuit import Runs, bin_edges, checked_matrix
from popsim.models._circuit_kernel import SUPRALINEAR_NETWORK
from popsim.models._elementwise import Values, check_field, elementwise

__all__ = ["Ring", "SupralinearNetwork"]

# A network has settled when no rate moves by more than this fraction in a few of its longest time constants.
_SETTLED, _WINDOW_TAUS, _MAX_WINDOWS = 1e-7, 5, 200


@dataclass(frozen=True)
class SupralinearNetwork:
    """Units with an expansive power law, held in check by feedback inhibition (Rubin et al., 2015)::

        tau dr/dt = -r + k max(weights @ r + h, 0)^n

    `h = weight_left drive_left + weight_right drive_right`. The matrix's rows receive and its columns send,
    so an inhibitory unit's column is negative. Other parameters and the drives are numbers, lists with a
    value for each unit, or DataArrays, whose other dimensions are separate runs. `Ring` builds the paper's
    network.

    >>> pair = SupralinearNetwork([[1.25, -0.65], [1.2, -0.5]], tau_ms=[20, 10])
    >>> pair.steady_state(drive_left=2.0).values.round(2).tolist()
    [0.18, 0.18]
    """

    weights: Values
    tau_ms: Values = 20.0
    k: Values = 0.04
    n: Values = 2.0
    weight_left: Values = 1.0
    weight_right: Values = 1.0

    def __post_init__(self) -> None:
        if self.weights is None:
            raise InputError("weights: must be a square matrix; Ring().network() has the published one")
        object.__setattr__(self, "weights", checked_matrix("weights", self.weights))
        for name in ("weight_left", "weight_right"):
            check_field(self, name)
        for name in ("tau_ms", "k", "n"):
            check_field(self, name, 0, above_low=True)

    def simulate(
        self,
        drive_left: Values = 0.0,
        drive_right: Values = 0.0,
        *,
        duration_ms: float = 300,
        step_ms: float = 1,
    ) -> xr.Dataset:
        """`rate` in spikes/s, from silence. A sample is the mean over the bin that starts at its `time`.

        A drive starts at 0 ms; one with a `time` dimension holds each value until its next label. `step_ms`
        is only the bin width, since the integrator chooses its own steps. Raises `DivergenceError` on
        runaway.
        """
        edges_ms = bin_edges(duration_ms, step_ms)
        runs = self._runs(drive_left, drive_right)
        states = np.zeros(runs.drives[:, 0].shape)
        means = np.array(
            [runs.advance(SUPRALINEAR_NETWORK, i, s, edges_ms, 1)[0] for i, s in enumerate(states)]
        )
        return runs.label(means, "rate", edges_ms[:-1]).assign_attrs(units="spikes/s").to_dataset()

    def steady_state(self, drive_left: Values = 0.0, drive_right: Values = 0.0) -> xr.DataArray:
        """The rates that the network settles to from silence. Raises `DivergenceError` if it does not."""
        runs = self._runs(drive_left, drive_right, steady=True)
        states = np.zeros(runs.drives[:, 0].shape)
        for run, state in enumerate(states):
            window_ms = _WINDOW_TAUS * runs.constants[run, 0].max()
            for window in range(_MAX_WINDOWS):
                edges_ms = window_ms * np.array([window, window + 1.0])
                mean = runs.advance(SUPRALINEAR_NETWORK, run, state, edges_ms, 1)[0, :, 0]
                change = np.abs(mean - state)
                if change.max() <= _SETTLED * state.max() + 1e-12:
                    break
            else:
                place = runs.place(run, int(change.argmax()))
                raise DivergenceError(f"{place} has not settled after {edges_ms[1]:g} ms; see simulate")
        return runs.label(states, "rate").assign_attrs(units="spikes/s")

    def summation_weights(self, drive_left: Values, drive_right: Values) -> xr.Dataset:
        """The weights `left` and `right` with which the responses to each eye best add up to that to both.

        They are fitted over the excitatory units, those that send no negative weight. Above 1 is supralinear.
        They are NaN if the two eyes' patterns of response differ only in scale.
        """
        excitatory = np.all(np.asarray(self.weights) >= 0, axis=0)

        def regress(left: np.ndarray, right: np.ndarray, both: np.ndarray) -> tuple[float, float]:
            design = np.stack([left, right], axis=1)[excitatory]
            fitted, _, rank, _ = np.linalg.lstsq(design, both[excitatory], rcond=1e-9)
            return (fitted[0], fitted[1]) if rank == 2 else (np.nan, np.nan)

        left, right = xr.apply_ufunc(
            regress,
            self.steady_state(drive_left=drive_left),
            self.steady_state(drive_right=drive_right),
            self.steady_state(drive_left, drive_right),
            input_core_dims=[["unit"]] * 3,
            output_core_dims=[[], []],
            vectorize=True,
            keep_attrs=False,
        )
        return xr.Dataset({"left": left, "right": right})

    def _runs(self, drive_left: Values, drive_right: Values, steady: bool = False) -> Runs:
        constants = {"tau_ms": self.tau_ms, "k": self.k, "n": self.n}
        return Runs.prepare(
            self, constants, {"weights": self.weights}, drive_left, drive_right, steady=steady
        )


@dataclass(frozen=True)
class Ring:
    """Excitatory and inhibitory pairs on a ring of preferred orientations, as in Rubin et al. (2015).

    `j_ie` is the peak weight from E to I, and so on. The weights are those of 180 pairs, and are rescaled for
    any other number, so that the responses stay the same.

    >>> ring = Ring()
    >>> weights = ring.network().summation_weights(ring.grating(45, 40), ring.grating(135, 40))
    >>> round(float(weights.left), 2)
    0.68
    """

    n_pairs: int = 180
    j_ee: float = 0.044
    j_ie: float = 0.042
    j_ei: float = 0.023
    j_ii: float = 0.018
    connection_sigma_deg: float = 32.0
    input_sigma_deg: float = 30.0
    tau_e_ms: float = 20.0
    tau_i_ms: float = 10.0

    def __post_init__(self) -> None:
        if not isinstance(self.n_pairs, Integral) or self.n_pairs < 1:
            raise InputError(f"n_pairs: must be a whole number of at least 1, not {self.n_pairs!r}")
        for field in fields(self)[1:]:
            checked_number(
                field.name, getattr(self, field.name), 0, above_low=not field.name.startswith("j_")
            )

    def network(self, weight_left: Values = 1.0, weight_right: Values = 1.0) -> SupralinearNetwork:
        """The network, E units first. Its results carry `cell_type` and `preferred_orientation_deg`."""
        preferred = self._preferred_deg
        around = preferred.values[: self.n_pairs]
        profile = _ring_gaussian(around[:, None] - around, self.connection_sigma_deg) * 180 / self.n_pairs
        weights = np.kron([[self.j_ee, -self.j_ei], [self.j_ie, -self.j_ii]], profile)
        tau_ms = preferred.copy(data=np.repeat([self.tau_e_ms, self.tau_i_ms], self.n_pairs))
        return SupralinearNetwork(weights, tau_ms, weight_left=weight_left, weight_right=weight_right)

    def grating(self, orientation_deg: Values, strength: Values) -> xr.DataArray:
        """The drive that a grating gives each unit. Pass it as one eye's input, or add two for a plaid."""

        def formula(orientation_deg: np.ndarray, strength: np.ndarray, units: np.ndarray) -> np.ndarray:
            return strength * _ring_gaussian(units - orientation_deg, self.input_sigma_deg)

        return elementwise(
            formula,
            "drive",
            orientation_deg=checked("orientation_deg", orientation_deg),
            strength=checked("strength", strength, 0),
            units=self._preferred_deg,
        )

    @property
    def _preferred_deg(self) -> xr.DataArray:
        preferred = np.tile(np.arange(self.n_pairs) * 180 / self.n_pairs, 2)
        cell_type = np.repeat(["excitatory", "inhibitory"], self.n_pairs)
        coords = {"cell_type": ("unit", cell_type), "preferred_orientation_deg": ("unit", preferred)}
        return xr.DataArray(preferred, coords, "unit")


def _ring_gaussian(difference_deg: np.ndarray, sigma_deg: float) -> np.ndarray:
    return np.exp(-0.5 * (((difference_deg + 90) % 180 - 90) / sigma_deg) ** 2)
