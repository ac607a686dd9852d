"""`popsim analyze`: every analysis that a recording's design allows, beside the same experiment simulated."""

from popsim.overview.run import analyze

__all__ = ["analyze"]
