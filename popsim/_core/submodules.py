"""Let a package's public modules be reached as attributes, without importing them all up front."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType


def on_first_use(package: str) -> Callable[[str], ModuleType]:
    """A module-level `__getattr__`, so that `popsim.models.ssn` works after a plain `import popsim`."""

    def get(name: str) -> ModuleType:
        if name.startswith("_") or not name.isidentifier() or find_spec(f"{package}.{name}") is None:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return import_module(f"{package}.{name}")

    return get
