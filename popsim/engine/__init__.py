"""The simulation engine: it packs units for the kernels and runs conditions on threads."""

from popsim.engine.interventions import Intervention
from popsim.engine.options import Engine

__all__ = ["Engine", "Intervention"]
