"""With the whole circuit on, a response depends on the picture and not on how it was described."""

from functools import cache

import numpy as np
import pytest

import popsim
from popsim import (
    AdaptTest,
    ContrastEnvelope,
    Gabor,
    Grating,
    Movie,
    Plaid,
    RandomDots,
    TimeCourse,
    WhiteNoise,
)

RECORD = popsim.Record(end_ms=200)
PIXEL = 0.02
X, Y = np.meshgrid((np.arange(300) - 149.5) * PIXEL, (149.5 - np.arange(300)) * PIXEL)


@cache
def sheet(preset):
    return popsim.make_population(preset, n_units=1500, size_mm=3, seed=1)


def added(*parts):
    return popsim.Superposition(parts=parts)


def difference(one, other, preset="macaque"):
    """The largest at any unit and time, as a share of the largest evoked rate."""
    rate = popsim.simulate(sheet(preset), [one, other], RECORD).rate
    first, second = (rate - rate.baseline_hz).values
    assert second.max() > 5
    return np.abs(first - second).max() / second.max()


def bars(frequency, orientation_deg=90, phase_deg=0, x=0, y=0):
    across = (X - x) * np.sin(np.radians(orientation_deg)) - (Y - y) * np.cos(np.radians(orientation_deg))
    return np.cos(2 * np.pi * frequency * across + np.radians(phase_deg))


def disc(diameter, x=0, y=0):
    return np.clip((diameter / 2 - np.hypot(X - x, Y - y)) / PIXEL + 0.5, 0, 1)


def blob(sigma, x=0, y=0):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2))


def pixels(contrast, /, **settings):
    return Movie(
        **{"left": 1 + contrast, "right": 1 + contrast, "pixel_deg": PIXEL, "mean_luminance": 1} | settings
    )


def descriptions(**carrier):
    def g(**settings):
        return Grating(**carrier | settings)

    def envelope(values, **settings):
        return ContrastEnvelope(
            values=values[::-1], pixel_deg=PIXEL, **carrier | {"contrast": 0.5} | settings
        )

    ring = {"diameter_deg": 3, "inner_diameter_deg": 0.6}
    up, down = {"contrast": 0.25, "drift_hz": 4}, {"contrast": 0.25, "drift_hz": 4, "orientation_deg": 270}
    pulse = TimeCourse(time_ms=[0, 50, 50, 120, 120, 250], level=[1, 1, 0.25, 0.25, 1, 1])
    return {
        "antiphase": (added(g(contrast=0.6), g(contrast=0.4, phase_deg=180)), g(contrast=0.2)),
        "quadrature": (
            added(g(contrast=0.3), g(contrast=0.3, phase_deg=90)),
            g(contrast=0.18**0.5, phase_deg=45),
        ),
        "half a turn": (g(orientation_deg=230, phase_deg=-40), g(orientation_deg=50, phase_deg=40)),
        "opposite drifts": (added(g(**up), g(**down)), g(contrast=0.5, counterphase_hz=4)),
        "two standing waves": (
            added(g(counterphase_hz=4), g(**down, phase_deg=180)),
            g(**up),
        ),
        "a blank eye": (
            added(g(contrast_left=0.3), g(contrast_right=0.5), g(contrast_right=0.5, phase_deg=180)),
            g(contrast_left=0.3),
        ),
        "centre and ring": (added(g(diameter_deg=0.6), g(**ring)), g(diameter_deg=3)),
        "disc less its centre": (added(g(diameter_deg=3), g(diameter_deg=0.6, phase_deg=180)), g(**ring)),
        "opposite drifts in pieces": (
            added(g(**up, diameter_deg=0.6), g(**up, **ring), g(**down, diameter_deg=3)),
            g(contrast=0.5, counterphase_hz=4, diameter_deg=3),
        ),
        "a plaid in pieces": (
            added(g(diameter_deg=0.6), g(**ring), g(diameter_deg=3, orientation_deg=150)),
            Plaid(diameter_deg=3, mask_angle_deg=60, **carrier),
        ),
        "one after another": (added(g(duration_ms=70.2), g(onset_ms=70.2)), g()),
        "a dip in time": (
            added(g(contrast=0.8), g(contrast=0.6, phase_deg=180, onset_ms=50, duration_ms=70)),
            g(contrast=0.8, time_course=pulse),
        ),
        "cancelled under a mask": (
            added(g(), g(phase_deg=180, y_deg=0.1), g(orientation_deg=0, contrast=0.2)),
            g(orientation_deg=0, contrast=0.2),
        ),
        "opposite drifts about two centres": (added(g(**up), g(**down, y_deg=0.1)), g(counterphase_hz=4)),
        "two halves": (
            added(envelope(disc(2) * (X < 0.1)), envelope(disc(2) * (X > 0.1))),
            g(diameter_deg=2),
        ),
        "a Gabor on a disc": (
            added(g(contrast=0.25, diameter_deg=1), Gabor(contrast=0.25, sigma_deg=0.3, **carrier)),
            envelope((disc(1) + blob(0.3)) / 2),
        ),
        "two Gabors": (
            added(*(Gabor(contrast=0.25, sigma_deg=0.2, y_deg=y, **carrier) for y in (-0.2, 0.2))),
            envelope((blob(0.2, y=-0.2) + blob(0.2, y=0.2)) / 2),
        ),
        "discs that overlap": (
            added(*(g(contrast=0.25, diameter_deg=1, y_deg=y) for y in (-0.2, 0.2))),
            envelope((disc(1, y=-0.2) + disc(1, y=0.2)) / 2),
        ),
    }


