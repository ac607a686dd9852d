"""How a run is divided, against a plain search through every component."""

import numpy as np
import pytest

import popsim
from popsim.engine.options import Clock
from popsim.engine.schedule import Timetable, batches, spans, views_of

CLOCK, LATENCY_MS = Clock(start_ms=20, dt_ms=0.5, steps_per_bin=10, n_bins=300), np.array([30.0, 36, 41])


def movie(n_frames, **settings):
    frames = np.random.default_rng(0).random((n_frames, 2, 2))
    return popsim.ContrastEnvelope(values=frames, pixel_deg=1, frame_ms=11.3, **settings)


@pytest.fixture(scope="module")
def condition():
    parts = [movie(100, onset_ms=7), popsim.Grating(contrast_left=0.3, onset_ms=-100, duration_ms=700)]
    return next(popsim.Superposition(parts=parts).conditions())


def test_a_call_carries_the_components_that_have_a_signal_in_it_or_just_before(condition):
    timetable = Timetable(condition, CLOCK, LATENCY_MS)
    counts = []
    for step in timetable.calls:
        edges_ms = CLOCK.time_ms(np.arange(step - 1, step + timetable.n_steps(step) + 1))
        on = [part for part in condition.components if part.signal(edges_ms - LATENCY_MS[:, None]).any()]
        assert timetable.components(step) == on
        counts.append(len(on))
    assert max(counts) <= timetable.most_components() <= max(counts) + 2


def test_spans_cover_every_call_once_and_keep_within_their_limit(condition):
    timetable = Timetable(condition, CLOCK, LATENCY_MS)
    found = list(spans([timetable], most_views=30))
    assert [step for span in found for step in timetable.calls[span.calls]] == list(timetable.calls)
    for span in found:
        assert len(span.views) <= 30
        assert all(views_of(timetable.components(step)) <= span.views for step in timetable.calls[span.calls])


def test_conditions_share_a_long_movie_in_groups():
    conditions = list(movie(50, contrast=[0.1, 0.2, 0.3, 0.4, 0.5]).conditions())
    assert [list(batch) for batch, _ in batches(conditions, 99, most_running=2)] == [[0, 1], [2, 3], [4]]
    assert [list(batch) for batch, _ in batches(conditions, 100, most_running=2)] == [[0, 1, 2, 3, 4]]
