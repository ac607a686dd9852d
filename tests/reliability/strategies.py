"""Small specs whose every value is within its documented range, and the ways that people break them."""

import os

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from popsim.instruments.record import SIGNALS
from popsim.population.parameters import LAYER_PARAMETERS, LAYERS, PARAMETERS, STAGES, WIRINGS


def seeded(n_examples):
    """The same examples every time. POPSIM_TEST_EFFORT=20 tries twenty times as many."""
    return settings(
        max_examples=n_examples * int(os.environ.get("POPSIM_TEST_EFFORT", "1")),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def between(low, high):
    """The limits themselves, and anything between."""
    return st.sampled_from([low, high]) | st.floats(low, high)


def above_zero(high):
    return st.floats(0, high, exclude_min=True)


def levels(number):
    return number | st.lists(number, min_size=1, max_size=2)


def table(required=None, **optional):
    return st.fixed_dictionaries(required or {}, optional=optional)


def merged(*tables):
    return st.tuples(*tables).map(lambda parts: {key: part[key] for part in parts for key in part})


def _setting(name):
    low, high = PARAMETERS[name].low, PARAMETERS[name].high
    number, anchor = between(low, high), between(low, min(high, 1e9))
    if name in LAYER_PARAMETERS:
        return number
    return st.one_of(
        number,
        table({"distribution": st.just("normal"), "mean": anchor, "sd": between(0, 1e9)}),
        table(
            {"distribution": st.just("lognormal"), "median": anchor.filter(lambda value: value > 0)}
            | {"sigma": between(0, 1e9)}
        ),
        table({"distribution": st.just("uniform"), "low": st.just(low), "high": anchor}),
        table({"distribution": st.just("choice"), "values": st.lists(number, min_size=1, max_size=3)}),
    )


parameters = st.lists(st.sampled_from(sorted(PARAMETERS)), max_size=6, unique=True).flatmap(
    lambda names: table({name: _setting(name) for name in names})
)
populations = table(
    {"n_units": st.integers(3, 200), "size_mm": between(0.1, 3), "parameters": parameters},
    preset=st.sampled_from(["uniform", "macaque", "cat"]),
    wiring=st.sampled_from(WIRINGS),
    disable=st.lists(st.sampled_from(STAGES), unique=True),
    magnification_x_mm_per_deg=between(0.01, 100),
    magnification_y_mm_per_deg=between(0.01, 100),
    stripe_width_mm=between(0.01, 100),
    orientation_period_mm=between(0.1, 100),
    **dict.fromkeys(LAYERS, parameters),
)

_contrast, _angle, _size = between(0, 1), between(-3600, 3600), between(1e-4, 360)
_time_courses = st.lists(st.tuples(between(0, 30), _contrast), min_size=2, max_size=4).map(
    lambda points: dict(zip(("time_ms", "level"), map(list, zip(*sorted(points), strict=True)), strict=True))
)
_shared = merged(
    table(contrast=levels(_contrast)) | table(contrast_left=levels(_contrast), contrast_right=_contrast),
    table(
        {"duration_ms": above_zero(30)},
        orientation_deg=_angle,
        orientation_right_deg=_angle,
        phase_deg=_angle,
        phase_left_deg=_angle,
        drift_hz=between(0, 100),
        counterphase_hz=between(0, 100),
        x_deg=st.floats(-0.01, 0.01),
        onset_ms=between(-10, 10),
        time_course=_time_courses,
    ),
)
_frames = st.lists(st.lists(_contrast, min_size=2, max_size=2), min_size=1, max_size=3)
_movies = st.lists(st.lists(st.lists(_contrast, min_size=1, max_size=1), min_size=2, max_size=2), min_size=1)
_patches = merged(
    _shared,
    st.one_of(
        table({"kind": st.just("grating")}, diameter_deg=_size),
        table({"kind": st.just("grating"), "inner_diameter_deg": between(0, 0.01)}),
        table({"kind": st.just("gabor"), "sigma_deg": _size}),
        table({"kind": st.just("plaid")}, mask_contrast=_contrast, mask_angle_deg=_angle),
        table({"kind": st.just("envelope"), "values": _frames, "pixel_deg": _size}),
        table(
            {"kind": st.just("envelope"), "values": _movies, "pixel_deg": _size, "frame_ms": above_zero(10)}
        ),
    ),
)
stimuli = st.one_of(
    _patches,
    st.lists(_patches, min_size=1, max_size=2),
    table({"kind": st.just("adapt-test"), "adapter": _patches, "test": _patches}, gap_ms=between(0, 10)),
    table({"kind": st.just("superposition"), "parts": st.lists(_patches, min_size=1, max_size=2)}),
)

_length = between(0.001, 100)
records = table(
    {
        "signals": st.lists(st.sampled_from(SIGNALS), max_size=5).map(lambda names: ["rate", *names]),
        "end_ms": between(10, 60),
        "n_trials": st.integers(1, 3),
    },
    start_ms=between(-10, 9),
    step_ms=between(0.2, 100),
    max_units=st.integers(1, 300),
    select=st.sampled_from(["random", "driven"]),
    n_probes=st.integers(1, 3),
    probe_orientation_deg=between(-1e9, 1e9),
    pickup_mm=_length,
    lfp_reach_mm=_length,
    dendrite_mm=_length,
    pixel_mm=between(0.1, 100),
    blur_mm=between(0, 100),
    depth_decay_mm=between(0.02, 100),
)
noises = table(
    gain_sd=between(0, 2),
    mua_units=between(1, 1e6),
    heartbeat_hz=above_zero(100),
    dye_sensitivity=above_zero(0.1),
    **{f"{part}_tau_ms": above_zero(1e9) for part in ("gain", "background", "lfp_background")},
    **{f"{part}_length_mm": between(0.001, 1e6) for part in ("gain", "background", "lfp_background")},
    **dict.fromkeys(["lfp_background_uv", "lfp_electrode_uv", "heartbeat_jitter_ms"], between(0, 1e9)),
    **dict.fromkeys(["gain_shared", "gain_tuning", "staining_sd", "bleaching_per_s"], between(0, 1)),
    **dict.fromkeys(["shot_sd", "background_sd", "heartbeat_amplitude"], between(0, 0.1)),
    **dict.fromkeys(["bleaching_per_trial", "artefact_amplitude"], between(0, 0.1)),
    artefact_probability=between(0, 1),
)
specs = table(
    {"population": populations, "stimulus": stimuli, "record": records, "noise": noises},
    seed=st.integers(0, 2**63 - 1),
    run=st.integers(0, 2**31 - 1),
    engine=table(threads=st.integers(1, 8), dt_ms=between(0.05, 0.1)),
)

ODD_NUMBERS = [0, -1, 0.5, 1e-320, -1e300, 2**63, 10**400, float("inf"), float("nan"), True]
ODD_WORDS = ["", " ", "x", "1", ".", "a\nb", "\0.npy", "a\0.toml", "\ud800", "é", "x" * 300 + ".json"]
junk = st.recursive(
    st.sampled_from([None, *ODD_NUMBERS, *ODD_WORDS]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kind", "distribution", "values", "x", ""]), inner, max_size=2)
    ),
    max_leaves=4,
)
