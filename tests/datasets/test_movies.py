"""Results and datasets of movies: what they store, and what repeats them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import popsim
from popsim.cli import main
from popsim.plots import plot_summary

RNG = np.random.default_rng(0)
SMALL = RNG.integers(0, 256, (48, 48), np.uint8)
LARGE = RNG.integers(0, 256, (12, 48, 48), np.uint8)


@pytest.fixture
def spec(spec):
    stimulus = {"kind": "movie", "pixel_deg": 0.02, "duration_ms": 60}
    record = spec["record"] | {"signals": ["rate", "spike_count"]}
    return {"population": spec["population"], "stimulus": stimulus, "record": record}


def simulated(spec, **settings):
    return popsim.simulate_spec(spec | {"stimulus": spec["stimulus"] | settings})


def test_a_file_and_a_small_array_give_the_same_and_repeat(spec):
    Image.fromarray(SMALL).save("a.png")
    from_file, from_array = (simulated(spec, left=form) for form in ("a.png", SMALL))
    assert from_file.equals(from_array) and not from_file.equals(simulated(spec, left=SMALL.T))
    for result in (from_file, from_array):
        assert result.spec_is_complete and popsim.simulate_spec(result).identical(result)
    Path("a.png").rename("b.png")
    assert popsim.simulate_spec(popsim.load_spec(from_file, {"stimulus.left.file": "b.png"})).equals(
        from_file
    )
    Image.fromarray(SMALL.T).save("a.png")
    with pytest.raises(popsim.InputError, match=r"^stimulus.left: .*a.png has changed"):
        popsim.simulate_spec(from_file)


def test_a_large_array_is_named_and_must_be_given_again(spec):
    popsim.save(result := simulated(spec, left=LARGE, frame_ms=5), "a.nc")
    named = json.loads(result.spec)["stimulus"]["left"]
    assert not result.spec_is_complete and named.keys() == {"shape", "sha256"}
    assert named["shape"] == [12, 48, 48]
    with pytest.raises(popsim.InputError, match=r"^stimulus.left: was an array .* give it again"):
        popsim.simulate_spec("a.nc")
    assert popsim.simulate_spec(popsim.load_spec("a.nc", {"stimulus.left": LARGE})).identical(result)


def test_a_large_array_does_not_hide_an_edited_population(spec):
    population = popsim.make_population(seed=5, **spec["population"])
    movie = popsim.Movie(left=LARGE, pixel_deg=0.02, frame_ms=5)
    with pytest.raises(popsim.InputError, match="give the population too"):
        popsim.load_spec(popsim.simulate(population, movie, seed=6), {"stimulus.left": LARGE})


@pytest.mark.parametrize("left", ["a.npy", LARGE], ids=["file", "array"])
def test_a_result_is_of_use_without_its_pictures(spec, left):
    np.save("a.npy", LARGE)
    spec["stimulus"] |= {"left": left, "frame_ms": 5}
    popsim.generate(spec | {"sweep": {"seed": [1, 2]}}, "runs")
    Path("a.npy").unlink()
    result = popsim.load("runs/run-0000.nc")
    assert popsim.open_runs("runs").sizes["run"] == 2
    assert popsim.add_noise(result, "spike_count", n_trials=3).sizes["trial"] == 3
    plot_summary(result)
    for name in ("a.csv", "a.nwb"):
        popsim.export(result, name)


def test_swept_files_lie_beside_the_spec_and_count_by_their_contents(spec):
    Path("specs").mkdir()
    for name, values in [("a", SMALL), ("b", SMALL.T)]:
        np.save(f"specs/{name}.npy", values)
    Path("specs/spec.json").write_text(json.dumps(spec | {"sweep": {"stimulus.left": ["a.npy", "b.npy"]}}))
    assert list(popsim.generate("specs/spec.json", "runs").stimulus_left) == ["a.npy", "b.npy"]
    shutil.move("specs", "moved")
    assert list(popsim.generate("moved/spec.json", "runs").status) == ["kept", "kept"]
    np.save("moved/a.npy", SMALL[::-1])
    with pytest.raises(popsim.InputError, match=r"different spec \(stimulus.left.sha256"):
        popsim.generate("moved/spec.json", "runs")


def test_swept_arrays_are_labelled_by_their_place(spec):
    runs = popsim.generate(spec | {"sweep": {"stimulus.left": LARGE[:2]}}, "arrays")
    assert list(runs.stimulus_left) == ["picture 0", "picture 1"]
    movies = [popsim.Movie(left=each, pixel_deg=0.02, duration_ms=60) for each in LARGE[:2]]
    runs = popsim.generate(spec | {"sweep": {"stimulus": movies}}, "movies")
    assert json.loads(runs.stimulus.values[1])["left"] == "picture 1"
    first, second = (popsim.load(f"{folder}/run-0001.nc").rate for folder in ("arrays", "movies"))
    assert np.array_equal(first, second) and np.array_equal(first, simulated(spec, left=LARGE[1]).rate)


def test_the_command_line_sets_a_picture(spec):
    Image.fromarray(SMALL).save("photo.png")
    Path("spec.json").write_text(json.dumps(spec))
    assert main(["simulate", "spec.json", "--set", "stimulus.left=photo.png", "--no-figure"]) == 0
    assert np.array_equal(popsim.load("outputs/spec.nc").rate, simulated(spec, left=SMALL).rate)


def test_a_comparison_names_a_large_array_too(spec):
    spec["stimulus"] |= {"left": LARGE, "right": LARGE, "frame_ms": 20, "duration_ms": 240, "pixel_deg": 0.04}
    del spec["record"]
    comparison = popsim.compare(spec | {"population": {"n_units": 3000}}, ablations=False, pooling=False)
    assert not comparison.spec_is_complete and comparison.spec_lacks == "arrays"


def test_a_movie_within_other_stimuli_repeats_until_its_file_is_gone(spec):
    np.save("a.npy", LARGE)
    frames = popsim.Movie(left="a.npy", pixel_deg=0.02, frame_ms=5)
    stills = popsim.Movie(right=[SMALL, SMALL.T], pixel_deg=0.02, duration_ms=40)
    test = popsim.Superposition(parts=[popsim.Grating(duration_ms=40), stills])
    spec["stimulus"] = popsim.AdaptTest(adapter=frames, test=test)
    result = popsim.simulate_spec(spec)
    assert list(result.part2_picture) == [0, 1] and popsim.simulate_spec(result).identical(result)
    Path("a.npy").unlink()
    with pytest.raises(popsim.InputError, match=r"^stimulus: cannot read .*a.npy: No such file"):
        popsim.simulate_spec(spec)
