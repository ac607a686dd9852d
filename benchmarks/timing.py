"""Timing that benchmarks share."""

import time
from collections.abc import Callable, Mapping
from typing import Any


def best_times(
    jobs: Mapping[str, Callable[[], Any]], rounds: int = 3
) -> tuple[dict[str, float], dict[str, Any]]:
    """Each job's shortest time in seconds, and its result. Jobs take turns, so that drift hits all alike."""
    seconds: dict[str, float] = dict.fromkeys(jobs, float("inf"))
    results = {}
    for _ in range(rounds):
        for name, job in jobs.items():
            started = time.perf_counter()
            results[name] = job()
            seconds[name] = min(seconds[name], time.perf_counter() - started)
    return seconds, results
