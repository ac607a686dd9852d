"""Peak memory of `popsim generate` against the number of runs, up to a dataset of 5 GB (Linux and macOS).

The data go to a temporary folder, which is deleted.
"""

import json
import tempfile
from pathlib import Path

from benchmarks.commands import measure

# Many plain Poisson trials of a small sheet are the cheapest way to fill a disk: 202 MB a run.
LARGE = {
    "population": {"preset": "uniform", "n_units": 1000, "size_mm": 2},
    "stimulus": {"kind": "grating", "contrast": [0, 0.1, 0.2, 0.4, 0.8]},
    "record": {"signals": ["spike_count"], "n_trials": 100, "end_ms": 500, "step_ms": 5},
    "noise": {"gain_sd": 0},
}
# Many small runs show whatever a run leaves behind, however little.
SMALL = LARGE | {"record": {"signals": ["spike_count"], "max_units": 20, "end_ms": 50}}


def generate(spec: dict, n_runs: int) -> tuple[float, float, float]:
    """The dataset's size in MB, the seconds taken, and the peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "spec.json"), Path(folder, "runs")
        path.write_text(json.dumps(spec | {"sweep": {"seed": list(range(n_runs))}}))
        seconds, peak_mb = measure("-m", "popsim", "generate", str(path), "--out", str(out))
        return sum(run.stat().st_size for run in out.glob("*.nc")) / 1e6, seconds, peak_mb


def main() -> None:
    generate(SMALL, 1)  # so that compiling is not measured
    print(f"{'runs':>5}{'dataset (MB)':>14}{'time (s)':>10}{'peak (MB)':>11}{'peak / first':>14}")
    for spec, counts in ((LARGE, (1, 5, 25)), (SMALL, (4, 400))):
        peaks = []
        for n_runs in counts:
            size_mb, seconds, peak_mb = generate(spec, n_runs)
            peaks.append(peak_mb)
            print(f"{n_runs:5}{size_mb:14,.0f}{seconds:10.1f}{peak_mb:11.0f}{peak_mb / peaks[0]:14.2f}")


if __name__ == "__main__":
    main()
