"""`popsim validate`."""

from pathlib import Path
from typing import TYPE_CHECKING

from popsim.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def validate(
    *, out: Path = Path("outputs/validation.csv"), seed: int = 1, figures: Path | None = None
) -> None:
    """Measure every published finding afresh, print the table and save it.

    Parameters
    ----------
    out
        The CSV file to write.
    seed
        Draws the sheets and any noise.
    figures
        A folder for one figure per paper.
    """
    from popsim.io.atomic import atomic_path, check_writable
    from popsim.validation import report

    out = check_writable(out)
    if out.suffix.lower() != ".csv":
        raise InputError(f"--out: must end in .csv, not '{out.name}'")
    if figures is not None:
        from popsim.plots import save_figure
        from popsim.plots.validation import PAPERS, paper_figures

        paths = {paper: check_writable(figures / f"validation-{paper}.png") for paper in PAPERS}
    labs = report.laboratories(seed)
    table = report.tabulate(labs, seed).to_dataframe()
    with atomic_path(out) as partial:
        table.to_csv(partial)
    _show(table)
    print(f"Wrote {out}")
    if figures is not None:
        for paper, figure in paper_figures(labs).items():
            print(f"Wrote {save_figure(figure, paths[paper])}")


def _show(table: "pd.DataFrame") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from popsim.validation.report import score, verdict

    headings: list[Column | str] = [
        Column("finding", no_wrap=True),
        "popsim",
        "published",
        "accept",
        Column("result", no_wrap=True),
    ]
    shown = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name, row in table.iterrows():
        result = verdict(row.passed, row.counted).replace("FAIL", "[bold red]FAIL[/]").replace(", ", ",\n")
        shown.add_row(name, row.value, row.published, row.accept, result)
    console = Console(highlight=False)
    console.width = console.width if console.is_terminal else 150
    console.print(shown)
    disputed = table[~table.counted]
    print(f"{len(disputed)} findings are disputed, and are not counted:")
    for name, row in disputed.iterrows():
        console.print(f"  {name} ({row.source}): {row.disputed}")
    subjects, origins = (
        ", ".join(f"{name} {score(rows)}" for name, rows in table.groupby(key, sort=False))
        for key in ("subject", "origin")
    )
    print(f"\n{score(table)} findings pass: {subjects}\nBy origin: {origins}")
