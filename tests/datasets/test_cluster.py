import json
import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
import xarray as xr

import popsim
from popsim.cli import main
from popsim.datasets import cluster as cluster_module
from popsim.datasets.checks import check_runs
from popsim.datasets.job import Job
from popsim.datasets.sweep import read_sweep

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    """Two worker processes. Their libraries are told to take two threads, which popsim must overrule."""
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            env={"OPENBLAS_NUM_THREADS": "2", "POPSIM_THREADS": "2"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same_runs(folder, other):
    names = sorted(path.name for path in Path(other).iterdir())
    assert sorted(path.name for path in Path(folder).iterdir()) == names
    for path in Path(folder).glob("*.nc"):
        xr.testing.assert_identical(xr.load_dataset(path), xr.load_dataset(Path(other, path.name)))


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_with_one_thread_a_run(spec, client, monkeypatch, two_threads):
    def watch_threads():
        from popsim.simulation import run as simulation

        make_plan, simulation.threads_seen = simulation.make_plan, []

        def watched(*arguments):
            from threadpoolctl import threadpool_info

            plan = make_plan(*arguments)
            simulation.threads_seen += [plan.threads, *(pool["num_threads"] for pool in threadpool_info())]
            return plan

        simulation.make_plan = watched

    client.run(watch_threads)
    monkeypatch.setattr(cluster_module, "_MOST_SUBMITTED", 3)
    spec["record"] |= {"signals": ["spike_times", "mua_trials", "lfp_trials", "vsdi_trials"], "n_probes": 1}
    Path("spec.json").write_text(json.dumps(spec))
    popsim.generate(spec, "here")
    assert main(["generate", "spec.json", "--out", "there", "--scheduler", client.scheduler.address]) == 0
    assert_same_runs("there", "here")
    seen = client.run(lambda: sys.modules["popsim.simulation.run"].threads_seen)
    assert {count for counts in seen.values() for count in counts} == {1}


@pytest.mark.slow
def test_a_failed_run_loses_no_other(spec, client):
    spec["population"]["preset"] = "uniform"
    spec["sweep"] = {"population.parameters.pool_weight": [1e4, 1, 2]}
    Path("scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    with pytest.raises(popsim.PopsimError, match="1 of 3 runs failed and 2 are written; run 0"):
        popsim.generate(spec, "runs", scheduler="scheduler.json")
    assert sorted(path.name for path in Path("runs").glob("*.nc")) == ["run-0001.nc", "run-0002.nc"]


@pytest.mark.slow
def test_a_worker_killed_while_it_writes_changes_nothing(spec, client):
    def stall_in_second_write(marker):
        from popsim.datasets import job

        save = job.save

        def stall(result, path):
            path.with_name(f".{path.name}.0a1b2c3d.partial").write_bytes(b"half a file")
            Path(marker).touch()
            time.sleep(120)

        def save_once(result, path):
            job.save = stall
            return save(result, path)

        job.save = save_once
        return os.getpid()

    spec["sweep"]["seed"] = range(4)
    popsim.generate(spec, "here")
    marker, victim = Path("stalled").absolute(), next(iter(client.nthreads()))
    pid = client.run(stall_in_second_write, marker, workers=[victim])[victim]
    with ThreadPoolExecutor(1) as pool:
        generating = pool.submit(popsim.generate, spec, "there", scheduler=client)
        while not marker.exists() and not generating.done():
            time.sleep(0.02)
        assert marker.exists() and not generating.done()
        psutil.Process(pid).kill()
        assert set(generating.result(120).status.values) == {"written"}
    assert_same_runs("there", "here")


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_folder_says_so(spec):
    sweep = read_sweep(spec)
    outcome = Job(sweep, check_runs(sweep, False, lambda share: None), Path("elsewhere"), "id").write_run(0)
    assert outcome.fatal and "shared file system" in outcome.error and not Path("elsewhere").exists()


def test_a_scheduler_that_is_not_there_gets_one_line(spec):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "300ms"}):
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(popsim.PopsimError, match="scheduler: cannot connect"):
            popsim.generate(spec, "runs", scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    with pytest.raises(popsim.InputError, match="there is no file"):
        popsim.generate(spec, "runs", scheduler="missing.json")
    assert not Path("runs").exists()


def test_a_missing_extra_is_named(spec, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(popsim.PopsimError, match=r"popsim\[cluster\]"):
        popsim.generate(spec, "runs", scheduler="missing.json")
