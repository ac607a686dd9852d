"""`calibrate`: check the target, run its search, and write the preset."""

import json
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import xarray as xr
from threadpoolctl import threadpool_limits

from popsim._core.progress import obeys_progress, progress_bar
from popsim._core.provenance import FORMAT_VERSION
from popsim._core.schema import checked_seed
from popsim._version import __version__
from popsim.calibration.evaluation import Evaluator, Fidelity, Job, Journal
from popsim.calibration.findings import Findings, FindingsTarget, findings_target
from popsim.calibration.keys import Free
from popsim.calibration.posing import recording_target
from popsim.calibration.prediction import as_preset
from popsim.calibration.recording import RecordingTarget
from popsim.comparison.matching import Preset
from popsim.datasets.cluster import connected
from popsim.errors import InputError, each_warning_once
from popsim.fitting.problem import whole_number
from popsim.io.atomic import check_writable
from popsim.io.netcdf import save
from popsim.io.paths import expanded
from popsim.population.spec import PopulationSpec, is_preset_file
from popsim.recordings.bins import Window
from popsim.recordings.options import Reading, checked_options
from popsim.recordings.read import Source, in_result_format
from popsim.simulation.spec_files import SpecSource

_FEWEST_MEMBERS, _MOST = 20, 10_000


@each_warning_once()
@obeys_progress
def calibrate(
    recording: Source | Findings,
    start: Preset = "macaque",
    free: Free | None = None,
    *,
    out: str | PathLike[str] | None = None,
    spec: SpecSource | None = None,
    changes: Mapping[str, Any] | None = None,
    window_ms: Window | None = None,
    members: int = 100,
    generations: int | None = None,
    seed: int = 0,
    scheduler: Any = None,
    progress: bool = True,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Fit a preset's keys to a recording, and say how well the recording pins them down.

    The sheet is shown the recording's conditions, with its instrument. Their means over each layer, or over
    rings of an image, are compared after solving for the unknown scale and baseline.

    Parameters
    ----------
    recording
        Single units, multi-unit activity or imaging: anything that `read_recording` opens, which takes
        `reading`. Or `popsim.calibration.Findings()`, to fit the published findings.
    start
        A preset, its file, or what `as_preset` returns. The keys that are not free keep its values.
    free
        Dotted keys of the preset, such as `"parameters.eye_gain_right"`, or a dict of them and their
        `(lowest, highest)` values. By default up to five that the design can show.
    out
        A .toml or .json file for the fitted preset. The returned Dataset goes beside it, as .nc. Until then a
        .search file there holds the work done, so that the same call resumes after a kill.
    spec, changes
        What the recording does not say about the experiment, such as the stimulus's size: a spec, and dotted
        keys such as `{"stimulus.diameter_deg": 2}`.
    window_ms
        The time that is fitted, or over which responses without time bins were averaged.
    members
        The size of the ensemble.
    generations
        The length of the global search; by default two more than there are keys.
    seed
        Fixes the sheets, the search and the ensemble.
    scheduler
        A Dask scheduler's address or file, a cluster or a client. By default this machine's cores are used.
    progress
        Show a bar on the terminal.

    Returns
    -------
    Along `key`: the best `value`, the `low` and `high` ends of its 90% interval, and `flags`. `members` holds
    the ensemble, `r2_held_out` the fit to conditions that were held out, and `<signal>_data` and
    `<signal>_model` the means. See also `as_preset`, `simulate_ensemble` and `plots.plot_calibration`.

    Raises
    ------
    InputError
        Before the search, for an unknown key, a recording with no response or no stated stimulus, or more
        keys than the data can bear.
    """
    seed, members = checked_seed(seed), whole_number("members", members, _FEWEST_MEMBERS, _MOST)
    preset_path = None if out is None else _checked_out(out, {"recording": recording, "spec": spec})
    journal_path = preset_path and preset_path.with_suffix(".search")
    options = checked_options(reading)
    target: RecordingTarget | FindingsTarget
    if isinstance(recording, Findings):
        if options.given() or spec is not None or changes or window_ms is not None:
            raise InputError(
                "recording: the findings bring their own experiments, so take no spec, window or reading "
                "options"
            )
        target = findings_target(
            recording, start if isinstance(start, PopulationSpec) else PopulationSpec(preset=str(start)), free
        )
    else:
        target = recording_target(in_result_format(recording, options), start, free, window_ms, spec, changes)
    generations = whole_number(
        "generations", len(target.space.keys) + 2 if generations is None else generations, 0, _MOST
    )

    connection = nullcontext() if scheduler is None else connected(scheduler)
    # The threads of linear algebra would spin beside the simulations, and their number would change rounding.
    with connection as client, progress_bar("Calibrating", progress) as report, threadpool_limits(1):
        job, costs = Job(target.experiment, target.space), target.costs(generations, members)
        evaluate = Evaluator(job, Journal(journal_path), client, _reporter(costs, report))
        found = target.fit(evaluate, generations, members, seed)
    found.attrs |= {
        "content": "calibration",
        "popsim_version": __version__,
        "format_version": FORMAT_VERSION,
        "seed": seed,
        "start": json.dumps(target.space.tables),
        "n_simulations": len(evaluate.outcomes),
        "n_diverged": list(evaluate.outcomes.values()).count(False),
    }
    if preset_path and journal_path:
        save(found, preset_path.with_suffix(".nc"))
        as_preset(found).save(preset_path)
        journal_path.unlink(missing_ok=True)
    return found


def _checked_out(out: str | PathLike[str], inputs: Mapping[str, Any]) -> Path:
    if not is_preset_file(path := check_writable(out)):
        raise InputError(f"out: must end in .toml or .json, not '{path.name}'")
    existing = [each for each in (path, check_writable(path.with_suffix(".nc"))) if each.exists()]
    for name, given in inputs.items():
        if (
            isinstance(given, str | PathLike)
            and expanded(given).exists()
            and any(map(expanded(given).samefile, existing))
        ):
            raise InputError(f"out: would replace the {name}, {given}; choose another name")
    return path


def _reporter(
    costs: Mapping[Fidelity, tuple[int, float]], report: Callable[[float], None]
) -> Callable[[Fidelity], None]:
    total, done = sum(count * cost for count, cost in costs.values()), 0.0

    def count(fidelity: Fidelity) -> None:
        nonlocal done
        done += costs[fidelity][1]
        report(min(done / total, 0.99))

    return count
