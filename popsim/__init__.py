"""Simulate layered, binocular populations of V1 units, and the instruments that record them."""

import sys

import lazy_loader

from popsim._core import moved

sys.meta_path.append(moved.OldModules())

# The names in __init__.pyi are imported on first use, so that `popsim --help` need not wait for Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
