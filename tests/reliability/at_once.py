"""Use all of popsim from several threads at once, then from one, and compare. Also runs as a script."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import popsim

N_THREADS = 3


def session(name, seed, with_figure):
    cells = popsim.make_population("uniform", n_units=200, size_mm=1, seed=seed)
    stimulus = popsim.Grating(contrast=[0, 0.1, 0.2, 0.4, 0.8], duration_ms=40)
    result = popsim.simulate(cells, stimulus, popsim.Record(signals=["rate"], end_ms=40, max_units=4))
    trials = popsim.load(popsim.save(popsim.add_noise(result, "spike_count", 5), f"{name}.nc"))
    fits = popsim.fitting.fit(f"{name}.nc", "naka-rushton")
    from popsim.io.tables import write_table

    fits = popsim.load(write_table(fits, f"{name}-fits.nc"))
    if not with_figure:
        return trials, fits, b""
    figure = popsim.plots.plot_fits(result.isel(unit=[0]), fits.isel(unit=[0]))
    figure.suptitle(rf"$c_{{50}}^{seed}$")  # Matplotlib's parser of formulas is shared between threads
    return trials, fits, Path(popsim.plots.save_figure(figure, f"{name}.png")).read_bytes()


def compare():
    together = threading.Barrier(N_THREADS)

    def on_cue(seed):
        together.wait()
        return session(f"thread{seed}", seed, with_figure=seed < 2)

    with ThreadPoolExecutor(N_THREADS) as pool:
        found = list(pool.map(on_cue, range(N_THREADS)))
    for seed, (trials, fits, image) in enumerate(found):
        alone = session(f"alone{seed}", seed, with_figure=seed < 2)
        assert trials.identical(alone[0]) and fits.identical(alone[1]) and image == alone[2], seed


if __name__ == "__main__":
    sys.setswitchinterval(1e-4)
    compare()
    from popsim.fitting.kernels import fit_units

    print(popsim.__file__, fit_units.stats.cache_path, sep="\n")
