"""How every Numba kernel is compiled: at its first call, cached on disk, and free to run on several threads."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any], reorder_sums: bool = False) -> Callable[..., Any]:
    """`reorder_sums` lets a loop that adds floats be vectorised, at the price of other rounding."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc"} if reorder_sums else False,
    }
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return njit(**options)(function)
