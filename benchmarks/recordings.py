"""Time and peak memory of reading an NWB session of 500 units, by its number of trials (Linux and macOS).

The sessions go to a temporary folder, which is deleted. The larger one fills 0.4 GB.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.commands import measure

N_UNITS, RATE_HZ, TRIAL_S, PERIOD_S = 500, 10, 0.5, 1.0
N_TRIALS = 1000, 10_000
CONTRASTS = [0, 0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1]


def write_session(path: Path, n_trials: int) -> None:
    from hdmf.common import VectorData, VectorIndex
    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.epoch import TimeIntervals
    from pynwb.misc import Units

    rng, onsets_s = np.random.default_rng(0), PERIOD_S * np.arange(n_trials)
    columns = {
        "start_time": onsets_s,
        "stop_time": onsets_s + TRIAL_S,
        "contrast": rng.choice(CONTRASTS, n_trials),
    }
    trials = [VectorData(name=name, description=name, data=values) for name, values in columns.items()]
    n_spikes = round(RATE_HZ * PERIOD_S * n_trials)
    trains = np.sort(rng.uniform(0, PERIOD_S * n_trials, (N_UNITS, n_spikes)))
    times = VectorData(name="spike_times", description="in s", data=trains.ravel())
    ends = VectorIndex(name="spike_times_index", data=n_spikes * np.arange(1, N_UNITS + 1), target=times)
    file = NWBFile("Poisson spikes", "benchmark", datetime(2020, 1, 1, tzinfo=UTC))
    file.trials = TimeIntervals(name="trials", description="trials", columns=trials)
    file.units = Units(name="units", columns=[times, ends])
    with NWBHDF5IO(path, "w") as io:
        io.write(file)


def jobs() -> dict[str, Callable[[xr.Dataset], object]]:
    """What is done after opening. All but the first go through every spike in the trials."""
    from popsim.analysis.windows import window_mean
    from popsim.fitting import fit
    from popsim.overview import analyze

    return {
        "open": lambda recording: recording,
        "window_mean": lambda recording: window_mean(recording.spike_count, 0, 1000 * TRIAL_S),
        "fit": lambda recording: fit(recording, "naka-rushton"),
        "analyze": analyze,
    }


def run_job(name: str, path: str, warm_up: str, out: str) -> None:
    """Writes the seconds to `out`. A tiny session goes first, so that imports are not timed."""
    from popsim import read_recording

    for source in warm_up, path:
        started = time.perf_counter()
        jobs()[name](read_recording(source))
    Path(out).write_text(str(time.perf_counter() - started))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = {n_trials: Path(folder, f"{n_trials}.nwb") for n_trials in (50, *N_TRIALS)}
        for n_trials, path in paths.items():
            # A child starts with its parent's peak memory, so the parent never holds a session.
            measure("-m", __spec__.name, "write", str(path), str(n_trials))
        out = Path(folder, "seconds")
        print(f"{'':12}{'trials':>8}{'time (s)':>10}{'time / first':>14}{'peak (MB)':>11}")
        for name in jobs():
            seconds = []
            for n_trials in N_TRIALS:
                _, peak_mb = measure("-m", __spec__.name, name, *map(str, (paths[n_trials], paths[50], out)))
                seconds.append(float(out.read_text()))
                ratio = seconds[-1] / seconds[0]
                print(f"{name:12}{n_trials:8,}{seconds[-1]:10.2f}{ratio:14.1f}{peak_mb:11.0f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["write"]:
        write_session(Path(sys.argv[2]), int(sys.argv[3]))
    elif sys.argv[1:]:
        run_job(*sys.argv[1:])
    else:
        main()
