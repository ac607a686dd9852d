"""`popsim analyze`."""

from pathlib import Path

from popsim.cli.reading import ReadingFlags, Window, in_flags, naming_flags, reading_options
from popsim.cli.simulate import Changes, spec_changes
from popsim.errors import InputError


@naming_flags()
def analyze(
    recording: Path,
    /,
    *,
    out: Path | None = None,
    against: str | None = None,
    window_ms: Window = None,
    spec: Path | None = None,
    changes: Changes = None,
    seed: int | None = None,
    reading: ReadingFlags | None = None,
) -> None:
    """Run every analysis that a recording allows, and write analysis.nc and report.html.

    Parameters
    ----------
    recording
        A table, an NWB, MATLAB or NumPy file, or a result.
    out
        The folder for both files. By default it is named after the recording, in outputs/.
    against
        A preset, such as macaque, or its file. Its sheet is shown the same conditions and drawn beside them.
    window_ms
        Start and stop of the time to average responses over. By default from 0 to the end.
    spec
        A spec file with what the recording does not say about its stimulus, for --against.
    changes
        Set one key of that spec, as stimulus.diameter_deg=2. Repeat for more.
    seed
        The seed of the simulated sheet.
    """
    from popsim import overview
    from popsim.io.atomic import check_writable
    from popsim.io.netcdf import save
    from popsim.plots import save_report

    out = out or Path("outputs", f"{recording.name.partition('.')[0]}-analysis")
    data_path, report_path = (check_writable(out / name) for name in ("analysis.nc", "report.html"))
    if data_path.exists() and recording.exists() and data_path.samefile(recording):
        raise InputError(f"--out: would replace {recording}; choose another folder")
    found = overview.analyze(
        recording,
        against=against,
        window_ms=window_ms,
        spec=spec,
        changes=spec_changes(changes, seed),
        **reading_options(reading),
    )
    found.attrs |= {
        key: "\n".join(map(in_flags, found.attrs[key].splitlines())) for key in ("notes", "skipped")
    }
    title = recording.name + (f" beside {found.attrs['against']}" if against else "")
    paths = save(found, data_path), save_report(found, report_path, title)
    print(found.attrs["contents"])
    for key, word in ("notes", "Note"), ("skipped", "Skipped"):
        print(*(f"{word}: {line}.\n" for line in found.attrs[key].splitlines()), sep="", end="")
    print(*(f"Wrote {path}" for path in paths), sep="\n")
