import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import dblquad

import popsim
from popsim import AdaptTest, ContrastEnvelope, Gabor, Grating, InputError, Plaid, Superposition, TimeCourse
from popsim.stimuli.envelopes import Gaussian, Ring


def seen(stimulus, *, start_ms=0, end_ms=200, **parameters):
    """The input of units that pass the stimulus on unchanged and at once."""
    linear = {
        "preferred_orientation_deg": 90,
        "ocular_dominance": 0,
        "preferred_phase_deg": 0,
        "tau_monocular_ms": 0.01,
    }
    disable = ["monocular", "adaptation", "normalization", "feedforward"]
    population = popsim.make_population(
        "uniform", n_units=30, disable=disable, parameters=linear | parameters
    )
    record = popsim.Record(signals="current", start_ms=start_ms, end_ms=end_ms, step_ms=5)
    return popsim.simulate(population, stimulus, record, engine=popsim.Engine(dt_ms=0.05)).current


@pytest.mark.parametrize(
    ("envelope", "contrast", "limits"),
    [
        (Ring(0.2, -0.1, 1.0, 0.0), lambda r: 1, (0, 0.5)),
        (Ring(0.2, -0.1, 2.0, 0.6), lambda r: 1, (0.3, 1)),
        (Gaussian(0.2, -0.1, 0.25), lambda r: np.exp(-(r**2) / (2 * 0.25**2)), (0, 3)),
    ],
)
def test_a_field_sees_the_root_mean_square_contrast(envelope, contrast, limits):
    def energy(radius, angle):
        x, y = 0.2 + radius * np.cos(angle), -0.1 + radius * np.sin(angle)
        field = np.exp(-((x - 0.7) ** 2 + (y - 0.1) ** 2) / (2 * 0.3**2)) / (2 * np.pi * 0.3**2)
        return contrast(radius) ** 2 * field * radius

    expected = np.sqrt(dblquad(energy, 0, 2 * np.pi, *limits)[0])
    assert envelope.seen_by(*np.array([[0.7], [0.1], [0.3]])) == pytest.approx(expected, rel=1e-5)


def test_lists_are_crossed_and_become_coordinates():
    current = seen(Grating(contrast_left=[0.1, 0.2], diameter_deg=[1, 2, 3], phase_deg=[0]))
    assert current.contrast_left.values.tolist() == [0.1] * 3 + [0.2] * 3
    assert current.diameter_deg.values.tolist() == [1, 2, 3] * 2
    assert current.contrast_right.values.tolist() == current.phase_deg.values.tolist() == [0] * 6


def test_a_list_of_stimuli_is_not_crossed():
    current = seen([Grating(contrast=[0.1, 0.2]), Gabor(contrast_right=0.3, sigma_deg=1)])
    assert current.contrast_left.values.tolist() == [0.1, 0.2, 0]
    assert_allclose(current.sigma_deg, [np.nan, np.nan, 1])


def test_an_onset_and_a_latency_shift_the_response():
    current = seen(Grating(contrast_left=0.8, onset_ms=20, duration_ms=50), latency_ms=12.5)[0, 0]
    assert_allclose(current, 0.8 * np.array([0] * 6 + [0.5] + [1] * 9 + [0.5] + [0] * 23), atol=0.01)


def test_contrast_follows_any_time_course():
    course = TimeCourse(time_ms=[0, 100, 100, 150], level=[0, 1, 0.2, 0.2])
    current = seen(Grating(contrast_left=0.5, time_course=course))[0, 0]
    middle = current.time + 2.5
    assert_allclose(current, 0.5 * np.select([middle < 100, middle < 150], [middle / 100, 0.2]), atol=0.005)


@pytest.mark.parametrize(("complexity", "rectify"), [(0, lambda wave: np.maximum(wave, 0)), (1, np.abs)])
def test_counterphase_drives_simple_cells_once_a_cycle_and_complex_cells_twice(complexity, rectify):
    current = seen(Grating(contrast_left=1, counterphase_hz=5), complexity=complexity)[0, 0]
    assert_allclose(current, rectify(np.cos(2 * np.pi * 5 * (current.time + 2.5) / 1000)), atol=0.01)


def test_a_plaid_is_two_gratings_added():
    plaid = Plaid(contrast_left=0.4, mask_contrast_right=[0, 0.5], orientation_deg=30, mask_angle_deg=60)
    current = seen(plaid, bandwidth_deg=60)
    assert_allclose(current[:, 0, -1], [0.2, 0.7], rtol=1e-4)
    assert current.mask_contrast_right.values.tolist() == [0, 0.5]


