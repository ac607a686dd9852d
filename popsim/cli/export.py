"""`popsim export`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from popsim.cli.reading import ReadingFlags, Window, naming_flags, reading_options

Switch = Annotated[bool, Parameter(negative=())]


@naming_flags()
def export(
    source: Path,
    /,
    *,
    out: Path,
    window_ms: Window = None,
    means: Switch = False,
    truth: Switch = False,
    reading: ReadingFlags | None = None,
) -> None:
    """Write a result, a folder of runs or a recording as NWB, as NetCDF, or as a tidy table.

    Parameters
    ----------
    source
        A result, a folder that popsim generate wrote, or a table, NWB, MATLAB or NumPy file.
    out
        Ends in .csv, .tsv, .xlsx, .nc or .nwb. A folder gives one table, or an NWB file for each run.
        A table holds the first signal that has trials, with spike counts as spikes/s.
    window_ms
        Start and stop of the time that the table averages over. By default from 0 to the end.
    means
        Write a row for each condition's mean instead of one for each trial.
    truth
        Add a column for each true parameter of the units.
    """
    from popsim.datasets import exporting

    paths = exporting.export(
        source, out, window_ms=window_ms, means=means, truth=truth, **reading_options(reading)
    )
    print(f"Wrote {paths[0]}" + f" and {len(paths) - 1:,} more, one for each run" * (len(paths) > 1))
