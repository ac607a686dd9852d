"""The errors that popsim raises on purpose. The command line prints each as one line."""

from collections.abc import Iterable
from difflib import get_close_matches

__all__ = ["DivergenceError", "InputError", "PopsimError"]


class PopsimError(Exception):
    """Base class of every error that popsim raises on purpose."""


class InputError(PopsimError, ValueError):
    """An argument, spec or file is wrong. The message names the field and the cause."""


class DivergenceError(PopsimError, ArithmeticError):
    """A circuit's activity ran away. The message names where and when."""


def reason(error: Exception) -> str:
    """Why a file could not be used, without the system's error number."""
    return getattr(error, "strerror", None) or str(error)


def suggest(word: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or else all of them."""
    names = list(valid)
    nearest = get_close_matches(str(word).lower(), names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(names)}"
