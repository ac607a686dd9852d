"""What a stereo movie costs: against a grating, against SciPy and JAX, in memory, and in waiting."""

import os
import pty
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import popsim
from benchmarks.commands import measure
from benchmarks.timing import best_times
from popsim.engine.layout import count_cells, make_layout
from popsim.engine.run import scene_maker
from popsim.engine.schedule import all_at_once
from popsim.engine.sight.bank import WeightBank
from popsim.population.dataset import read_units
from popsim.stimuli.components import EYES

N_UNITS, THREADS = 100_000, 2
N_PIXELS, PIXEL_DEG, FRAME_MS = 256, 0.015, 1000 / 60
AGREEMENT = 0.01


def noise(n_frames: int, seed: int) -> NDArray:
    return np.random.default_rng(seed).integers(0, 256, (n_frames, N_PIXELS, N_PIXELS), np.uint8)


def stereo_movie(left: NDArray | str, right: NDArray | str) -> popsim.Movie:
    return popsim.Movie(left=left, right=right, pixel_deg=PIXEL_DEG, frame_ms=FRAME_MS, mean_luminance=128)


def show(population: xr.Dataset, stimulus: popsim.Movie | popsim.Grating) -> None:
    """Probes, over the stimulus's last second."""
    record = popsim.Record(
        signals="mua", start_ms=round(stimulus.duration_ms) - 1000, end_ms=stimulus.duration_ms
    )
    popsim.simulate(population, stimulus, record, engine=popsim.Engine(threads=THREADS))


def against_a_grating() -> None:
    new, old = (popsim.make_population(preset, n_units=N_UNITS) for preset in ("macaque", "macaque-1"))
    for seconds in (1, 4):
        grating = popsim.Grating(drift_hz=4, duration_ms=1000 * seconds)
        jobs = {
            "grating": partial(show, new, grating),
            "grating, macaque-1": partial(show, old, grating),
            "movie": partial(show, new, stereo_movie(noise(60 * seconds, 0), noise(60 * seconds, 1))),
        }
        taken, _ = best_times(jobs, rounds=4)
        print(f"\n{seconds} s at {N_UNITS:,} units   seconds  movie / this")
        for name, each in taken.items():
            print(f"{name:22}{each:9.2f}{taken['movie'] / each:14.2f}")


def against_peers() -> None:
    """A second of stereo. popsim is timed from the 8-bit frames, and the peers from frames of contrast."""
    from benchmarks.peers import fields

    units = read_units(popsim.make_population("macaque", n_units=N_UNITS))
    luminance = [noise(60, seed) for seed in (0, 1)]
    views = all_at_once(map(scene_maker(units), stereo_movie(*luminance).conditions())).views
    bank = WeightBank(units, make_layout(units, count_cells(units, None)), dt_ms=0.5)

    def own() -> None:
        with ThreadPoolExecutor(THREADS) as pool:
            bank.hold({})
            bank.hold(views, lambda *job: list(pool.map(*job)))

    def peer(reader: Callable) -> Callable[[], list]:
        contrast = [(each[:, ::-1] / np.float32(128) - 1) for each in luminance]
        shown = zip(EYES, contrast, strict=True)
        eyes = [
            fields.prepare(
                reader,
                bank.everyone.gabors(eye),
                bank.everyone.pools(eye).windows,
                frames,
                PIXEL_DEG,
                THREADS,
            )
            for eye, frames in shown
        ]
        return lambda: [run() for run in eyes]

    taken, results = best_times(
        {"popsim": own, "NumPy and BLAS": peer(fields.numpy_reader), "JAX": peer(fields.jax_reader)}
    )
    planes = [
        bank.weights[
            np.array(
                [bank.planes[view] for view in views if view.eye == "left" and view.squares == squares]
            ).T
        ][..., bank.everyone.slots]
        for squares in (False, True)
    ]
    expected = (
        (planes[0][0] + 1j * planes[0][1])
        / (bank.everyone.drive_gain["left"] * bank.everyone.direction_gain()),
        planes[1][0],
    )
    print("\nThe fields' stage   seconds  ns / unit, eye and frame  time / popsim  RMS difference / RMS")
    for name, seconds in taken.items():
        pairs = zip(results[name][0] if results[name] else expected, expected, strict=True)
        difference = max(np.linalg.norm(found - wanted) / np.linalg.norm(wanted) for found, wanted in pairs)
        each_ns = seconds / (N_UNITS * 2 * 60) * 1e9
        print(f"{name:18}{seconds:9.2f}{each_ns:26.0f}{seconds / taken['popsim']:15.2f}{difference:22.1e}")
        if not difference < AGREEMENT:
            raise SystemExit(f"{name} disagrees with popsim")


def from_files(folder: Path, n_frames: int) -> list[str]:
    """The arguments of a Python process that shows a movie file to each eye."""
    paths = [str(folder / f"{eye}-{n_frames}.npy") for eye in EYES]
    for seed, path in enumerate(paths):
        with Path(path).open("wb") as file:  # in pieces, since a child starts with its parent's peak memory
            header = {"descr": "|u1", "fortran_order": False, "shape": (n_frames, N_PIXELS, N_PIXELS)}
            np.lib.format.write_array_header_1_0(file, header)
            for piece in range(n_frames // 60):
                file.write(noise(60, 2 * piece + seed).tobytes())
    imports = "import popsim; from benchmarks.pictures import show, stereo_movie"
    start = f"population = popsim.make_population(n_units={N_UNITS}); print('GO', flush=True)"
    return ["-c", f"{imports}; {start}; show(population, stereo_movie(*{paths}))"]


def longest_silence(arguments: list[str]) -> float:
    """The longest time for which a terminal shows nothing new, from the making of the Movie to the end."""
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen([sys.executable, *arguments], stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        times = []
        with suppress(OSError):  # the terminal has closed
            while os.read(screen, 65536):
                times.append(time.perf_counter())
    os.close(screen)
    return float(np.diff(times).max())


def main() -> None:
    show(popsim.make_population(n_units=100), stereo_movie(noise(60, 0), noise(60, 1)))  # compiles
    with tempfile.TemporaryDirectory() as folder:
        for n_frames in (360, 3600):
            arguments = from_files(Path(folder), n_frames)
            print(f"{n_frames:5,} frames from files: peak memory {measure(*arguments)[1]:.0f} MB", flush=True)
        print(f"Longest time with no sign of progress: {longest_silence(arguments):.2f} s")
    against_a_grating()
    against_peers()


if __name__ == "__main__":
    main()
