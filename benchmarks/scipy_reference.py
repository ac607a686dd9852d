"""An independent reference for the fitter: the published equations, fitted by a SciPy loop.

It imports nothing from popsim. The tests and the fitting benchmark share it.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

LEVELS = np.array([0, 0.05, 0.10, 0.22, 0.45, 0.90])  # Mitchell (2024), 3.3.2
LEFT, RIGHT = (eye.ravel() for eye in np.meshgrid(LEVELS, LEVELS, indexing="ij"))


def saturating(c: np.ndarray, c50: np.ndarray, n: np.ndarray) -> np.ndarray:
    return c**n / (c**n + c50**n)


# Each takes the dominant eye's contrast, the other's, c50, n, and s or w.
SHAPES = {
    "naka-rushton": lambda d, o, c50, n: saturating(d, c50, n),
    "supersaturating": lambda d, o, c50, n, s: d**n / (d ** (s * n) + c50 ** (s * n)),
    "binocular-average": lambda d, o, c50, n, w: (saturating(d, c50, n) + w * saturating(o, c50, n)) / 2,
    "binocular-sum": lambda d, o, c50, n, w: saturating(d, c50, n) + w * saturating(o, c50, n),
    "binocular-quadratic": lambda d, o, c50, n, w: np.sqrt(
        saturating(d, c50, n) ** 2 + (w * saturating(o, c50, n)) ** 2
    ),
    "binocular-normalization": lambda d, o, c50, n, w: (d**n + w * o**n) / (d**n + o**n + c50**n),
}


def noisy_units(
    model: str, count: int, seed: int, noise: tuple[float, float] = (0.02, 0.5)
) -> tuple[xr.DataArray, dict[str, np.ndarray]]:
    """Responses (unit, condition) and their true parameters. `noise` is the range of SD / peak response."""
    rng = np.random.default_rng(seed)
    truth = {
        "c50": np.exp(rng.uniform(np.log(0.04), np.log(0.8), count)),
        "n": rng.uniform(1, 4, count),
    }
    if model.startswith("binocular"):
        truth["w"], right_dominant = rng.uniform(0.1, 1, count), rng.random((count, 1)) < 0.5
        eyes = np.where(right_dominant, RIGHT, LEFT), np.where(right_dominant, LEFT, RIGHT)
        coords = {"contrast_left": ("condition", LEFT), "contrast_right": ("condition", RIGHT)}
    else:
        if model == "supersaturating":
            truth["s"] = rng.uniform(1, 1.6, count)
        eyes, coords = (LEVELS, 0), {"contrast": ("condition", LEVELS)}
    shape = SHAPES[model](*eyes, *(values[:, None] for values in truth.values()))
    peak, truth["baseline"] = rng.uniform(10, 80, count), rng.uniform(0, 10, count)
    truth["r_max"] = peak / shape.max(axis=1)
    sd = peak * np.exp(rng.uniform(*np.log(noise), count))
    clean = truth["baseline"][:, None] + truth["r_max"][:, None] * shape
    responses = clean + sd[:, None] * rng.standard_normal(shape.shape)
    return xr.DataArray(responses, dims=("unit", "condition"), coords=coords), truth


def general_residuals(
    model: str, dominant: np.ndarray, other: np.ndarray, response: np.ndarray, free_baseline: bool
) -> tuple[Callable, Callable]:
    """Residuals, and their exact Jacobian by a complex step."""
    blank = response[(dominant == 0) & (other == 0)].mean()
    dominant, other = np.maximum(dominant, 1e-60), np.maximum(other, 1e-60)  # 0 has no complex power

    def residuals(x: np.ndarray) -> np.ndarray:
        baseline, curve = (x[-1], x[1:-1]) if free_baseline else (blank, x[1:])
        return baseline + x[0] * SHAPES[model](dominant, other, *curve) - response

    def jacobian(x: np.ndarray) -> np.ndarray:
        return residuals((x[:, None] + 1e-20j * np.eye(x.size))[..., None]).imag.T / 1e-20

    return residuals, jacobian


def best_sse(
    model: str,
    left: np.ndarray,
    right: np.ndarray,
    response: np.ndarray,
    starts: int,
    rng: np.random.Generator,
    free_baseline: bool = False,
    residuals: Callable = general_residuals,
) -> float:
    """SciPy's least squared error over random starts: `starts` for each choice of dominant eye."""
    binocular = model.startswith("binocular")
    extra = [(0, 1)] if binocular else [(1, 2)] if model == "supersaturating" else []
    lower, upper = np.array(
        [(0, np.inf), (0.01, 1), (0.5, 7), *extra, *[(-np.inf, np.inf)] * free_baseline]
    ).T
    best = np.inf
    for dominant, other in [(left, right), (right, left)][: 1 + binocular]:
        function, jacobian = residuals(model, dominant, other, response, free_baseline)
        for _ in range(starts):
            start = [np.ptp(response) * rng.uniform(0.5, 2), 0.01 ** rng.random(), rng.uniform(0.5, 7)]
            start += [rng.uniform(*limits) for limits in extra] + [response.min()] * free_baseline
            best = min(best, 2 * least_squares(function, start, jacobian, bounds=(lower, upper)).cost)
    return best
