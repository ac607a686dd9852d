"""`analyze` times responses while the stimulus lasts, and wraps only whole circles."""

import numpy as np
import pandas as pd
import pytest

import popsim

TESTS = [popsim.Grating(contrast=contrast, duration_ms=200) for contrast in (0.5, 0.9)]
ADAPTED = popsim.AdaptTest(adapter=popsim.Grating(duration_ms=50), test=TESTS[1])


@pytest.mark.parametrize(
    "stimulus",
    [TESTS[1], TESTS, ADAPTED, popsim.Superposition(parts=TESTS), popsim.Grating(duration_ms=[200, 400])],
    ids=["one", "list", "adapted", "parts", "a longer one beside it"],
)
def test_a_larger_response_to_the_end_of_the_stimulus_is_not_timed(stimulus):
    record = popsim.Record(signals=["rate"], max_units=3, end_ms=320, step_ms=10)
    result = popsim.simulate(popsim.make_population("uniform", n_units=30), stimulus, record)
    centres_ms = result.time.values + 5
    result.rate[:] = sum(hz * np.exp(-(((centres_ms - ms) / 20) ** 2)) for hz, ms in ((20, 65), (40, 255)))
    result.rate[1:] *= 0.5  # so that the first condition is timed
    np.testing.assert_allclose(popsim.analyze(result).spikes_peak_ms, 65, atol=1e-3)


@pytest.mark.parametrize(("name", "key"), [("phase", "phase_right_deg"), ("direction", "direction_deg")])
def test_half_a_circle_keeps_its_own_angles(name, key):
    angles, responses = [0, 45, 90, 135], [40.0, 30.0, 20.0, 10.0]
    table = pd.DataFrame({"unit": np.repeat([0, 1, 2], 4), key: angles * 3, "response": responses * 3})
    curve = popsim.analyze(table)[f"response_{name}_tuning"].sel(statistic="value")
    assert curve.to_series().to_dict() == dict(zip(angles, responses, strict=True))
