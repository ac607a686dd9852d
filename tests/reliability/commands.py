"""Run commands as a user would, and see what they say."""

import io
import subprocess
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from popsim.cli import main

SPEC = {
    "population": {"preset": "uniform", "n_units": 9, "size_mm": 0.5},
    "stimulus": {"kind": "grating", "contrast": [0, 0.5], "duration_ms": 5},
    "record": {"signals": ["rate", "mua", "vsdi"], "end_ms": 10, "n_probes": 1},
}
ROWS = [
    ["unit", "contrast", "response"],
    *(
        [unit, str(c), f"{1 + 30 * c**2 / (c**2 + 0.04):.1f}"]
        for unit in "ab"
        for c in (0, 0.1, 0.2, 0.4, 0.8)
    ),
]


def write_rows(path, rows):
    Path(path).write_text("\n".join(",".join(row) for row in rows), "utf-8", "replace")


def complaint(*arguments):
    """The one line of a command that failed, or "" if it worked. Warnings count as tracebacks."""
    with warnings.catch_warnings(), redirect_stderr(io.StringIO()) as said, redirect_stdout(io.StringIO()):
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("error", UserWarning)
        status = main(arguments)
    lines = said.getvalue().splitlines()
    assert (status, len(lines)) in ((0, 0), (1, 1)), lines
    assert all(line.startswith("error: ") for line in lines)
    assert not list(Path().rglob("*.partial"))
    return "".join(lines)


def start_python(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([sys.executable, *map(str, arguments)], **options)