def test_the_adapter_comes_before_time_zero():
    adapter = Grating(contrast_right=[0.3], duration_ms=50)
    current = seen(
        AdaptTest(adapter=adapter, gap_ms=20, test=Grating(contrast_left=0.9)), start_ms=-80, end_ms=10
    )
    assert_allclose(current[0, 0], [0] * 2 + [0.3] * 10 + [0] * 4 + [0.9] * 2, atol=0.01)
    assert (current.adapter_contrast_right.item(), current.contrast_right.item()) == (0.3, 0)


def test_superposed_stimuli_keep_their_own_onsets():
    parts = [Grating(contrast_left=0.2), Grating(contrast_left=[0.1, 0.5], onset_ms=100)]
    current = seen(Superposition(parts=parts))
    assert_allclose(current[:, 0].sel(time=[50, 150]), [[0.2, 0.3], [0.2, 0.7]], rtol=1e-4)
    assert current.part2_contrast_left.values.tolist() == [0.1, 0.5]


def test_an_array_of_a_gaussian_acts_as_a_gabor(tmp_path):
    x, y = np.meshgrid(np.arange(-1.5, 1.51, 0.02), np.arange(-1.2, 1.21, 0.02))
    np.save(tmp_path / "blob.npy", np.exp(-((x - 0.3) ** 2 + (y + 0.2) ** 2) / (2 * 0.25**2)))
    own = seen(ContrastEnvelope(values=tmp_path / "blob.npy", pixel_deg=0.02))
    assert_allclose(own, seen(Gabor(contrast=1, sigma_deg=0.25, x_deg=0.3, y_deg=-0.2)), atol=2e-3)


def test_a_movie_shows_its_frames_in_turn_over_one_carrier():
    levels = [0.2, 1, 0.5, 0.7]
    movie = ContrastEnvelope(values=np.reshape(levels, (4, 1, 1)), pixel_deg=50, frame_ms=40, drift_hz=7)
    course = TimeCourse(time_ms=[0, 40, 40, 80, 80, 120, 120, 160], level=np.repeat(levels, 2))
    assert_allclose(
        seen(movie, complexity=0),
        seen(Grating(contrast=1, drift_hz=7, time_course=course), complexity=0),
        atol=1e-4,
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grating(contrast=[0.1, 45]), "contrast: must be from 0 to 1, not 45; for 45% write 0.45"),
        (lambda: Grating(contrast=float("nan")), "contrast: must be a finite number"),
        (lambda: Grating(contrast=True), "contrast: must be a number"),
        (lambda: Grating(contrast=[]), "contrast: is an empty list"),
        (lambda: Grating(contrast=1, contrast_left=1), "contrast: sets both eyes"),
        (lambda: Grating(diameter_deg=1, inner_diameter_deg=2), "inner_diameter_deg: must be less"),
        (lambda: Gabor(), "sigma_deg: is required"),
        (lambda: TimeCourse(time_ms=[5, 1], level=[0, 1]), "time_ms: must not decrease"),
        (lambda: ContrastEnvelope(values=[[0, 2]], pixel_deg=1), "values: must hold values from 0 to 1"),
        (lambda: ContrastEnvelope(values=np.ones((2, 2, 2)), pixel_deg=1), "frame_ms: goes with"),
        (lambda: ContrastEnvelope(values="absent.npy", pixel_deg=1), "values: cannot read absent.npy"),
        (lambda: AdaptTest(adapter={"kind": "gratin"}, test=Grating()), "adapter.kind: .* mean 'grating'"),
        (lambda: seen(Grating(y_deg=-4, diameter_deg=1)), "stimulus.y_deg: puts the stimulus off the sheet"),
        (lambda: seen(Grating(inner_diameter_deg=9)), "stimulus.inner_diameter_deg: puts the stimulus off"),
        (lambda: seen(Grating(phase_deg=range(400), x_deg=range(400))), "stimulus: makes 160,000 conditions"),
    ],
)
def test_bad_stimuli_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_duration_that_was_not_given_follows_a_change():
    def changed_ms(stimulus, key, value):
        return popsim.load_spec({"stimulus": stimulus}, {f"stimulus.{key}": value}).stimulus[0].duration_ms

    frames = {"values": np.ones((10, 2, 2)), "pixel_deg": 1, "frame_ms": 10}
    assert changed_ms(ContrastEnvelope(**frames), "frame_ms", 40) == 400
    assert changed_ms(ContrastEnvelope(**frames, duration_ms=100), "frame_ms", 40) == 100
    fade = Grating(time_course=TimeCourse(time_ms=[0, 100], level=[0, 1]))
    assert changed_ms(fade, "time_course.time_ms", [0, 700]) == 700
