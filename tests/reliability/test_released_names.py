"""What release 0.1.0 exported, or named in its manual. Each line of the list is a module and its names."""

import pkgutil
from importlib import import_module
from pathlib import Path

import pytest

from popsim._core.moved import MODULES

LINES = Path(__file__).with_name("released-names.txt").read_text().splitlines()


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_a_released_name_still_imports(line):
    module, *names = line.split()
    for name in names:
        assert pkgutil.resolve_name(f"{module}.{name}") is not None


@pytest.mark.parametrize("old", MODULES)
def test_a_module_that_moved_is_the_same_under_both_names(old):
    assert import_module(old) is import_module(MODULES[old])
