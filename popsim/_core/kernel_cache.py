"""Numba's cache of machine code, made so that no trouble with it stops a run. It only saves time."""

import logging
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.serialize import dumps

from popsim.errors import reason

logger = logging.getLogger("popsim")
_already_said, _announced = Lock(), Lock()

COMPILING = "popsim is compiling code for this processor, which takes some seconds. Later runs will reuse it."


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _ForgivingCache(function)
    except RuntimeError:
        # Not the temporary folder instead: other users can write there, and a cache is code.
        return _MissingCache()


class _CheckedEntries(CompileResultCacheImpl):
    """Damaged machine code would crash the process, so each entry carries a checksum."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return super().get_filename_base(f"{fullname}.checked", abiflags)

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        contents = dumps(super().reduce(compiled))
        return self._checksum(contents), contents

    def rebuild(self, context: Any, entry: tuple[int, bytes]) -> Any:
        checksum, contents = entry
        if checksum != self._checksum(contents):
            raise ValueError("its checksum is wrong")
        return super().rebuild(context, pickle.loads(contents))

    def _checksum(self, contents: bytes) -> int:
        """It covers the source too, since a write that fails halfway can leave an older version's code."""
        return zlib.crc32(contents, zlib.crc32(repr(self.locator.get_source_stamp()).encode()))


class _ForgivingCache(FunctionCache):
    _impl_class = _CheckedEntries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            loaded = super().load_overload(signature, context)
        except Exception as error:  # unpickling damaged bytes can raise anything
            _say_once(f"a file of its cache in {self.cache_path} cannot be read ({reason(error)})")
            with suppress(OSError):
                self.flush()  # so that the new code takes its place
            return None
        if loaded is None and not _already_said.locked() and _announced.acquire(blocking=False):
            logger.warning(COMPILING)
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            _say_once(f"its cache in {self.cache_path} cannot be written ({reason(error)})")


class _MissingCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _say_once("no folder for its cache can be written")


def _say_once(trouble: str) -> None:
    if _already_said.acquire(blocking=False):
        logger.warning(
            f"popsim compiles its code afresh, which takes a while, since {' '.join(trouble.split())}. "
            "NUMBA_CACHE_DIR can name another folder for the cache."
        )
