"""Finding Truchard et al.'s block of trials, contrast by interocular phase, in a list of conditions."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from popsim._core.arguments import checked, checked_number
from popsim.errors import InputError, suggest
from popsim.recordings.conditions import phase_key
from popsim.recordings.labels import as_floats, coordinate, distinct, labels_along

_EYES = ("left", "right")


@dataclass(frozen=True)
class Block:
    """Which conditions the fit uses, and their stimuli."""

    varied_eye: str
    fixed_contrast: float
    contrasts: np.ndarray  # the varied eye's, above 0 and rising
    rows: np.ndarray  # the conditions that show both eyes a grating
    level: np.ndarray  # each row's place in `contrasts`
    relative: np.ndarray  # each row's exp(i (varied eye's phase - fixed eye's phase))
    common: np.ndarray  # each row's exp(i fixed eye's phase)
    control_rows: np.ndarray  # the conditions that show the fixed eye alone
    control_common: np.ndarray


def read_block(
    f1: xr.DataArray,
    varied_eye: str | None,
    fixed_contrast: float | None,
    phase: str | None,
    shifted_eye: str | None,
) -> Block:
    if "condition" not in f1.dims:
        raise InputError(
            "f1: needs a 'condition' dimension, with contrast_left, contrast_right and a phase on it"
        )
    for name, eye in (("varied_eye", varied_eye), ("shifted_eye", shifted_eye)):
        if eye not in (None, *_EYES):
            raise InputError(f"{name}: no eye '{eye}'; {suggest(str(eye), _EYES)}")
    contrast = {eye: checked(f"contrast_{eye}", _column(f1, f"contrast_{eye}"), 0, 1) for eye in _EYES}
    levels = {eye: np.unique(values[values > 0]) for eye, values in contrast.items()}
    if varied_eye is None:
        if levels["left"].size == levels["right"].size:
            raise InputError("varied_eye: both eyes have as many contrasts, so say which one is varied")
        varied_eye = max(_EYES, key=lambda eye: levels[eye].size)
    fixed_eye = "left" if varied_eye == "right" else "right"
    shown = ", ".join(f"{value:g}" for value in levels[fixed_eye]) or "only 0"
    if fixed_contrast is None:
        if levels[fixed_eye].size != 1:
            raise InputError(
                f"fixed_contrast: must be one contrast above 0, and the {fixed_eye} eye has {shown}"
            )
        fixed_contrast = levels[fixed_eye][0]
    fixed_contrast = checked_number("fixed_contrast", fixed_contrast, 0, 1, above_low=True)
    in_block = np.isclose(contrast[fixed_eye], fixed_contrast)
    if not in_block.any():
        raise InputError(f"fixed_contrast: the {fixed_eye} eye has {shown}, not {fixed_contrast:g}")
    rows = np.flatnonzero(in_block & (contrast[varied_eye] > 0))
    contrasts, level = np.unique(contrast[varied_eye][rows], return_inverse=True)
    if contrasts.size < 2:
        raise InputError(f"f1: the {varied_eye} eye needs at least two contrasts above 0")

    key = phase_key("f1", f1, phase)
    degrees = _column(f1, key)
    for i, value in enumerate(contrasts):
        if np.unique(np.round(degrees[rows][level == i], 6) % 360).size < 3:
            raise InputError(f"f1: contrast {value:g} needs at least three different phases in '{key}'")
    labels = labels_along(f1, "condition").iloc[rows]
    stimulus = [name for name in labels if name in (key, "contrast_left", "contrast_right")]
    n_stimuli = distinct(labels[stimulus]).max() + 1
    for name in labels:
        if name not in stimulus and distinct(labels[[*stimulus, name]]).max() + 1 > n_stimuli:
            raise InputError(
                f"f1: conditions of the same contrast and phase differ in '{name}'; select one value"
            )

    shifted_eye = shifted_eye or next((eye for eye in _EYES if eye in key), varied_eye)
    shift = np.exp(1j * np.radians(degrees))
    relative, common = (shift, np.ones_like(shift)) if shifted_eye == varied_eye else (shift.conj(), shift)
    controls = np.flatnonzero(in_block & (contrast[varied_eye] == 0))
    return Block(
        varied_eye,
        fixed_contrast,
        contrasts,
        rows,
        level,
        relative[rows],
        common[rows],
        controls,
        common[controls],
    )


def _column(f1: xr.DataArray, key: str) -> np.ndarray:
    values = coordinate("f1", f1, key)
    if values.dims not in ((), ("condition",)):
        raise InputError(f"f1: coordinate '{key}' must lie on 'condition'")
    return np.broadcast_to(as_floats(values.values), f1.sizes["condition"])