@pytest.mark.parametrize("name", descriptions())
@pytest.mark.parametrize(
    ("preset", "frequency"),
    [("macaque", None), ("macaque", 2), ("cat", 0.5), ("macaque-1", None), ("cat-1", None)],
)
def test_two_descriptions_by_settings_agree(preset, frequency, name):
    assert difference(*descriptions(spatial_frequency_cpd=frequency)[name], preset) < 0.02


SHIFTED = {"orientation_deg": 60, "phase_deg": 30, "x_deg": 0.1, "y_deg": -0.2}
GRATINGS = {
    "disc": (
        Grating(spatial_frequency_cpd=2, diameter_deg=1, **SHIFTED),
        bars(2, 60, 30, 0.1, -0.2) * disc(1, 0.1, -0.2),
    ),
    "fine": (Grating(spatial_frequency_cpd=6, diameter_deg=5), bars(6) * disc(5)),
    "coarse": (Grating(spatial_frequency_cpd=0.4, diameter_deg=5), bars(0.4) * disc(5)),
    "ring": (
        Grating(spatial_frequency_cpd=2, diameter_deg=4, inner_diameter_deg=0.5),
        bars(2) * (disc(4) - disc(0.5)),
    ),
    "gabor": (
        Gabor(spatial_frequency_cpd=3, sigma_deg=0.2, **SHIFTED),
        bars(3, 60, 30, 0.1, -0.2) * blob(0.2, 0.1, -0.2),
    ),
    "plaid": (
        Plaid(spatial_frequency_cpd=2, diameter_deg=4, mask_angle_deg=20),
        (bars(2) + bars(2, 110)) * disc(4),
    ),
}


@pytest.mark.parametrize("name", GRATINGS)
def test_a_grating_gives_what_its_pixels_do(name):
    stimulus, contrast = GRATINGS[name]
    assert difference(pixels(0.5 * contrast), stimulus) < 0.03


@pytest.mark.parametrize("orientation_deg", [60, 240])
def test_a_drifting_grating_gives_what_its_frames_do(orientation_deg):
    frame_ms, window = 2, disc(3)[70:230, 70:230]
    phases_deg = 360 * 4 * (np.arange(100) + 0.5) * frame_ms / 1000
    frames = np.array([0.5 * window * bars(2, orientation_deg, each)[70:230, 70:230] for each in phases_deg])
    grating = Grating(spatial_frequency_cpd=2, orientation_deg=orientation_deg, drift_hz=4, diameter_deg=3)
    assert difference(pixels(frames, frame_ms=frame_ms), grating) < 0.03


def test_a_grating_with_no_frequency_is_one_at_the_units_own():
    alike = {
        "preferred_frequency_cpd": 2,
        "rf_sigma_deg": 0.2,
        "complexity": 1,
        "position_disparity_x_deg": 0,
    }
    population = popsim.make_population(
        n_units=1500, size_mm=3, parameters=alike | {"position_disparity_y_deg": 0}
    )
    stimuli = [Grating(diameter_deg=1, drift_hz=4, spatial_frequency_cpd=each) for each in (None, 2)]
    # Its phase counts from each field's centre, so only the means over whole cycles can agree.
    rate = popsim.simulate(population, stimuli, popsim.Record(start_ms=40, end_ms=290)).rate
    own, given = (rate - rate.baseline_hz).mean("time").values
    assert np.abs(own - given).max() < 0.02 * given.max()


def scene():
    return 0.2 * bars(1.3, 20) * blob(1) + 0.3 * bars(3, 100) * (X > 0.2) + 0.3 * (Y > 0.1) - 0.2 * disc(0.7)


