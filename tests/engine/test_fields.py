"""The fields' stage, against dot products in NumPy and against the parameters that shape it."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import dblquad

import popsim
from popsim import Grating, InputError, Movie, RandomDots
from popsim.engine.sight.windows import Windows, integral
from popsim.stimuli.envelopes import Gaussian, Ring
from tests.engine.oracle import dot_products

LATER_STAGES = ["adaptation", "normalization", "feedforward"]
PROMPT = {"tau_monocular_ms": 0.01, "latency_ms": 0, "ocular_dominance": 0, "direction_selectivity": 0}
ALIKE = {"preferred_orientation_deg": 90, "preferred_frequency_cpd": 2, "rf_sigma_deg": 0.2, "complexity": 1}


def linear_sheet(preset="macaque", n_units=120, disable=("monocular",), **parameters):
    return popsim.make_population(
        preset, n_units=n_units, size_mm=3, disable=[*LATER_STAGES, *disable], parameters=PROMPT | parameters
    )


def current(population, stimulus, **record):
    record = popsim.Record(signals="current", **{"start_ms": 20, "end_ms": 25} | record)
    return popsim.simulate(population, stimulus, record).current


def noise(n_frames):
    return np.random.default_rng(1).random((2, n_frames, 140, 170))


@pytest.mark.parametrize("n_frames", [1, 9, 70])
@pytest.mark.parametrize("eye", [0, 1])
def test_a_fields_response_is_its_dot_product_with_the_picture(n_frames, eye):
    population, luminance = linear_sheet(complexity=0), noise(n_frames)
    movie = Movie(
        **{("left", "right")[eye]: luminance[eye]}, pixel_deg=0.015, frame_ms=10, mean_luminance=0.5
    )
    # A simple cell gives the positive half of the real part, so four phases give the whole complex number.
    found = 0
    for quarter in range(4):
        turned = population.assign(preferred_phase_deg=population.preferred_phase_deg + 90 * quarter)
        found += 1j**quarter * current(turned, movie, start_ms=0, end_ms=10 * n_frames).values[0, :, 1::2].T
    expected = dot_products(population, 2 * luminance - 1, 0.015)[0][:, eye]
    assert np.abs(found - expected).max() < 0.003 * np.abs(expected).max()
    assert np.linalg.norm(found - expected) < 0.003 * np.linalg.norm(expected)


def test_the_pool_is_the_local_contrast():
    population, luminance = (
        linear_sheet(
            disable=(),
            tau_rise_ms=0,
            tau_monocular_pool_ms=0,
            surround_ratio=4,
            complexity=1,
            monocular_semisaturation=0.1,
        ),
        noise(1),
    )
    luminance[0, 0, :, 90:] = 0.9  # bright, and without contrast
    movie = Movie(left=luminance[0, 0], pixel_deg=0.015, mean_luminance=0.5)
    drive, pool = (each[0, 0] for each in dot_products(population, 2 * luminance - 1, 0.015))
    expected = 1.1 * np.abs(drive) / (0.1 + pool)
    assert_allclose(current(population, movie)[0, :, 0], expected, atol=0.003 * expected.max())


def test_the_drawn_fields_are_those_that_respond():
    population, contrast = linear_sheet(n_units=12), 2 * noise(1) - 1
    x_deg, y_deg = (np.arange(170) - 84.5) * 0.015, (69.5 - np.arange(140)) * 0.015
    fields = popsim.receptive_fields(population, x_deg, y_deg)
    sums = np.einsum("ueyx,eyx->eu", fields.values, contrast[:, 0]) * 0.015**2
    assert_allclose(sums, dot_products(population, contrast, 0.015)[0][0], atol=1e-5)
    xr.testing.assert_identical(popsim.receptive_fields(population.isel(unit=3), x_deg, y_deg), fields[3])


@pytest.mark.parametrize("wave", [(0, 0), (9, -4), (0.5, 0.5), (40, 10)])
@pytest.mark.parametrize(
    ("shape", "contrast", "limits"),
    [
        (Ring(0.2, -0.1, 1.0, 0.0), lambda r: 1, (0, 0.5)),
        (Ring(0.2, -0.1, 0.02, 0.0), lambda r: 1, (0, 0.01)),
        (Ring(0.2, -0.1, 2.0, 0.6), lambda r: 1, (0.3, 1)),
        (Gaussian(0.2, -0.1, 0.25), lambda r: np.exp(-(r**2) / (2 * 0.25**2)), (0, 1.5)),
    ],
)
def test_closed_forms_agree_with_quadrature(shape, contrast, limits, wave):
    def part(radius, angle, of):
        x, y = radius * np.cos(angle) - 0.3, radius * np.sin(angle) - 0.4  # from a centre on the first edge
        u, v = 0.6 * x + 0.8 * y, 0.6 * y - 0.8 * x
        window = np.exp(-(u**2) / 0.08 - v**2 / 0.18) / (2 * np.pi * 0.06)
        return contrast(radius) * window * of(wave[0] * u + wave[1] * v) * radius

    real, imaginary = (dblquad(part, 0, 2 * np.pi, *limits, (of,), 1e-6)[0] for of in (np.cos, np.sin))
    windows = Windows(*np.float32([[0.5], [0.3], [0.6], [0.8], [0.2], [0.3]]))
    assert integral(shape, windows, tuple(np.float32(wave)[:, None])) == pytest.approx(
        complex(real, imaginary), abs=2e-5
    )


def test_the_best_grating_gives_its_contrast_and_the_bandwidth_halves_it():
    population = linear_sheet(preferred_orientation_deg=90, bandwidth_deg=25, complexity=1)
    assert_allclose(current(population, Grating(contrast_left=0.6, phase_deg=[0, 70])), 0.6, rtol=1e-4)
    turned = current(
        population, Grating(contrast_left=0.6, orientation_deg=[65, 115], drift_hz=5), end_ms=220
    )
    assert_allclose(turned.mean("time"), 0.3, rtol=1e-3)


def test_frequency_tuning_is_the_gabors_spectrum():
    frequency = np.array([0.5, 1, 2, 3, 4])
    stimulus = Grating(contrast_left=1, spatial_frequency_cpd=frequency, drift_hz=5, duration_ms=400)
    found = current(
        linear_sheet(n_units=3, **ALIKE | {"rf_sigma_deg": 0.3}), stimulus, start_ms=200, end_ms=400
    )
    assert_allclose(found[:, 0].mean("time"), np.exp(-2 * (np.pi * 0.3 * (frequency - 2)) ** 2), atol=1e-3)


@pytest.mark.parametrize("as_frames", [False, True])
@pytest.mark.parametrize("preferred", [1, -1])
def test_the_null_direction_loses_its_share_at_the_best_speed(preferred, as_frames):
    tuned = {
        "direction_selectivity": 0.7,
        "preferred_direction": preferred,
        "tau_direction_ms": 500 / np.pi / 5,
    }
    common = {"contrast_left": 0.5, "spatial_frequency_cpd": 2, "drift_hz": 5, "duration_ms": 400}
    stimuli = [Grating(orientation_deg=[90, 270], **common)]
    if as_frames:  # bars at 90 deg drift towards 180 deg, which is to the left
        x, seconds = (np.arange(200) - 99.5) * 0.02, np.arange(200)[:, None, None] * 0.002
        frames = 1 + 0.5 * np.cos(2 * np.pi * (2 * x + 5 * seconds)) * np.ones((200, 1))
        stimuli = [Movie(left=[frames, frames[..., ::-1]], pixel_deg=0.02, frame_ms=2)]
    found = current(linear_sheet(n_units=3, **ALIKE | tuned), stimuli, start_ms=200, end_ms=400)
    best, null = found[::preferred, 0].mean("time")
    assert null / best == pytest.approx(0.3, abs=0.005)


def test_complex_cells_prefer_their_position_disparity_and_anticorrelation_inverts_that():
    disparities = np.linspace(-0.4, 0.4, 17)
    tuned = {"position_disparity_x_deg": 0.15, "position_disparity_y_deg": 0, "phase_disparity_deg": 0}
    population = popsim.make_population(n_units=300, size_mm=3, parameters=ALIKE | tuned)
    dots = RandomDots(disparity_deg=disparities, correlation=[1, -1], duration_ms=400)
    rate = popsim.simulate(population, dots).rate.mean(["unit", "time"]).values.reshape(-1, 2)
    assert disparities[rate[:, 0].argmax()] == disparities[rate[:, 1].argmin()] == pytest.approx(0.15)


@pytest.mark.parametrize(("bank_bytes", "threads"), [(2**27, 1), (2**27, 3), (1, 2), (2_000_000, 2)])
def test_neither_threads_nor_memory_change_what_is_seen(monkeypatch, bank_bytes, threads):
    population = popsim.make_population(n_units=9000, size_mm=3)
    dots = RandomDots(disparity_deg=[0, 0.1], duration_ms=300, frame_ms=7, diameter_deg=2)
    stimuli = [dots, popsim.Superposition(parts=[dots, Grating(spatial_frequency_cpd=2, duration_ms=20)])]
    expected = popsim.simulate(population, stimuli, "mua", engine=popsim.Engine(threads=2))
    monkeypatch.setattr("popsim.engine.capacity.BANK_BYTES", bank_bytes)
    xr.testing.assert_identical(
        popsim.simulate(population, stimuli, "mua", engine=popsim.Engine(threads=threads)), expected
    )


def test_halving_the_time_step_moves_the_response_to_dots_by_under_two_percent():
    population, dots = popsim.make_population(n_units=1500, size_mm=3), RandomDots(onset_ms=0.2)
    coarse, fine = (
        popsim.simulate(population, dots, engine=popsim.Engine(dt_ms=dt)).rate for dt in (0.5, 0.25)
    )
    assert abs(coarse - fine).max() < 0.02 * fine.max()


def test_a_patch_of_the_sheet_sees_the_dots_that_the_whole_does():
    population = linear_sheet()
    some = population.isel(unit=slice(0, None, 9))
    whole, part = (current(each, RandomDots()) for each in (population, some))
    assert_allclose(part, whole.sel(unit=part.unit), atol=1e-5)


@pytest.mark.parametrize(
    ("preset", "stimulus", "message"),
    [
        ("macaque", lambda: Movie(left=noise(1)[0, 0], pixel_deg=0.25), "pixel_deg: 0.25 is too coarse for"),
        ("macaque", lambda: Movie(left=noise(1)[0, 0], pixel_deg=0.002), r"covers only \d+% of the fields"),
        ("macaque-1", lambda: Grating(spatial_frequency_cpd=1), "no spatial frequency"),
        ("uniform", RandomDots, "no spatial frequency"),
    ],
)
def test_a_picture_that_suits_the_sheet_badly_gets_one_warning(preset, stimulus, message):
    with pytest.warns(UserWarning, match=message) as caught:
        result = popsim.simulate(popsim.make_population(preset, n_units=300, size_mm=3), stimulus())
    assert [each.filename for each in caught] == [__file__]
    assert (result.rate > result.baseline_hz).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", ["macaque", "cat"])
def test_an_ordinary_picture_gets_no_warning(preset):
    population = popsim.make_population(preset, n_units=300, size_mm=3)
    result = popsim.simulate(population, Movie(left=noise(1)[0, 0], pixel_deg=1 / 32))
    assert (result.rate > result.baseline_hz).any()


def test_fields_too_fine_for_memory_are_refused():
    population = popsim.make_population(
        n_units=30,
        size_mm=100,
        parameters={"rf_sigma_deg": 0.001, "pool_sigma_mm": 20, "feedforward_sigma_mm": 20},
        orientation_period_mm=20,
    )
    with pytest.raises(InputError, match="population: reading pixels through its fields would need"):
        popsim.simulate(population, RandomDots())
