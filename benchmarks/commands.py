"""Wall time and peak memory of whole commands, each in a process of its own (Linux and macOS)."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
SPECS = ROOT / "scenarios" / "specs"


def measure(*arguments: str, **environment: str) -> tuple[float, float]:
    """Run Python with these arguments in an empty folder. Returns seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
    if status:
        raise SystemExit(f"{' '.join(arguments)} failed")
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    commands = {
        "simulate, compiling": ["simulate"],
        "simulate": ["simulate"],
        "simulate contrast-matrix": ["simulate", str(SPECS / "contrast-matrix.toml")],
        "simulate gabor-imaging": ["simulate", str(SPECS / "gabor-imaging.toml")],
        "generate synthetic-dataset": ["generate", str(SPECS / "synthetic-dataset.toml"), "--out", "runs"],
        "compare": ["compare"],
        "validate": ["validate"],
    }
    with tempfile.TemporaryDirectory() as cache:
        for name, arguments in commands.items():
            seconds, megabytes = measure("-m", "popsim", *arguments, NUMBA_CACHE_DIR=cache)
            print(f"popsim {name:28}{seconds:7.2f} s{megabytes:7.0f} MB")
    quickest = min(measure("-m", "popsim", "--help")[0] for _ in range(5))
    print(f"popsim {'--help, best of five':28}{quickest:7.2f} s")


if __name__ == "__main__":
    main()
