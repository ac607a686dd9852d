"""Paths as users write them, and files as they are found there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from popsim.errors import InputError, reason


def expanded(path: str | os.PathLike[str]) -> Path:
    """`path` with a leading `~` or `~name` replaced by that home folder. A shell does not always do so."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: must be text or a Path, not {type(path).__name__}")
    if "\0" in (text := os.fspath(path)):
        raise InputError(f"{text!r}: a path cannot hold a null character")
    # Unlike Path.expanduser, this leaves a file called ~draft.csv alone.
    result = Path(os.path.expanduser(text))  # noqa: PTH111
    first, *rest = result.parts or [""]
    if not first.startswith("~"):
        return result
    if rest and text.startswith("~") and not Path(first).exists():
        raise InputError(f"{text}: the home folder {first} is not known; give the full path")
    return result.absolute()  # so that ./~ is not expanded later


@contextmanager
def unreadable(path: Path, kind: str) -> Iterator[None]:
    """Whatever a library raises over a damaged file becomes one line."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage surfaces in any layer, as any error
        cause = " ".join(reason(error).split())[:150] or type(error).__name__
        raise InputError(
            f"{path}: is not a whole {kind} file; it may be damaged or cut short ({cause})"
        ) from None


class FileStamp(NamedTuple):
    """A file as it was when it was opened, for data that are read later."""

    path: Path
    size: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        status = path.stat()
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    def unchanged(self) -> Path:
        if not self.path.exists() or FileStamp.of(self.path) != self:
            raise InputError(f"{self.path}: was changed or removed after it was opened; read it again")
        return self.path
