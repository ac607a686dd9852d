import numpy as np
import pytest

import popsim
from popsim import AdaptTest, InputError, RandomDots, WhiteNoise
from popsim.stimuli.envelopes import Bounds

SCREEN = Bounds(-10, 10, -10, 10)


def frames(dots, index=0, within=SCREEN):
    (condition,) = dots.conditions()
    return [part.pattern.envelope.frame(index, within) for part in condition.components]


@pytest.mark.parametrize("correlation", [1, 0.5, 0, -0.3, -1])
@pytest.mark.parametrize("density", [0.25, 1])
def test_dots_have_their_density_and_correlation(correlation, density):
    left, right = (each.values for each in frames(RandomDots(correlation=correlation, density=density)))
    error = 4 / np.sqrt(left.size)  # four standard errors, at most
    for values in (left, right):
        assert set(np.unique(values)) <= {-1, 0, 1}
        assert np.abs(values).mean() == pytest.approx(density, abs=error) and abs(values.mean()) < error
    assert (left * right).mean() == pytest.approx(correlation * density, abs=error)
    assert abs((left[1:] * left[:-1]).mean()) < error and abs((left[:, 1:] * left[:, :-1]).mean()) < error


def test_disparity_moves_the_same_dots_apart_within_a_disc_that_stays():
    left, right = frames(RandomDots(disparity_deg=0.23, vertical_disparity_deg=-0.1, diameter_deg=2, x_deg=1))

    def dots(picture, shift=0):
        x, y = np.meshgrid(*picture.axes())
        places, drawn = x + 1j * y, picture.values != 0
        assert abs(places[drawn] - 1).max() == pytest.approx(0.98, abs=0.02)
        inner = drawn & (abs(places + shift - 1) < 0.7)
        return places[inner] + shift, picture.values[inner]

    np.testing.assert_allclose(dots(left, 0.23 - 0.1j), dots(right), atol=1e-9)


def test_frames_and_seeds_differ_and_static_dots_hold_one_frame():
    first, later, other = (
        frames(RandomDots(seed=seed), index)[0] for seed, index in [(0, 0), (0, 1), (1, 0)]
    )
    assert all(
        abs((first.values[:190, :190] * each.values[:190, :190]).mean()) < 0.02 for each in (later, other)
    )
    sheet = popsim.make_population(n_units=30, size_mm=1)
    held, long = popsim.simulate(sheet, [RandomDots(dynamic=False), RandomDots(frame_ms=250)]).rate
    np.testing.assert_allclose(held, long, rtol=1e-5)


def test_they_run_from_a_spec_after_an_adapter_and_repeat_from_the_result(tmp_path):
    (tmp_path / "spec.toml").write_text(
        '[population]\nn_units = 60\nsize_mm = 1\n[stimulus]\nkind = "adapt-test"\n'
        'adapter = { kind = "white-noise", n_checks = 8, duration_ms = 50 }\n'
        'test = { kind = "random-dots", disparity_deg = [0, 0.1], seed = [3, 4], duration_ms = 50 }\n'
        "[sweep]\nseed = [1, 2]\n"
    )
    popsim.generate(tmp_path / "spec.toml", tmp_path / "runs")
    result = popsim.load(tmp_path / "runs" / "run-0001.nc")
    assert result.pattern_seed.values.tolist() == [3, 3, 4, 4] and result.seed == 2
    assert isinstance(popsim.load_spec(result).stimulus[0], AdaptTest)
    np.testing.assert_array_equal(popsim.simulate_spec(result).rate, result.rate)
    assert len(np.unique(result.rate.sum(["unit", "time"]))) == 4


def test_a_noises_frames_hold_each_eyes_contrast_and_times():
    shown = WhiteNoise(contrast_left=[1, 0.5], onset_ms=10, frame_ms=20, duration_ms=50, x_deg=1).frames(1)
    assert shown.time.values.tolist() == [10, 30, 50] and shown.x_deg.mean() == pytest.approx(1)
    assert np.unique(shown.sel(eye="left")).tolist() == [-0.5, 0.5] and not shown.sel(eye="right").any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RandomDots(density=25), "density: must be from 0 to 1, not 25; for 25% write 0.25"),
        (lambda: RandomDots(correlation=-2), "correlation: must be greater than or equal to -1"),
        (lambda: RandomDots(disparity=0.1), "did you mean 'disparity_deg'"),
        (lambda: RandomDots(seed=0.5), "seed: must be a valid integer"),
        (lambda: WhiteNoise(n_checks=10_000), "n_checks: must be less than or equal to 4096"),
        (lambda: WhiteNoise().frames(1), "condition: must be from 0 to 0"),
        (lambda: frames(RandomDots(dot_deg=0.001)), "dot_deg: makes 20,001 dots a side"),
        (lambda: popsim.Grating(spatial_frequency_cpd=0), "spatial_frequency_cpd: must be greater than 0"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
