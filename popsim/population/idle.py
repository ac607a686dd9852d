"""Warn of settings that do nothing where they are given."""

from popsim.errors import warn
from popsim.population.parameters import LAYERS
from popsim.population.spec import PopulationSpec

_FROM_THE_LAYER_BEFORE = {
    "feedforward_weight",
    "feedforward_sigma_mm",
    "feedforward_tuning",
    "tau_feedforward_ms",
    "direct_share",
    "tau_relay_ms",
}
# A parameter, and the value of another at which it is idle
_IDLE_AT = {
    "tau_relay_ms": ("direct_share", 1),
    "tau_transient_ms": ("transience", 0),
    "tau_monocular_adaptation_ms": ("monocular_adaptation", 0),
    "adaptation_tuning": ("monocular_adaptation", 0),
    "tau_binocular_adaptation_ms": ("binocular_adaptation", 0),
}


def warn_of_idle_settings(given: PopulationSpec, resolved: PopulationSpec) -> None:
    """One that is given for all layers may be idle in some of them."""
    if given is resolved:  # a stored recipe spells everything out
        return
    for table in ("parameters", *LAYERS):
        for name in getattr(given, table):
            reasons = [_why_idle(resolved, layer, name) for layer in LAYERS if table in ("parameters", layer)]
            if all(reasons):
                warn(f"population.{table}.{name}: has no effect, since {reasons[-1]}")


def _why_idle(spec: PopulationSpec, layer: str, name: str) -> str:
    if layer == LAYERS[0] and name in _FROM_THE_LAYER_BEFORE:
        return f"no layer comes before the {layer} one"
    if name in _IDLE_AT and spec.value(layer, (other := _IDLE_AT[name])[0]) == other[1]:
        return f"{other[0]} is {other[1]}"
    return ""
