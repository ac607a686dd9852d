"""Populations: sheets of units in three layers, drawn from presets or from your own distributions."""

from popsim.population.build import make_population
from popsim.population.dataset import swap_eyes
from popsim.population.distributions import Choice, LogNormal, Normal, Uniform
from popsim.population.fields import receptive_fields
from popsim.population.parameters import LAYERS
from popsim.population.spec import PopulationSpec

__all__ = [
    "LAYERS",
    "Choice",
    "LogNormal",
    "Normal",
    "PopulationSpec",
    "Uniform",
    "make_population",
    "receptive_fields",
    "swap_eyes",
]
