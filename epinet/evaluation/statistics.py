"""Intervals and tests that take the group, not the window, as the independent unit."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

_RESAMPLES = 2000
_SIGN_FLIPS = 20_000
_BLOCK_VALUES = 1 << 22
_Z = float(stats.norm.ppf(0.975))


def _blocks(draws: int, width: int) -> list[int]:
    step = max(1, _BLOCK_VALUES // width)
    return [min(step, draws - begin) for begin in range(0, draws, step)]


def accuracy_interval(hits: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """A 95% interval from each group's number of right windows and of windows.

    Resampling whole groups gives the variance, and so the number of independent windows that the data is worth
    (Korn and Graubard 1998); the interval is Wilson's for that number. A perfect score says nothing of the variance,
    so then each group counts as one window.
    """
    count, accuracy = len(sizes), hits.sum() / sizes.sum()
    worth = sizes.sum() ** 2 / np.square(sizes).sum()
    if count > 1 and 1e-9 < accuracy < 1 - 1e-9:
        rng = np.random.default_rng(0)
        draws = (rng.integers(count, size=(rows, count)) for rows in _blocks(_RESAMPLES, count))
        resampled = np.concatenate([hits[drawn].sum(1) / sizes[drawn].sum(1) for drawn in draws])
        variance = max(resampled.var() * count / (count - 1), 1e-18)
        worth = min(sizes.sum(), accuracy * (1 - accuracy) / variance * (_Z / stats.t.ppf(0.975, count - 1)) ** 2)
    middle = (accuracy + _Z**2 / (2 * worth)) / (1 + _Z**2 / worth)
    half = _Z * np.sqrt(max(0, accuracy * (1 - accuracy)) / worth + _Z**2 / (4 * worth**2)) / (1 + _Z**2 / worth)
    return float(np.clip(middle - half, 0, accuracy)), float(np.clip(middle + half, accuracy, 1))


def paired_p_value(differences: np.ndarray) -> float:
    """Two-sided sign-flip test on each group's difference in right windows; exact for up to 14 groups that differ."""
    differences = differences[np.abs(differences) > 1e-9]
    count, observed = len(differences), abs(differences.sum()) - 1e-9
    if 2**count <= _SIGN_FLIPS:
        signs = 1 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)
        return float(np.mean(np.abs(signs @ differences) >= observed))
    rng = np.random.default_rng(0)
    flips = (rng.choice([-1.0, 1.0], size=(rows, count)) @ differences for rows in _blocks(_SIGN_FLIPS, count))
    return (1 + sum(int((np.abs(sums) >= observed).sum()) for sums in flips)) / (1 + _SIGN_FLIPS)


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Holm's (1979) correction for testing them all."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)
