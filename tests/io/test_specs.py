import numpy as np
import pytest

import popsim
from popsim.simulation.spec_files import parse_change

TEXT = '# Größe: 1.5°, für die Messung\nseed = 3\n[stimulus]\nkind = "grating"\ncontrast = [0.1, 0.5]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_spec_reads_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "spec.toml").write_text(TEXT, encoding, newline=newline)
    spec = popsim.load_spec(tmp_path / "spec.toml")
    assert (spec.seed, spec.stimulus[0].contrast) == (3, (0.1, 0.5))


def test_an_envelope_is_found_beside_its_spec(tmp_path):
    np.save(tmp_path / "bar.npy", [[0.5, 1]])
    (tmp_path / "spec.toml").write_text('[stimulus]\nkind = "envelope"\nvalues = "bar.npy"\npixel_deg = 1\n')
    assert popsim.load_spec(tmp_path / "spec.toml").stimulus[0].values.tolist() == [[0.5, 1]]


def test_a_loaded_spec_can_be_changed_without_losing_anything():
    first = popsim.load_spec({"population": {"preset": "cat"}, "stimulus": {"kind": "grating"}, "seed": 4})
    spec = popsim.load_spec(first, {"population.granular.exponent": 3, "stimulus.contrast": 0.2})
    assert (spec.seed, spec.population.granular, spec.stimulus[0].contrast) == (4, {"exponent": 3}, 0.2)
    assert spec.population.resolved().orientation_period_mm == 1.1


@pytest.mark.parametrize(
    ("text", "value"),
    [("a.b=1.5", 1.5), ("a.b = [0, 1]", [0, 1]), ("a.b=cat", "cat"), ("a.b=[mua,vsdi]", ["mua", "vsdi"])],
)
def test_a_change_is_toml_or_a_bare_word(text, value):
    assert parse_change(text) == ("a.b", value)


def test_a_key_given_twice_in_json_is_refused(tmp_path):
    (tmp_path / "spec.json").write_text('{"seed": 1, "stimulus": {"kind": "grating"}, "seed": 2}')
    with pytest.raises(popsim.InputError, match="'seed' is given twice"):
        popsim.load_spec(tmp_path / "spec.json")


def test_an_undecodable_spec_names_the_line(tmp_path):
    (tmp_path / "spec.toml").write_bytes(b"seed = 3\n# " + bytes(range(128, 256)) + bytes(range(1, 9)) * 20)
    with pytest.raises(popsim.InputError, match="line 2 is not UTF-8"):
        popsim.load_spec(tmp_path / "spec.toml")
