"""One process stands for a first run and a read-only install, since each compiles every kernel."""

import os
import shutil
from pathlib import Path

import pytest

import popsim
from tests.reliability import at_once
from tests.reliability.commands import start_python

PACKAGE = Path(popsim.__file__).parent


def test_threads_agree_within_this_process(two_threads):
    at_once.compare()


@pytest.mark.slow
def test_threads_agree_on_a_first_run_from_a_read_only_install_without_a_home(tmp_path):
    # Files where the folders would go stop even a superuser, whom permissions do not.
    install = shutil.copytree(
        PACKAGE, tmp_path / "site" / "popsim", ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in list(install.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    Path("home").touch()
    before = sorted(install.rglob("*"))
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "XDG_"))}
    environment |= dict.fromkeys(["HOME", "LOCALAPPDATA"], str(tmp_path / "home"))
    environment["PYTHONPATH"] = str(install.parent)

    process = start_python(Path(__file__).with_name("at_once.py"), env=environment)
    said, errors = process.communicate()
    assert process.returncode == 0, errors
    assert said.splitlines() == [str(install / "__init__.py"), "None"]
    assert errors.count("no folder for its cache can be written") == 1
    assert sorted(install.rglob("*")) == before


def test_every_cached_kernel_has_the_shared_decorator():
    sources = [path for path in PACKAGE.rglob("*.py") if "cache=True" in path.read_text(encoding="utf-8")]
    assert sources == []
