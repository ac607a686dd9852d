"""Turn a noise-free result into trials."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.arguments import equal_step
from popsim._core.limits import check_memory
from popsim._core.schema import FieldError, Table
from popsim._core.threads import thread_count
from popsim.errors import InputError
from popsim.instruments.record import NOISE_FREE_OF, SIGNALS, Record
from popsim.noise import electrodes, imaging
from popsim.noise.gain import count_gain_parts, follows_course, spiking_signals
from popsim.noise.kernels import N_WAVES
from popsim.noise.parameters import Noise
from popsim.noise.session import Session


class _Request(Table):
    noise: Noise


def add_noise(
    result: xr.Dataset,
    signals: Sequence[str] | str,
    n_trials: int,
    noise: Noise | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Draw trials from a noise-free result: the same ones that `simulate` would have recorded.

    The exception is spikes in bins wider than a fifth of `gain_tau_ms`. There `simulate` follows the rate's
    course within each bin, which a result does not hold. Here the rate counts as steady, as under
    `Record(steady_bins=True)`.

    Parameters
    ----------
    result
        As `simulate` returns it, or a selection of its conditions, units, sites or pixels.
    signals
        Any of "spike_count" and "spike_times" (from `rate`), "mua_trials", "lfp_trials" and "vsdi_trials".
    n_trials
        Trials per condition.
    noise
        By default, the parameters in the result's spec.
    seed
        Draws other trials. It is stored in the spec as `noise.seed`.

    Returns
    -------
    A new Dataset, which shares the noise-free signals of `result`. Earlier trials are left out.

    Examples
    --------
    >>> import popsim
    >>> population = popsim.make_population("uniform", n_units=30)
    >>> result = popsim.simulate(population, popsim.Grating(contrast=[0.1, 0.9]), "rate")
    >>> dict(add_noise(result, "spike_count", n_trials=20, seed=1).spike_count.sizes)
    {'condition': 2, 'trial': 20, 'unit': 30, 'time': 70}
    """
    tables = _stored_tables(result)
    step_ms = _step_ms(result, tables["record"]["step_ms"])
    settings: dict[str, Any] = {"signals": signals, "n_trials": n_trials, "step_ms": step_ms}
    request = Record(**settings)
    for name in request.noise_free:
        if name not in result:
            raise FieldError("signals", f"the result holds no '{name}'; record that signal first")
    if not request.noisy:
        raise FieldError("signals", f"names no noisy signal; choose from {', '.join(NOISE_FREE_OF)}")
    noise = _noise(tables, noise)
    if seed is not None:
        noise = Noise(**noise.model_dump() | {"seed": seed})
    result = result.drop_dims(["trial", "spike"], errors="ignore")
    result = result.drop_vars([*NOISE_FREE_OF, "vsdi_artefact", "trial"], errors="ignore")

    kept = [name for name in SIGNALS if name in result]
    tables["record"] |= {
        "signals": list(dict.fromkeys([*kept, *request.signals])),
        "n_trials": request.n_trials,
        "step_ms": step_ms,
    }
    if follows_course(request, noise):
        tables["record"]["steady_bins"] = True  # so that the spec repeats these trials
    tables["noise"] = noise.model_dump(exclude_none=True)
    threads = thread_count()
    n_samples = {name: result[name].size for name in request.noise_free}
    n_conditions, n_bins = (result.sizes.get(dim, 1) for dim in ("condition", "time"))
    n_bytes = trial_bytes(request, noise, n_samples, n_conditions, n_bins, threads)
    check_memory("n_trials", "the trials", n_bytes, "use fewer trials, or select part of the result")
    return with_trials(
        result.assign_attrs(spec=json.dumps(tables, sort_keys=True)), request, noise, threads, {}
    )


def trial_bytes(
    record: Record, noise: Noise, n_samples: Mapping[str, float], n_conditions: int, n_bins: int, threads: int
) -> float:
    """The memory for the trials of noise-free signals of these sizes. Spike times are checked later."""
    sources = {NOISE_FREE_OF[name] for name in record.noisy}
    n_drifts = n_bins * (count_gain_parts(noise, record.step_ms) if spiking_signals(record) else 1)
    keys, waves = 32 * n_conditions * record.n_trials, 32 * N_WAVES * n_drifts * threads
    return 4 * record.n_trials * sum(n_samples[name] for name in sources) + keys + waves if sources else 0


def with_trials(
    result: xr.Dataset, record: Record, noise: Noise, threads: int, courses: Mapping[str, NDArray]
) -> xr.Dataset:
    """`result` with the noisy signals that `record` names. The seed and the run are those of its spec."""
    session = replace(session_of(result, noise), n_trials=record.n_trials, threads=threads, courses=courses)
    variables: dict[str, Any] = {}
    if "spike_count" in record.noisy:
        variables["spike_count"] = electrodes.spike_counts(session)
    if "spike_times" in record.noisy:
        variables["spike_times"] = electrodes.spike_times(session, variables["spike_count"].values)
    if "mua_trials" in record.noisy:
        variables["mua_trials"] = electrodes.mua_trials(session)
    if "lfp_trials" in record.noisy:
        variables["lfp_trials"] = electrodes.lfp_trials(session)
    if "vsdi_trials" in record.noisy:
        variables |= imaging.vsdi_trials(session)
    trial = ("trial", np.arange(record.n_trials), {"long_name": "trial number"})
    return result.assign(variables | {"trial": trial})


def session_of(result: xr.Dataset, noise: Noise | None) -> Session:
    """The settings in a result's spec, for one trial on one thread."""
    tables = _stored_tables(result)
    noise = _noise(tables, noise)
    return Session(
        result,
        noise,
        seed=tables["seed"] if noise.seed is None else noise.seed,
        run=tables.get("run", 0),
        step_ms=_step_ms(result, tables["record"]["step_ms"]),
        pixel_mm=tables["record"]["pixel_mm"],
    )


def spikes_followed_course(result: xr.Dataset) -> bool:
    """Whether its spikes were drawn from more detail of the rates than it holds."""
    tables = _stored_tables(result)
    return "spike_count" in result and follows_course(Record(**tables["record"]), _noise(tables, None))


def _noise(tables: Mapping[str, Any], given: Noise | None) -> Noise:
    return _Request(noise=tables.get("noise", {}) if given is None else given).noise


def _stored_tables(result: xr.Dataset) -> dict[str, Any]:
    if not isinstance(result, xr.Dataset):
        raise InputError(f"result: must be a Dataset, as simulate returns, not {type(result).__name__}")
    if result.attrs.get("content") != "result" or "spec" not in result.attrs:
        raise InputError("result: must be a popsim result, with the attributes that simulate gave it")
    return json.loads(result.attrs["spec"])


def _step_ms(result: xr.Dataset, recorded_ms: float) -> float:
    """The width of a bin, which is no longer the recorded one if the result was coarsened."""
    step_ms = equal_step("result", result["time"].values) if "time" in result.dims else None
    return recorded_ms if step_ms is None or abs(step_ms / recorded_ms - 1) < 1e-5 else step_ms
