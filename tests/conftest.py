"""What keeps the whole suite quick."""

import gc
import os

import pytest

# Each of xdist's workers has a core of its own, and threads that spin while they wait would take another's.
# NumPy reads these when it is first imported.
if HAS_NEIGHBOURS := "PYTEST_XDIST_WORKER" in os.environ:
    for name in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(name, "1")
GIVEN_THREADS = os.environ.get("POPSIM_THREADS")


def pytest_configure():
    gc.set_threshold(50_000, 20, 20)


def pytest_collection_finish():
    """The libraries and the tests stay to the end, so the collector need not look through them again."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A test that is about threads must name their number. Slow tests are too uneven to share out cores."""
    if HAS_NEIGHBOURS and not GIVEN_THREADS:
        os.environ["POPSIM_THREADS"] = "" if item.get_closest_marker("slow") else "1"


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setenv("POPSIM_THREADS", "2")


@pytest.fixture
def without_layout(monkeypatch):
    """Figures are drawn in full, but their panels are not spaced out first, which takes most of the time."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda self, figure: None)
