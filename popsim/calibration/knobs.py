"""The numbers that calibration may turn, each with the range that keeps it physiological, and why."""

from typing import NamedTuple

_MITCHELL = "Mitchell (2024, chapter 3) finds that this differs by layer"
_SYNAPSE = "from a fast synapse to a slow one with its cell's membrane"
_STRENGTH = "from little normalization to saturation at a few percent contrast"
_WIDE = "from next to none to as much as the unit's own input"


class Knob(NamedTuple):
    key: str  # a dotted key of the preset
    low: float
    high: float
    reason: str
    alone_on: str = ""  # the one finding that it is fitted to, which is left out when the others are


def _exponent(table: str, reason: str = "") -> Knob:
    return Knob(
        f"{table}.exponent.mean",
        1.4,
        4,
        f"about the 2 of Truchard et al. and the 2.7 of Georgeson & Sengpiel{reason}",
    )


_FADING = [
    Knob(
        "parameters.transience", 0.1, 0.9, "thalamic cells are neither wholly sustained nor wholly transient"
    ),
    Knob(
        "parameters.tau_transient_ms", 10, 100, "puts the best temporal frequency between about 2 and 16 Hz"
    ),
]

KNOBS = {
    "macaque": [
        Knob(
            "parameters.latency_ms",
            15,
            35,
            "about the 20 ms of Sit et al., and before spikes reach half-height",
        ),
        Knob("parameters.tau_rise_ms", 2, 20, "the retina follows flicker up to some tens of Hz"),
        *_FADING,
        Knob(
            "parameters.tau_monocular_ms",
            0.3,
            6,
            "a membrane of 3 to 50 ms, at the semi-saturation's conductance",
        ),
        Knob("parameters.tau_monocular_pool_ms", 2, 100, "gain control acts within a fixation"),
        Knob(
            "parameters.monocular_semisaturation.median",
            0.04,
            0.6,
            "between magnocellular and parvocellular cells",
        ),
        Knob(
            "parameters.surround_ratio", 0.7, 3, "from smaller than a cortical field to a thalamic surround"
        ),
        Knob("parameters.interocular_weight", 0.05, 0.8, "the other eye counts for less than the own"),
        Knob(
            "parameters.tau_interocular_ms", 3, 120, "facilitation fades within about 100 ms (Mitchell 1.3.3)"
        ),
        Knob(
            "parameters.monocular_adaptation",
            0.2,
            5,
            "about the cat's 0.69 (Georgeson & Sengpiel)",
            "adaptation-macaque",
        ),
        Knob("parameters.rf_scatter_deg", 0.05, 0.4, "up to about a field's size (as cited by Sit et al.)"),
        Knob(
            "parameters.phase_disparity_deg.sd",
            30,
            105,
            "from mostly tuned-excitatory cells to nearly all phases alike",
        ),
        Knob(
            "parameters.dominance_scatter",
            0.15,
            0.8,
            "neighbours' eye weights differ by a factor of 1.3 to 5",
        ),
        Knob("infragranular.dominance_scatter", 0.1, 0.8, f"the same; {_MITCHELL}"),
        Knob(
            "parameters.dominance_strength",
            0.08,
            0.5,
            "the stripes are mixed on the way out of the granular layer, but imaging still shows them",
        ),
        Knob("granular.dominance_strength", 0.35, 2, "mid-stripe, one eye weighs 2 to 50 times the other"),
        Knob("parameters.semisaturation.median", 0.4, 2.5, "a resting membrane of 4 to 22 ms"),
        Knob("parameters.tau_pool_ms", 2, 100, "gain control acts within a fixation"),
        Knob("granular.afferent_weight", 1, 15, _STRENGTH),
        Knob("supragranular.afferent_weight", 0.1, 3, _STRENGTH),
        Knob("infragranular.afferent_weight", 0.3, 8, _STRENGTH),
        Knob("parameters.pool_weight", 0.03, 6, _STRENGTH),
        Knob("parameters.surround_weight.high", 0.3, 100, "from no suppression to nearly complete"),
        Knob("supragranular.surround_weight.high", 1, 400, "the same; this layer has the most wide input"),
        Knob("supragranular.feedforward_weight", 0.03, 3, _WIDE),
        Knob("infragranular.feedforward_weight", 0.03, 3, _WIDE),
        Knob(
            "parameters.feedforward_sigma_mm",
            1,
            2.8,
            "Sit et al.'s stages sum over 1 and 2 mm, and pool over up to 2.8",
        ),
        Knob("parameters.tau_feedforward_ms", 2, 30, _SYNAPSE),
        Knob("parameters.tau_relay_ms", 2, 30, _SYNAPSE),
        Knob(
            "infragranular.direct_share",
            0.1,
            0.65,
            "deep layers spike as early as the granular one, but their sink is later (Mitchell's reanalysis)",
        ),
        *(_exponent(layer, f"; {_MITCHELL}") for layer in ("granular", "supragranular", "infragranular")),
        Knob(
            "parameters.ongoing_activity",
            0.5,
            4,
            "the spontaneous rate's SD is 10% to 100% of its mean",
            "noise-quenching",
        ),
    ],
    "cat": [
        *_FADING,
        Knob(
            "parameters.tau_monocular_ms",
            1,
            20,
            "a membrane of 10 to 200 ms, at the semi-saturation's conductance",
        ),
        Knob("parameters.tau_monocular_pool_ms", 5, 150, "gain control acts within a fixation"),
        Knob("parameters.monocular_semisaturation.median", 0.02, 0.3, "about Georgeson & Sengpiel's 0.06"),
        Knob("parameters.interocular_weight", 0.01, 0.5, "about their 0.14"),
        Knob("parameters.monocular_adaptation", 0.2, 4, "about their 0.69"),
        Knob("parameters.adaptation_tuning", 0.2, 0.95, "adaptation is selective, but not wholly"),
        Knob(
            "parameters.tau_monocular_adaptation_ms",
            3000,
            60_000,
            "seconds to tens of seconds (as cited by Truchard et al.)",
        ),
        Knob(
            "parameters.binocular_adaptation", 0.03, 3, "about their 0.096, which no normalization followed"
        ),
        Knob("parameters.tau_binocular_adaptation_ms", 3000, 60_000, "seconds to tens of seconds"),
        Knob(
            "parameters.dominance_scatter.median",
            0.1,
            1,
            "neighbours' eye weights differ by a factor of 1.2 to 7",
        ),
        Knob("parameters.dominance_scatter.sigma", 0.1, 1.5, "some cells are balanced, and some monocular"),
        Knob("parameters.pool_weight", 0.1, 6, _STRENGTH),
        Knob("parameters.surround_weight.high", 1, 400, "from no suppression to nearly complete"),
        Knob("parameters.afferent_weight", 0.3, 3, "later layers fire at about the granular one's rate"),
        Knob("granular.afferent_weight", 0.5, 6, _STRENGTH),
        _exponent("parameters"),
        Knob("parameters.gain_hz.median", 10, 400, "best rates of tens of spikes/s"),
    ],
}
