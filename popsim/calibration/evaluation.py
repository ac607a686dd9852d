"""Simulate many parameter sets, here or on a cluster, and keep a journal from which a killed search resumes.

A search is determined by its seed and its measurements. So it resumes by starting again, and finding in the
journal whatever it has measured before.
"""

import hashlib
import io
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import as_completed
from contextlib import closing, suppress
from contextvars import copy_context
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from popsim._core.threads import thread_count, worker_pool
from popsim._version import __version__
from popsim.calibration.keys import Space
from popsim.datasets.cluster import failure, on_cluster
from popsim.errors import DivergenceError, InputError, PopsimError

# A coarse sheet has few units and takes long steps. A careful one is that sheet in the usual steps.
Fidelity = Literal["coarse", "careful", "sparse", "full"]


_JOURNAL = b"popsim search\n"


class Task(NamedTuple):
    point: tuple[float, ...]
    seed: int
    fidelity: Fidelity


class Experiment(Protocol):
    """What is measured on a sheet. It travels to a cluster's workers."""

    @property
    def description(self) -> str:
        """Everything but the preset and the seed that its measurements depend on."""

    def measure(self, space: Space, task: Task) -> NDArray: ...


@dataclass(frozen=True)
class Job:
    experiment: Experiment
    space: Space
    popsim_version: str = __version__

    def __call__(self, task: Task) -> NDArray:
        """Empty if the circuit runs away, or if these values cannot go together."""
        if self.popsim_version != __version__:
            raise PopsimError(f"a worker has popsim {__version__}, not {self.popsim_version}")
        # Only coarse sheets roam. What stops a finer one, such as a lack of memory, must be told.
        with suppress(DivergenceError, *[InputError] * (task.fidelity == "coarse")):
            if np.isfinite(measured := self.experiment.measure(self.space, task)).all():
                return measured
        return np.zeros(0)


class Journal:
    """Each measurement follows its digest. A record that a kill cut short is dropped."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.entries = path, dict[bytes, NDArray]()
        if path is None or not path.exists():
            return
        with path.open("r+b") as file:
            if not _JOURNAL.startswith(heading := file.read(len(_JOURNAL))):
                raise InputError(f"out: {path} is in the way of the search's journal; choose another name")
            whole = len(heading) * (heading == _JOURNAL)
            with suppress(ValueError, EOFError):
                while digest := file.read(hashlib.sha256().digest_size):
                    self.entries[digest], whole = np.lib.format.read_array(file), file.tell()
            file.truncate(whole)

    def add(self, digest: bytes, measured: NDArray) -> None:
        self.entries[digest] = measured
        if self.path is not None:
            np.lib.format.write_array(record := io.BytesIO(), measured)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                file.write(_JOURNAL * (not file.tell()) + digest + record.getvalue())


class Evaluator:
    """`report` hears of each measurement, by its fidelity. Threads and workers change no number."""

    def __init__(self, job: Job, journal: Journal, client: Any, report: Callable[[Fidelity], None]) -> None:
        self.job, self.journal, self.client, self.report = job, journal, client, report
        self.outcomes = dict[Task, bool]()
        self._problem = hashlib.sha256(repr((job.experiment.description, job.space, __version__)).encode())

    def __call__(
        self, points: Sequence[NDArray] | NDArray, seeds: int | Sequence[int], fidelity: Fidelity
    ) -> list[NDArray | None]:
        """A measurement for each point and seed, which broadcast; None where the circuit runs away."""
        pairs = zip(*np.broadcast_arrays(np.arange(len(points)), seeds), strict=True)
        tasks = [Task(tuple(points[row].tolist()), int(seed), fidelity) for row, seed in pairs]
        unknown = [task for task in dict.fromkeys(tasks) if self._digest(task) not in self.journal.entries]
        with closing(self._measured(unknown)) as results:
            for task, measured in results:
                self.journal.add(self._digest(task), measured)
                self.report(fidelity)
        for _ in range(len(tasks) - len(unknown)):
            self.report(fidelity)
        found = [self.journal.entries[self._digest(task)] for task in tasks]
        self.outcomes |= {task: bool(each.size) for task, each in zip(tasks, found, strict=True)}
        return [each if each.size else None for each in found]

    def on_sheets(self, point: NDArray, seeds: Sequence[int], fidelity: Fidelity) -> NDArray:
        """(sheet, value), for those sheets that stay stable. Most must."""
        found = [each for each in self([point], seeds, fidelity) if each is not None]
        if 2 * len(found) <= len(seeds):
            raise DivergenceError(
                "the circuit runs away on most sheets at the best values; narrow the keys' ranges"
            )
        return np.array(found)

    def _digest(self, task: Task) -> bytes:
        digest = self._problem.copy()
        digest.update(repr(task).encode())
        return digest.digest()

    def _measured(self, tasks: list[Task]) -> Generator[tuple[Task, NDArray], None, None]:
        if self.client is None:
            with worker_pool(thread_count()) as pool:
                futures = {pool.submit(copy_context().run, self.job, task): task for task in tasks}
                yield from ((futures[each], each.result()) for each in as_completed(futures))
            return
        with closing(on_cluster(self.client, self.job, tasks)) as finished:
            for task, future in finished:
                if problem := failure(future):
                    raise PopsimError(f"{problem[0]}. Once this is mended, run again to resume")
                yield task, future.result()
