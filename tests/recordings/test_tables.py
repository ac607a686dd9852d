"""Tables in the shapes that labs give them."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from popsim import InputError, read_recording
from popsim.analysis.binocular import additivity
from popsim.analysis.variability import noise_correlation
from popsim.fitting import fit, read_responses
from tests.recordings.files import save_matlab

PERCENT = np.array([0, 3, 6, 12, 25, 50, 100])


def curve(percent, c50=20):
    return 30 * percent**2 / (percent**2 + c50**2)


A, B = 5 + curve(PERCENT), 5 + curve(PERCENT, 40)


def text(header, *columns, separator=","):
    return "\n".join([header, *(separator.join(map(str, row)) for row in zip(*columns, strict=True))])


def read(content, name="table.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(name, **options)


def by_contrast(header, first="unit"):
    return text(",".join([first, *map(header.format, PERCENT)]), "ab", *np.array([A, B]).T)


LONG = text("unit,contrast,response", "a" * 7 + "b" * 7, [*PERCENT] * 2, [*A, *B])
ROW_NAMES = [f'"{row}"' for row in range(1, 15)]
TWO_CELLS = {
    "blank as a word": LONG.replace(",0,", ",Blank,"),
    "gzip": gzip.compress(LONG.encode()),
    "cell, not unit": LONG.replace("unit", "Cell ID").replace("response", "Firing rate (Hz)"),
    "an unknown response": LONG.replace("response", "F1"),
    "R's write.table": text(
        '"unit" "contrast" "response"', ROW_NAMES, "a" * 7 + "b" * 7, [*PERCENT] * 2, [*A, *B], separator=" "
    ),
    "R's write.csv": text(
        '"","unit","contrast","response"', ROW_NAMES, "a" * 7 + "b" * 7, [*PERCENT] * 2, [*A, *B]
    ),
    "a column per cell": text("contrast,a,b", PERCENT, A, B),
    "a column per cell, after pandas's index": text(",contrast,a,b", range(7), PERCENT, A, B),
    "a column per cell, with its error": text("Contrast (%),a,b,SEM", PERCENT, A, B, [1] * 7),
    **{f"headers like {each}": by_contrast(each) for each in ("C{}%", "{}", "contrast_{}", "X{}.", "{} %")},
    "a blank column": by_contrast("c={}").replace("c=0", "blank"),
    "row names as units": by_contrast("C{}", first=""),
}


@pytest.mark.parametrize("form", TWO_CELLS)
def test_two_cells(form):
    fits = fit(read(TWO_CELLS[form]), "naka-rushton")
    assert fits.unit.values.tolist() == ["a", "b"]
    assert_allclose(
        fits[["r_max", "c50", "n", "baseline"]].to_dataarray().T, [[30, 0.2, 2, 5], [30, 0.4, 2, 5]]
    )


def test_one_cell_needs_no_unit_column():
    assert_allclose(fit(read(text("contrast,response", PERCENT, A)), "naka-rushton").c50, [0.2])
    columns = {"unit": np.ones(7), "contrast": PERCENT, "response": A}
    assert_allclose(fit(save_matlab("columns.mat", columns, "5"), "naka-rushton").c50, [0.2])


SHOWN = [*PERCENT[1:]]
BY_EYE = [10, *(10 + weight * curve(PERCENT[1:]) for weight in (1, 0.5, 1.5))]
EYE_COLUMN = text(
    "eye,contrast,response",
    ["none", *np.repeat(["L", "Right", "both"], 6)],
    ["", *SHOWN * 3],
    np.hstack(BY_EYE),
)
TWO_EYES = {
    "an eye column": EYE_COLUMN,
    "an empty eye": text(
        "contrast_left,contrast_right,response",
        ["blank", *SHOWN, *[""] * 6, *SHOWN],
        ["", *["NA"] * 6, *SHOWN, *SHOWN],
        np.hstack(BY_EYE),
    ),
    "a column per eye": text(
        "contrast,left,right,both", PERCENT, *(np.append(10, each) for each in BY_EYE[1:])
    ),
}


@pytest.mark.parametrize("form", TWO_EYES)
def test_two_eyes(form):
    fits = fit(read(TWO_EYES[form]), "binocular-sum").squeeze()
    assert_allclose([fits.r_max, fits.c50, fits.w, fits.baseline], [30, 0.2, 0.5, 10])


def test_the_blank_belongs_to_every_eye():
    Path("eyes.csv").write_text(EYE_COLUMN)
    fits = fit("eyes.csv", "naka-rushton", by="eye").squeeze()
    assert fits.eye.values.tolist() == ["L", "Right", "both"]
    assert_allclose([fits.r_max, fits.baseline], [[30, 15, 45], [10] * 3])
    pooled = fit("eyes.csv", "naka-rushton")
    assert pooled.r_max.item() == pytest.approx(30) and "pooled over eye" in pooled.notes


def test_eyes_with_other_names_stay_a_label():
    recording = read(EYE_COLUMN.replace("L,", "dominant,"))
    assert "eye is a plain label" in recording.notes
    with pytest.raises(InputError, match="each eye alone"):
        additivity(recording)


@pytest.mark.parametrize(
    "content",
    [
        "contrast,time,response\n1,-50,1\n1,0,2\n1,50,6\n0,-50,1\n0,0,1\n0,50,1",
        "contrast,time,response\n1,-0.05,1\n1,0,2\n1,0.05,6\n0,-0.05,1\n0,0,1\n0,0.05,1",
        "contrast,t (us),response\n1,5e4,6\n1,-5e4,1\n1,0,2\n0,-5e4,1\n0,0,1\n0,5e4,1",
        "contrast,-50,0,50\n1,1,2,6\n0,1,1,1",
        "contrast,t_-0.05s,t_0s,t_0.05s\n1,1,2,6\n0,1,1,1",
        "contrast,X.50,X0,X50\n1,1,2,6\n0,1,1,1",
    ],
)
def test_time_is_an_axis(content):
    response = read(content).response
    assert_array_equal(response.time, [-50, 0, 50])
    assert_array_equal(response.sel(unit=0), [[1, 1, 1], [1, 2, 6]])
    assert read_responses("table.csv").mean.tolist() == [[1, 4]]


def test_the_time_at_which_a_trial_took_place_is_no_axis():
    recording = read(
        "unit,time,contrast,response\na,10.5,0,1\nb,10.5,0,2\na,12,1,5\nb,12,1,7\na,13.1,1,6\nb,13.1,1,9"
    )
    assert_array_equal(recording.response.sel(unit="b"), [[2, np.nan], [7, 9]])
    assert_array_equal(recording.input_time, [[10.5, np.nan], [12, 13.1]])


def test_trial_numbers_line_up_units_that_missed_a_trial():
    rows = [("a", 1, 1), ("a", 2, 5), ("a", 3, 2), ("a", 4, 9), ("b", 4, 18), ("b", 3, 4), ("b", 1, 2)]
    table = pd.DataFrame(rows, columns=["unit", "trial", "spikes"])
    assert_array_equal(read_recording(table).spike_count[0, :, 1], [2, np.nan, 4, 18])
    assert noise_correlation(table)[0, 1] == pytest.approx(1)


def test_labels_that_recur_are_conditions_and_measurements_are_not():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"contrast": [0, 1] * 6, "state": np.repeat(["awake", "asleep"], 6), "block": np.arange(12) // 2}
    )
    table = table.assign(pupil_mm=rng.normal(size=12), response=np.arange(12), depth=700)
    recording = read_recording(table.assign(unit="a"))
    assert dict(recording.response.sizes) == {"condition": 4, "trial": 3, "unit": 1}
    assert [recording[name].dims for name in ("state", "pupil_mm", "block", "depth")] == [
        ("condition",),
        ("condition", "trial"),
        ("condition", "trial"),
        ("unit",),
    ]
    assert read_recording(table, conditions="contrast").sizes["trial"] == 6


def test_padding_is_not_counted_as_missing():
    table = pd.DataFrame({"contrast": [*PERCENT, 50, 50, 100], "response": [*A, A[5], A[5], np.nan]})
    assert fit(table, "naka-rushton").n_missing.item() == 1


def test_units_that_were_shown_different_contrasts_each_list_their_own():
    contrast = np.random.default_rng(0).uniform(1, 100, (12, 5))
    table = pd.DataFrame(
        {"unit": np.arange(12).repeat(5), "contrast": contrast.ravel(), "response": curve(contrast).ravel()}
    )
    recording = read_recording(table[:-1])
    assert_allclose(100 * recording.contrast.isel(unit=3), np.sort(contrast[3]))
    assert_allclose(fit(recording, "naka-rushton").c50, 0.2)


def test_probes_may_number_their_contacts_alike():
    table = pd.DataFrame(
        {
            "probe": list("AABB"),
            "channel": [1, 2, 1, 2],
            "depth (um)": [100, 200] * 2,
            "lfp (mV)": [1, 2, 3, 4],
        }
    )
    lfp = read_recording(table).lfp
    assert_array_equal(lfp[0], [1000, 2000, 3000, 4000])
    assert (lfp.site_probe.values.tolist(), lfp.site_depth_mm.values.tolist()) == (
        list("AABB"),
        [0.1, 0.2] * 2,
    )


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (
            "unit,0,45,90,135\na,1,2,3,4",
            "0, 45, 90 and 1 more are all responses.*wide option",
            {"wide": "orientation_deg"},
        ),
        ("contrast,1,2,3,4\n0.5,1,2,3,4", "wide option", {"wide": "trial"}),
        (
            "unit,contrast,F0,peak\na,0,1,9\na,0.1,2,9\na,0.2,3,9\na,1,4,9",
            "among unit, contrast, F0, peak.*variable option",
            {"variable": "F0"},
        ),
        (
            "contrast,rate,count\n0,1,9\n0.1,2,9\n0.2,3,9\n1,4,9",
            "rate, count could each be the response",
            {"variable": "rate"},
        ),
        ("time,response\n0,1\n0.5,2\n30,3\n60,4", "time_unit option", {"time_unit": "ms"}),
    ],
)
def test_an_ambiguous_table_says_what_it_holds_and_which_option_settles_it(content, message, options):
    with pytest.raises(InputError, match=message):
        read(content)
    (signal,) = read(content, **options).values()
    assert signal.values.ravel().tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("contrast,response\n0,1,5\n3,2,5\n6,4,5", {}, "row 2: more cells than the header"),
        ("contrast_left,contrast_right,response\n0,0,1\n,,2", {}, "row 3: contrast_left is missing"),
        ("contrast,a,b\n0,1,2\n0.1,2,3\n0.5,lost,4\n1,3,5", {}, "row 4: response 'lost' is not a number"),
        ("unit,spike_time\na,0.1", {}, "holds spike times.*trials option"),
        (LONG, {"step_ms": 5}, "step_ms: does not apply to a table"),
        (LONG, {"conditions": "state"}, "conditions: the source has no label 'state'"),
        (LONG, {"signal": "spikes"}, "did you mean 'spike_count'|choose from"),
    ],
)
def test_a_wrong_table_or_option_is_named(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_spaces_beside_commas_do_not_split_a_wide_tables_headers():
    Path("a.csv").write_text("contrast, cell a, cell b\nblank, 4, 1\n50, 30, 8\n")
    assert read_recording("a.csv").response.sel(unit="cell b").values.tolist() == [1, 8]


@pytest.mark.parametrize(
    ("rows", "message"),
    [("a,1.1\nTotal,1.1", "'Total' is a summary"), ("a,\nb,", "every spike time is missing")],
)
def test_rows_that_are_no_spikes_are_refused(rows, message):
    Path("spikes.csv").write_text(f"unit,time\n{rows}\n")
    with pytest.raises(InputError, match=message):
        read_recording("spikes.csv", trials=[1.0], end_ms=200)
