"""A progress bar that appears only once a job has turned out to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

_PATIENCE_S = 1.0
_allowed = ContextVar("progress bars allowed", default=True)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def obeys_progress(job: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let `progress=False` also hide the bars that cannot be told so, as when a spec's pictures are read."""

    @wraps(job)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        token = _allowed.set(_allowed.get() and bool(options.get("progress", True)))
        try:
            return job(*arguments, **options)
        finally:
            _allowed.reset(token)

    return run


@contextmanager
def progress_bar(description: str, enabled: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work that is done. The bar goes to standard error."""
    started, enabled = time.monotonic(), enabled and _allowed.get()
    bar: Any = None

    def report(share: float) -> None:
        nonlocal bar, enabled
        if enabled and bar is None and time.monotonic() - started > _PATIENCE_S:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            if enabled := console.is_terminal or console.is_jupyter:
                bar = stack.enter_context(Progress(console=console, transient=True))
                bar.add_task(description, total=1.0)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=share)

    with ExitStack() as stack:
        yield report
