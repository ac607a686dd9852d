import shutil

import pytest

import popsim
from tests.datasets.specs import small_spec


@pytest.fixture
def spec():
    return small_spec()


@pytest.fixture(scope="session")
def generated_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generated") / "runs"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POPSIM_THREADS", "2")  # since a rerun on one thread is compared with it
        popsim.generate(small_spec(), folder)
    return folder


@pytest.fixture
def generated(generated_once, tmp_path):
    """The test's own copy, in "runs", of what `generate` makes of the unchanged `spec`."""
    shutil.copytree(generated_once, tmp_path / "runs")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
