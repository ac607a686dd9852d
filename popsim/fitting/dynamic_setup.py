"""Which dynamic model suits the responses, and the values that it holds unless told otherwise."""

from collections.abc import Container
from typing import Any

import numpy as np

from popsim.errors import InputError
from popsim.fitting.catalogue import BUILT_IN, DYNAMIC
from popsim.fitting.courses import STIMULUS_KEYS, Courses
from popsim.fitting.dynamic_model import DynamicModel
from popsim.fitting.normalization_model import SelfNormalizingUnit
from popsim.fitting.responses import Responses


def dynamic_model(courses: Courses, two_eyes: bool) -> DynamicModel:
    if courses.keep == "time":
        return SelfNormalizingUnit(courses, two_eyes)
    from popsim.fitting.field_model import GainControlField  # here, since SciPy's splines are slow to import

    return GainControlField(courses)


def parameter_names(name: str) -> list[str]:
    """All that the model of this name can have, whatever the data."""
    if name not in DYNAMIC:
        return list(BUILT_IN[name].bounds)
    no_samples = Courses(np.empty((2, 0)), np.empty(0) if DYNAMIC[name] == "movie" else None)
    return list(dynamic_model(no_samples, two_eyes=True).bounds)


def held_values(
    model: DynamicModel, data: Responses, given: Container[str], notes: list[str]
) -> dict[str, Any]:
    """The published constants, and what the source says of the stimulus, but for the parameters `given`."""
    held: dict[str, Any] = {}
    stated = {key: each for key, each in model.courses.stimulus.items() if not np.isnan(each).all()}
    if "duration_ms" not in given and "duration_ms" not in stated:
        if "trial_length_ms" not in stated:
            raise InputError(
                "data: do not say for how long the contrast was held; give it with the fixed option, "
                "as duration_ms=250"
            )
        stated["duration_ms"] = stated["trial_length_ms"]
        notes.append("took the stimulus to last as long as the trials; the fixed option sets duration_ms")
    for name, parameter in model.parameters.items():
        if name in given:
            continue
        if name in STIMULUS_KEYS and name in stated:
            lowest, highest = stated[name]
            if (highest - lowest > 1e-6).any():
                raise InputError(
                    f"data: {name} differs between conditions; split them with the by option, "
                    "or give one value with the fixed option"
                )
            held[name] = lowest.reshape(data.shape)
        elif parameter.held_at is not None:
            held[name] = parameter.held_at
            if name == "sigma_mm":
                notes.append(
                    f"took the stimulus for a Gabor that covers sigma_mm={parameter.held_at:g} of cortex, "
                    "as in Sit et al.; the fixed option sets another"
                )
    return held
