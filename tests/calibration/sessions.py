"""Small, short sessions of the whole macaque circuit, with planted parameters."""

import popsim

SHEET = {"n_units": 1200, "size_mm": 3}
LEVELS = [0, 0.15, 0.9]
BOTH_EYES = popsim.Grating(contrast_left=LEVELS, contrast_right=LEVELS, duration_ms=80)
GAIN, LATENCY = "parameters.eye_gain_right", "parameters.latency_ms"
QUICK = {"members": 20, "generations": 1, "progress": False}


def session(seed=0, stimulus=BOTH_EYES, record=None, **parameters):
    population = popsim.make_population("macaque", seed=seed, parameters=parameters, **SHEET)
    record = {"signals": "mua_trials", "n_probes": 3, "n_trials": 20, "end_ms": 80} | (record or {})
    return popsim.simulate(population, stimulus, popsim.Record(step_ms=10, **record), progress=False)
