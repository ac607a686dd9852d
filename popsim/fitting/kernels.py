"""The least-squares search, and the built-in models' equations with their derivatives.

The search is Levenberg-Marquardt with bounds. `_advance` takes the sums at the point last tried and proposes
the next, so the compiled models and a user's NumPy function share it. All of it is in one file because
Numba's cache misses edits to a function imported from another.
"""

import math

import numpy as np

from popsim._core.jit import cached_kernel

NAKA_RUSHTON, SUPERSATURATING, AVERAGE, SUM, QUADRATIC, NORMALIZATION, RESPONSE_GAIN, CONTRAST_GAIN = range(8)
# Every built-in model has these five slots. EXTRA holds s, w or gain.
R_MAX, LOG_C50, N, BASELINE, EXTRA = range(5)
SLOTS = 5
RUNNING, CONVERGED, FAILED = range(3)

# A search's memory, beside its best point and that point's sums.
COST, DAMPING, GROWTH, EXPECTED_GAIN = range(4)
# Rows of a search's per-parameter workspace.
BEST, SCALE, STEP, MOVING, SOLUTION = range(5)
WORK_ROWS = 5

RELATIVE_TOLERANCE = 1e-10
MAX_STEPS = 300

compiled = cached_kernel(error_model="numpy")
# Not callable from Python, which halves the time to compile them.
inner = cached_kernel(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@inner
def _solve_step(sums: np.ndarray, damping: float, work: np.ndarray, factor: np.ndarray) -> None:
    """Solve the damped normal equations for the moving parameters by Cholesky; the rest keep their step."""
    k = work.shape[1]
    for i in range(k):
        if work[MOVING, i] == 0:
            continue
        target = sums[k, i]
        for j in range(k):
            if work[MOVING, j] == 0:
                target -= sums[max(i, j), min(i, j)] * work[STEP, j]
        for j in range(i + 1):
            if work[MOVING, j] == 0:
                continue
            value = sums[i, j]
            for m in range(j):
                if work[MOVING, m] != 0:
                    value -= factor[i, m] * factor[j, m]
            if j < i:
                factor[i, j] = value * factor[j, j]
                target -= factor[i, j] * work[SOLUTION, j]
            else:  # the diagonal holds reciprocals
                factor[i, i] = 1 / math.sqrt(max(value, 1e-13 * sums[i, i]) + damping * work[SCALE, i])
        work[SOLUTION, i] = target * factor[i, i]
    for i in range(k - 1, -1, -1):
        if work[MOVING, i] != 0:
            value = work[SOLUTION, i]
            for j in range(i + 1, k):
                if work[MOVING, j] != 0:
                    value -= factor[j, i] * work[STEP, j]
            work[STEP, i] = value * factor[i, i]


@inner
def _advance(
    trial: np.ndarray,
    trial_sums: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    damped: np.ndarray,
    memory: np.ndarray,
    sums: np.ndarray,
    work: np.ndarray,
    factor: np.ndarray,
) -> int:
    """Accept or reject `trial`, then overwrite it with the next point to try.

    `trial_sums` is the lower triangle of `[J r]' W [J r]`. A search begins with `memory[COST]` infinite.
    Equal bounds fix a parameter.
    """
    k = trial.size
    cost = trial_sums[k, k]
    first = memory[COST] == np.inf
    finite = True
    for i in range(k + 1):
        finite = finite and trial_sums[i, i] < np.inf
    if finite and cost < memory[COST]:
        gain = memory[COST] - cost
        memory[COST], memory[GROWTH] = cost, 2.0
        for i in range(k + 1):
            for j in range(i + 1):
                sums[i, j] = trial_sums[i, j]
        for i in range(k):
            work[BEST, i] = trial[i]
            work[SCALE, i] = damped[i] * (sums[i, i] if first else max(sums[i, i], 0.5 * work[SCALE, i]))
        if first:
            memory[DAMPING] = 1e-2
        elif max(gain, memory[EXPECTED_GAIN]) <= RELATIVE_TOLERANCE * cost:
            return CONVERGED
        else:  # Nielsen's rule: trust the quadratic model as far as it just proved right
            surprise = 2 * gain / memory[EXPECTED_GAIN] - 1
            memory[DAMPING] = max(1e-12, memory[DAMPING] * max(0.2, 1 - surprise * surprise * surprise))
    elif first:
        return FAILED
    elif memory[EXPECTED_GAIN] <= RELATIVE_TOLERANCE * memory[COST]:
        return CONVERGED
    else:
        memory[DAMPING] *= memory[GROWTH]
        memory[GROWTH] *= 2

    while memory[DAMPING] < 1e14:
        for i in range(k):
            held = (work[BEST, i] <= lower[i] and sums[k, i] <= 0) or (
                work[BEST, i] >= upper[i] and sums[k, i] >= 0
            )
            work[MOVING, i] = 0.0 if held or sums[i, i] < 1e-290 else 1.0
            work[STEP, i] = 0.0
            trial[i] = work[BEST, i]
        while True:  # pin the first parameter to meet a bound, and solve again for the others
            _solve_step(sums, memory[DAMPING], work, factor)
            blocked, nearest = -1, 1.0
            for i in range(k):
                if work[MOVING, i] != 0:
                    trial[i] = work[BEST, i] + work[STEP, i]
                    if trial[i] < lower[i] or trial[i] > upper[i]:
                        trial[i] = min(max(trial[i], lower[i]), upper[i])
                        share = (trial[i] - work[BEST, i]) / work[STEP, i]
                        if share < nearest:
                            blocked, nearest = i, share
            if blocked < 0:
                break
            work[MOVING, blocked], work[STEP, blocked] = 0.0, trial[blocked] - work[BEST, blocked]
        expected, moved = 0.0, False
        for i in range(k):
            curvature = sums[i, i] * work[STEP, i]
            for j in range(i):
                curvature += 2 * sums[i, j] * work[STEP, j]
            expected += work[STEP, i] * (2 * sums[k, i] - curvature)
            moved = moved or trial[i] != work[BEST, i]
        if moved and expected > 0:
            memory[EXPECTED_GAIN] = expected
            return RUNNING
        if not moved:
            break
        memory[DAMPING] *= 4
    return CONVERGED


@compiled
def advance_searches(
    running: np.ndarray,
    trial: np.ndarray,
    trial_sums: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    damped: np.ndarray,
    memory: np.ndarray,
    sums: np.ndarray,
    work: np.ndarray,
    factor: np.ndarray,
    status: np.ndarray,
) -> None:
    """One step of each search in `running`. `trial_sums` has a row for each of those alone."""
    for row in range(running.size):
        i = running[row]
        status[i] = _advance(
            trial[i], trial_sums[row], lower[i], upper[i], damped, memory[i], sums[i], work[i], factor
        )


@inner
def _index_levels(contrasts: np.ndarray, log_levels: np.ndarray, level: np.ndarray) -> int:
    """Number the distinct contrasts, 0 being the blank, so that each costs one `exp` a step."""
    count = 1
    for eye in range(2):
        for p in range(contrasts.shape[1]):
            found = 0
            if contrasts[eye, p] > 0:
                log_levels[count] = math.log(contrasts[eye, p])
                found = 1
                while log_levels[found] != log_levels[count]:
                    found += 1
                count = max(count, found + 1)
            level[eye, p] = found
    return count


@inner
def _shape(
    kind: int,
    theta: np.ndarray,
    log_levels: np.ndarray,
    n_levels: int,
    level: np.ndarray,
    table: np.ndarray,
    shape: np.ndarray,
) -> None:
    """Fill each point's row of `shape`: the curve before scaling, and its slopes in log c50, n and EXTRA."""
    log_c50, n, extra = theta[LOG_C50], theta[N], theta[EXTRA]
    if kind in (RESPONSE_GAIN, CONTRAST_GAIN):
        for p in range(level.shape[1]):
            # The gain acts where the other eye is stimulated too.
            both = level[1, p] > 0
            scale = extra if both and kind == RESPONSE_GAIN else 1.0
            u = (
                log_levels[level[0, p]]
                - log_c50
                + (math.log(extra) if both and kind == CONTRAST_GAIN else 0.0)
            )
            f = 1 / (1 + math.exp(-n * u)) if level[0, p] > 0 else 0.0
            slope = scale * f * (1 - f)
            shape[p, 0], shape[p, 1], shape[p, 2] = scale * f, -n * slope, u * slope
            shape[p, 3] = 0.0 if not both else f if kind == RESPONSE_GAIN else n * slope / extra
        return

    for i in range(1, n_levels):
        u = log_levels[i] - log_c50
        if kind == SUPERSATURATING:
            pool = math.exp(min(extra * n * u, 300.0))
            share = pool / (1 + pool)
            value = math.exp(min(n * (log_levels[i] - extra * log_c50), 300.0)) / (1 + pool)
            log_mean = log_c50 + share * u
            table[i, 0], table[i, 1] = value, -value * extra * n * (1 - share)
            table[i, 2], table[i, 3] = value * (log_levels[i] - extra * log_mean), -value * n * log_mean
        else:
            value = slope = math.exp(min(n * u, 300.0))
            if kind != NORMALIZATION:
                rest = 1 / (1 + value)
                value *= rest
                slope = value * rest
            table[i, 0], table[i, 1], table[i, 2], table[i, 3] = value, -n * slope, u * slope, 0.0

    for p in range(level.shape[1]):
        a, b = level[0, p], level[1, p]
        dominant, other = table[a, 0], table[b, 0]
        if kind == NORMALIZATION:
            inverse = 1 / (1 + dominant + other)
            value = (dominant + extra * other) * inverse
            by_dominant, by_other, by_extra = (
                (1 - value) * inverse,
                (extra - value) * inverse,
                other * inverse,
            )
        elif kind == QUADRATIC:
            value = math.sqrt(dominant * dominant + extra * extra * other * other)
            by_dominant, share = (dominant / value, extra * other / value) if value > 0 else (0.0, 1.0)
            by_other, by_extra = extra * share, other * share
        elif kind in (AVERAGE, SUM):
            by_dominant = 0.5 if kind == AVERAGE else 1.0
            by_other, by_extra = by_dominant * extra, by_dominant * other
            value = by_dominant * dominant + by_other * other
        else:
            value, by_dominant, by_other, by_extra = dominant, 1.0, 0.0, table[a, 3]
        shape[p, 0], shape[p, 3] = value, by_extra
        shape[p, 1] = by_dominant * table[a, 1] + by_other * table[b, 1]
        shape[p, 2] = by_dominant * table[a, 2] + by_other * table[b, 2]


@inner
def _scale_to_data(
    shape: np.ndarray,
    response: np.ndarray,
    weight: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    theta: np.ndarray,
) -> float:
    """Set r_max and the baseline to their exact bounded optimum for this shape; return the squared error.

    Solving for them at every step straightens the long curved valley between r_max and c50.
    """
    offset = min(max(response[0], lower[BASELINE]), upper[BASELINE])  # keeps the sums small
    total = g = gg = y = gy = yy = 0.0
    for p in range(response.size):
        value, above = shape[p, 0], response[p] - offset
        total += weight[p]
        g += weight[p] * value
        gg += weight[p] * value * value
        y += weight[p] * above
        gy += weight[p] * value * above
        yy += weight[p] * above * above
    spread = gg - g * g / total
    gain = (gy - g * y / total) / spread if spread > 1e-13 * gg else 0.0
    gain = min(max(gain, lower[R_MAX]), upper[R_MAX])
    wanted = offset + (y - gain * g) / total
    baseline = min(max(wanted, lower[BASELINE]), upper[BASELINE])
    shift = baseline - offset
    if baseline != wanted:
        gain = min(max((gy - shift * g) / gg if gg > 0 else 0.0, lower[R_MAX]), upper[R_MAX])
    theta[R_MAX], theta[BASELINE] = gain, baseline
    return yy + gain * (gain * gg - 2 * gy) + shift * (shift * total + 2 * (gain * g - y))


@compiled
def scale_shapes(
    shapes: np.ndarray,
    units: np.ndarray,
    responses: np.ndarray,
    weights: np.ndarray,
    lowers: np.ndarray,
    uppers: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """`_scale_to_data` for each row of `shapes` and `values`, against the data of its entry in `units`."""
    costs = np.empty(units.size)
    for row, unit in enumerate(units):
        shape = shapes[row].reshape(-1, 1)
        costs[row] = _scale_to_data(
            shape, responses[unit], weights[unit], lowers[unit], uppers[unit], values[row]
        )
    return costs


@inner
def _accumulate(
    shape: np.ndarray, response: np.ndarray, weight: np.ndarray, theta: np.ndarray, sums: np.ndarray
) -> None:
    """The lower triangle of `[J r]' W [J r]`, written out so that every sum stays in a register."""
    r_max, baseline = theta[R_MAX], theta[BASELINE]
    aa = ba = bb = ca = cb = cc = da = db = dc = dd = ea = eb = ec = ed = ee = 0.0
    ra = rb = rc = rd = re = rr = 0.0
    for p in range(response.size):
        a, b, c, e, w = shape[p, 0], r_max * shape[p, 1], r_max * shape[p, 2], r_max * shape[p, 3], weight[p]
        r = response[p] - baseline - r_max * a
        wa, wb, wc, we, wr = w * a, w * b, w * c, w * e, w * r
        aa, ba, bb = aa + wa * a, ba + wb * a, bb + wb * b
        ca, cb, cc = ca + wc * a, cb + wc * b, cc + wc * c
        da, db, dc, dd = da + wa, db + wb, dc + wc, dd + w
        ea, eb, ec, ed, ee = ea + we * a, eb + we * b, ec + we * c, ed + we, ee + we * e
        ra, rb, rc, rd, re, rr = ra + wr * a, rb + wr * b, rc + wr * c, rd + wr, re + wr * e, rr + wr * r
    sums[0, 0], sums[1, 0], sums[1, 1], sums[2, 0], sums[2, 1], sums[2, 2] = aa, ba, bb, ca, cb, cc
    sums[3, 0], sums[3, 1], sums[3, 2], sums[3, 3] = da, db, dc, dd
    sums[4, 0], sums[4, 1], sums[4, 2], sums[4, 3], sums[4, 4] = ea, eb, ec, ed, ee
    sums[5, 0], sums[5, 1], sums[5, 2], sums[5, 3], sums[5, 4], sums[5, 5] = ra, rb, rc, rd, re, rr


@compiled
def fit_units(
    kind: int,
    contrasts: np.ndarray,
    responses: np.ndarray,
    weights: np.ndarray,
    lowers: np.ndarray,
    uppers: np.ndarray,
    candidates: np.ndarray,
    values: np.ndarray,
    costs: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Fit each unit from every start, and write its best into `values`, `costs` and `converged`.

    `contrasts` is (unit, eye, point), the dominant eye first. `candidates` is (start, candidate, slot): each
    start sets out from the best of its candidates. `costs` must come in infinite.
    """
    n_points = responses.shape[1]
    log_levels, level = np.zeros(2 * n_points + 2), np.zeros((2, n_points), np.intp)
    table, shape = np.zeros((2 * n_points + 2, 4)), np.zeros((n_points, 4))
    trial, memory, damped = np.zeros(SLOTS), np.zeros(4), np.zeros(SLOTS)
    trial_sums, sums = np.zeros((SLOTS + 1, SLOTS + 1)), np.zeros((SLOTS + 1, SLOTS + 1))
    work, factor = np.zeros((WORK_ROWS, SLOTS)), np.zeros((SLOTS, SLOTS))
    damped[LOG_C50] = damped[N] = damped[EXTRA] = 1.0
    n_candidates = candidates.shape[1]
    for unit in range(responses.shape[0]):
        response, weight, lower, upper = responses[unit], weights[unit], lowers[unit], uppers[unit]
        n_levels = _index_levels(contrasts[unit], log_levels, level)
        for start in range(candidates.shape[0]):
            chosen, lowest, status = 0, np.inf, RUNNING
            memory[COST] = np.inf
            for step in range(n_candidates + MAX_STEPS):
                if step <= n_candidates:
                    candidate = step if step < n_candidates else chosen
                    for i in range(SLOTS):
                        trial[i] = min(max(candidates[start, candidate, i], lower[i]), upper[i])
                _shape(kind, trial, log_levels, n_levels, level, table, shape)
                cost = _scale_to_data(shape, response, weight, lower, upper, trial)
                if step < n_candidates:
                    if cost < lowest:
                        chosen, lowest = step, cost
                    continue
                _accumulate(shape, response, weight, trial, trial_sums)
                status = _advance(trial, trial_sums, lower, upper, damped, memory, sums, work, factor)
                if status != RUNNING:
                    break
            if memory[COST] < costs[unit]:
                confirmed = converged[unit] and memory[COST] > costs[unit] * (1 - 1e-8)
                costs[unit], converged[unit] = memory[COST], confirmed or status == CONVERGED
                for i in range(SLOTS):
                    values[unit, i] = work[BEST, i]


@compiled
def shapes_of_units(kind: int, contrasts: np.ndarray, values: np.ndarray, shapes: np.ndarray) -> None:
    """Fill `shapes` (unit, point, 4) with each unit's unscaled curve and its slopes."""
    n_points = contrasts.shape[2]
    log_levels, level = np.zeros(2 * n_points + 2), np.zeros((2, n_points), np.intp)
    table = np.zeros((2 * n_points + 2, 4))
    for unit in range(contrasts.shape[0]):
        n_levels = _index_levels(contrasts[unit], log_levels, level)
        _shape(kind, values[unit], log_levels, n_levels, level, table, shapes[unit])
