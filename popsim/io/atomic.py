"""Write a file so that an interruption leaves the earlier one whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from popsim.errors import InputError, PopsimError, reason

_unfinished: set[Path] = set()


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse, before any work is done, a path that could not be written afterwards."""
    target = Path(path)
    try:
        is_folder = target.is_dir()
        folder = next((parent for parent in target.absolute().parents if parent.exists()), target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {reason(error)}") from None
    if is_folder:
        raise InputError(f"{target}: is a folder; give a file name")
    if not folder.is_dir():
        raise InputError(f"{target}: cannot be written, since {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{target}: no permission to write in {folder}")
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden temporary path that replaces `path` once the block ends without error.

    Its name ends in `.partial`, so tell the writer the format instead of leaving it to the suffix.
    """
    target = check_writable(path)
    partial = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.partial")
    _unfinished.add(partial)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    except OSError as error:
        raise PopsimError(f"{target}: could not be written: {reason(error)}") from error
    finally:
        with suppress(OSError):
            partial.unlink()
        _unfinished.discard(partial)


def remove_unfinished() -> None:
    """Delete the temporary files of all writes under way, for a process that is about to be ended."""
    for partial in _unfinished.copy():
        with suppress(OSError):
            partial.unlink()
