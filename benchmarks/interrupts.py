"""How long commands take to end after Ctrl-C, at several moments of each (Linux and macOS).

The moments are spread over loading, preparing, compiling, running and writing.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import popsim
from popsim._core.kernel_cache import COMPILING

LIMIT_S = 2.0
GRATING = {"kind": "grating", "contrast": [0.2, 0.8], "diameter_deg": 1.5}
LONG = {
    "stimulus": GRATING | {"duration_ms": 600_000},
    "record": {"signals": ["mua", "vsdi"], "step_ms": 1000},
}
SPECS = {
    "long": LONG,
    "million": LONG | {"population": {"n_units": 1_000_000}},
    "trials": {"stimulus": GRATING, "record": {"signals": ["spike_count"], "n_trials": 100}},
    "sweep": {"stimulus": GRATING, "record": {"signals": ["mua"]}, "sweep": {"seed": list(range(500))}},
}
FIT = ["fit", "table.csv", "--model", "naka-rushton", "--bootstrap", "1000", "--out", "fits.csv"]
# Each job's arguments, and when to interrupt it: after so many seconds, or once it is writing.
WARM: dict[str, tuple[list[str], Sequence[float | None]]] = {
    "simulate": (["simulate", "long.json"], (0.7, 1.5, 3)),
    "simulate, 1,000,000 units": (["simulate", "million.json"], (1.5, 2, 2.5, 3, 4, 6)),
    "simulate, 1.1 GB of trials": (["simulate", "trials.json", "--out", "trials.nc"], (3, None)),
    "fit": (FIT, (1.5, 2, 4)),
    "generate": (["generate", "sweep.json", "--out", "runs"], (2, 3, 5)),
}
COLD: dict[str, tuple[list[str], Sequence[float | None]]] = {
    "simulate, compiling": (["simulate", "long.json"], (2, 3.5, 5, 7)),
    "fit, compiling": (FIT, (2, 3.5, 5)),
}


def write_inputs(folder: Path) -> None:
    for name, spec in SPECS.items():
        (folder / f"{name}.json").write_text(json.dumps(spec))
    unit, contrast = np.meshgrid(range(20_000), [0, 0.03, 0.06, 0.12, 0.25, 0.5, 1])
    response = np.random.default_rng(0).normal(30 * contrast**2 / (contrast**2 + 0.04), 2)
    columns = {"unit": unit, "contrast": contrast, "response": response}
    pd.DataFrame({name: each.ravel() for name, each in columns.items()}).to_csv(
        folder / "table.csv", index=False
    )


def delay_s(arguments: list[str], after_s: float | None, folder: Path, **environment: str) -> float:
    """From the signal to the end of the process, which must leave one line and no partial file."""
    process = subprocess.Popen(
        [sys.executable, "-m", "popsim", *arguments],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    while after_s is None and process.poll() is None and not any(folder.glob(".*.partial")):
        time.sleep(0.005)
    time.sleep(0.05 if after_s is None else after_s)
    sent = time.perf_counter()
    process.send_signal(signal.SIGINT)
    _, said = process.communicate()
    seconds = time.perf_counter() - sent
    # Python ends by the signal itself if it came during an `exec`; a shell shows both as 130.
    if (
        process.returncode not in (130, -signal.SIGINT)
        or said.removeprefix(f"{COMPILING}\n") != "interrupted\n"
        or any(folder.rglob("*.partial"))
    ):
        raise SystemExit(f"{' '.join(arguments)} at {after_s} s: status {process.returncode}, {said!r}")
    return seconds


def main() -> None:
    # So that the warm jobs find their kernels compiled.
    cells = popsim.make_population(n_units=100)
    popsim.fitting.fit(
        popsim.simulate(cells, popsim.Grating(contrast=[0, 0.2, 0.4, 1]), "spike_count"), "naka-rushton"
    )
    print(f"{'':28}{'median (s)':>11}{'worst (s)':>11}{f'worst / {LIMIT_S:g} s':>13}")
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name))
        for job, (arguments, moments) in (WARM | COLD).items():
            delays = []
            for moment in moments:
                cache = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)} if job in COLD else {}
                delays.append(delay_s(arguments, moment, folder, **cache))
            print(
                f"{job:28}{np.median(delays):11.2f}{max(delays):11.2f}{max(delays) / LIMIT_S:13.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
