"""The coordinates that say what each condition showed."""

import re
from collections.abc import Container, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim.stimuli.components import EYES, Condition

_UNITS_BY_SUFFIX = {"deg": "deg", "ms": "ms", "mm": "mm", "hz": "Hz", "cpd": "cycles/deg"}
_ONE_EYE = re.compile(r"_(left|right)(?=(_deg)?$)")
_MASK = "mask_contrast_"  # in one eye


def condition_coords(conditions: Sequence[Condition]) -> dict[str, tuple[str, NDArray, dict[str, Any]]]:
    """Both eyes' contrasts, each setting that is crossed or differs, and any needed to read those right."""
    keys = dict.fromkeys(["contrast_left", "contrast_right"])
    for condition in conditions:
        keys |= dict.fromkeys(condition.crossed)
    known = dict.fromkeys(key for condition in conditions for key in condition.labels)
    for key in known:
        if _MASK not in key and len({condition.labels.get(key) for condition in conditions}) > 1:
            keys[key] = None
    keys |= dict.fromkeys([key for key in known if _is_needed(key, conditions, keys)])
    coords = {"condition": ("condition", np.arange(len(conditions)), {"long_name": "condition number"})}
    for key in keys:
        name, _, suffix = key.rpartition("_")
        units, both_eyes = _UNITS_BY_SUFFIX.get(suffix, "1"), _ONE_EYE.sub("", key)
        values = np.array([each.labels.get(key, each.labels.get(both_eyes, np.nan)) for each in conditions])
        long_name = (key if units == "1" else name).replace("_", " ")
        if values.dtype.kind == "U":
            coords[key] = ("condition", values.astype(object), {"long_name": long_name})
        else:
            coords[key] = ("condition", values, {"units": units, "long_name": long_name})
    if (variants := _variants(conditions)) is not None:
        coords["variant"] = ("condition", variants, {"units": "1", "long_name": "variant of the stimulus"})
    return coords


def _variants(conditions: Sequence[Condition]) -> NDArray | None:
    """Numbers for what no label states, if without them different stimuli would pass for repeats."""
    numbers: dict[tuple[str, ...], int] = {}
    variants = [numbers.setdefault(each.unlabelled, len(numbers)) for each in conditions]
    if len(numbers) == 1:
        return None
    first: dict[frozenset, int] = {}
    for condition, variant in zip(conditions, variants, strict=True):
        shown = any(component.contrast for component in condition.components)  # blanks are all alike
        if shown and first.setdefault(frozenset(condition.labels.items()), variant) != variant:
            return np.array(variants)
    return None


def _is_needed(key: str, conditions: Sequence[Condition], keys: Container[str]) -> bool:
    """Whether `keys` would misstate what an eye saw, without this setting of one eye."""
    if (both_eyes := _ONE_EYE.sub("", key)) == key:
        return False
    every = [condition.labels for condition in conditions]
    if key.endswith("_deg"):
        return both_eyes in keys
    if _MASK in key:
        return both_eyes not in keys or any(each.get(key) != each.get(both_eyes) for each in every)
    # An adapter or a later part, in an eye whose own contrast is 0.
    return any(
        each.get(f"{both_eyes}_{eye}") and not each[f"contrast_{eye}"] for each in every for eye in EYES
    )
