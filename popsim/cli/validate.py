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

    if check_writable(out).suffix.lower() != ".csv":
        raise InputError(f"--out: must end in .csv, not '{out.name}'")
    if figures is not None:
        check_writable(figures / "figure.png")
    labs = report.laboratories(seed)
    table = report.tabulate(labs, seed).to_dataframe()
    with atomic_path(out) as partial:
        table.to_csv(partial)
    _show(table)
    print(f"Wrote {out}")
    if figures is not None:
        from popsim.plots import save_figure
        from popsim.plots.validation import paper_figures

        for name, figure in paper_figures(labs).items():
            print(f"Wrote {save_figure(figure, figures / f'validation-{name}.png')}")


def _show(table: "pd.DataFrame") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    headings: list[Column | str] = [
        Column("finding", no_wrap=True),
        "popsim",
        "published",
        "accept",
        Column("result", no_wrap=True),
    ]
    shown = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name, row in table.iterrows():
        predicted = row.subject != "model" and not row.calibrated
        verdict = "pass" if row.passed else "[bold red]FAIL[/]"
        shown.add_row(name + " *" * predicted, row.value, row.published, row.accept, verdict)
    console = Console(highlight=False)
    console.width = console.width if console.is_terminal else 150
    console.print(shown)
    print("* predicted: kept out of calibration")
    counts = (
        f"{name} {rows.passed.sum()} of {len(rows)}" for name, rows in table.groupby("subject", sort=False)
    )
    print(f"{table.passed.sum()} of {len(table)} findings pass: {', '.join(counts)}")
