"""Redraw the manual's figures, and rewrite the table in validation.md."""

import re
import runpy
from pathlib import Path

import pandas as pd
from PIL import Image

from popsim.cli import main as command

DOCS = Path(__file__).parent
OUTPUTS = DOCS.parent / "outputs"
WIDTH_PIXELS = 1300


def table(rows: pd.DataFrame) -> str:
    lines = []
    for subject, own in rows.groupby("subject", sort=False):
        lines += [f"### {subject.capitalize()}: {own.passed.sum()} of {len(own)}", ""]
        lines += ["| Finding | Measure | popsim | Published | Accepted | Result |", "| --- " * 6 + "|"]
        for row in own.itertuples():
            role = "" if subject == "model" else ", calibrated" if row.calibrated else ", **predicted**"
            result = ("pass" if row.passed else "**FAIL**") + role
            cells = (f"`{row.id}` ({row.source})", row.measure, row.value, row.published, row.accept, result)
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


def main() -> None:
    scenarios = sorted(DOCS.parent.glob("scenarios/*.py"))
    for script in scenarios:
        print(f"\n{script.stem}")
        runpy.run_path(str(script))["main"](OUTPUTS)
    results = OUTPUTS / "validation.csv"
    for arguments in (
        ["simulate", "--out", OUTPUTS / "demo.nc"],
        ["validate", "--out", results, "--figures", OUTPUTS],
    ):
        if status := command(list(map(str, arguments))):
            raise SystemExit(status)

    page, rows = DOCS / "validation.md", pd.read_csv(results, dtype={"value": str})
    page.write_text(re.sub(r"(?s)(?<=## Every finding\n\n).*", lambda _: table(rows), page.read_text()))

    (DOCS / "images").mkdir(exist_ok=True)
    for name in ["demo", *(path.stem for path in (*scenarios, *OUTPUTS.glob("validation-*.png")))]:
        image = Image.open(OUTPUTS / f"{name}.png").convert("RGB")
        image.thumbnail((WIDTH_PIXELS, 2 * WIDTH_PIXELS), Image.Resampling.LANCZOS)
        image.quantize(256, Image.Quantize.FASTOCTREE).save(DOCS / "images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
