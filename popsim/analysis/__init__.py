"""The papers' analyses: labelled data in, labelled data out. They know nothing of the simulator."""

from popsim._core.submodules import on_first_use

__getattr__ = on_first_use(__name__)
