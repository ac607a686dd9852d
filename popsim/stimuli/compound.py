"""Stimuli made of other stimuli."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny

from popsim._core.limits import MAX_COMPONENTS, MAX_CONDITIONS
from popsim._core.schema import FieldError, Table, from_tagged_table
from popsim.stimuli.base import Pauses, Stimulus
from popsim.stimuli.components import EYES, Condition
from popsim.stimuli.dots import RandomDots, WhiteNoise
from popsim.stimuli.movie import Movie
from popsim.stimuli.patches import ContrastEnvelope, Gabor, Grating, Plaid


def as_stimulus(value: Any) -> Stimulus:
    """A stimulus, from itself or from a spec's table."""
    return from_tagged_table(value, "kind", KINDS)


AnyStimulus = Annotated[SerializeAsAny[Stimulus], BeforeValidator(as_stimulus)]


class AdaptTest(Stimulus):
    """An adapter, a blank of `gap_ms`, then a test. Time 0 is the test's, so the adapter lies before it.

    The conditions of both are crossed. The adapter's coordinates start with `adapter_`.

    Parameters
    ----------
    adapter
        The stimulus that is shown first, for its own `duration_ms`.
    test
        The stimulus that follows it.
    gap_ms
        The blank between them. It may be a list.

    Examples
    --------
    >>> adapter = Grating(contrast=[0, 0.5], duration_ms=5000)
    >>> AdaptTest(adapter=adapter, test=Grating(contrast=[0.1, 0.3, 0.9])).n_conditions
    6
    """

    kind: Literal["adapt-test"] = "adapt-test"
    adapter: AnyStimulus
    test: AnyStimulus
    gap_ms: Pauses = 0.0

    @property
    def n_conditions(self) -> int:
        """How many conditions the adapter, the gap and the test make together."""
        return self.adapter.n_conditions * int(np.size(self.gap_ms)) * self.test.n_conditions

    def conditions(self) -> Iterator[Condition]:
        gaps_ms = np.atleast_1d(self.gap_ms).tolist()
        crossed = ("gap_ms",) if isinstance(self.gap_ms, tuple) else ()
        tests = (test.renamed(("adapter_", "gap_ms", "test_"), "test_") for test in self.test.conditions())
        for adapter, gap_ms, test in product(self.adapter.conditions(), gaps_ms, tests):
            both = test.joined(adapter, "adapter_", test.start_ms - gap_ms - adapter.end_ms)
            yield replace(both, labels=both.labels | {"gap_ms": gap_ms}, crossed=both.crossed + crossed)


class Superposition(Stimulus):
    """Several stimuli added together, each with its own place and `onset_ms`: a centre and a surround, say.

    The conditions of all are crossed. Coordinates of later parts start with `part2_`, `part3_` and so on.

    Parameters
    ----------
    parts
        The list of stimuli to add.

    Examples
    --------
    >>> surround = Grating(contrast=[0, 0.5], inner_diameter_deg=1, diameter_deg=4)
    >>> Superposition(parts=[Grating(diameter_deg=1), surround]).n_conditions
    2
    """

    kind: Literal["superposition"] = "superposition"
    parts: Annotated[tuple[AnyStimulus, ...], Field(min_length=1)]

    @property
    def n_conditions(self) -> int:
        """How many conditions the parts make together."""
        return math.prod(part.n_conditions for part in self.parts)

    def conditions(self) -> Iterator[Condition]:
        prefixes = tuple(f"part{number}_" for number in range(2, len(self.parts) + 1))
        firsts = (first.renamed(("part1_", *prefixes), "part1_") for first in self.parts[0].conditions())
        for whole, *others in product(firsts, *(part.conditions() for part in self.parts[1:])):
            for prefix, other in zip(prefixes, others, strict=True):
                whole = whole.joined(other, prefix)
            yield whole


KINDS: dict[str, type[Table]] = {
    "grating": Grating,
    "gabor": Gabor,
    "plaid": Plaid,
    "envelope": ContrastEnvelope,
    "movie": Movie,
    "random-dots": RandomDots,
    "white-noise": WhiteNoise,
    "adapt-test": AdaptTest,
    "superposition": Superposition,
}


def as_stimuli(value: Any) -> tuple[Stimulus, ...]:
    """One stimulus or a list of them, whose conditions follow one another without being crossed."""
    stimuli = tuple(map(as_stimulus, value if isinstance(value, list | tuple) else [value]))
    count = sum(stimulus.n_conditions for stimulus in stimuli)
    if not 1 <= count <= MAX_CONDITIONS:
        raise FieldError("", f"makes {count:,} conditions; there must be from 1 to {MAX_CONDITIONS:,}")
    if (count := count_components(stimuli)) > MAX_COMPONENTS:
        raise FieldError(
            "",
            f"makes {count:,} gratings and movie frames over all conditions and both eyes; "
            f"the limit is {MAX_COMPONENTS:,}",
        )
    return stimuli


def count_components(stimuli: Sequence[Stimulus]) -> int:
    """Gratings and movie frames over all conditions and both eyes, without making any."""
    return sum(stimulus.n_conditions * _components_per_condition(stimulus) for stimulus in stimuli)


def _components_per_condition(stimulus: Stimulus) -> int:
    if isinstance(stimulus, AdaptTest):
        return sum(map(_components_per_condition, (stimulus.adapter, stimulus.test)))
    if isinstance(stimulus, Superposition):
        return sum(map(_components_per_condition, stimulus.parts))
    if isinstance(stimulus, ContrastEnvelope) and stimulus.frame_ms:
        return len(EYES) * len(stimulus.values)
    return len(EYES) * (2 if isinstance(stimulus, Plaid) else 1)
