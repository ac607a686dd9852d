"""What labs call things: columns, axes, stimulus settings and eyes."""

import re
import unicodedata
from typing import Any

EYES = ("contrast_left", "contrast_right")
CONTRASTS = ("contrast", *EYES)

# Each role's other names, as `header_key` spells them. Earlier ones win.
ROLES: dict[str, tuple[str, ...]] = {
    "unit": ("unitid", "unitname", "cell", "cellid", "cellname", "neuron", "neuronid", "cluster", "clusterid",
             "spikeclusters", "clusters", "clu", "spikeunit", "roi"),
    "site": ("channel", "contact", "electrode", "chan", "ch"),
    "probe": ("siteprobe", "shank"),
    "depth": ("sitedepth",),
    "contrast": ("contrasts",),
    "contrast_left": ("leftcontrast", "contrastl", "contrastle"),
    "contrast_right": ("rightcontrast", "contrastr", "contrastre"),
    "eye": (),
    "response": ("responses", "resp", "rate", "firingrate", "meanrate", "spikerate", "fr", "spikecount",
                 "spikecounts", "nspikes", "spikes", "count", "counts", "mua", "lfp", "mean"),
    "n_trials": (),
    "trial": ("trialnumber", "trialnum", "trialno", "trialid", "trialindex", "repeat", "repetition", "rep",
              "sweep"),
    "time": ("times", "t"),
    "spike_time": ("spiketimes",),
    "onset": ("stimulusonsettime", "stimulusonset", "stimonsettime", "stimonset", "stimontime", "stimontimes",
              "stimulusontime", "stimon", "onsettime", "onsettimes", "onsets", "trialonset", "trialonsets",
              "starttime", "start"),
    "stop": ("stoptime", "endtime", "end"),
}  # fmt: skip

# A spec's keys, with the short names that labs give them.
_STIMULUS_KEYS = {
    "orientation_deg": ("orientation", "ori"),
    "direction_deg": ("direction", "dir"),
    "diameter_deg": ("diameter", "size"),
    "spatial_frequency_cpd": ("spatialfrequency", "sf"),
    "drift_hz": ("temporalfrequency", "tf", "drift"),
    "disparity_deg": ("disparity",),
    "correlation": (),
}
_SPEC_KEY = re.compile(
    r"((adapter|test|part\d+)_)*"
    r"((mask_)?contrast(_left|_right)?|(orientation|phase)(_left|_right)?_deg|spatial_frequency_cpd"
    r"|(direction|diameter|inner_diameter|sigma|mask_angle|disparity|vertical_disparity|dot|x|y)_deg"
    r"|(drift|counterphase)_hz|(duration|onset|gap)_ms|correlation|density)"
    r"|intervention\d*_\w+"
)
_STIMULUS_UNITS = {"deg": ("deg", "degrees", "\u00b0"), "cpd": ("cpd", "c/deg", "cycles/deg"), "hz": ("hz",)}
_BRACKETED_UNIT = re.compile(r"\s*(?:\((.*)\)|\[(.*)\]|(%))\s*$")
_SUFFIXED_UNIT = re.compile(r"[_ .](s|sec|ms|us|um|mm|uv|mv|v|hz|deg|cpd|pct|percent)$", re.IGNORECASE)
_COUNTS_TRIALS = re.compile(r"(trial|rep|repeat|repetition|block|sweep|row)?(number|num|no|id|index|idx)?")
_EYE_WORDS = {
    "left": ("left", "l", "le", "os", "lefteye"),
    "right": ("right", "r", "re", "od", "righteye"),
    "both": ("both", "b", "bin", "bino", "binocular", "ou", "be", "botheyes", "lr"),
    "none": ("none", "blank", "neither", "na", "nan", ""),
}
_EYE_OF = {word: eye for eye, words in _EYE_WORDS.items() for word in words}
BLANK_WORDS = ("blank", "spontaneous", "spont")


def header_key(name: Any) -> str:
    """A header without its case, spacing and punctuation: `Contrast Left` and `contrast_left` are one."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(name)).casefold()))


def split_unit(header: Any) -> tuple[str, str]:
    """A header's name, and the unit that is written after it, if any.

    >>> split_unit("Time (s)"), split_unit("depth_um"), split_unit("rate")
    (('Time', 's'), ('depth', 'um'), ('rate', ''))
    """
    text = str(header)
    if found := _BRACKETED_UNIT.search(text) or _SUFFIXED_UNIT.search(text):
        return text[: found.start()], next(each for each in found.groups() if each is not None).strip()
    return text, ""


def rank_as(role: str, header: Any) -> int | None:
    """0 if this is the role's own name, more for each of its other names, and None if it is neither."""
    names = (header_key(role), *ROLES[role])
    keys = header_key(header), header_key(split_unit(header)[0])
    return next((names.index(key) for key in reversed(keys) if key in names), None)


def stimulus_key(name: Any) -> str | None:
    """The spec's key that this label stands for.

    >>> stimulus_key("SF (c/deg)"), stimulus_key("mask_contrast"), stimulus_key("orientation (rad)")
    ('spatial_frequency_cpd', 'mask_contrast', None)
    """
    if _SPEC_KEY.fullmatch(text := str(name)):
        return text
    bare, unit = split_unit(text)
    for key, others in _STIMULUS_KEYS.items():
        fits = not unit or unit.lower() in _STIMULUS_UNITS.get(key.rpartition("_")[2], ())
        if fits and header_key(bare) in (header_key(key), *others):
            return key
    return None


def is_setting(name: Any) -> bool:
    """Whether a label says what was shown, under any of its names."""
    return bool(stimulus_key(name)) or any(rank_as(role, name) is not None for role in CONTRASTS)


def counts_trials(name: Any) -> bool:
    """Whether a label numbers or times the trials, and so says nothing of what was shown."""
    key = header_key(split_unit(str(name).removeprefix("input_"))[0])
    return bool(_COUNTS_TRIALS.fullmatch(key)) or key.endswith(("time", "times", "timestamp"))


def eye_named(word: Any) -> str | None:
    """left, right, both or none."""
    return _EYE_OF.get(header_key(word))
