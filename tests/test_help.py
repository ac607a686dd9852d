"""`help()` and completion show every argument with its meaning, and the public names load on first use."""

import inspect
import pydoc
import subprocess
import sys

import pytest
from IPython.core.completer import IPCompleter, provisionalcompleter

import popsim
from popsim._core.helptext import meanings_in
from popsim._core.schema import TAGS, Table
from popsim.population import PopulationSpec

PUBLIC = {name: getattr(popsim, name) for name in popsim.__all__}
KEYS = {
    name: each.model_fields.keys() - set(TAGS)
    for name, each in PUBLIC.items()
    if isinstance(each, type) and issubclass(each, Table)
} | {"make_population": {"seed", *PopulationSpec.model_fields}}


@pytest.mark.parametrize("name", KEYS)
def test_help_is_short_and_explains_every_argument(name):
    text = pydoc.render_doc(PUBLIC[name], renderer=pydoc.plaintext)
    assert {key for keys in meanings_in(PUBLIC[name].__doc__) for key in keys} == KEYS[name]
    assert inspect.signature(PUBLIC[name]).parameters.keys() == KEYS[name]
    assert all(key in text for key in KEYS[name])
    assert len(text.splitlines()) < 100 and "model_dump" not in text


@pytest.mark.parametrize("name", ["Grating", "Record", "make_population"])
def test_ipython_completes_every_argument(name):
    line = f"popsim.{name}("
    with provisionalcompleter():
        offered = {
            each.text for each in IPCompleter(namespace={"popsim": popsim}).completions(line, len(line))
        }
    assert offered >= {f"{key}=" for key in KEYS[name]}


def test_a_subclass_may_reword_a_key_and_defaults_come_from_the_fields():
    assert "It is 0.5 if" in meanings_in(popsim.Plaid.__doc__)["contrast",]
    assert "It is 1 if" in meanings_in(popsim.RandomDots.__doc__)["contrast",]
    assert "sigma_deg : required\n" in popsim.Gabor.__doc__
    assert "duration_ms : default 250\n" in popsim.Gabor.__doc__


def test_a_signature_stays_plain_after_use():
    assert popsim.Engine(threads=1).model_dump()["threads"] == 1
    assert str(inspect.signature(popsim.Engine)) == "(*, dt_ms=None, grid_mm=None, threads=None)"


def test_the_commands_help_loads_no_heavy_library():
    code = "import sys, popsim.cli; popsim.cli.main(['--help']); print(popsim.__version__, *sys.modules)"
    words = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert popsim.__version__ in words and not {"numpy", "pydantic", "xarray", "numba"} & set(words)
