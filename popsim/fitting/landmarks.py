"""Where a fitted curve peaks, and where it is half as high, among contrasts that can be shown."""

from collections.abc import Mapping

import numpy as np

_HALVINGS = 45


@np.errstate(all="ignore")
def landmarks(model: str, values: Mapping[str, np.ndarray]) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """For a binocular rule they are the dominant eye's alone, and for a gain those of the curve with it."""
    c50, n, s = values["c50"], values["n"], values.get("s", np.ones(1))
    if model == "contrast-gain":
        c50 = c50 / values["gain"]
    peak = np.minimum(np.where(s > 1, c50 * (s - 1) ** (-1 / (s * n)), 1.0), 1.0)
    half = c50 / (1 + 2 * c50**n) ** (1 / n)
    if "s" in values:

        def curve(contrast: np.ndarray) -> np.ndarray:
            return contrast**n / (contrast ** (s * n) + c50 ** (s * n))

        half, level = peak / 2, curve(peak) / 2
        for halving in range(2, _HALVINGS):
            half = half + np.sign(level - curve(half)) * peak / 2**halving
    flat = np.isnan(half) | (values["r_max"] * values.get("gain", 1) == 0)
    about = {
        "half_max_contrast": (half, "contrast at half of the largest response"),
        "peak_contrast": (peak, "contrast of the largest response"),
    }
    return {
        name: (np.where(flat, np.nan, each), {"long_name": text, "units": "1"})
        for name, (each, text) in about.items()
    }
