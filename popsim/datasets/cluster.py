"""Make runs on the workers of a Dask cluster, which write straight into the shared folder."""

import logging
import os
import pickle
import secrets
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any

from popsim._core.extras import require_extra
from popsim.datasets.job import Job, Outcome
from popsim.errors import InputError, PopsimError
from popsim.io.paths import expanded

# Enough of a backlog for an adaptive cluster to grow on, without a future for every run of a long sweep.
_MOST_SUBMITTED = 2000

logger = logging.getLogger("popsim")


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for an address, a scheduler file or a cluster. The caller's own client is left open."""
    require_extra("cluster", "a scheduler")
    from distributed import Client

    if isinstance(scheduler, Client):
        yield scheduler
        return
    where = {"address": scheduler}
    if isinstance(scheduler, str | os.PathLike):
        if not (text := str(scheduler).strip()):
            raise InputError("scheduler: is empty; give an address such as tcp://127.0.0.1:8786")
        where = {"scheduler_file": str(expanded(text))} if text.endswith(".json") else {"address": text}
        if "scheduler_file" in where and not expanded(text).is_file():  # Dask would wait for ever
            raise InputError(f"scheduler: there is no file {text}; has `dask scheduler` started?")
    try:
        client = Client(**where, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise PopsimError(f"scheduler: cannot connect to {scheduler}: {error}") from None
    try:
        yield client
    finally:
        _close(client)


def _close(client: Any) -> None:
    """Dask logs a long traceback on closing if its scheduler was lost, which is reported anyway."""

    def untraced(record: logging.LogRecord) -> bool:
        return not record.exc_info

    log = logging.getLogger("distributed.client")
    log.addFilter(untraced)
    try:
        client.close()
    finally:
        log.removeFilter(untraced)


def write_on_cluster(client: Any, job: Job, runs: Sequence[int]) -> Generator[Outcome, None, None]:
    """Yield each run's outcome as it comes. Dask gives a dead worker's runs to the others."""
    from distributed import as_completed

    if not runs:
        return
    if not client.nthreads():
        logger.warning("The scheduler has no workers yet; waiting for one.")
    # Keys of their own keep these tasks apart from what an earlier, killed client left running.
    token, waiting, submitted = secrets.token_hex(8), iter(runs), {}
    # The job travels once. As a task, unlike scattered data, it survives the worker that holds it.
    shared_job = client.submit(pickle.loads, pickle.dumps(job), key=f"popsim_job-{token}")
    completed = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for run in islice(waiting, count):
            future = client.submit(_write_run, shared_job, run, key=f"popsim_run-{token}-{run}")
            submitted[future] = run
            completed.add(future)

    try:
        submit(_MOST_SUBMITTED)
        for future in completed:
            yield _outcome(future, submitted.pop(future))
            submit(1)
    finally:
        for future in (*submitted, shared_job):
            future.release()


def _write_run(job: Job, run: int) -> Outcome:
    """Dask counts a task as one core, so a run takes one thread, and so do the libraries under it."""
    from threadpoolctl import threadpool_limits

    # Not undone afterwards: the limit is the whole process's, and other runs may be under way in it.
    threadpool_limits(1)
    return job.write_run(run, threads=1)


def _outcome(future: Any, run: int) -> Outcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Outcome(run, "every worker that tried it died; do they have enough memory?")
    except CancelledError:
        return Outcome(run, "the scheduler was lost, or cancelled the runs", fatal=True)
    except Exception as error:
        return Outcome(run, f"the cluster failed: {type(error).__name__}: {error}", fatal=True)
