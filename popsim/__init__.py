"""Simulate layered, binocular populations of V1 units, and the instruments that record them."""

from popsim._version import __version__

__all__ = ["__version__"]
