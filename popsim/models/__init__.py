"""The published single-cell and field models, each as its authors defined it, one module per model."""

from popsim._core.submodules import on_first_use

__getattr__ = on_first_use(__name__)
