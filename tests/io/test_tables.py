import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from popsim.errors import InputError
from popsim.io.tables import read_table, write_table

PLAIN = "unit,contrast,response\n007,0,1.5\n007,0.5,1234.5\nZoë,0,-2\nZoë,0.25,8\nNA,1,3\n"
EXPECTED = {
    "unit": ["007", "007", "Zoë", "Zoë", "NA"],
    "contrast": [0, 0.5, 0, 0.25, 1],
    "response": [1.5, 1234.5, -2, 8, 3],
}
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")
PERCENT = PLAIN.replace(",0.5,", ",50,").replace(",0.25,", ",25,").replace(",1,", ",100,")
FORMS = {
    "plain": PLAIN.encode(),
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows lines": PLAIN.replace("\n", "\r\n").encode(),
    "old mac lines": PLAIN.replace("\n", "\r").encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "spaces": PLAIN.replace(",", "   ").encode(),
    "padded": PLAIN.replace(",", " , ").encode(),
    "semicolons": SEMICOLONS.encode(),
    "separator line": f"sep=;\n{SEMICOLONS}".encode(),
    "thousands": SEMICOLONS.replace("1234", "1.234").encode(),
    "quoted comma": PLAIN.replace("1234.5", '"1,234.5"').encode(),
    "headers": PLAIN.replace("unit,contrast,response", " UNIT ,Contrast,Response (spikes/s)").encode(),
    "title": f'Contrast response; monkey "E, 2020\n\n{PLAIN}'.encode(),
    "empty rows": PLAIN.replace("\n", "\n\n,,\n").encode(),
    "empty columns": PLAIN.replace("\n", ",,\n").encode(),
    "joined files": PLAIN.replace("Zoë,0,", "unit,contrast,response\n# second day\nZoë,0,").encode(),
    "minus sign": PLAIN.replace("-", "\u2212").encode(),
    "percent": PERCENT.encode(),
    "percent signs": PERCENT.replace(",50,", ",50%,")
    .replace(",25,", ",25 %,")
    .replace(",100,", ",100%,")
    .encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(read, form):
    table = read(FORMS[form])
    assert table.to_dict("list") == EXPECTED
    assert any("percent" in note for note in table.attrs["notes"]) == form.startswith("percent")


def test_other_code_pages_are_detected_or_given(read):
    names = ["нейрон первый", "клетка вторая"]
    content = "unit,contrast,response\n" + "".join(f"{name},0.5,1\n" for name in names)
    assert read(content.encode("cp1251")).unit.tolist() == names
    assert read(PLAIN.replace("Zoë", "Łódź").encode("cp1250"), encoding="cp1250").unit.iloc[2] == "Łódź"


def test_a_workbook_is_found_under_its_title_among_other_sheets(tmp_path):
    rows = [
        ["Results"],
        [],
        [None, *EXPECTED],
        *([None, *row] for row in zip(*EXPECTED.values(), strict=True)),
    ]
    table = read_table(workbook(tmp_path / "a.xlsx", notes=[["unit"], ["see data"]], data=rows))
    assert table.to_dict("list") == EXPECTED
    assert table.index[0] == 4
    two = workbook(tmp_path / "b.xlsx", monday=rows, tuesday=rows[:-1])
    with pytest.raises(InputError, match="monday, tuesday each hold a table"):
        read_table(two)
    assert len(read_table(two, sheet="tuesday")) == 4


def test_netcdf_and_frames_read_alike(tmp_path):
    frame = pd.DataFrame(EXPECTED)
    for source in (frame, frame.set_index("unit"), write_table(frame, tmp_path / "table.nc")):
        assert read_table(source).to_dict("list") == EXPECTED


def test_look_alike_names_are_one_unit(read):
    assert set(read(f"{HEADER}Zoë 2,0,1\nZoe\u0308\u00a02 ,1,2\n").unit) == {"Zoë 2"}


def test_missing_responses_are_nan(read):
    table = read("unit,contrast,response\na,0,\na,0.1,NA\na,0.2,#N/A\na,0.3\na,0.4,-\na,0.5,2\n")
    assert table.response.isna().tolist() == [True] * 5 + [False]


def test_columns_are_mapped_and_labels_kept(read):
    table = read(
        "Cell,L,Contrast Right,Rate,N Trials,depth,session,unit\na,0,0.5,3,10,-0.5,01,Hz\n",
        columns={"unit": "cell", "contrast_left": "L", "response": "Rate"},
    )
    assert table.iloc[0].to_dict() == {
        **{"unit": "a", "contrast_left": 0, "contrast_right": 0.5, "response": 3, "n_trials": 10},
        **{"depth": -0.5, "session": "01", "input_unit": "Hz"},
    }


HEADER = "unit,contrast,response\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not a text table"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (b"\x89HDFbroken", "not a whole NetCDF"),
        ("cell,level,response\na,0,1\n", "no column 'contrast' among cell, level, response"),
        ("unit,contrast_left,response\na,0,1\n", "no column 'contrast_right'"),
        ("unit,contrast,response,Response\na,0,1,2\n", "are both response"),
        (f"title\n\n{HEADER}a,0,1\n\na,0.5,high\n", "row 6: response 'high' is not a number"),
        (f"{HEADER}a,0,1\na,,2\n", "row 3: contrast is missing"),
        (f"{HEADER}a,0,1\n,0.5,2\n", "row 3: unit is empty"),
        (f"{HEADER}a,0,1\na,-0.5,2\n", "row 3: contrast is -0.5"),
        (f"{HEADER}a,0,1\na,150,2\n", "row 3: contrast 150 is above 100%"),
        (f"{HEADER}a,0,1\na,0,5,2\n", "row 3: more cells than the header"),
        (f'{HEADER}a,0,1\n"a,0.5,2\n', "row 3: a quotation mark"),
        (f'{HEADER}a,0,1\na,1,"1,234"\n', "row 3: response '1,234' could be 1234 or 1.234"),
        ("unit;contrast;response\na;50;1.234\n", "row 2: response '1.234' could be"),
        (f"{HEADER}a,0.1,1\na,0.2,1\na,45,2\n", "row 4: contrast 45 is above 1 but most are under"),
        (f"{HEADER}a,10,1\na,20,1\nb,0.2,2\n", "row 4: contrast of unit b never exceeds 1"),
        (f"{HEADER}a,10%,1\na,0.5,1\n", "row 3: contrast 0.5 has no % sign"),
        ("unit,contrast (%),response\na,0.5,1\n", "marked as percent"),
        ("unit,contrast,response,n_trials\na,0.5,1,\n", "row 2: n_trials is missing"),
        (f"{HEADER}a,0,1\nTotal,0,1\n", "row 3: 'Total' is a summary"),
        (f"{HEADER}Zoë,0,1\nZoë,0.2,1\nZoë,0.5,1\n".encode() + b"\xff,1,1\n", "row 5: is not UTF-8"),
        (f"{HEADER}a,0,\n", "every response is missing"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    content = "unit;contrast (%);response\na;1;1.234\n"
    assert read(content, decimal=",", contrast_unit="percent").iloc[0].tolist() == ["a", 0.01, 1234]
    assert read(content, decimal=".", contrast_unit="fraction").iloc[0].tolist() == ["a", 1, 1.234]


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
def test_stacked_dimensions_and_any_header_can_be_written(tmp_path):
    results = xr.Dataset({"n": (("y", "x"), [[1.0, 2.0]])}, {"y": [0], "x": [5, 6], "depth (mm/s)": 3})
    results = results.stack(pixel=["y", "x"])
    assert pd.read_csv(write_table(results, tmp_path / "out.csv")).x.tolist() == [5, 6]
    assert xr.load_dataset(write_table(results, tmp_path / "out.nc")).coords["depth_(mm_s)"] == 3


def test_text_is_never_written_as_a_formula(tmp_path):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", "007", "-3"]
    results = xr.Dataset({"r_max": ("unit", -np.ones(6))}, {"unit": names, "=label": ("unit", names)})
    with write_table(results, tmp_path / "out.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["unit", "r_max", "'=label"]
    safe = ["'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "007", "-3"]
    assert rows == [[name, "-1.0", name] for name in safe]
    cells = openpyxl.load_workbook(write_table(results, tmp_path / "out.xlsx")).active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]
    assert xr.load_dataset(write_table(results, tmp_path / "out.nc")).unit.values.tolist() == names


def test_a_plain_contrast_beside_one_eyes_is_not_taken_for_an_eye():
    frame = pd.DataFrame({"unit": "a", "contrast": [0, 0.5], "contrast_left": 0.1, "response": [1, 2]})
    with pytest.raises(InputError, match="no column 'contrast_right'"):
        read_table(frame)
    table = read_table(frame, columns={"contrast_right": "contrast"})
    assert (table.contrast_left.tolist(), table.contrast_right.tolist()) == ([0.1, 0.1], [0, 0.5])
    assert "contrast_left" not in read_table(frame, columns={"contrast": "contrast"})


@pytest.mark.parametrize("header", ["Contrast (dB)", "contrast [log10 %]"])
def test_a_logarithmic_contrast_is_not_taken_for_percent(header):
    frame = pd.DataFrame({"unit": "a", header: [1, 2], "response": [1, 2]})
    with pytest.raises(InputError, match="logarithmic"):
        read_table(frame)
    assert read_table(frame, contrast_unit="percent").contrast.tolist() == [0.01, 0.02]


@pytest.mark.parametrize("between", ["", "a,0.3,2,x\n"])
def test_ditto_marks_do_not_swallow_rows(read, between):
    with pytest.raises(InputError, match="row 3: a quotation mark"):
        read(f'unit,contrast,response,note\na,0,1,ok\na,0.1,1,"\n{between}a,0.5,2,"\na,1,3,z\n')


def test_a_header_or_a_note_may_be_wrapped(read):
    table = read('unit,"Contrast\n(%)","Response\n(Hz)",note\na,0,1,"weak, slow, noisy,\nlost"\na,50,2,\n')
    assert table[["contrast", "response"]].to_dict("index") == {
        2: {"contrast": 0, "response": 1},
        3: {"contrast": 0.5, "response": 2},
    }


def test_an_array_is_refused_as_a_table_of_results(tmp_path):
    with pytest.raises(InputError, match="to_dataset"):
        write_table(xr.DataArray([1.0]), tmp_path / "fits.csv")
