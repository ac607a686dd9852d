"""`popsim export`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

Switch = Annotated[bool, Parameter(negative=())]


def export(
    source: Path,
    /,
    *,
    out: Path,
    variable: str | None = None,
    window_ms: Annotated[tuple[float, float] | None, Parameter(negative=())] = None,
    means: Switch = False,
    truth: Switch = False,
) -> None:
    """Write a result or a folder of runs as NWB, or as a tidy table for popsim fit.

    Parameters
    ----------
    source
        A result's .nc file, or a folder that popsim generate wrote.
    out
        Ends in .csv, .tsv, .xlsx or .nwb. A folder gives one table, or an NWB file for each run.
    variable
        The table's signal. By default the first that has trials. Spike counts become spikes/s.
    window_ms
        Start and stop of the time that the table averages over. By default from 0 to the end.
    means
        Write a row for each condition's mean instead of one for each trial.
    truth
        Add a column for each true parameter of the units.
    """
    import warnings

    from popsim.datasets import exporting

    with warnings.catch_warnings(record=True) as caught:
        paths = exporting.export(
            source, out, variable=variable, window_ms=window_ms, means=means, truth=truth
        )
    for warning in caught:
        print(f"Note: {warning.message}.")
    print(f"Wrote {paths[0]}" + f" and {len(paths) - 1:,} more, one for each run" * (len(paths) > 1))
