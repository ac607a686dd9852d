"""`popsim calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING

from popsim.cli.reading import ReadingFlags, Repeated, Window, in_flags, naming_flags, reading_options
from popsim.cli.simulate import Changes, spec_changes
from popsim.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

FINDINGS = "findings"


@naming_flags()
def calibrate(
    recording: Path,
    /,
    *,
    out: Path,
    start: str = "macaque",
    free: Repeated = None,
    spec: Path | None = None,
    changes: Changes = None,
    window_ms: Window = None,
    members: int = 100,
    generations: int | None = None,
    seed: int = 0,
    scheduler: str | None = None,
    reading: ReadingFlags | None = None,
) -> None:
    """Fit the circuit to a recording, and write a preset, its ensemble and a figure. Run it again to resume.

    Parameters
    ----------
    recording
        Single units, multi-unit activity or imaging, in any file that analyze reads.
        The word findings stands for the published findings.
    out
        The fitted preset, ending in .toml or .json. The ensemble (.nc) and the figure (.png) go beside it.
    start
        The preset to start from, or its file.
    free
        A key to fit, as parameters.eye_gain_right, or with its range, as parameters.latency_ms=10:60.
        Repeat for more. By default up to five that the design can show.
    spec
        A spec file with what the recording does not say about its stimulus.
    changes
        Set one key of that spec, as stimulus.diameter_deg=2. Repeat for more.
    window_ms
        Start and stop of the time that is fitted, or over which responses without time bins were averaged.
    members
        The size of the ensemble.
    generations
        The length of the global search. By default two more than there are keys.
    seed
        Fixes the sheets, the search and the ensemble.
    scheduler
        The address of a Dask scheduler, or its scheduler file. By default this machine's cores are used.
    """
    from popsim import calibration
    from popsim.io.atomic import check_writable

    is_findings = str(recording) == FINDINGS and not recording.exists()
    figure_path = check_writable(out.with_suffix(".png")) if out.name else None
    found = calibration.calibrate(
        calibration.Findings() if is_findings else recording,
        start,
        None if free is None else dict(_key(part) for entry in free for part in entry.split(",")),
        out=out,
        spec=spec,
        changes=spec_changes(changes, None),
        window_ms=window_ms,
        members=members,
        generations=generations,
        seed=seed,
        scheduler=scheduler,
        **reading_options(reading),
    )
    print(*_summary(found), f"Wrote {out}", f"Wrote {out.with_suffix('.nc')}", sep="\n")
    if figure_path and not is_findings:
        from popsim.plots import plot_calibration, save_figure

        print(f"Wrote {save_figure(plot_calibration(found), figure_path)}")


def _key(text: str) -> tuple[str, tuple[float, float] | None]:
    key, equals, ends = (part.strip() for part in text.partition("="))
    try:
        low, high = map(float, ends.split(":")) if equals else (0.0, 0.0)
    except ValueError:
        raise InputError(f"--free: '{text}' must be KEY or KEY=LOWEST:HIGHEST") from None
    return key, (low, high) if equals else None


def _summary(found: "xr.Dataset") -> list[str]:
    columns = [name for name in ("start", "value", "low", "high", "flags") if name in found]
    table = found[columns].to_dataframe().rename_axis(None).to_string(float_format="{:.3g}".format)
    lines = [line.rstrip() for line in table.splitlines()]
    if "chance" in found:
        before, after = (float((1 - found[name]).sum()) for name in ("chance_start", "chance"))
        return [
            *lines,
            f"Of {found.sizes['finding']} findings, {after:.1f} are expected to fail; at the start, "
            f"{before:.1f}.",
        ]
    lines.append(
        f"Low to high is a {found.attrs['confidence']:.0%} interval, from {found.sizes['member']} parameter "
        "sets."
    )
    for name, what in ("r2", "R2"), ("r2_held_out", "R2 on conditions held out"):
        if found[name].notnull():
            lines.append(
                f"{what}: {found[name].item():.3f}; at the start, {found[f'{name}_start'].item():.3f}."
            )
    return lines + [f"Note: {in_flags(note)}." for note in found.attrs["notes"].splitlines()]
