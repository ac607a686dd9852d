"""Ctrl-C ends a command and leaves its files whole. benchmarks/interrupts.py measures how soon."""

import json
import os
import signal
import threading
from pathlib import Path

import pytest

import popsim
from popsim._core.kernel_cache import COMPILING
from popsim.engine import run
from popsim.fitting import fit, kernels
from popsim.simulation.spec_files import with_changes
from tests.reliability.commands import ROWS, SPEC, start_python, write_rows

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals"),
    pytest.mark.usefixtures("two_threads"),
]

# The command line, with one function that says when it is reached.
COMMAND = """
import importlib, signal, sys, time
from popsim.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
module, name, behaviour = importlib.import_module(sys.argv.pop(1)), sys.argv.pop(1), sys.argv.pop(1)
function = getattr(module, name)
def announcing(*arguments):
    result = function(*arguments)
    while True:
        try:
            print("reached", flush=True)
            if behaviour != "deaf":
                return result
            time.sleep(1000)
        except KeyboardInterrupt:
            if behaviour != "deaf":
                raise
setattr(module, name, announcing)
sys.exit(main())
"""
HOUR = {"population.n_units": 50_000, "record.end_ms": 3_600_000, "record.step_ms": 100_000}


def interrupt(module, function, *arguments, behaviour="usual"):
    with start_python("-c", COMMAND, module, function, behaviour, *arguments) as process:
        try:
            assert process.stdout.readline().startswith("reached")
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1].replace(f"{COMPILING}\n", "") == "interrupted\n"
            assert process.returncode in (130, -signal.SIGINT)  # a shell shows both as 130
        finally:
            process.kill()
    assert not list(Path().rglob("*.partial"))


def test_simulate_stops_and_keeps_the_earlier_result():
    Path("spec.json").write_text(json.dumps(with_changes(SPEC, HOUR | {"record.max_units": 5})))
    Path("out.nc").write_text("earlier")
    interrupt("popsim.engine.run", "advance", "simulate", "spec.json", "--out", "out.nc")
    assert Path("out.nc").read_text() == "earlier"


def test_a_write_that_never_hears_the_interrupt_is_ended_and_cleared_away():
    Path("out.nc").write_text("earlier")
    interrupt("os", "fsync", "simulate", "spec.json", "--out", "out.nc", behaviour="deaf")
    assert Path("out.nc").read_text() == "earlier"


def test_fit_stops_and_writes_nothing():
    write_rows("table.csv", [ROWS[0], *([f"{row[0]}{i}", *row[1:]] for i in range(2000) for row in ROWS[1:])])
    options = "--model", "naka-rushton", "--bootstrap", "10000", "--out", "fits.csv"
    interrupt("popsim.fitting.kernels", "fit_units", "fit", "table.csv", *options)
    assert not Path("fits.csv").exists()


def test_generate_stops_and_keeps_its_finished_runs():
    spec = with_changes(SPEC, HOUR | {"record.max_units": 5, "record.step_ms": 1000})
    Path("spec.json").write_text(json.dumps(spec | {"sweep": {"record.end_ms": [10, 3_600_000]}}))
    interrupt("popsim.datasets.job", "save", "generate", "spec.json", "--out", "runs")
    (finished,) = Path("runs").glob("*.nc")
    assert popsim.load(finished).rate.shape == (2, 5, 1)


@pytest.mark.parametrize(
    ("module", "kernel", "call"),
    [
        (run, "advance", lambda: popsim.simulate_spec(SPEC).rate),
        (kernels, "fit_units", lambda: fit("table.csv", "naka-rushton").c50),
    ],
)
def test_in_python_the_interrupt_does_not_wait_for_compilation(module, kernel, call, monkeypatch):
    expected, compiled, pressed, ended = call(), getattr(module, kernel), threading.Lock(), threading.Event()
    caught = threading.Event()

    def compiling(*arguments):
        if pressed.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        caught.wait(20)
        ended.set()
        return compiled(*arguments)

    monkeypatch.setattr(module, kernel, compiling)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            call()
        assert not ended.is_set()
    finally:
        caught.set()
        signal.signal(signal.SIGINT, usual)
    assert call().identical(expected)
