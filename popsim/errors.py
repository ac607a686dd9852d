"""The errors and warnings that popsim gives on purpose. The command line prints each as one line."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path

__all__ = ["DivergenceError", "InputError", "PopsimError"]

_given: ContextVar[set[str] | None] = ContextVar("warnings given", default=None)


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


def warn(message: str) -> None:
    """At the line that called popsim."""
    if (given := _given.get()) is not None:
        if message in given:
            return
        given.add(message)
    package, frame, level = f"{Path(__file__).parent}{os.sep}", inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For a job of many runs. Python forgets what it has shown whenever a library touches its filters."""
    token = _given.set(set())
    try:
        yield
    finally:
        _given.reset(token)
