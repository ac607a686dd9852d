"""The mean of full sheets near one point, at the price of a coarse sheet, and quick refits of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from popsim.calibration.search import Measure, slopes
from popsim.calibration.weights import Error, Means

# The pull of a key towards its anchor: that of a prior with the SD of an even spread over the range.
PULL = np.sqrt(12)


def gain_over(coarse: NDArray, fine: NDArray, means: Means) -> NDArray:
    """How much more each group responds on fine sheets, whose electrodes find better-tuned cells."""
    count = np.bincount(means.group)
    spreads = [
        np.bincount(means.group, (each - (np.bincount(means.group, each) / count)[means.group]) ** 2)
        for each in (fine, coarse)
    ]
    return np.sqrt(spreads[0] / np.where(spreads[1] > 0, spreads[1], np.inf))[means.group]


@dataclass(frozen=True)
class LocalModel:
    """Its value and slopes are those of full sheets, and its curvature is the coarse sheet's."""

    point: NDArray
    value: NDArray
    jacobian: NDArray
    coarse: Measure
    coarse_value: NDArray
    coarse_jacobian: NDArray
    gain: NDArray

    @classmethod
    def at(cls, point: NDArray, value: NDArray, full: Measure, coarse: Measure, means: Means) -> Self:
        (own,), (rough,) = full([point]), coarse([point])
        assert own is not None and rough is not None
        jacobian = gain_over(own, value, means)[:, None] * slopes(full, point)
        return cls(
            point, value, jacobian, coarse, rough, slopes(coarse, point), gain_over(rough, value, means)
        )

    def linear(self, point: NDArray) -> NDArray:
        return self.value + self.jacobian @ (point - self.point)

    def __call__(self, points: Sequence[NDArray]) -> list[NDArray | None]:
        def curved(point: NDArray, rough: NDArray) -> NDArray:
            curvature = rough - self.coarse_value - self.coarse_jacobian @ (point - self.point)
            return self.linear(point) + self.gain * curvature

        found = self.coarse(points)
        return [
            None if rough is None else curved(point, rough)
            for point, rough in zip(points, found, strict=True)
        ]


class Refit:
    """One Gauss-Newton step within the ranges, with the slopes that hold at the model's own point."""

    def __init__(self, model: LocalModel, error: Error) -> None:
        self.error = error
        self.slopes = error.weighted(error.scaling.scale(model.value) * model.jacobian.T).T
        self._basis, self._factor = np.linalg.qr(
            np.concatenate([self.slopes, PULL * np.eye(model.point.size)])
        )

    def __call__(self, point: NDArray, residuals: NDArray, anchor: NDArray) -> NDArray:
        target = self._basis.T @ np.append(residuals, PULL * (anchor - point))
        return (point + lsq_linear(self._factor, target, (-point, 1 - point), method="bvls").x).clip(0, 1)

    @staticmethod
    def cost(point: NDArray, residuals: NDArray, anchor: NDArray) -> float:
        return float(residuals @ residuals + PULL**2 * np.sum((point - anchor) ** 2))