PICTURES = {
    "brighter": lambda: (
        Movie(left=50 + 50 * scene(), right=50 + 50 * scene(), pixel_deg=PIXEL, mean_luminance=50),
        pixels(scene()),
    ),
    "finer pixels": lambda: (pixels(np.kron(scene(), np.ones((2, 2))), pixel_deg=PIXEL / 2), pixels(scene())),
    "a few large squares": lambda: (
        pixels(scene()[::50, ::50], pixel_deg=1),
        pixels(np.kron(scene()[::50, ::50], np.ones((50, 50)))),
    ),
    "with a margin": lambda: (
        pixels(np.pad(scene(), ((0, 40), (20, 0))), x_deg=-0.2, y_deg=-0.4),
        pixels(scene()),
    ),
    "side by side": lambda: (
        added(pixels(scene()[:, :150], x_deg=-1.5), pixels(scene()[:, 150:], x_deg=1.5)),
        pixels(scene()),
    ),
    "in layers": lambda: (added(pixels(scene() - 0.2 * bars(2)), pixels(0.2 * bars(2))), pixels(scene())),
    "layers of different pixels": lambda: (
        added(
            pixels(np.kron(scene() - 0.2 * bars(2), np.ones((2, 2))), pixel_deg=PIXEL / 2),
            pixels(0.2 * bars(2)),
        ),
        pixels(scene()),
    ),
    "layers that are sampled apart, and nearly cancel": lambda: (
        added(
            pixels(0.5 * bars(5) * blob(0.6)),
            pixels(-0.4 * bars(5, x=-0.01) * blob(0.6, x=-0.01), x_deg=0.01),
        ),
        pixels(0.1 * bars(5) * blob(0.6)),
    ),
    "a grating on it": lambda: (
        added(
            pixels(scene() - 0.2 * bars(2) * disc(2)),
            Grating(contrast=0.2, spatial_frequency_cpd=2, diameter_deg=2),
        ),
        pixels(scene()),
    ),
    "repeated frames": lambda: (pixels(np.array([scene()] * 15), frame_ms=1000 / 60), pixels(scene())),
    "half the contrast": lambda: (pixels(scene(), contrast=0.5), pixels(scene() / 2)),
    "a blank eye": lambda: (pixels(scene(), right=np.ones_like(X)), pixels(scene(), right=None)),
    "adapter and test": lambda: (
        AdaptTest(adapter=pixels(scene().T, duration_ms=40), test=pixels(scene(), duration_ms=40)),
        pixels(np.array([scene().T, scene()]), frame_ms=40, onset_ms=-40),
    ),
}


@pytest.mark.parametrize("name", PICTURES)
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_two_descriptions_of_a_picture_agree(name):
    assert difference(*PICTURES[name]()) < 0.02


def test_white_noise_gives_what_its_frames_do():
    noise = WhiteNoise(check_deg=0.1, n_checks=20, duration_ms=100, contrast=0.8)
    left, right = (np.kron(each[:, ::-1], np.ones((10, 10))) for each in noise.frames().values)
    assert difference(pixels(left, right=1 + right, pixel_deg=0.01, frame_ms=noise.frame_ms), noise) < 0.02


def test_checks_that_nearly_cancel_give_what_is_left_of_them():
    def checks(**settings):
        return WhiteNoise(check_deg=0.1, n_checks=30, frame_ms=250, contrast_right=0.5, **settings)

    fine = np.pad(np.kron(checks(correlation=1).frames().values[1, 0, ::-1], np.ones((10, 10))), 1)
    left_over = pixels(fine - np.roll(fine, 1, axis=1), pixel_deg=0.01, left=None)
    rate = popsim.simulate(
        sheet("macaque"), [added(checks(correlation=1), checks(correlation=-1, x_deg=0.01)), left_over]
    ).rate
    evoked = (rate - rate.baseline_hz).values
    assert np.abs(evoked[0] - evoked[1]).max() < 0.02 * evoked.max()


@pytest.mark.filterwarnings("ignore:.*no spatial frequency")
def test_a_masks_control_is_seen_through_the_same_fields_as_the_mask():
    masked = (added(Grating(diameter_deg=0.5), RandomDots(contrast=each)) for each in (0, 1e-6))
    assert difference(*masked, "macaque-1") < 0.02


def test_dots_with_their_negative_leave_a_blank_eye():
    dots, negative = (RandomDots(contrast_right=1, correlation=each) for each in (1, -1))
    grating = Grating(contrast_left=0.5, spatial_frequency_cpd=2)
    assert difference(added(grating, dots, negative), grating) < 0.02


@pytest.mark.parametrize("preset", ["macaque", "cat"])
@pytest.mark.parametrize(("luminance", "mean"), [(0.5, None), (0.5, 0.5), (1.0, 0.5), (0.0, 0.5)])
@pytest.mark.parametrize("shape", [(2, 2), (800, 800)])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_uniform_light_gives_the_spontaneous_rate(preset, luminance, mean, shape):
    light = np.full(shape, luminance)
    movie = Movie(left=light, right=light, pixel_deg=40 / shape[0], mean_luminance=mean)
    rate = popsim.simulate(sheet(preset), movie, RECORD).rate
    assert abs(rate - rate.baseline_hz).max() < 0.01
