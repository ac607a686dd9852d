"""What a `Movie` shows, against formulas, and how specs name it."""

import hashlib
import json
import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import popsim
from popsim import InputError, Movie
from popsim.io.frames import ArrayFile
from popsim.simulation.spec_files import parse_change
from popsim.stimuli.labels import condition_coords

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (6, 9), np.uint8)
RGB = RNG.integers(0, 256, (6, 9, 3), np.uint8)
STACK = RNG.integers(0, 256, (5, 6, 9), np.uint8)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def film(movie, eye=0, condition=0):
    return list(movie.conditions())[condition].components[eye].pattern.envelope


def shown(movie, eye=0, index=0, condition=0):
    """With the first row on top again."""
    own = film(movie, eye, condition)
    return own.frame(index, own.bounds).values[::-1]


def still(left, **settings):
    return shown(Movie(left=left, pixel_deg=0.1, **settings))


def stored(stimulus):
    return json.loads(json.dumps(popsim.Spec(stimulus=stimulus).tables()))["stimulus"]


def test_contrast_is_relative_to_the_mean_of_both_eyes_over_all_frames():
    movie = Movie(left=STACK, right=STACK // 2, pixel_deg=0.1, frame_ms=10, x_deg=1)
    mean = np.mean([STACK, STACK // 2])
    assert np.allclose(shown(movie, 0, 3), STACK[3] / mean - 1)
    assert np.allclose(shown(movie, 1, 4), STACK[4] // 2 / mean - 1)
    assert np.allclose(film(movie).bounds, [0.55, 1.45, -0.3, 0.3])


def test_the_first_row_is_on_top():
    own = film(Movie(left=[[3], [1]], pixel_deg=1))
    pixels = own.frame(0, own.bounds)
    assert dict(zip(pixels.axes()[1], pixels.values[:, 0], strict=True)) == {0.5: 0.5, -0.5: -0.5}


@pytest.mark.parametrize("level", [0, 0.1, 77, [0.3, 0.7, 0.1]])
@pytest.mark.parametrize("gamma", [None, 2.2, "srgb"])
def test_uniform_light_has_no_contrast_at_all(level, gamma):
    assert not still(np.full((7, 11, 3), level), gamma=gamma).any()


def test_colour_is_decoded_as_srgb_and_weighted():
    from skimage.color import rgb2xyz

    luminance = rgb2xyz(RGB)[..., 1]  # its weights differ from Rec. 709's rounded ones by up to 7e-5
    assert np.allclose(still(RGB), luminance / luminance.mean() - 1, atol=1e-3)
    linear = RGB @ [0.2126, 0.7152, 0.0722]
    assert np.allclose(still(RGB, gamma=1), linear / linear.mean() - 1)


def test_the_mean_luminance_goes_through_the_gamma():
    assert np.allclose(still(GREY, mean_luminance=128), GREY / 128 - 1)
    assert np.allclose(still(GREY, mean_luminance=128, gamma=2.2), (GREY / 128) ** 2.2 - 1)
    assert np.allclose(still([[255, 0]], mean_luminance=128, gamma="sRGB"), [[1 / 0.2158605 - 1, -1]])


@pytest.mark.parametrize("values", [GREY, RGB])
def test_every_container_gives_the_same(values):
    Image.fromarray(values).save("a.png")
    np.save("a.npy", values.astype(">i4"))
    turned = xr.DataArray(values, dims=["y", "x", "rgb"][: values.ndim]).T
    scaled = [values / 255, values * np.uint16(257), values.astype(np.float16)]
    for form in ["a.png", Path("a.npy"), values.tolist(), Image.fromarray(values), turned, *scaled]:
        assert np.allclose(still(form), still(values))


def test_equal_channels_are_grey():
    assert np.array_equal(still(np.dstack([GREY] * 3)), still(GREY))


def test_a_movie_that_turns_to_colour_is_decoded_throughout():
    frames = np.array([np.dstack([GREY] * 3), RGB])
    found, told = (Movie(left=frames, pixel_deg=1, frame_ms=9, gamma=gamma) for gamma in (None, "srgb"))
    assert (
        np.array_equal(shown(found), shown(told)) and abs((shown(found) + shown(found, 0, 1)).mean()) < 1e-12
    )


def test_transparent_pixels_show_the_mean():
    pixels = np.array(
        [[[level] * 3 + [alpha] for level, alpha in [(50, 255), (150, 255), (200, 51), (0, 0), (9, 0)]]]
    )
    mean = (50 + 150 + 0.2 * 200) / 2.2
    assert np.allclose(still(pixels), [[50 / mean - 1, 150 / mean - 1, 0.2 * (200 / mean - 1), 0, 0]])


def test_a_result_of_stimupy_brings_its_pixel_size():
    result = {"img": GREY / 255, "ppd": (32.0, 32.0), "target_mask": GREY > 9, "visual_size": (1, 2)}
    assert film(Movie(left=result)).pixel_deg == 1 / 32
    assert film(Movie(left=[result, result], pixel_deg=0.5)).pixel_deg == 0.5


def test_an_eye_that_is_left_out_is_blank():
    (condition,) = Movie(right=STACK, pixel_deg=1, frame_ms=10, contrast=0.5).conditions()
    assert [(each.eye, each.contrast) for each in condition.components] == [("left", 0), ("right", 0.5)]
    assert (condition.labels["contrast_left"], condition.labels["contrast_right"]) == (0, 0.5)


def test_lists_of_pictures_are_paired_and_then_crossed():
    movie = Movie(left=[GREY, GREY.T], right=[GREY // 2, 255 - GREY.T], pixel_deg=1, contrast=[0.1, 0.2, 1])
    assert movie.n_conditions == 6
    assert condition_coords(list(movie.conditions()))["picture"][1].tolist() == [0, 0, 0, 1, 1, 1]
    assert np.allclose(shown(movie, 1, condition=5), (255 - GREY.T) / 127.5 - 1)
    assert Movie(left=GREY, right=list(STACK), pixel_deg=1).n_conditions == 5


def test_how_long_it_lasts():
    def lasts(**settings):
        return [each.end_ms for each in Movie(pixel_deg=1, **settings).conditions()]

    assert lasts(left=GREY) == [250]
    assert lasts(left=GREY, time_course={"time_ms": [0, 400], "level": [0, 1]}) == [400]
    assert lasts(left=[STACK, STACK[:2]], frame_ms=100) == [500, 200]
    assert lasts(left=STACK, frame_ms=10, duration_ms=[25, 900]) == [25, 50]
    spec = popsim.Spec(stimulus=Movie(left=STACK, pixel_deg=1, frame_ms=10))
    assert popsim.load_spec(spec, {"stimulus.frame_ms": 20}).stimulus[0].duration_ms == 100


def test_a_few_checks_are_frames_and_a_wide_array_is_colour():
    assert Movie(left=np.ones((30, 4, 4)), pixel_deg=1, frame_ms=10).duration_ms == 300
    assert still(np.ones((30, 5, 4))).shape == (30, 5)


def with_nan():
    values = np.ones((5, 6, 9))
    values[3, 1, 2] = np.nan
    return values


@pytest.mark.parametrize(
    ("settings", "line"),
    [
        ({}, "left: give a picture"),
        ({"lef": GREY}, "lef: unknown key; did you mean 'left'"),
        ({"left": GREY, "pixel_deg": None}, "pixel_deg: is required"),
        ({"left": {"img": GREY, "ppd": (32, 16)}, "pixel_deg": None}, "pixel_deg: must be one size"),
        ({"left": STACK}, "frame_ms: is required"),
        ({"left": GREY, "frame_ms": 10}, "frame_ms: .*give duration_ms"),
        ({"left": list(STACK), "frame_ms": 10}, "frame_ms: .*numpy.stack"),
        ({"left": STACK, "frame_ms": 1e6}, "frame_ms: .*the limit is an hour"),
        ({"left": np.ones((40, 40, 3)), "frame_ms": 10}, "left: .*colours last; leave out frame_ms"),
        ({"left": np.ones((30, 4, 4))}, "left: .*frames or colours"),
        ({"left": np.ones(5)}, "left: has the shape"),
        ({"left": []}, "left: has the shape"),
        ({"left": [[1, 2], [3]]}, "left: must be a rectangular"),
        ({"left": GREY * 1j}, "left: must hold real numbers"),
        ({"left": np.ma.masked_less(GREY, 99)}, "left: has masked values"),
        ({"left": np.zeros((6, 9, 4))}, "left: .*wholly transparent"),
        ({"left": np.broadcast_to(1, (10**5, 10**5))}, "left: .*8,192 a side"),
        ({"right": with_nan(), "frame_ms": 10}, "right: .*NaN in frame 3 at row 1, column 2"),
        ({"left": [[1, np.inf]]}, "left: .*an infinite value"),
        ({"left": GREY, "right": GREY.T}, "right: .*6 x 9 pixels .* 9 x 6 pixels"),
        ({"left": STACK, "right": STACK[1:], "frame_ms": 10}, "right: .*4 frames .* 5 frames"),
        ({"left": [GREY] * 2, "right": [GREY] * 3}, "right: lists 3 pictures and left 2"),
        ({"left": GREY, "right": GREY / 255}, "right: .*one scale"),
        ({"left": GREY, "right": GREY * np.uint16(257)}, "right: .*16-bit.*8-bit"),
        ({"left": GREY - GREY.mean() + 0.01}, r"left: .*give 1 \+ contrast"),
        ({"left": GREY, "mean_luminance": 0.5}, "mean_luminance: .*picture's own numbers"),
        ({"left": GREY / 255, "mean_luminance": 128}, "mean_luminance: .*picture's own numbers"),
        ({"left": GREY * np.uint16(257), "mean_luminance": 128}, "mean_luminance: .*picture's own numbers"),
        ({"left": GREY, "gamma": "linear"}, "gamma: must be a number"),
        ({"left": GREY, "gamma": [1, 2]}, "gamma: .*one for each picture"),
        ({"left": GREY, "contrast_right": 1}, "contrast_right: .*no picture"),
    ],
)
def test_bad_settings_get_one_line(settings, line):
    with pytest.raises(InputError, match=f"^{line}[^\n]*$"):
        Movie(**{"pixel_deg": 1} | settings)


def test_what_is_odd_but_possible_gets_a_warning():
    with pytest.warns(UserWarning, match="down to -0.1"):
        assert np.allclose(still([[-0.1, 1.1]]), [[-1.2, 1.2]])
    with pytest.warns(UserWarning, match="one scale"):
        Movie(left=GREY / 1, right=GREY / 255, pixel_deg=1)


def test_sparse_dots_may_have_a_low_mean():
    assert still(255 * np.eye(200), mean_luminance=1).max() == 254


def test_editing_an_array_afterwards_changes_nothing():
    values = GREY.copy()
    movie = Movie(left=values, pixel_deg=1)
    values[:] = 0
    assert np.array_equal(shown(movie), still(GREY))


@pytest.mark.parametrize("mode", [None, "r+", "c"])
def test_a_file_that_changes_or_vanishes_is_noticed(mode):
    np.save("a.npy", STACK)
    mapped = np.load("a.npy", mmap_mode=mode or "r+")
    movie = Movie(left=mapped if mode else "a.npy", pixel_deg=1, frame_ms=10)
    mapped[2] //= 2
    with pytest.raises(InputError, match=r"^stimulus: .* has changed since"):
        shown(movie, index=2)
    del mapped
    if mode != "c":
        Path("a.npy").unlink()
        with pytest.raises(InputError, match=r"^stimulus: cannot read .*a.npy"):
            shown(movie)


def test_a_file_is_read_through_once_until_it_changes(monkeypatch):
    reads, read_block = [], ArrayFile.read_block
    monkeypatch.setattr(ArrayFile, "read_block", lambda *given: reads.append(given) or read_block(*given))
    for count, written in enumerate([1e9, 1.1e9], start=1):
        np.save("a.npy", STACK // count)
        os.utime("a.npy", (written, written))
        for x_deg in range(3):
            list(Movie(left="a.npy", right="a.npy", pixel_deg=1, frame_ms=10, x_deg=x_deg).conditions())
        assert len(reads) == count * len(STACK)


def test_films_are_equal_if_they_show_the_same():
    Image.fromarray(GREY).save("a.png")
    same = {film(Movie(left=form, pixel_deg=1)) for form in ("a.png", GREY, GREY.copy())}
    others = [{"left": GREY[::-1]}, {"left": GREY, "gamma": 2}, {"left": GREY, "mean_luminance": 99}]
    assert len(same) == 1 and len(same | {film(Movie(pixel_deg=1, **each)) for each in others}) == 4


def test_a_movie_pickles_without_its_file_and_serves_several_threads():
    frames = RNG.random((50, 40, 40))
    np.save("a.npy", np.asfortranarray(frames))
    for form in ("a.npy", np.load("a.npy", mmap_mode="r")[:, 1:]):
        data = pickle.dumps(Movie(left=form, pixel_deg=1, frame_ms=10, mean_luminance=0.5))
        assert len(data) < frames.nbytes / 100
    movie = pickle.loads(data)
    with ThreadPoolExecutor(3) as pool:
        assert np.allclose(list(pool.map(lambda i: shown(movie, 0, i), range(50))), 2 * frames[:, 1:] - 1)


@pytest.mark.parametrize(
    ("settings", "gamma"),
    [
        ({"left": [GREY, GREY > 99]}, 1),
        ({"left": [GREY, RGB], "right": GREY // 2}, [1, "srgb"]),
        ({"left": Image.fromarray(RGB[:, :2])}, "srgb"),
        ({"right": STACK[:, :, :3].astype(np.float32), "frame_ms": 10, "gamma": 2.2}, 2.2),
    ],
)
def test_small_arrays_are_stored_whole_with_the_gamma_used(settings, gamma):
    movie = Movie(pixel_deg=1, **settings)
    tables = stored(movie)
    assert tables["gamma"] == gamma
    again = Movie(**tables)
    assert stored(again) == tables and again.n_conditions == movie.n_conditions
    for condition in range(movie.n_conditions):
        assert np.array_equal(shown(again, condition=condition), shown(movie, condition=condition))


def test_a_file_is_stored_by_path_and_digest():
    np.save("a.npy", GREY)
    tables = stored(Movie(left="a.npy", right=np.load("a.npy", mmap_mode="r"), pixel_deg=1))
    digest = hashlib.sha256(Path("a.npy").read_bytes()).hexdigest()
    assert tables["left"] == tables["right"] == {"file": str(Path("a.npy").absolute()), "sha256": digest}
    assert np.array_equal(shown(Movie(**tables)), still(GREY))
    np.save("a.npy", GREY[::-1])
    with pytest.raises(InputError, match=r"^left: .*a.npy has changed since"):
        Movie(**tables)


def test_paths_are_relative_to_the_spec_file_and_changes_to_the_working_folder():
    Path("specs").mkdir()
    np.save("specs/a1.npy", GREY)
    np.save("here.npy", GREY.T)
    movie = {"kind": "movie", "pixel_deg": 1}
    parts = [movie | {"left": ["a1.npy", {"file": "a1.npy"}]}, movie | {"right": "a*.npy", "frame_ms": 10}]
    test = {"kind": "superposition", "parts": parts}
    nested = {"kind": "adapt-test", "adapter": movie | {"left": "a1.npy"}, "test": test}
    Path("specs/spec.json").write_text(json.dumps({"stimulus": nested}))
    changes = dict([parse_change("stimulus.adapter.left=here.npy")])
    (stimulus,) = popsim.load_spec("specs/spec.json", changes).stimulus
    assert stimulus.n_conditions == 2 and shown(stimulus.adapter).shape == (9, 6)


@pytest.mark.parametrize("values", ["photo.JPG", GREY])
def test_an_envelope_points_a_photo_to_movie(values):
    with pytest.raises(InputError, match=r"^values: .*use Movie"):
        popsim.ContrastEnvelope(values=values, pixel_deg=1)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, float])
def test_opacity_has_one_scale_for_all_frames_of_a_fade(dtype):
    alpha, grey = np.array([1, 2, 3, 255]), np.array([200, 200, 200, 100])
    fade = np.tile(np.stack([grey, grey, grey, alpha], axis=-1)[:, None, None], (1, 6, 9, 1)).astype(dtype)
    movie = Movie(left=fade, pixel_deg=0.1, frame_ms=10)
    expected = (grey / np.average(grey, weights=alpha) - 1) * alpha / 255
    for each in movie, Movie(**movie.model_dump(exclude_none=True)):
        np.testing.assert_allclose([shown(each, index=index)[0, 0] for index in range(4)], expected)


def test_an_array_that_is_labelled_in_degrees_is_shown_the_right_way_up():
    axes = {"y_deg": np.arange(6) / 10, "x_deg": np.arange(9) / 10}
    upright = xr.DataArray(GREY[::-1], axes)
    for picture in upright, upright.T, upright[::-1, ::-1]:
        movie = Movie(left=picture, pixel_deg=0.1, mean_luminance=128)
        np.testing.assert_allclose(shown(movie), GREY / 128 - 1)
