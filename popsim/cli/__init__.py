"""The `popsim` command. Each subcommand imports its heavy libraries only once it runs."""

import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError

from popsim._version import __version__
from popsim.cli.compare import compare
from popsim.cli.export import export
from popsim.cli.fit import fit
from popsim.cli.generate import generate
from popsim.cli.simulate import simulate
from popsim.cli.validate import validate
from popsim.errors import PopsimError

app = App(name="popsim", help="Simulate layered, binocular populations of V1 units.", version=__version__)
app.command(simulate, sort_key=0)
app.command(fit, sort_key=1)
app.command(compare, sort_key=2)
app.command(generate, sort_key=3)
app.command(export, sort_key=4)
app.command(validate, sort_key=5)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An expected error is one line on standard error."""
    try:
        command, arguments, _ = app.parse_args(argv, exit_on_error=False, print_error=False)
        return int(command(*arguments.args, **arguments.kwargs) or 0)
    except (PopsimError, CycloptsError) as error:
        print(f"error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
