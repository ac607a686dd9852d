"""A condition as terms, and their signals as the kernel takes them."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    DIRECTED,
    N_TARGETS,
    RESCALED,
    SUMMED,
    Inputs,
)
from popsim.engine.kernels.simd import NEGLIGIBLE
from popsim.engine.sight.bank import WeightBank
from popsim.engine.sight.energy_fields import overlapping_terms, plain_terms
from popsim.engine.sight.gabor_fields import gabor_terms
from popsim.engine.sight.sources import Source, pairs, sources_of, stretches
from popsim.engine.sight.terms import Piece, Term
from popsim.stimuli.components import EYES, Component, Condition

_TERMS = {SUMMED: plain_terms, RESCALED: overlapping_terms, DIRECTED: gabor_terms}


class Scene:
    """Pictures are seen through Gabors even without `has_fields`. Pools are left out unless `pooled`."""

    def __init__(self, condition: Condition, has_fields: bool, pooled: bool) -> None:
        self.condition = condition
        self._stretches = {
            eye: [
                sources_of(group)
                for group in stretches(each for each in condition.shown_to(eye) if each.contrast)
            ]
            for eye in EYES
        }
        together = (pair for own in self._stretches.values() for group in own for pair in pairs(group))
        if has_fields or condition.is_picture:
            self.mixing = DIRECTED
        elif any(first.pattern.envelope != second.pattern.envelope for first, second in together):
            self.mixing = RESCALED
        else:
            self.mixing = SUMMED
        terms = _TERMS[self.mixing]
        self.terms = [
            term for eye in EYES for group in self._stretches[eye] for term in terms(group, eye, pooled)
        ]
        self._lit_ms: dict[str, tuple[NDArray, NDArray]] = {}

    @property
    def components(self) -> list[Component]:
        """Those that have some contrast, in the standard form in which they are seen."""
        groups = (group for own in self._stretches.values() for group in own)
        return [each for group in groups for source in group for each in source.components]

    def inputs(self, pieces: Sequence[tuple[Term, Piece]], edges_ms: NDArray, bank: WeightBank) -> Inputs:
        """`edges_ms` is (layer, edge), less each layer's latency: a step to see changes by, then blocks."""
        n_steps = edges_ms.shape[1] - 2
        planes, sums, signals = self._rows(pieces, edges_ms, bank)
        starts = np.arange(0, n_steps, BLOCK_STEPS)
        same = (signals[..., 1:] == signals[..., :-1]).all(axis=1)
        signals = signals[..., 1:].copy()
        # Which rows count in each block, by layer, block and sum
        on = signals.reshape(*signals.shape[:2], len(starts), BLOCK_STEPS).any(axis=-1)
        layer, block, row = np.nonzero(np.swapaxes(on, 1, 2))
        n_sums = len(EYES) * N_TARGETS
        group = (layer * len(starts) + block) * n_sums + sums[row]
        return Inputs(
            weights=bank.weights,
            planes=planes,
            signals=signals,
            rows=row.copy(),
            row_start=group.searchsorted(np.arange(len(edges_ms) * len(starts) * n_sums + 1)),
            steady=np.logical_and.reduceat(same, starts, axis=1).copy(),
            mixing=self.mixing,
        )

    def _rows(
        self, pieces: Sequence[tuple[Term, Piece]], edges_ms: NDArray, bank: WeightBank
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Each row's plane and sum, and the signals as (layer, row, step), in the order of the sums."""
        steps_ms = np.diff(edges_ms)

        def shares(times: Sequence[Piece | Source]) -> NDArray:
            """How much of each step they last."""
            onset_ms, end_ms = np.reshape(
                [(each.onset_ms, each.end_ms) for each in times], (-1, 2, 1, 1)
            ).swapaxes(0, 1)
            return np.diff(np.clip(edges_ms, onset_ms, end_ms)) / steps_ms

        @cache
        def value(source: Source) -> NDArray:
            return source.signal(edges_ms) / np.maximum(shares([source])[0], 1e-9)

        @cache
        def lit(eye: str) -> NDArray:
            return np.diff(np.interp(edges_ms, *self._time_lit(eye))) / steps_ms

        @cache
        def signals_of(term: Term) -> NDArray:
            own = term.factor * np.array(term.view.signals(*map(value, term.sources)))
            # So that the root of a square, like the drive, is in proportion to how much of the step is lit
            return own * lit(term.view.eye) if term.view.squares else own

        planes, sums, signals = [], [], []
        for (term, piece), share in zip(pieces, shares([piece for _, piece in pieces]), strict=True):
            planes += bank.planes[piece.view]
            sums += [EYES.index(term.view.eye) * N_TARGETS + target for target in term.view.targets]
            signals.append(signals_of(term) * share)
        planes.append(0)  # the silent row
        sums.append(len(EYES) * N_TARGETS)
        signals.append(np.zeros((1, *steps_ms.shape)))
        order = np.argsort(sums, kind="stable")
        ordered = np.concatenate(signals, dtype=np.float32)[order].swapaxes(0, 1)
        ordered[np.abs(ordered) < NEGLIGIBLE] = 0
        return np.array(planes)[order], np.array(sums)[order], ordered

    def _time_lit(self, eye: str) -> tuple[NDArray, NDArray]:
        """The times at which an eye's stretches start and end, and how long it has been lit by each."""
        if eye not in self._lit_ms:
            groups = self._stretches[eye]
            times_ms = np.array(
                [(min(each.onset_ms for each in own), max(each.end_ms for each in own)) for own in groups]
            )
            self._lit_ms[eye] = times_ms.ravel(), np.cumsum(times_ms - times_ms[:, :1])
        return self._lit_ms[eye]
