"""A pass over many files on several cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import joblib

from epinet import terminal

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# More would only make a disk seek.
_MOST_THREADS = 4


def in_threads(label: str, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`map` with a progress bar. An error or Ctrl-C drops what has not begun."""
    results, pool = [], ThreadPoolExecutor(min(_MOST_THREADS, joblib.cpu_count()))
    try:
        with terminal.progress(label) as advance:
            for result in pool.map(function, items):
                results.append(result)
                advance(len(results) / len(items))
    finally:
        pool.shutdown(cancel_futures=True)
    return results
