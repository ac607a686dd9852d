"""Let programs that were written against a release import what has since moved."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PLUMBING = (
    "arguments",
    "jit",
    "limits",
    "progress",
    "provenance",
    "schema",
    "seeds",
    "submodules",
    "threads",
)
MODULES = {f"popsim.{name}": f"popsim._core.{name}" for name in _PLUMBING} | {
    "popsim.datasets.extras": "popsim._core.extras",
    "popsim.datasets.opening": "popsim.recordings.runs",
    "popsim.datasets.stacked": "popsim.recordings.stacked",
    "popsim.io.nwb": "popsim.datasets.nwb_export",
    "popsim.io.specs": "popsim.simulation.spec_files",
    "popsim.plan": "popsim.simulation.plan",
    "popsim.spec": "popsim.simulation.spec",
}


class OldModules:
    """For `sys.meta_path`. An old name gives the very module that has the new one."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MODULES[module.__name__])


def moved_names(module: str, **homes: str) -> Callable[[str], Any]:
    """A module-level `__getattr__` for names that now live in other modules."""

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        return getattr(import_module(homes[name]), name)

    return get
