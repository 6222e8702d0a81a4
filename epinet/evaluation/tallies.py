"""Each group's counts, whose sum gives a metric. Intervals and paired tests reweigh these rather than windows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from epinet.metrics import AREAS, area, class_area, confusion_matrix, counted_classes, from_confusion, known_mean, ratio

_MOST_BLOCKS = 1000
_THRESHOLDS = 32
_MOST_UNSEEN = 2


class Tally(NamedTuple):
    """counts: (groups, ...). metric: of counts summed over groups, with any axes in front.

    worst, best: (kinds, ...), the counts of a group that is not in the data, if all its windows were wrong or right.
    """

    counts: np.ndarray
    metric: Callable[[np.ndarray], np.ndarray]
    worst: np.ndarray
    best: np.ndarray


def _mean_area(metric: str, counts: np.ndarray) -> np.ndarray:
    return known_mean(area(metric, counts[..., 1, :], counts[..., 0, :]))


@dataclass(frozen=True)
class Outcomes:
    """A predictions table as arrays. Groups are numbered in the order of their names."""

    targets: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray
    groups: np.ndarray
    positive: int

    @classmethod
    def of(cls, table: pd.DataFrame, classes: Sequence[str], positive: str | None) -> "Outcomes":
        targets, predicted = (pd.Index(classes).get_indexer(table[key]) for key in ("label", "predicted"))
        probabilities = table[[f"p_{name}" for name in classes]].to_numpy(float)
        groups = pd.factorize(table["group"], sort=True)[0]
        return cls(targets, predicted, probabilities, groups, list(classes).index(positive or classes[-1]))

    @property
    def classes(self) -> int:
        return self.probabilities.shape[1]

    @property
    def counted(self) -> list[int]:
        return counted_classes(self.classes, self.positive)

    def value(self, metric: str, rows: np.ndarray) -> float:
        """The metric of these rows; NaN where it is undefined."""
        targets = self.targets[rows]
        if metric in AREAS:
            areas = [class_area(metric, targets == c, self.probabilities[rows, c]) for c in self.counted]
            return float(known_mean(np.array(areas)))
        return float(
            from_confusion(metric, confusion_matrix(targets, self.predicted[rows], self.classes), self.positive)
        )

    @cached_property
    def _blocks(self) -> np.ndarray:
        """Very many groups are pooled at random into blocks, which are as independent as they are."""
        count = self.groups.max() + 1
        if count <= _MOST_BLOCKS:
            return self.groups
        return np.random.default_rng(0).permutation(count)[self.groups] % _MOST_BLOCKS

    def _count(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        full = (self._blocks.max() + 1, *shape)
        cells = np.ravel_multi_index((self._blocks, rows, columns), full)
        return np.bincount(cells, minlength=int(np.prod(full))).reshape(full).astype(float)

    @cached_property
    def confusions(self) -> np.ndarray:
        """(groups, true, predicted)"""
        return self._count(self.targets, self.predicted, (self.classes, self.classes))

    @cached_property
    def _histograms(self) -> np.ndarray:
        """(groups, counted class, other or own windows, level of falling probability)

        The levels lie at and between quantiles of the class's own windows, so they resolve a rare class, and mean the
        same in two runs however each is calibrated.
        """
        histograms = []
        for target in self.counted:
            scores, belongs = -self.probabilities[:, target], self.targets == target
            own = np.sort(scores[belongs]) if belongs.any() else np.zeros(1)
            edges = own[np.linspace(0, len(own) - 1, _THRESHOLDS).round().astype(int)]
            levels = 1 + np.searchsorted(edges, scores, "left") + np.searchsorted(edges, scores, "right")
            # The first and the last level stay empty, for an unseen group.
            histograms.append(self._count(belongs.astype(int), levels, (2, 2 * _THRESHOLDS + 3)))
        return np.stack(histograms, axis=1)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """(groups, class), before any pooling."""
        cells = (self.groups.max() + 1) * self.classes
        return np.bincount(self.groups * self.classes + self.targets, minlength=cells).reshape(-1, self.classes)

    @cached_property
    def _typical(self) -> np.ndarray:
        """Row c: the windows by class of the group in which a window of class c lies, on average."""
        return np.nan_to_num(ratio(self._sizes.T.astype(float) @ self._sizes, self._sizes.sum(0)[:, None]))

    def _unseen_sizes(self, metric: str) -> np.ndarray:
        """(kinds, class): typical groups of the classes that rest on the fewest. Predictions play no part in this."""
        support = self._sizes.sum(0)
        if metric == "accuracy":
            return (support @ self._typical / support.sum())[None]
        return self._typical[np.argsort(-self._typical.diagonal() / support.clip(1), kind="stable")[:_MOST_UNSEEN]]

    def tally(self, metric: str) -> Tally:
        sizes, support = self._unseen_sizes(metric), self._sizes.sum(0).clip(1)
        mistaken_for = (1 - np.eye(self.classes)) * support
        wrong = sizes[:, :, None] * mistaken_for / mistaken_for.sum(1, keepdims=True)
        if metric in ("f1", "auprc"):
            # These weigh false alarms against a class's own windows. A group of nothing but false alarms would leave
            # no lower bound for a rare class, so they are scaled down by its rarity.
            wrong[..., self.counted] *= np.minimum(1, support[self.counted] / support[:, None])
        if metric not in AREAS:
            right = sizes[:, :, None] * np.eye(self.classes)
            return Tally(self.confusions, partial(from_confusion, metric, positive_index=self.positive), wrong, right)
        own = sizes[:, self.counted]
        worst, best = np.zeros((2, len(sizes), *self._histograms.shape[1:]))
        worst[..., 0, 0], worst[..., 1, -1] = wrong.sum(1)[:, self.counted], own
        best[..., 0, -1], best[..., 1, 0] = sizes.sum(1, keepdims=True) - own, own
        return Tally(self._histograms, partial(_mean_area, metric), worst, best)
