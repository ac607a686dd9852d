"""The equations of docs/circuit.md, integrated by SciPy with full weight matrices and no grid.

Nothing here comes from the engine. A stimulus is a function from each unit's time since onset to its drive
and pool, each as (eye, unit).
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


def parameters(population):
    per_unit = population.sel(lamina=population.layer).reset_coords()
    p = {name: per_unit[name].values.astype(float) for name in per_unit if name not in ("layer", "lamina")}
    side = np.array([[-0.5], [0.5]])
    for axis in "xy":
        centre = (
            p[f"{axis}_mm"] / population.attrs[f"magnification_{axis}_mm_per_deg"]
            + p[f"rf_offset_{axis}_deg"]
        )
        p[axis] = centre + side * p[f"position_disparity_{axis}_deg"]
    p["phase"] = np.radians(p["preferred_phase_deg"] + side * p["phase_disparity_deg"])
    return p


def gabor_patch(population, *, contrast, orientation_deg, phase_deg, sigma_deg, drift_hz, duration_ms):
    """For units with no frequency. `contrast`, `orientation_deg` and `phase_deg` are (left, right)."""
    p, contrast = parameters(population), np.array(contrast)[:, None]
    distance_squared = p["x"] ** 2 + p["y"] ** 2
    turn = np.radians(np.array(orientation_deg)[:, None] - p["preferred_orientation_deg"])
    kappa = np.log(2) / (1 - np.cos(2 * np.radians(p["bandwidth_deg"])))
    sense = np.where(np.cos(turn) < 0, -1, 1)
    tuned = contrast * gabor_seen(distance_squared, sigma_deg, p["rf_sigma_deg"])
    tuned *= np.exp(kappa * (np.cos(2 * turn) - 1))
    if drift_hz:
        tuned *= np.where(sense == p["preferred_direction"], 1, 1 - p["direction_selectivity"])
    untuned = contrast * gabor_seen(distance_squared, sigma_deg, p["rf_sigma_deg"] * p["surround_ratio"])

    def seen(age_ms):
        on = (age_ms >= 0) & (age_ms < duration_ms)
        carrier = np.radians(phase_deg)[:, None] + 2 * np.pi * drift_hz * age_ms / 1000
        return on * tuned * np.exp(1j * (sense * carrier - p["phase"])), on * untuned

    return seen


def dot_products(population, contrast, pixel_deg):
    """Drive and pool as (frame, eye, unit), from `contrast` as (eye, frame, y, x) with its top row first."""
    p, (_, n_frames, height, width) = parameters(population), contrast.shape
    x, y = np.meshgrid((np.arange(width) - (width - 1) / 2), (height - 1) / 2 - np.arange(height))
    x, y, pixels = x.ravel() * pixel_deg, y.ravel() * pixel_deg, contrast.reshape(2, n_frames, -1)
    drive = np.empty((n_frames, *p["x"].shape), complex)
    pool, squares = np.empty(drive.shape), pixels**2
    for eye, unit in np.ndindex(p["x"].shape):
        sigma, k = p["rf_sigma_deg"][unit], 2 * np.pi * p["preferred_frequency_cpd"][unit]
        angle, half = np.radians([p["preferred_orientation_deg"][unit], p["bandwidth_deg"][unit]])
        g = np.exp(-((k * sigma) ** 2) / 2)
        line = np.linspace(-6, 6, 200) * sigma  # across a field of no length, under the turned grating
        wave = (np.cos(k * line) - g) / (1 - g**2) ** 2 - 1j * np.sin(k * line) / (1 - g**4)
        kept = np.average(
            wave * np.exp(1j * k * np.cos(half) * line), weights=np.exp(-((line / sigma) ** 2) / 2)
        ).real
        length = max(np.sqrt(2 * np.log(max(2 * kept, 1))) / (k * np.sin(half)), sigma / 4)
        dx, dy = x - p["x"][eye, unit], y - p["y"][eye, unit]
        u, v = dx * np.sin(angle) - dy * np.cos(angle), dx * np.cos(angle) + dy * np.sin(angle)
        window = np.exp(-(u**2) / (2 * sigma**2) - v**2 / (2 * length**2)) / (np.pi * sigma * length)
        even, odd = (np.cos(k * u) - g) / (1 - g**2) ** 2, np.sin(k * u) / (1 - g**4)
        sums = pixels[eye] @ (window * even) - 1j * (pixels[eye] @ (window * odd))
        drive[:, eye, unit] = sums * np.exp(-1j * p["phase"][eye, unit]) * pixel_deg**2
        wide = sigma * p["surround_ratio"][unit]
        weight = np.exp(-(dx**2 + dy**2) / (2 * wide**2)) / (2 * np.pi * wide**2) * pixel_deg**2
        pool[:, eye, unit] = np.sqrt(2 * np.maximum(squares[eye] @ weight - (pixels[eye] @ weight) ** 2, 0))
    return drive, pool


def movie(population, contrast, pixel_deg, frame_ms):
    drive, pool = (
        np.concatenate([each, 0 * each[:1]]) for each in dot_products(population, contrast, pixel_deg)
    )
    units = np.arange(drive.shape[-1])

    def seen(age_ms):
        frame = np.clip(np.floor(age_ms / frame_ms).astype(int), -1, len(drive) - 1)
        return drive[frame, :, units].T, pool[frame, :, units].T

    return seen


def integrate(population, seen, times_ms):
    """(potential, rate) as (unit, time)."""
    p = parameters(population)
    layer = np.array([CHAIN.index(name) for name in population.layer.values])
    pool_matrix, feedforward_matrix = weight_matrices(p, layer)
    left_over_right = (1 + p["ocular_dominance"]) / (1 - p["ocular_dominance"])
    d = np.minimum([left_over_right, 1 / left_over_right], 1)
    eye_gain = np.array([p["eye_gain_left"], p["eye_gain_right"]])
    null = 1 - p["direction_selectivity"]
    turn = (
        np.arcsin((1 - null**2) / (1 + null**2))
        * p["preferred_direction"]
        * (p["preferred_frequency_cpd"] > 0)
    )

    wiring = int(population.wiring[1])
    k = d if wiring >= 4 else 1
    k_other = {1: d[::-1], 2: 1, 0: 0}[wiring % 3]
    s, n = p["monocular_semisaturation"], len(layer)

    def slopes(t, flat):
        state = flat.reshape(17, n)
        m, suppression, adapted = state[0:2] + 1j * state[2:4], state[4:6], state[6:8]
        binocular, feedforward, v, a, u = state[8:13]
        slow = state[13:15] + 1j * state[15:17]
        linear, untuned = (eye_gain * each for each in seen(t - p["latency_ms"]))
        drive, d_slow = linear + (np.exp(1j * turn) - 1) * slow, (linear - slow) / p["tau_direction_ms"]
        pool = k * untuned + suppression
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
                d_slow.real,
                d_slow.imag,
            ]
        ).ravel()

    rest = np.zeros((17, n))
    rest[12] = (p["semisaturation"] * BETA) ** 2
    rest[11] = np.sqrt(rest[12]) / (1 - np.sqrt(rest[12]))
    solution = solve_ivp(
        slopes, (0, times_ms[-1]), rest.ravel(), t_eval=times_ms, rtol=1e-6, atol=1e-8, max_step=2
    )
    v = solution.y.reshape(17, n, -1)[10]
    free = p["gain_hz"][:, None] * np.maximum(v, 0) ** p["exponent"][:, None]
    return v, p["baseline_hz"][:, None] + free / (1 + free * p["refractory_ms"][:, None] / 1000)
