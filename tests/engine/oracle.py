"""The equations of docs/circuit.md, integrated by SciPy with full weight matrices and no grid.

Nothing here comes from the engine. A stimulus is a function from each unit's time since onset to its drive
and pool, each as (eye, unit).
"""

import numpy as np
from scipy.integrate import solve_ivp

BETA = 0.2 / 1.2
CHAIN = ("granular", "supragranular", "infragranular")


def mean_over(p, sources, sigma):
    """Rows are the units at whose places the means are taken."""
    distance = (p["x_mm"][:, None] - p["x_mm"]) ** 2 + (p["y_mm"][:, None] - p["y_mm"]) ** 2
    gaussian = sources * np.exp(-distance / (2 * np.reshape(sigma, (-1, 1)) ** 2))
    return gaussian / np.maximum(gaussian.sum(axis=1, keepdims=True), 1e-300)


def wide_matrices(p, layer, of_layer):
    """To each unit's own feed-forward field, and to the untuned field that the granular layer sends."""
    sigma, tuning = (of_layer[f"feedforward_{name}"][np.maximum(layer, 1)] for name in ("sigma_mm", "tuning"))
    turn = np.radians(p["preferred_orientation_deg"][:, None] - p["preferred_orientation_deg"])
    like_to_like = 1 + 2 * tuning[:, None] * np.cos(2 * turn)
    return (
        mean_over(p, np.maximum(layer - 1, 0)[:, None] == layer, sigma) * like_to_like,
        mean_over(p, layer == 0, of_layer["feedforward_sigma_mm"][1]),
    )


def effects(p, interventions, t):
    """The gain and the current, as (layer, unit), at each unit's place."""
    gain, current = np.ones((3, len(p["x_mm"]))), np.zeros((3, len(p["x_mm"])))
    for each in interventions:
        if each["onset_ms"] <= t < each["onset_ms"] + each["duration_ms"]:
            inside = np.hypot(p["x_mm"] - each["x_mm"], p["y_mm"] - each["y_mm"]) < each["radius_mm"]
            gain[CHAIN.index(each["layer"]), inside] *= each["gain"]
            current[CHAIN.index(each["layer"]), inside] += each["current"]
    return gain, current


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


