"""Distributions for unit parameters.

Each maps uniform quantiles to values, so a unit keeps its rank when a distribution's settings change.
"""

from abc import abstractmethod
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import special

from popsim._core.schema import FieldError, NonNegative, Number, Positive, Table
from popsim.population.parameters import Parameter

Floats = NDArray[np.float64]
_FAR_TAIL = 5.0  # SDs from the mean; beyond it, plain probabilities lose their digits


class Distribution(Table):
    """How a parameter varies over units.

    Parameters
    ----------
    group
        Any name. Parameters with the same one share their quantiles, and so rise and fall together.
    """

    group: str | None = None

    @abstractmethod
    def values_at(self, quantiles: Floats, parameter: Parameter) -> Floats: ...

    @abstractmethod
    def anchors(self) -> dict[str, Any]:
        """The settings that must themselves be valid values of the parameter."""


def _truncated_normal(quantiles: Floats, mean: float, sd: float, low: float, high: float) -> Floats:
    if sd == 0:
        return np.full_like(quantiles, np.clip(mean, low, high))
    with np.errstate(over="ignore"):  # a tiny sd puts the bounds infinitely far away
        below, above = (low - mean) / sd, (high - mean) / sd
    if below > _FAR_TAIL:
        scores = -_lower_tail(1 - quantiles, -above, -below)
    elif above < -_FAR_TAIL:
        scores = _lower_tail(quantiles, below, above)
    else:
        first, last = special.ndtr(below), special.ndtr(above)
        scores = special.ndtri(first + quantiles * (last - first))
    return np.clip(mean + sd * scores, low, high)


def _lower_tail(quantiles: Floats, low: float, high: float) -> Floats:
    """Of a standard normal distribution between two negative ends, by the logs of its probabilities."""
    # Farther out the logs overflow, and every draw is at the nearer end anyway.
    first, last = special.log_ndtr(np.maximum([low, high], -1e100))
    with np.errstate(divide="ignore"):
        return special.ndtri_exp(np.logaddexp(first + np.log1p(-quantiles), last + np.log(quantiles)))


class _Bounded(Distribution):
    """A distribution between two ends.

    Parameters
    ----------
    low, high
        The ends at which it is truncated. By default those of the parameter's valid range.
    """

    low: Number | None = None
    high: Number | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low is not None and self.high is not None and self.low > self.high:
            raise FieldError("low", f"must not exceed high ({self.high:g}), and is {self.low:g}")
        return self

    def anchors(self) -> dict[str, Any]:
        return self.model_dump(include={"low", "high", "mean", "median"}, exclude_none=True)

    def bounds(self, parameter: Parameter) -> tuple[float, float]:
        return (
            parameter.low if self.low is None else self.low,
            parameter.high if self.high is None else self.high,
        )


class Normal(_Bounded):
    """A normal distribution of a parameter over units.

    Parameters
    ----------
    mean
        The mean, before truncation.
    sd
        The standard deviation, before truncation.
    """

    distribution: Literal["normal"] = "normal"
    mean: Number
    sd: NonNegative

    def values_at(self, quantiles: Floats, parameter: Parameter) -> Floats:
        return _truncated_normal(quantiles, self.mean, self.sd, *self.bounds(parameter))


class LogNormal(_Bounded):
    """A log-normal distribution of a parameter over units.

    Parameters
    ----------
    median
        The median, before truncation.
    sigma
        The standard deviation of the natural logarithm.
    """

    distribution: Literal["lognormal"] = "lognormal"
    median: Positive
    sigma: NonNegative

    def values_at(self, quantiles: Floats, parameter: Parameter) -> Floats:
        low, high = np.log(np.maximum(self.bounds(parameter), 1e-300))
        return np.exp(_truncated_normal(quantiles, np.log(self.median), self.sigma, low, high))


class Uniform(_Bounded):
    """A uniform distribution of a parameter over units.

    Parameters
    ----------
    low, high
        The least and the greatest value.
    """

    distribution: Literal["uniform"] = "uniform"
    low: Number
    high: Number

    def values_at(self, quantiles: Floats, parameter: Parameter) -> Floats:
        return self.low + quantiles * (self.high - self.low)


class Choice(Distribution):
    """Draws from a list, such as measured values. In one `group`, equally long lists are drawn by row.

    Parameters
    ----------
    values
        The numbers to draw from.
    weights
        How likely each is, on any scale. By default all are equally likely.
    """

    distribution: Literal["choice"] = "choice"
    values: Annotated[tuple[Annotated[float, Field(allow_inf_nan=False)], ...], Field(min_length=1)]
    weights: tuple[NonNegative, ...] | None = None

    @model_validator(mode="after")
    def _one_weight_each(self) -> Self:
        if self.weights is not None and (len(self.weights) != len(self.values) or not sum(self.weights)):
            raise FieldError("weights", f"must be {len(self.values)} numbers, one per value, not all 0")
        return self

    def anchors(self) -> dict[str, Any]:
        return {"values": self.values}

    def values_at(self, quantiles: Floats, parameter: Parameter) -> Floats:
        edges = np.cumsum(self.weights or np.ones(len(self.values)))
        return np.asarray(self.values)[np.searchsorted(edges[:-1] / edges[-1], quantiles, side="right")]


DISTRIBUTIONS: dict[str, type[Table]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "uniform": Uniform,
    "choice": Choice,
}
