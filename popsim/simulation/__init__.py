"""A whole experiment: its spec, the checks before it starts, and its labelled result."""

from popsim.simulation.run import population_of, simulate, simulate_spec

__all__ = ["population_of", "simulate", "simulate_spec"]
