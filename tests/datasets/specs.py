def small_spec():
    """Four small, noisy runs."""
    return {
        "population": {"n_units": 300, "size_mm": 2},
        "stimulus": {"kind": "grating", "duration_ms": 60, "contrast": [0, 0.2, 0.8]},
        "record": {"signals": ["spike_count"], "max_units": 12, "n_trials": 6, "end_ms": 100, "step_ms": 20},
        "sweep": {"seed": [1, 2], "stimulus.diameter_deg": [0.5, 1.5]},
    }
