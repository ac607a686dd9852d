"""Whatever is within range gives finite signals, or says clearly why it cannot."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import event, given

import popsim
from popsim.engine import run
from popsim.instruments.record import SIGNALS
from popsim.population.parameters import LAYERS, PARAMETERS
from tests.reliability.strategies import seeded, specs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NEVER_NEGATIVE = ("rate", "mua", "spike_count", "mua_trials")
# Values that are each in range, and cannot go together.
CLASHES = "off the sheet|spikes in a bin|the spike times would need"

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")


def check(result):
    for name, signal in result.variables.items():
        if signal.dtype.kind == "f" and signal.dims != ("condition",):
            assert np.isfinite(signal.values).all(), name
        if name in NEVER_NEGATIVE:
            assert signal.values.min() >= 0, name


@seeded(60)
@given(specs)
def test_a_valid_spec_gives_finite_signals_or_a_clear_error(spec):
    try:
        check(popsim.simulate_spec(spec))
        event("finished")
    except popsim.DivergenceError as error:
        assert re.search(r"(layer diverged at .* ms|overflowed) in condition \d", str(error))
        event("diverged")
    except popsim.InputError as error:
        assert re.search(CLASHES, str(error))
        event("refused")


@pytest.mark.parametrize("end", ["low", "high"])
def test_each_parameter_works_at_its_limit(end):
    record = popsim.Record(signals=["rate", "mua", "lfp", "vsdi"], end_ms=20, n_probes=1)
    for name, parameter in PARAMETERS.items():
        cells = popsim.make_population(
            "uniform", n_units=30, size_mm=0.5, parameters={name: getattr(parameter, end)}
        )
        try:
            check(popsim.simulate(cells, popsim.Plaid(contrast=1, drift_hz=4), record))
        except popsim.DivergenceError:
            # Without a direct share, each layer amplifies what the one before has amplified.
            assert name.endswith("_weight") if end == "high" else name == "direct_share"


@pytest.mark.parametrize(
    ("settings", "keep", "record"),
    [
        ({"n_units": 3}, None, {}),
        ({"n_units": 3, "size_mm": 20}, None, {"pixel_mm": 2}),
        ({"size_mm": 0.1, "parameters": {"pool_sigma_mm": 100}}, None, {"pixel_mm": 100, "blur_mm": 100}),
        ({"size_mm": 0.1}, None, {"pixel_mm": 0.002, "blur_mm": 0, "pickup_mm": 0.001}),
        ({}, lambda cells: [7], {}),
        ({}, lambda cells: [7] * 20, {}),
        ({}, lambda cells: (cells.x_mm > 0.7) & (cells.y_mm > 0.7), {}),
        *(({}, lambda cells, layer=layer: cells.layer == layer, {}) for layer in LAYERS),
    ],
)
def test_odd_sheets_give_the_same_on_one_thread_and_on_many(settings, keep, record, monkeypatch):
    monkeypatch.setattr(run, "_SLOTS_PER_THREAD", 1)  # so that threads share even these
    cells = popsim.make_population("uniform", **{"n_units": 300, "size_mm": 2} | settings)
    cells = cells.isel(unit=keep(cells)) if keep else cells
    record = popsim.Record(signals=SIGNALS, end_ms=20, n_trials=2, n_probes=2, **record)
    alone, shared = (
        popsim.simulate(cells, popsim.Grating(), record, engine=popsim.Engine(threads=threads))
        for threads in (1, 16)
    )
    check(alone)
    assert alone.rate.max() > 0
    xr.testing.assert_identical(alone, shared)
