"""Intervals and tests that take the group, not the window, as the independent unit."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy.special import gammaincinv

from epinet.evaluation.tallies import Tally
from epinet.metrics import ratio

_DRAWS = 1000
# With 1, groups of one window get Clopper and Pearson's interval, which is wider than it need be. With 0.5, coverage
# falls below 93% where a sample is likely to miss the few groups that fail (benchmarks/coverage.py).
_UNSEEN_WEIGHT = 0.7
_SIGN_FLIPS, _FLIPS_AT_ONCE, _ENOUGH_EXTREMES = 20_000, 2000, 500


@lru_cache(4)
def _weights(groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Random weights, (draws, groups) and (draws,) for the unseen group. They are the same whatever the results."""
    rng = np.random.default_rng(0)
    # Evenly spaced quantiles in a random order: far less noise in the bounds than from independent draws.
    steps = (np.arange(_DRAWS) + 0.5) / _DRAWS
    seen = rng.permuted(np.tile(-np.log(steps), (groups, 1)), axis=1).T
    return seen, gammaincinv(_UNSEEN_WEIGHT, steps)


def _tail(values: np.ndarray, share: float) -> np.ndarray:
    return np.quantile(values, share, axis=-1)


def interval(tally: Tally, value: float) -> tuple[float, float]:
    """A 95% interval around `value`, the metric of all windows.

    This is the Bayesian bootstrap over groups (Rubin 1981) with one more group, which stands for the people whom the
    sample missed: wholly wrong for the lower bound, wholly right for the upper. Without it, a few groups that happen
    to agree give an interval of no width. No weight depends on the results, so a further error raises neither bound.
    """
    seen, unseen = _weights(len(tally.counts))
    resampled = np.tensordot(seen, tally.counts, 1)
    low = min(_tail(tally.metric(resampled + np.multiply.outer(unseen, group)), 0.025) for group in tally.worst)
    high = max(_tail(tally.metric(resampled + np.multiply.outer(unseen, group)), 0.975) for group in tally.best)
    # The areas are resampled at fewer thresholds than `value` has.
    bias = round(float(tally.metric(tally.counts.sum(0))) - value, 9)
    return float(np.clip(low - bias, 0, value)), float(np.clip(high - bias, value, 1))


def accuracy_interval(hits: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`interval` for accuracy, for many samples at once: (..., groups) right windows and windows give (...) bounds."""
    seen, unseen = _weights(hits.shape[-1])
    extra = ratio(np.square(sizes, dtype=float).sum(-1), sizes.sum(-1))[..., None] * unseen
    right, total, value = hits @ seen.T, sizes @ seen.T + extra, hits.sum(-1) / sizes.sum(-1)
    return np.minimum(_tail(right / total, 0.025), value), np.maximum(_tail((right + extra) / total, 0.975), value)


def _random_signs(count: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    for _ in range(_SIGN_FLIPS // _FLIPS_AT_ONCE):
        yield rng.choice([-1.0, 1.0], size=(_FLIPS_AT_ONCE, count))


def paired_p_value(differences: np.ndarray, gap: Callable[[np.ndarray], np.ndarray] = np.asarray) -> float:
    """Two-sided sign-flip test on (groups, ...) differences; exact for up to 14 groups that differ.

    `gap` turns their sum into the statistic.
    """
    differences = differences[np.abs(differences).reshape(len(differences), -1).max(1) > 1e-12]
    count, observed = len(differences), abs(gap(differences.sum(0))) - 1e-12

    def as_extreme(signs: np.ndarray) -> np.ndarray:
        return ~(np.abs(gap(np.tensordot(signs, differences, 1))) < observed)

    if 2**count <= _SIGN_FLIPS:
        return float(as_extreme(1 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)).mean())
    extremes = flips = 1
    for signs in _random_signs(count):
        extremes, flips = extremes + int(as_extreme(signs).sum()), flips + len(signs)
        if extremes > _ENOUGH_EXTREMES:
            break
    return extremes / flips


def swap_p_value(first: Tally, second: Tally) -> float:
    """Whether two runs' metrics differ more than when each group's results are swapped between them at random."""
    # Shares rather than counts, since the runs may have cut the groups into different numbers of windows.
    ours, theirs = (tally.counts / tally.counts.sum() for tally in (first, second))
    middle = (ours + theirs).sum(0) / 2
    return paired_p_value((ours - theirs) / 2, lambda half: first.metric(middle + half) - first.metric(middle - half))


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Holm's (1979) correction for testing them all."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)
