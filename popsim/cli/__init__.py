"""The `popsim` command. Each subcommand imports its heavy libraries only once it runs."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from cyclopts import App, CycloptsError, UnusedCliTokensError

from popsim._version import __version__
from popsim.cli.analyze import analyze
from popsim.cli.calibrate import calibrate
from popsim.cli.compare import compare
from popsim.cli.export import export
from popsim.cli.fit import fit
from popsim.cli.generate import generate
from popsim.cli.init import init
from popsim.cli.interrupts import INTERRUPTED, Watchdog
from popsim.cli.reading import in_flags
from popsim.cli.simulate import simulate
from popsim.cli.validate import validate
from popsim.errors import PopsimError, reason
from popsim.io.paths import expanded

_PIPE_CLOSED = 141  # as a shell reports SIGPIPE

app = App(
    name="popsim",
    help="Simulate layered, binocular populations of V1 units.",
    version=__version__,
    help_format="plaintext",  # Markdown takes long to import
)
app.command(init, sort_key=-1)
app.command(simulate, sort_key=0)
app.command(analyze, sort_key=1)
app.command(fit, sort_key=2)
app.command(calibrate, sort_key=3)
app.command(compare, sort_key=4)
app.command(generate, sort_key=5)
app.command(export, sort_key=6)
app.command(validate, sort_key=7)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An expected error is one line on standard error."""
    watchdog = Watchdog()
    if argv is None:  # the process is ours
        watchdog.start()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for letters of a name that the terminal lacks
    try:
        command, arguments, _ = app.parse_args(argv, exit_on_error=False, print_error=False)
        for name, value in arguments.arguments.items():
            if isinstance(value, Path):
                arguments.arguments[name] = expanded(value)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = int(command(*arguments.args, **arguments.kwargs) or 0)
        print(end="", flush=True)
        return status
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) or watchdog.pressed:
            watchdog.announce()
            return INTERRUPTED
        if not isinstance(error, PopsimError | CycloptsError | OSError | MemoryError):
            raise
        _drop_unwritable_output()
        if isinstance(error, BrokenPipeError):  # as after `| head`
            return _PIPE_CLOSED
        print(f"error: {' '.join(_describe(error).split())}", file=sys.stderr)
        return 1


def _show_warning(message: Warning | str, *place: object, **more: object) -> None:
    print(f"warning: {in_flags(' '.join(str(message).split()))}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory; use fewer units, conditions or trials. {error}"
    if isinstance(error, UnusedCliTokensError):
        return (
            f"unexpected argument '{' '.join(error.unused_tokens or [])}'; "
            "repeat an option to give it more values, and quote a value that has spaces"
        )
    if isinstance(error, OSError):
        return f"{error.filename}: {reason(error)}" if error.filename else reason(error)
    return str(error)


def _drop_unwritable_output() -> None:
    """Otherwise Python would try again as it exits, and complain."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
