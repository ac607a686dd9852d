"""Optional dependencies."""

from importlib.util import find_spec

from popsim.errors import PopsimError

_MODULES = {"cluster": ("distributed",), "nwb": ("pynwb",)}


def require_extra(extra: str, purpose: str) -> None:
    for module in _MODULES[extra]:
        if find_spec(module) is None:
            raise PopsimError(f"{purpose} needs {module}; install it with: pip install 'popsim[{extra}]'")
