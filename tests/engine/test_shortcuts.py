"""Sharing a beginning, taking the layers in passes and the units in parts all leave the numbers alone."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import popsim
from popsim.engine import run
from popsim.engine.beginnings import shared_beginnings, with_few_beginnings
from popsim.engine.options import Clock
from popsim.engine.sight.scene import Scene

SIGNALS = ["rate", "potential", "current", "mua", "vsdi"]
RECORD = popsim.Record(signals=SIGNALS, start_ms=-95, end_ms=70, step_ms=3, pixel_mm=0.5, n_probes=2)
ADAPTER = popsim.Grating(contrast_left=0.8, drift_hz=4, diameter_deg=1.0, duration_ms=203.3)
TESTS = popsim.Grating(contrast=[0, 0.3], orientation_deg=[90, 20], diameter_deg=[1.0], duration_ms=40)
DOTS = popsim.RandomDots(diameter_deg=1.0, duration_ms=200, frame_ms=13)


@pytest.fixture(scope="module", params=["macaque", "macaque-1"])
def population(request):
    return popsim.make_population(request.param, n_units=1500, size_mm=2, seed=2)


@pytest.fixture(autouse=True)
def small_sheets_are_shared_by_threads(monkeypatch):
    monkeypatch.setattr(run, "_SLOTS_PER_THREAD", 1)


@pytest.fixture
def steps_taken(monkeypatch):
    steps, advance = [], run.advance
    monkeypatch.setattr(run, "advance", lambda *given: steps.append(given[-1]) or advance(*given))
    return steps


def simulate(population, stimulus, threads=1, **more):
    return popsim.simulate(population, stimulus, RECORD, engine=popsim.Engine(threads=threads), **more)


def each_from_rest(monkeypatch, *arguments, **more):
    with monkeypatch.context() as patched:
        patched.setattr(run, "shared_beginnings", lambda *_: {})
        return simulate(*arguments, **more)


def test_tests_after_one_adapter_pay_for_it_once(steps_taken):
    population = popsim.make_population("macaque", n_units=300, size_mm=1)
    stimulus = popsim.AdaptTest(adapter=popsim.Grating(duration_ms=800), test=TESTS)
    popsim.simulate(population, stimulus, popsim.Record(end_ms=50), engine=popsim.Engine(threads=1))
    assert sum(steps_taken) == 1600 + 4 * 100


@pytest.mark.parametrize(
    ("stimulus", "interventions"),
    [
        (popsim.AdaptTest(adapter=ADAPTER, test=TESTS, gap_ms=[0, 11.1]), None),
        # The test goes on from the adapter, as one source; and one of another size overlaps it.
        (
            popsim.AdaptTest(
                adapter=ADAPTER, test=popsim.Grating(contrast_left=[0.8, 0.1], drift_hz=4, diameter_deg=1.0)
            ),
            None,
        ),
        (
            popsim.Superposition(
                parts=[popsim.Grating(onset_ms=-150), popsim.Gabor(sigma_deg=[0.3, 0.6], onset_ms=[-20, 5])]
            ),
            None,
        ),
        (popsim.AdaptTest(adapter=DOTS, test=TESTS), None),
        (
            popsim.Grating(onset_ms=-150),
            popsim.Intervention(layer="granular", gain=[1, 0.5, 0], onset_ms=[-7, 20]),
        ),
        (
            popsim.AdaptTest(adapter=ADAPTER, test=TESTS),
            popsim.Intervention(layer="granular", current=[0, 0.2]),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*frequency")
def test_a_shared_beginning_gives_what_each_condition_does_from_rest(
    population, monkeypatch, steps_taken, stimulus, interventions
):
    expected = each_from_rest(monkeypatch, population, stimulus, interventions=interventions)
    n_alone = sum(steps_taken)
    shared = simulate(population, stimulus, interventions=interventions)
    assert sum(steps_taken) - n_alone < 0.8 * n_alone
    for name in SIGNALS:  # what comes later can change the order of a sum, and so its rounding
        np.testing.assert_allclose(
            shared[name], expected[name], rtol=0, atol=2e-6 * float(expected[name].max())
        )
    xr.testing.assert_identical(simulate(population, stimulus, 3, interventions=interventions), shared)


@pytest.mark.parametrize("adapter", [ADAPTER, DOTS])
@pytest.mark.filterwarnings("ignore:.*frequency")
def test_a_beginning_outlasts_the_batches_of_its_conditions(population, monkeypatch, steps_taken, adapter):
    stimulus = popsim.AdaptTest(adapter=adapter, test=TESTS)
    expected, n_steps = simulate(population, stimulus), sum(steps_taken)
    monkeypatch.setattr("popsim.engine.capacity.BANK_BYTES", 1)
    xr.testing.assert_identical(simulate(population, stimulus), expected)
    assert sum(steps_taken) == 2 * n_steps


def test_a_later_disc_that_cuts_an_earlier_field_into_bands_does_not_reach_other_conditions(monkeypatch):
    population = popsim.make_population("macaque", n_units=300, size_mm=2)
    early = {"spatial_frequency_cpd": 2, "contrast": 0.4, "onset_ms": -100}
    field, ring = (
        popsim.Grating(**early),
        popsim.Grating(inner_diameter_deg=0.5, x_deg=0.3, phase_deg=180, **early),
    )
    discs = popsim.Grating(spatial_frequency_cpd=2, diameter_deg=[0.5, 1.1], x_deg=[0, -0.2], onset_ms=40)
    stimulus = popsim.Superposition(parts=[field, ring, discs])
    expected = each_from_rest(monkeypatch, population, stimulus).rate
    np.testing.assert_allclose(
        simulate(population, stimulus).rate, expected, atol=2e-6 * float(expected.max())
    )


def test_conditions_share_the_longest_beginning_that_pays():
    background = popsim.Grating(contrast=0.1, onset_ms=-2000, duration_ms=2100)
    tests = popsim.AdaptTest(
        adapter=popsim.Grating(contrast=[0.4, 0.8], duration_ms=1600),
        test=popsim.Grating(contrast=[0, 0.3], orientation_deg=[90, 20]),
    )
    conditions = [*popsim.Superposition(parts=[background, tests]).conditions(), *ADAPTER.conditions()]
    found = shared_beginnings(conditions, Clock(0, 0.5, 10, 20), partial(Scene, has_fields=True, pooled=True))
    assert found == {number: (number // 4 * 4, range(-4000, 0)) for number in range(8)}
    assert [list(own) for own in with_few_beginnings(range(9), found, most=1)] == [
        [0, 1, 2, 3],
        [4, 5, 6, 7, 8],
    ]


def test_a_runaway_in_a_shared_beginning_is_reported():
    population = popsim.make_population(
        "macaque", n_units=1500, size_mm=2, supragranular={"pool_weight": 5000, "modulator_feedback": 1}
    )
    with pytest.raises(
        popsim.DivergenceError, match=r"supragranular layer diverged at -[\d.]+ ms in condition 0"
    ):
        simulate(
            population, popsim.AdaptTest(adapter=popsim.Grating(contrast=1, duration_ms=900), test=TESTS)
        )


def test_layers_in_passes_give_what_they_do_together(population, monkeypatch):
    stimulus = popsim.AdaptTest(adapter=ADAPTER, test=TESTS)
    patch = popsim.Intervention(layer="granular", gain=0.5, radius_mm=0.5, onset_ms=30)
    together = simulate(population, stimulus, interventions=patch)
    for module in ("layout", "capacity"):
        monkeypatch.setattr(f"popsim.engine.{module}.goes_in_passes", lambda *_: True)
    one, three = (simulate(population, stimulus, threads, interventions=patch) for threads in (1, 3))
    xr.testing.assert_identical(one, three)
    for name in ("rate", "potential", "current"):
        np.testing.assert_array_equal(one[name], together[name])
    for name in ("mua", "vsdi"):  # whose sums are rounded after each layer
        np.testing.assert_allclose(one[name], together[name], rtol=1e-6)


def test_weights_computed_in_parts_are_the_same(population, monkeypatch):
    stimuli = [TESTS, popsim.Plaid(inner_diameter_deg=0.3, diameter_deg=1.0), popsim.Gabor(sigma_deg=0.2)]
    whole = simulate(population, stimuli)
    monkeypatch.setattr("popsim.engine.sight.bank._UNITS_PER_PART", 400)
    xr.testing.assert_identical(simulate(population, stimuli, 2), whole)
