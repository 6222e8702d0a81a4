"""Clocks and a memory gauge."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import psutil


def side_by_side(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds of each call. They take turns, so that a busy moment slows all alike; round 0 warms up."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


class Usage(NamedTuple):
    """Peaks of one process. `own_gb` leaves out mapped files, which the system can drop at any time."""

    seconds: float
    resident_gb: float
    own_gb: float


def python_process(*arguments: object) -> Usage:
    """Run Python afresh with these arguments, start-up included."""
    started, resident, own = time.perf_counter(), 0, 0
    child = psutil.Popen([sys.executable, *map(str, arguments)], stdout=sys.stderr)
    while child.poll() is None:
        with suppress(psutil.NoSuchProcess):
            memory = child.memory_info()
            resident, own = max(resident, memory.rss), max(own, memory.rss - getattr(memory, "shared", 0))
        time.sleep(0.02)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, child.args)
    return Usage(time.perf_counter() - started, resident / 1e9, own / 1e9)
