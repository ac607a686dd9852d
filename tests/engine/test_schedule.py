"""How a run is divided, against a plain search through every frame."""

import numpy as np
import pytest

import popsim
from popsim.engine.options import Clock
from popsim.engine.schedule import Timetable, batches, spans
from popsim.engine.sight.scene import Scene

CLOCK, LATENCY_MS = Clock(start_ms=20, dt_ms=0.5, steps_per_bin=10, n_bins=300), np.array([30.0, 36, 41])


def envelopes(n_frames, **settings):
    frames = np.random.default_rng(0).random((n_frames, 2, 2))
    return popsim.ContrastEnvelope(values=frames, pixel_deg=1, frame_ms=11.3, **settings)


def dots(n_frames, **settings):
    return popsim.RandomDots(duration_ms=11.3 * n_frames, frame_ms=11.3, **settings)


@pytest.fixture(scope="module", params=[envelopes, dots])
def timetable(request):
    grating = popsim.Grating(contrast_left=0.3, onset_ms=-100, duration_ms=700, spatial_frequency_cpd=2)
    (condition,) = popsim.Superposition(parts=[request.param(100, onset_ms=7.01), grating]).conditions()
    return Timetable(Scene(condition, has_fields=True, pooled=True), CLOCK, LATENCY_MS)


def test_a_call_carries_what_is_on_during_it_or_just_before(timetable):
    every = [piece for term in timetable.scene.terms for piece in term.pieces()]
    counts = []
    for step in timetable.calls:
        first_ms, last_ms = CLOCK.time_ms([step - 1, step + timetable.n_steps(step)]) - [41, 30]
        on = [each.view for each in every if each.onset_ms < last_ms - 1e-6 and each.end_ms > first_ms + 1e-6]
        assert [piece.view for _, piece in timetable.pieces(step)] == on
        counts.append(sum(len(view.targets) for view in on))
    assert max(counts) <= timetable.most_planes() <= 2 * max(counts)


def test_spans_cover_every_call_once_and_keep_within_their_limit(timetable):
    found = list(spans([timetable], most_planes=200))
    assert len(found) > 2
    assert [step for span in found for step in timetable.calls[span.calls]] == list(timetable.calls)
    for span in found:
        assert sum(span.views.values()) <= 200
        needed = {piece.view for step in timetable.calls[span.calls] for _, piece in timetable.pieces(step)}
        assert needed <= span.views.keys()


@pytest.mark.parametrize(("movie", "planes_a_frame"), [(envelopes, 10), (dots, 6)])
def test_conditions_share_a_long_movie_in_groups(movie, planes_a_frame):
    conditions = movie(50, contrast=[0.1, 0.2, 0.3, 0.4, 0.5]).conditions()
    scenes = [Scene(each, has_fields=False, pooled=True) for each in conditions]

    def groups(most_planes):
        return [list(batch.numbers) for batch in batches(scenes, most_planes, most_running=2)]

    assert groups(50 * planes_a_frame - 1) == [[0, 1], [2, 3], [4]]
    assert groups(50 * planes_a_frame) == [[0, 1, 2, 3, 4]]
