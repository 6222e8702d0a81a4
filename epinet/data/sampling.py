"""Which training windows a model gets: all of them, or a bounded sample that is fair to classes and people."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch.utils.data import Sampler

# The most windows in one epoch, or in the fixed sample of a model that is not trained in mini-batches.
MOST_WINDOWS = 20_000
_LEAST_BALANCED_EPOCH = 1024
_IMBALANCED = 3


@dataclass(frozen=True)
class Sampling:
    """How a model would like its batches.

    A model that is not trained in `mini_batches` is fitted on its whole training part at once, so that part is
    bounded, and an epoch is one step.
    """

    batch_size: int = 32
    scoring_batch: int = 32
    balance: bool = False
    mini_batches: bool = True


def is_imbalanced(targets: np.ndarray) -> bool:
    counts = np.bincount(targets)
    return bool(counts.max() > _IMBALANCED * counts[counts > 0].min())


def _quotas(sizes: np.ndarray, total: int) -> np.ndarray:
    """Equal shares of `total`, where what a small member cannot fill goes to the others."""
    quotas = np.zeros_like(sizes)
    for served, member in enumerate(np.argsort(sizes, kind="stable")):
        quotas[member] = min(sizes[member], total // (len(sizes) - served))
        total -= quotas[member]
    return quotas


def fair_sample(targets: np.ndarray, people: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most `most` distinct positions, shared equally among the classes and, within each, among the people."""
    if len(targets) <= most:
        return np.arange(len(targets))
    rng, chosen = np.random.default_rng(seed), []
    for target, quota in enumerate(_quotas(np.bincount(targets), most)):
        members = rng.permutation(np.flatnonzero(targets == target))
        members = members[np.argsort(people[members], kind="stable")]
        _, firsts, sizes = np.unique(people[members], return_index=True, return_counts=True)
        chosen += [members[first : first + share] for first, share in zip(firsts, _quotas(sizes, quota), strict=True)]
    return np.sort(np.concatenate(chosen))


def _chances(targets: np.ndarray, people: np.ndarray, equal_classes: bool) -> np.ndarray:
    """Within a class, each person is as likely as any other, however long their recordings."""
    counts = np.bincount(targets)
    cells, cell, sizes = np.unique(people * len(counts) + targets, return_inverse=True, return_counts=True)
    people_in_class = np.bincount(cells % len(counts))
    shares = np.full(len(counts), 1 / np.count_nonzero(counts)) if equal_classes else counts / len(targets)
    return shares[targets] / people_in_class[targets] / sizes[cell]


class EpochSampler(Sampler[int]):
    """A shuffle of all windows where they are few and balanced enough; otherwise a fresh draw for each epoch.

    A balanced epoch is as long as the rarest class makes worthwhile, so hours of background do not lengthen it.
    """

    def __init__(self, targets: np.ndarray, people: np.ndarray, balance: bool, size: int | None, seed: int) -> None:
        counts, balanced = np.bincount(targets), balance and is_imbalanced(targets)
        worthwhile = max(_LEAST_BALANCED_EPOCH, len(counts) * counts[counts > 0].min()) if balanced else MOST_WINDOWS
        self._windows, self._seed, self._epoch = len(targets), seed, 0
        self._size = int(min(len(targets), size or min(worthwhile, MOST_WINDOWS)))
        self._chances = _chances(targets, people, balanced) if balanced or self._size < len(targets) else None

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[int]:
        rng = np.random.default_rng([self._seed, self._epoch])
        self._epoch += 1
        if self._chances is None:
            yield from rng.permutation(self._windows).tolist()
        else:
            yield from rng.choice(self._windows, self._size, p=self._chances).tolist()
