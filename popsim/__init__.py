"""Simulate layered, binocular populations of V1 units, and the instruments that record them."""

import sys
from typing import TYPE_CHECKING, Any

from popsim._core import moved
from popsim._version import __version__

if TYPE_CHECKING:
    from popsim import analysis, calibration, fitting, models, plots
    from popsim.calibration import calibrate, simulate_ensemble
    from popsim.comparison import compare, estimate_power
    from popsim.datasets.exporting import export
    from popsim.datasets.runner import generate
    from popsim.engine import Engine, Intervention
    from popsim.errors import DivergenceError, InputError, PopsimError
    from popsim.instruments import Record
    from popsim.io.netcdf import load, save
    from popsim.noise import Noise, add_noise
    from popsim.overview import analyze
    from popsim.population import (
        Choice,
        LogNormal,
        Normal,
        Uniform,
        make_population,
        receptive_fields,
        swap_eyes,
    )
    from popsim.recordings import read_recording
    from popsim.recordings.runs import open_runs
    from popsim.simulation import simulate, simulate_spec
    from popsim.simulation.spec import Spec
    from popsim.simulation.spec_files import load_spec
    from popsim.stimuli import (
        AdaptTest,
        ContrastEnvelope,
        Gabor,
        Grating,
        Movie,
        Plaid,
        RandomDots,
        Superposition,
        TimeCourse,
        WhiteNoise,
    )
    from popsim.tuning import measure_tuning
    from popsim.validation.report import validate

__all__ = [
    "AdaptTest",
    "Choice",
    "ContrastEnvelope",
    "DivergenceError",
    "Engine",
    "Gabor",
    "Grating",
    "InputError",
    "Intervention",
    "LogNormal",
    "Movie",
    "Noise",
    "Normal",
    "Plaid",
    "PopsimError",
    "RandomDots",
    "Record",
    "Spec",
    "Superposition",
    "TimeCourse",
    "Uniform",
    "WhiteNoise",
    "__version__",
    "add_noise",
    "analysis",
    "analyze",
    "calibrate",
    "calibration",
    "compare",
    "estimate_power",
    "export",
    "fitting",
    "generate",
    "load",
    "load_spec",
    "make_population",
    "measure_tuning",
    "models",
    "open_runs",
    "plots",
    "read_recording",
    "receptive_fields",
    "save",
    "simulate",
    "simulate_ensemble",
    "simulate_spec",
    "swap_eyes",
    "validate",
]

sys.meta_path.append(moved.OldModules())

# Names are imported on first use, so that `popsim --help` need not wait for Numba and xarray.
_HOMES = {
    "calibration": ["calibrate", "simulate_ensemble"],
    "comparison": ["compare", "estimate_power"],
    "datasets.exporting": ["export"],
    "recordings": ["read_recording"],
    "recordings.runs": ["open_runs"],
    "datasets.runner": ["generate"],
    "engine": ["Engine", "Intervention"],
    "errors": ["DivergenceError", "InputError", "PopsimError"],
    "instruments": ["Record"],
    "io.netcdf": ["load", "save"],
    "simulation.spec_files": ["load_spec"],
    "noise": ["Noise", "add_noise"],
    "overview": ["analyze"],
    "population": [
        "Choice",
        "LogNormal",
        "Normal",
        "Uniform",
        "make_population",
        "receptive_fields",
        "swap_eyes",
    ],
    "simulation": ["simulate", "simulate_spec"],
    "simulation.spec": ["Spec"],
    "stimuli": [
        "AdaptTest",
        "ContrastEnvelope",
        "Gabor",
        "Grating",
        "Movie",
        "Plaid",
        "RandomDots",
        "Superposition",
        "TimeCourse",
        "WhiteNoise",
    ],
    "tuning": ["measure_tuning"],
    "validation.report": ["validate"],
}


def __getattr__(name: str) -> Any:
    from importlib import import_module

    if name not in __all__:
        raise AttributeError(f"module 'popsim' has no attribute '{name}'")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"popsim.{home}"), name)
    return import_module(f"popsim.{name}")


def __dir__() -> list[str]:
    return __all__
