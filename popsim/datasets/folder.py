"""A dataset's folder: a file for each run, a manifest that says what they are, and a lock."""

import json
import logging
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from popsim.errors import InputError, PopsimError, reason
from popsim.io.atomic import atomic_path
from popsim.io.netcdf import read_attrs
from popsim.recordings.runs import RUN_NAME

MANIFEST = "popsim-dataset.json"
_LOCK = ".popsim.lock"
_PARTIAL = re.compile(rf"\.({RUN_NAME.pattern}|{re.escape(MANIFEST)})\.\w+\.partial")

logger = logging.getLogger("popsim")


@dataclass(frozen=True)
class Manifest:
    """`dataset_id` is a digest of every run's resolved spec. The rest is there to explain a mismatch."""

    dataset_id: str
    popsim_version: str
    n_runs: int
    sweep: dict[str, list[Any]]
    first_spec: dict[str, Any]


def read_manifest(folder: Path) -> Manifest | None:
    """None if it is missing or damaged. The runs carry the `dataset_id` too, so nothing is lost then."""
    try:
        return Manifest(**json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def run_name(run: int, n_runs: int) -> str:
    """Names that sort in the order of the runs."""
    return f"run-{run:0{max(4, len(str(n_runs - 1)))}d}.nc"


@contextmanager
def claimed(folder: Path, manifest: Manifest) -> Iterator[set[int]]:
    """Hold the folder for this dataset alone, and yield the numbers of the runs that it already has."""
    # The system releases this lock when its process dies, however that happens.
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if _has_locks(folder):
            lock.acquire()
        else:  # a lock made of a plain file would outlive a killed job, and keep the next from resuming
            logger.warning(f"{folder}: its file system refuses locks, so start no second generate there.")
    except Timeout:
        raise PopsimError(f"{folder}: another popsim generate is writing here; wait for it to end") from None
    except OSError as error:
        raise PopsimError(f"{folder}: could not be written and locked: {reason(error)}") from None
    try:
        earlier = read_manifest(folder)
        finished = _finished_runs(folder, manifest, earlier)
        _remove_partials(folder)
        if earlier is None or earlier.dataset_id != manifest.dataset_id:
            with atomic_path(folder / MANIFEST) as partial:
                partial.write_text(json.dumps(asdict(manifest), indent=1) + "\n", encoding="utf-8")
        yield finished
        _remove_partials(folder)  # those of workers that were killed
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Tried on a file that nobody else can hold, so that a failure has one meaning."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _finished_runs(folder: Path, manifest: Manifest, earlier: Manifest | None) -> set[int]:
    finished, versions = set(), set()
    for path in sorted(folder.glob("[!.]*.nc")):
        if not (match := RUN_NAME.fullmatch(path.name)):
            raise InputError(f"{folder}: holds {path.name}, which is no run; move it, or use another folder")
        run, attrs = int(match[1]), None
        with suppress(InputError):
            attrs = read_attrs(path)
        # A file that was cut short, as by a broken copy, is made again if the manifest vouches for it.
        dataset_id = earlier and earlier.dataset_id if attrs is None else attrs.get("dataset_id")
        if dataset_id != manifest.dataset_id:
            raise InputError(
                f"{folder}: holds runs of a different spec ({_difference(earlier, manifest) or path.name}); "
                "use another folder, or delete this one to start again"
            )
        if run >= manifest.n_runs or path.name != run_name(run, manifest.n_runs):
            raise InputError(f"{folder}: holds {path.name}, which is not among the {manifest.n_runs} runs")
        if attrs is not None:
            if attrs["run"] != run:
                raise InputError(f"{path}: holds run {attrs['run']}; give it its name back, or delete it")
            finished.add(run)
            versions.add(attrs["popsim_version"])
    if len(finished) < manifest.n_runs and (others := versions - {manifest.popsim_version}):
        raise InputError(
            f"{folder}: was begun by popsim {min(others)}, and {manifest.popsim_version} may give other "
            "numbers; finish it with that version, or use another folder"
        )
    return finished


def _difference(earlier: Manifest | None, now: Manifest) -> str:
    if earlier is None or earlier.dataset_id == now.dataset_id:
        return ""
    was, given = ({"sweep": each.sweep} | each.first_spec for each in (earlier, now))
    return next(
        _differences(was, json.loads(json.dumps(given)), ""), "the sweep's order or a later run differs"
    )


def _differences(was: Any, now: Any, key: str) -> Iterator[str]:
    if isinstance(was, Mapping) and isinstance(now, Mapping):
        # A changed preset's name explains all the values that follow from it.
        for name in sorted({**was, **now}, key=lambda name: name != "preset"):
            yield from _differences(was.get(name), now.get(name), f"{key}.{name}" if key else name)
    elif was != now:
        before, after = ("unset" if value is None else json.dumps(value) for value in (was, now))
        yield f"{key} was {before}, not {after}" if len(before + after) < 100 else f"{key} differs"


def _remove_partials(folder: Path) -> None:
    for path in folder.iterdir():
        if _PARTIAL.fullmatch(path.name):
            with suppress(OSError):
                path.unlink()
