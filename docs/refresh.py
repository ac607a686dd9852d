"""Redraw the manual's figures, and rewrite the table in validation.md."""

import re
import runpy
from pathlib import Path

import pandas as pd
from PIL import Image

from popsim.cli import main as command
from popsim.plots.validation import PAPERS
from popsim.validation.report import score, verdict

DOCS = Path(__file__).parent
OUTPUTS = DOCS.parent / "outputs"
WIDTH_PIXELS = 1300


def table(rows: pd.DataFrame) -> str:
    lines = []
    for subject, own in rows.groupby("subject", sort=False):
        lines += [f"### {subject.capitalize()}: {score(own)}", ""]
        lines += ["| Finding | Measure | popsim | Published | Accepted | Result |", "| --- " * 6 + "|"]
        for row in own.itertuples():
            result = verdict(row.passed, row.counted).replace("FAIL", "**FAIL**")
            cells = (
                f"`{row.id}` ({row.source or row.origin})",
                row.measure,
                row.value,
                row.published,
                row.accept,
                result,
            )
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    lines += ["### The disputed findings", ""]
    lines += [f"- `{row.id}` ({row.source}): {row.disputed}." for row in rows[~rows.counted].itertuples()]
    return "\n".join(lines) + "\n"


def run(*arguments: str | Path) -> None:
    if status := command(list(map(str, arguments))):
        raise SystemExit(status)


def publish(name: str) -> None:
    """Copy a figure into the manual, at a size that suits a repository."""
    (DOCS / "images").mkdir(exist_ok=True)
    image = Image.open(OUTPUTS / f"{name}.png").convert("RGB")
    image.thumbnail((WIDTH_PIXELS, 2 * WIDTH_PIXELS), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.FASTOCTREE).save(DOCS / "images" / f"{name}.png", optimize=True)


def refresh_validation() -> None:
    results = OUTPUTS / "validation.csv"
    run("validate", "--out", results, "--figures", OUTPUTS)
    page, rows = DOCS / "validation.md", pd.read_csv(results, dtype={"value": str}, keep_default_na=False)
    page.write_text(re.sub(r"(?s)(?<=## Every finding\n\n).*", lambda _: table(rows), page.read_text()))
    for paper in PAPERS:
        publish(f"validation-{paper}")


def main() -> None:
    for script in sorted(DOCS.parent.glob("scenarios/*.py")):
        print(f"\n{script.stem}")
        runpy.run_path(str(script))["main"](OUTPUTS)
        publish(script.stem)
    run("simulate", "--out", OUTPUTS / "demo.nc")
    publish("demo")
    refresh_validation()


if __name__ == "__main__":
    main()
