"""How long `calibrate` takes, and how often its intervals hold the truth.

Each session has a sheet and six planted values of its own: 60,000 units, 6 x 6 contrasts, 12 probes and 20
trials. Its time is set against that of simulating the session once, with the default settings.
"""

import time

import cyclopts
import numpy as np
import xarray as xr

import popsim
from popsim.simulation.spec_files import with_changes

CONTRASTS = [0, 0.055, 0.11, 0.225, 0.45, 0.9]
PLANTED = {
    "parameters.eye_gain_right": (0.5, 1.2),
    "parameters.interocular_weight": (0.15, 0.6),
    "parameters.monocular_semisaturation.median": (0.07, 0.25),
    "parameters.latency_ms": (15, 35),
    "parameters.transience": (0.4, 0.8),
    "parameters.tau_transient_ms": (14, 40),
}


def record(truth: dict[str, float], seed: int, signal: str) -> xr.Dataset:
    preset = popsim.population.PopulationSpec().resolved().model_dump(exclude_none=True)
    spec = {
        "seed": seed,
        "population": with_changes(preset, truth) | {"n_units": 60_000},
        "stimulus": popsim.Grating(contrast_left=CONTRASTS, contrast_right=CONTRASTS),
        "record": {"signals": signal, "n_probes": 12, "n_trials": 20},
    }
    return popsim.simulate_spec(spec, progress=False)


def main(sessions: int = 1, first: int = 0) -> None:
    """Each session takes a few minutes; 20 measure the intervals."""
    popsim.simulate(popsim.make_population(n_units=300), popsim.Grating(), "mua")  # compiles
    rows, seconds = [], []
    for seed in range(first, first + sessions):
        rng = np.random.default_rng(seed)
        truth = {key: float(np.exp(rng.uniform(*np.log(ends)))) for key, ends in PLANTED.items()}
        started = time.perf_counter()
        clean = record(truth, seed, "mua")
        once_s = time.perf_counter() - started
        # Without its spec, it is a recording like a lab's.
        session = popsim.add_noise(clean, "mua_trials", 20).mua_trials
        started = time.perf_counter()
        found = popsim.calibrate(
            session, free=list(PLANTED), changes={"stimulus.duration_ms": 250}, seed=seed, progress=False
        )
        seconds.append((time.perf_counter() - started, once_s))
        rows.append(np.array([list(truth.values()), found["value"], found["low"], found["high"]]))
        holds = "".join("+" if low <= true <= high else "-" for true, _, low, high in rows[-1].T)
        print(
            f"session {seed}: {seconds[-1][0]:.0f} s, or {seconds[-1][0] / once_s:.1f} simulations; misfit "
            f"{found['misfit'].item():.2f}; intervals {holds}",
            flush=True,
        )
    true, value, low, high = np.moveaxis(rows, 1, 0)
    holds = (low <= true) & (true <= high)
    print(f"\n{'':44}{'median error':>13}{'median half-width':>19}{'held':>8}")
    for i, key in enumerate(PLANTED):
        error, half = np.median(abs(value / true - 1)[:, i]), np.median(((high - low) / 2 / true)[:, i])
        print(f"{key:44}{error:13.1%}{half:19.1%}{holds[:, i].sum():5}/{sessions}")
    calibrate_s, once_s = np.median(seconds, axis=0)
    print(f"The 90% intervals held the truth {holds.sum()} times of {holds.size} ({holds.mean():.0%}).")
    print(f"A calibration took {calibrate_s:.0f} s, as long as {calibrate_s / once_s:.1f} simulations.")


if __name__ == "__main__":
    cyclopts.run(main)
