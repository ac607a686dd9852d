"""A progress bar that appears only once a job has turned out to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE_S = 1.0


@contextmanager
def progress_bar(description: str, enabled: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work that is done. The bar goes to standard error."""
    started = time.monotonic()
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
