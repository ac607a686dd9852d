"""A result's coordinates say what each eye was shown."""

import numpy as np
import pytest

import popsim
from popsim import AdaptTest, ContrastEnvelope, Grating, Movie, Plaid, RandomDots, Superposition, WhiteNoise
from popsim.analysis.windows import contrast_grid
from popsim.stimuli.labels import condition_coords


@pytest.fixture(scope="module")
def show():
    population = popsim.make_population("macaque", n_units=600, size_mm=2)
    return lambda stimulus: (
        popsim.simulate(population, stimulus, popsim.Record(max_units=40, end_ms=100)).rate
    )


def labels(rate):
    return {k: c.values.tolist() for k, c in rate.coords.items() if c.dims == ("condition",) != (k,)}


@pytest.mark.parametrize(
    ("given", "mask"),
    [
        ({"contrast_left": 0.2}, (0.5, 0)),
        ({"contrast_right": 0.2}, (0, 0.5)),
        ({"contrast_left": 0.2, "contrast_right": 0}, (0.5, 0.5)),
        ({"contrast": 0.2}, (0.5, 0.5)),
        ({}, (0.5, 0.5)),
        ({"contrast_left": 0.2, "mask_contrast": 0.3}, (0.3, 0.3)),
        ({"contrast_left": 0.2, "mask_contrast_right": 0.3}, (0, 0.3)),
    ],
)
def test_a_plaid_is_its_grating_plus_the_mask_that_its_labels_state(show, given, mask):
    rate = show(Plaid(**given))
    grating = Grating(**{key: value for key, value in given.items() if "mask" not in key})
    by_hand = Superposition(
        parts=[grating, Grating(contrast_left=mask[0], contrast_right=mask[1], orientation_deg=180)]
    )
    np.testing.assert_allclose(rate, show(by_hand), rtol=1e-5)
    assert (rate.mask_contrast_left.item(), rate.mask_contrast_right.item()) == mask


def test_an_eye_that_sees_only_an_adapter_or_a_later_part_is_labelled_so(show):
    left, right = Grating(contrast_left=0.4), Grating(contrast_right=0.7, duration_ms=20)
    for prefix, stimulus in {
        "adapter": AdaptTest(test=left, adapter=right),
        "part2": Superposition(parts=[left, right]),
    }.items():
        assert labels(show(stimulus)) == {
            "contrast_left": [0.4],
            "contrast_right": [0],
            f"{prefix}_contrast_left": [0],
            f"{prefix}_contrast_right": [0.7],
        }


def test_each_eye_is_labelled_with_the_orientation_that_it_saw(show):
    rate = show([Grating(orientation_deg=10), Grating(orientation_left_deg=45, orientation_right_deg=135)])
    assert (labels(rate)["orientation_left_deg"], labels(rate)["orientation_right_deg"]) == (
        [10, 45],
        [10, 135],
    )
    np.testing.assert_array_equal(rate.orientation_deg, [10, np.nan])
    assert labels(show(Grating(orientation_deg=[0, 30], orientation_right_deg=90)))[
        "orientation_right_deg"
    ] == [90, 90]


def test_nested_stimuli_keep_every_label(show):
    a, b, c, d = (Grating(contrast=[contrast], duration_ms=20) for contrast in (0.1, 0.2, 0.3, 0.4))
    nested = Superposition(parts=[Superposition(parts=[Superposition(parts=[a, b]), c]), d])
    names = ("", "part1_part1_part2_", "part1_part2_", "part2_")
    assert [labels(show(nested))[f"{name}contrast"] for name in names] == [[0.1], [0.2], [0.3], [0.4]]
    topped_up = labels(show(AdaptTest(adapter=c, gap_ms=[7], test=AdaptTest(adapter=b, gap_ms=[3], test=a))))
    assert (topped_up["adapter_contrast"], topped_up["gap_ms"]) == ([0.3], [7])
    assert (topped_up["test_adapter_contrast"], topped_up["test_gap_ms"]) == ([0.2], [3])


def test_a_crossed_mask_is_still_one_dimension_of_the_grid(show):
    grid = contrast_grid(show(Plaid(contrast_left=[0, 0.2], mask_contrast=[0, 0.1, 0.5])))
    assert grid.dims == ("contrast_left", "contrast_right", "mask_contrast", "unit", "time")
    assert "mask_contrast_left" not in grid.dims + tuple(show(Plaid(mask_contrast=[0, 0.5])).coords)


def test_labels_that_would_add_nothing_are_left_out(show):
    adapted = AdaptTest(adapter=Grating(duration_ms=20), test=Grating(contrast=0.2, phase_left_deg=90))
    assert labels(show(adapted)) == {"contrast_left": [0.2], "contrast_right": [0.2]}


FADE = {"time_ms": [0, 250], "level": [0, 1]}
EDGE = np.array([[0.2, 0.8], [0.2, 0.8]])


def movie(**settings):
    return Movie(pixel_deg=0.1, **settings)


@pytest.mark.parametrize(
    ("stimuli", "expected"),
    [
        ([Grating(), Grating(time_course=FADE), Grating()], [0, 1, 0]),
        ([AdaptTest(adapter=Grating(time_course=each), test=Grating()) for each in (FADE, None)], [0, 1]),
        ([ContrastEnvelope(values=each, pixel_deg=1) for each in (EDGE, EDGE.T)], [0, 1]),
        ([RandomDots(), RandomDots(dynamic=False)], [0, 1]),
        ([WhiteNoise(), WhiteNoise(n_checks=8)], [0, 1]),
        ([movie(left=EDGE), movie(left=EDGE.T), movie(left=EDGE, right=EDGE)], [0, 1, 0]),
        ([movie(left=EDGE), movie(left=EDGE, gamma=2)], [0, 1]),
        ([Grating(), Grating(), RandomDots()], None),
        ([Grating(contrast=[0, 0.2]), Grating(contrast=[0, 0.5], time_course=FADE)], None),
    ],
)
def test_stimuli_that_no_other_label_tells_apart_are_numbered(stimuli, expected):
    coords = condition_coords([each for stimulus in stimuli for each in stimulus.conditions()])
    assert (coords["variant"][1].tolist() if "variant" in coords else None) == expected


def test_a_fading_grating_is_not_averaged_with_a_steady_one(show):
    rate = show([Grating(contrast=[0.2, 0.5], time_course=each) for each in (FADE, None)]).mean("unit")
    grid = contrast_grid(rate).sel(contrast_left=0.5, contrast_right=0.5)
    np.testing.assert_array_equal(grid.transpose("variant", "time"), rate[[1, 3]])
