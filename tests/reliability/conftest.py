import json

import pytest

from tests.reliability.commands import ROWS, SPEC, write_rows


@pytest.fixture(autouse=True)
def in_a_folder_with_a_spec_and_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spec.json").write_text(json.dumps(SPEC))
    write_rows(tmp_path / "table.csv", ROWS)
