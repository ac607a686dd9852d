"""Work on a Dask cluster. For a dataset, its workers write straight into the shared folder."""

import logging
import os
import pickle
import secrets
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from popsim._core.extras import require_extra
from popsim.datasets.job import Job, Outcome
from popsim.errors import InputError, PopsimError
from popsim.io.paths import expanded

# Enough of a backlog for an adaptive cluster to grow on, without a future for every run of a long sweep.
_MOST_SUBMITTED = 2000

Item = TypeVar("Item")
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


def on_cluster(
    client: Any, work: Callable[[Item], Any], items: Sequence[Item]
) -> Generator[tuple[Item, Any], None, None]:
    """Yield each item with its future as it ends. Dask gives a dead worker's items to the others."""
    from distributed import as_completed

    if not items:
        return
    if not client.nthreads():
        logger.warning("The scheduler has no workers yet; waiting for one.")
    # Keys of their own keep these tasks apart from what an earlier, killed client left running.
    token, waiting, submitted = secrets.token_hex(8), enumerate(items), {}
    # The work travels once. As a task, unlike scattered data, it survives the worker that holds it.
    shared_work = client.submit(pickle.loads, pickle.dumps(work), key=f"popsim_job-{token}")
    completed = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for place, item in islice(waiting, count):
            future = client.submit(_on_one_core, shared_work, item, key=f"popsim_run-{token}-{place}")
            submitted[future] = item
            completed.add(future)

    try:
        submit(_MOST_SUBMITTED)
        for future in completed:
            yield submitted.pop(future), future
            submit(1)
    finally:
        for future in (*submitted, shared_work):
            future.release()


def _on_one_core(work: Callable[[Item], Any], item: Item) -> Any:
    """Dask counts a task as one core, so the libraries under it take one thread."""
    # Not undone afterwards: the limit is the whole process's, and other runs may be under way in it.
    threadpool_limits(1)
    return work(item)


def failure(future: Any) -> tuple[str, bool] | None:
    """Why a future has no result, and whether the others would fail too."""
    from distributed import KilledWorker

    try:
        future.result()
    except KilledWorker:
        return "every worker that tried it died; do they have enough memory?", False
    except CancelledError:
        return "the scheduler was lost, or cancelled the runs", True
    except Exception as error:
        return f"the cluster failed: {type(error).__name__}: {error}", True
    return None


def write_on_cluster(client: Any, job: Job, runs: Sequence[int]) -> Generator[Outcome, None, None]:
    with closing(on_cluster(client, partial(job.write_run, threads=1), runs)) as finished:
        for run, future in finished:
            yield Outcome(run, *problem) if (problem := failure(future)) else future.result()
