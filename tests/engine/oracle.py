"""The equations of docs/circuit.md, integrated by SciPy with full weight matrices and no grid.

Nothing here comes from the engine. It handles a Gabor in each eye.
"""

import numpy as np
from scipy.integrate import solve_ivp

BETA = 0.2 / 1.2
CHAIN = ("granular", "supragranular", "infragranular")


def weight_matrices(p, layer):
    distance = (p["x_mm"][:, None] - p["x_mm"]) ** 2 + (p["y_mm"][:, None] - p["y_mm"]) ** 2

    def mean_over(sources, sigma):
        gaussian = sources * np.exp(-distance / (2 * sigma[:, None] ** 2))
        return gaussian / np.maximum(gaussian.sum(axis=1, keepdims=True), 1e-300)

    turn = np.radians(p["preferred_orientation_deg"][:, None] - p["preferred_orientation_deg"])
    like_to_like = 1 + 2 * p["feedforward_tuning"][:, None] * np.cos(2 * turn)
    return (
        mean_over(layer[:, None] == layer, p["pool_sigma_mm"]),
        mean_over(layer[:, None] == layer + 1, p["feedforward_sigma_mm"]) * like_to_like,
    )


def gabor_seen(distance_squared, stimulus_sigma, field_sigma):
    variance = stimulus_sigma**2 / 2 + field_sigma**2
    return np.sqrt(stimulus_sigma**2 / 2 / variance * np.exp(-distance_squared / (2 * variance)))


def integrate(
    population, *, contrast, orientation_deg, phase_deg, sigma_deg, drift_hz, duration_ms, times_ms
):
    """(potential, rate) as (unit, time). `contrast`, `orientation_deg` and `phase_deg` are (left, right)."""
    per_unit = population.sel(lamina=population.layer).reset_coords()
    p = {name: per_unit[name].values.astype(float) for name in per_unit if name not in ("layer", "lamina")}
    layer = np.array([CHAIN.index(name) for name in population.layer.values])
    pool_matrix, feedforward_matrix = weight_matrices(p, layer)

    x = p["x_mm"] / population.magnification_x_mm_per_deg + p["rf_offset_x_deg"]
    y = p["y_mm"] / population.magnification_y_mm_per_deg + p["rf_offset_y_deg"]
    left_over_right = (1 + p["ocular_dominance"]) / (1 - p["ocular_dominance"])
    d = np.minimum([left_over_right, 1 / left_over_right], 1)
    seen = np.array(contrast)[:, None] * [p["eye_gain_left"], p["eye_gain_right"]]
    turn = np.radians(np.array(orientation_deg)[:, None] - p["preferred_orientation_deg"])
    kappa = np.log(2) / (1 - np.cos(2 * np.radians(p["bandwidth_deg"])))
    sense = np.where(np.cos(turn) < 0, -1, 1)
    tuned = (
        seen * gabor_seen(x**2 + y**2, sigma_deg, p["rf_sigma_deg"]) * np.exp(kappa * (np.cos(2 * turn) - 1))
    )
    if drift_hz:
        tuned *= np.where(sense == p["preferred_direction"], 1, 1 - p["direction_selectivity"])
    untuned = seen * gabor_seen(x**2 + y**2, sigma_deg, p["rf_sigma_deg"] * p["surround_ratio"])
    preferred_phase = np.radians(
        p["preferred_phase_deg"] + np.array([[-0.5], [0.5]]) * p["phase_disparity_deg"]
    )

    wiring = int(population.wiring[1])
    k = d if wiring >= 4 else 1
    k_other = {1: d[::-1], 2: 1, 0: 0}[wiring % 3]
    s, n = p["monocular_semisaturation"], len(layer)

    def slopes(t, flat):
        state = flat.reshape(13, n)
        m, suppression, adapted = state[0:2] + 1j * state[2:4], state[4:6], state[6:8]
        binocular, feedforward, v, a, u = state[8:]
        age = t - p["latency_ms"]
        on = (age >= 0) & (age < duration_ms)
        carrier = np.radians(phase_deg)[:, None] + 2 * np.pi * drift_hz * age / 1000
        drive = on * tuned * np.exp(1j * (sense * carrier - preferred_phase))
        pool = k * on * untuned + suppression
        dm = ((1 + s) * d * drive - (s + pool + p["monocular_adaptation"] * adapted) * m) / p[
            "tau_monocular_ms"
        ]
        total = m.sum(axis=0)
        r = np.maximum(total.real, p["complexity"] * abs(total)) / (1 + p["binocular_adaptation"] * binocular)
        z = p["afferent_weight"] * r + p["feedforward_weight"] * np.maximum(feedforward, 0)
        y, root = np.maximum(v, 0) ** 2, np.sqrt(np.maximum(u, 0))
        return np.vstack(
            [
                dm.real,
                dm.imag,
                (
                    p["interocular_weight"]
                    * k_other
                    * on
                    * untuned[::-1]
                    / (1 + p["interocular_saturation"] * untuned[::-1])
                    - suppression
                )
                / p["tau_interocular_ms"],
                (pool - adapted) / p["tau_monocular_adaptation_ms"],
                (abs(total) - binocular) / p["tau_binocular_adaptation_ms"],
                (feedforward_matrix @ v - feedforward) / p["tau_feedforward_ms"],
                (-v + BETA * z + np.sqrt(y) / (1 + a)) / p["tau_potential_ms"],
                (-a + root + a * root) / p["tau_modulator_ms"],
                (-u + p["pool_weight"] * (pool_matrix @ (y * u)) + (p["semisaturation"] * BETA) ** 2)
                / p["tau_pool_ms"],
            ]
        ).ravel()

    rest = np.zeros((13, n))
    rest[12] = (p["semisaturation"] * BETA) ** 2
    rest[11] = np.sqrt(rest[12]) / (1 - np.sqrt(rest[12]))
    solution = solve_ivp(
        slopes, (0, times_ms[-1]), rest.ravel(), t_eval=times_ms, rtol=1e-6, atol=1e-8, max_step=2
    )
    v = solution.y.reshape(13, n, -1)[10]
    free = p["gain_hz"][:, None] * np.maximum(v, 0) ** p["exponent"][:, None]
    return v, p["baseline_hz"][:, None] + free / (1 + free * p["refractory_ms"][:, None] / 1000)