def integrate(population, seen, times_ms, interventions=()):
    """(potential, rate) as (unit, time). No cortex lies beyond the sheet's edge."""
    p = parameters(population)
    layer = np.array([CHAIN.index(name) for name in population.layer.values])
    of_layer = {name: each.values for name, each in population.sel(lamina=list(CHAIN)).items()}
    pools = np.array([mean_over(p, layer == each, of_layer["pool_sigma_mm"][each]) for each in range(3)])
    feedforward_matrix, untuned_matrix = wide_matrices(p, layer, of_layer)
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
    s, n, units = p["monocular_semisaturation"], len(layer), np.arange(len(layer))
    floor, direct = (p["semisaturation"] * BETA) ** 2, np.array([1, *of_layer["direct_share"][1:]])
    feedback = of_layer["modulator_feedback"]
    lags, rises = p["tau_monocular_pool_ms"] > 0, p["tau_rise_ms"] > 0
    # The mean units of the first two layers, at every unit's place
    mean = {
        name: pools[:2] @ p[name]
        for name in ("pool_weight", "surround_weight", "afferent_weight", "tau_modulator_ms")
    } | {"floor": pools[:2] @ floor}

    def slopes(t, flat):
        state = flat.reshape(33, n)
        m, slow, fading, risen = (state[at : at + 2] + 1j * state[at + 2 : at + 4] for at in (0, 4, 8, 12))
        suppression, adapted, pooled, mean_a = state[16:18], state[18:20], state[20:23], state[23:25]
        lagging, (binocular, feedforward, untuned_field, relayed, a, v) = state[25:27], state[27:]
        linear, untuned = (eye_gain * each for each in seen(t - p["latency_ms"]))
        smooth = np.where(rises, risen, linear)
        transient = smooth - p["transience"] * fading
        drive = transient + (np.exp(1j * turn) - 1) * slow
        own_pool = np.where(lags, lagging, untuned)
        conductance = s + k * own_pool + suppression + p["monocular_adaptation"] * adapted
        other = untuned[::-1] / (1 + p["interocular_saturation"] * untuned[::-1])
        adapter = k * (own_pool + p["adaptation_tuning"] * (abs(linear) - own_pool)) + suppression

        cross = 2 * (m[0] * m[1].conj()).real
        kept = p["subunit_coherence"]
        energy = (abs(m) ** 2).sum(axis=0) + (1 - p["complexity"] * (1 - kept)) * cross
        size = np.sqrt(np.maximum(energy, 0))
        r = np.clip(m.sum(axis=0).real, p["complexity"] * size, size) / (
            1 + p["binocular_adaptation"] * binocular
        )

        gain, current = effects(p, interventions, t)
        passed = [r]
        for each in range(2):
            own = mean["afferent_weight"][each] * (direct[each] * r + (1 - direct[each]) * passed[-1])
            passed.append(
                BETA * (feedback[each] + 1 / mean_a[each]) * np.maximum(gain[each] * own + current[each], 0)
            )
        field = np.maximum(feedforward, 0)
        z = p["afferent_weight"] * (direct[layer] * r + (1 - direct[layer]) * relayed)
        z = gain[layer, units] * (z + (layer > 0) * p["feedforward_weight"] * field) + current[layer, units]

        u = floor + p["pool_weight"] * pooled[layer, units] + p["surround_weight"] * (BETA * field) ** 2
        mean_u = mean["floor"] + mean["pool_weight"] * pooled[:2]
        mean_u += mean["surround_weight"] * (BETA * untuned_field) ** 2
        root, mean_root, v = np.sqrt(u), np.sqrt(mean_u), np.maximum(v, 0)
        dv = (BETA * z - v * a / (1 + feedback[layer] * a)) / p["tau_potential_ms"]
        complex_slopes = (
            ((1 + s) * d * drive - conductance * m) / p["tau_monocular_ms"],
            (transient - slow) / p["tau_direction_ms"],
            (smooth - fading) / p["tau_transient_ms"],
            (linear - risen) / np.where(rises, p["tau_rise_ms"], np.inf),
        )
        tau_field_ms = of_layer["tau_feedforward_ms"]
        return np.vstack(
            [
                *(part for each in complex_slopes for part in (each.real, each.imag)),
                (p["interocular_weight"] * k_other * other - suppression) / p["tau_interocular_ms"],
                (adapter - adapted) / p["tau_monocular_adaptation_ms"],
                (pools @ (v**2 * u) - pooled) / of_layer["tau_pool_ms"][:, None],
                (-mean_a + mean_root + feedback[:2, None] * mean_a * mean_root) / mean["tau_modulator_ms"],
                (untuned - lagging) / np.where(lags, p["tau_monocular_pool_ms"], np.inf),
                (size - binocular) / p["tau_binocular_adaptation_ms"],
                (feedforward_matrix @ v - feedforward) / tau_field_ms[np.maximum(layer, 1)],
                (untuned_matrix @ v - untuned_field) / tau_field_ms[1],
                (np.array(passed)[layer, units] - relayed) / p["tau_relay_ms"],
                (-a + root + feedback[layer] * a * root) / p["tau_modulator_ms"],
                np.where((v > 0) | (dv > 0), dv, 0),
            ]
        ).ravel()

    rest = np.zeros((33, n))
    rest[23:25], rest[31] = (
        1 / (mean["floor"] ** -0.5 - feedback[:2, None]),
        1 / (floor**-0.5 - feedback[layer]),
    )
    solution = solve_ivp(
        slopes, (0, times_ms[-1]), rest.ravel(), t_eval=times_ms, rtol=1e-6, atol=1e-8, max_step=2
    )
    v = solution.y.reshape(33, n, -1)[-1]
    free = p["gain_hz"][:, None] * np.maximum(v, 0) ** p["exponent"][:, None]
    return v, p["baseline_hz"][:, None] + free / (1 + free * p["refractory_ms"][:, None] / 1000)
