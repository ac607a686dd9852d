"""Generate a dataset: every run of a sweep, each in a file of its own."""

import logging
from collections.abc import Generator, Mapping
from contextlib import closing, nullcontext
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from popsim._core.progress import obeys_progress, progress_bar
from popsim._version import __version__
from popsim.datasets.checks import check_runs, digest, resolved_tables
from popsim.datasets.cluster import connected, write_on_cluster
from popsim.datasets.folder import MANIFEST, Manifest, claimed, run_name
from popsim.datasets.job import Job, Outcome
from popsim.datasets.sweep import Sweep, read_sweep
from popsim.errors import PopsimError, each_warning_once
from popsim.io.atomic import check_writable
from popsim.io.paths import expanded
from popsim.simulation.spec_files import SpecSource

__all__ = ["generate"]

logger = logging.getLogger("popsim")


@each_warning_once()
@obeys_progress
def generate(
    spec: SpecSource,
    out: str | PathLike[str],
    *,
    changes: Mapping[str, Any] | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Simulate every run of a spec's `[sweep]`, and write each to a NetCDF file in the folder `out`.

    Runs that the folder already has are kept, so calling this again resumes. `open_runs` opens the folder.

    Parameters
    ----------
    spec
        A spec file or its tables. Without a `sweep` there is one run.
    changes
        New values for dotted keys, such as `{"record.n_trials": 10, "sweep.seed": range(20)}`.
    scheduler
        A Dask scheduler's address or file, a cluster or a client. By default no cluster is used.
    progress
        Show a bar on the terminal.

    Returns
    -------
    A table of the runs: each one's `file`, its `status` ("written" or "kept") and its swept values.

    Raises
    ------
    InputError
        Before any work starts, if a run's spec is wrong or the folder holds another spec's runs.
    PopsimError
        If runs failed, once all the others are written; or at once if the disk is full.

    Examples
    --------
    >>> import tempfile
    >>> spec = {"population": {"n_units": 300}, "stimulus": {"kind": "grating"}, "sweep": {"seed": [1, 2]}}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     generate(spec, folder).file.values.tolist()
    ['run-0000.nc', 'run-0001.nc']
    """
    folder, sweep = expanded(out), read_sweep(spec, changes)
    check_writable(folder / MANIFEST)
    with progress_bar("Checking", progress) as report:
        digests = check_runs(sweep, scheduler is None, report)
    job = Job(sweep, digests, folder.absolute(), digest([list(sweep.axes), digests]))
    labels = {key: values.tolist() for key, values in sweep.labels.items()}
    manifest = Manifest(job.dataset_id, __version__, len(sweep), labels, resolved_tables(sweep.spec(0)))

    connection = nullcontext() if scheduler is None else connected(scheduler)
    with connection as client, claimed(folder, manifest) as kept:
        runs = [run for run in range(len(sweep)) if run not in kept]
        if client is None:
            outcomes = (job.write_run(run, progress=progress and len(runs) == 1) for run in runs)
        else:
            outcomes = write_on_cluster(client, job, runs)
        with closing(outcomes):
            problem = _follow(outcomes, sweep, len(kept), progress)
    if problem:
        raise PopsimError(problem)
    return _table_of_runs(sweep, kept)


def _follow(outcomes: Generator[Outcome, None, None], sweep: Sweep, n_kept: int, progress: bool) -> str:
    """See the runs through, and say what went wrong, if anything did."""
    failures = {}
    with progress_bar("Generating", progress) as report:
        for count, outcome in enumerate(outcomes, start=n_kept + 1):
            if outcome.fatal:
                return f"{outcome.error}. Finished runs are whole; once this is mended, run again to resume"
            if outcome.error:
                failures[outcome.run] = f"{sweep.describe(outcome.run)} failed: {outcome.error}"
                logger.warning(failures[outcome.run])
            report(count / len(sweep))
    if not failures:
        return ""
    return (
        f"{len(failures)} of {len(sweep)} runs failed and {len(sweep) - len(failures)} are written; "
        f"{'first, ' * (len(failures) > 1)}{failures[min(failures)]}"
    )


def _table_of_runs(sweep: Sweep, kept: set[int]) -> xr.Dataset:
    runs = range(len(sweep))
    grids = np.meshgrid(*sweep.labels.values(), indexing="ij")
    coords = {
        key.replace(".", "_"): ("run", grid.ravel()) for key, grid in zip(sweep.axes, grids, strict=True)
    }
    variables = {
        "file": ("run", [run_name(run, len(runs)) for run in runs]),
        "status": ("run", ["kept" if run in kept else "written" for run in runs]),
    }
    return xr.Dataset(variables, {"run": np.array(runs), **coords})
