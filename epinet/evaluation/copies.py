"""Finds records that are copies of one another, though rescaled, inverted or shifted in time."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from epinet.data.links import DUPLICATE_R, correlated_pairs

_LANDMARKS, _SNIPPET = 16, 128
_SNIPPET_R = 0.95
_LEAST_OVERLAP = 0.25
_BLOCK = 2048


class Copy(NamedTuple):
    first: int
    second: int
    r: float
    shift: int


def _landmarks(signal: np.ndarray, span: int) -> np.ndarray:
    """Steps that are the steepest within `span`: the same in any copy, whatever its scale, sign, start or the rest."""
    steps = np.abs(np.diff(signal))[: max(0, len(signal) - _SNIPPET)]
    return np.flatnonzero((steps == maximum_filter1d(steps, span)) & (steps > 0))[: 4 * _LANDMARKS]


def _overlap_r(first: np.ndarray, second: np.ndarray, shift: int) -> float:
    """The correlation where first[t] lies on second[t + shift]; 0 if they overlap too little."""
    shorter = min(first.shape[1], second.shape[1])
    first, second = first[:, max(0, -shift) :], second[:, max(0, shift) :]
    length = min(first.shape[1], second.shape[1])
    if length < max(_SNIPPET, _LEAST_OVERLAP * shorter):
        return 0.0
    a, b = (part[:, :length] - part[:, :length].mean(1, keepdims=True) for part in (first, second))
    return float((a * b).sum() / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-12))


def find_copies(probes: np.ndarray, lengths: np.ndarray) -> list[Copy]:
    """Snippets at landmarks suggest a shift, and the whole overlap confirms it, so no pair is tried at every lag."""
    aligned = correlated_pairs(probes, lengths, DUPLICATE_R).itertuples(index=False)
    copies = {(first, second): Copy(first, second, float(r), 0) for first, second, r in aligned}
    records = [probe[:, :length] for probe, length in zip(probes, lengths, strict=True)]
    channel = int(np.argmax(probes.any(axis=2).sum(axis=0)))
    span = max(_SNIPPET // 2, int(np.median(lengths)) // _LANDMARKS)
    places = [(index, int(at)) for index, record in enumerate(records) for at in _landmarks(record[channel], span)]
    if not places:
        return list(copies.values())
    snippets = np.stack([records[index][channel, at : at + _SNIPPET] for index, at in places])
    snippets -= snippets.mean(1, keepdims=True)
    snippets /= np.maximum(np.linalg.norm(snippets, axis=1, keepdims=True), 1e-12)
    for begin in range(0, len(snippets), _BLOCK):
        alike = np.abs(snippets[begin : begin + _BLOCK] @ snippets[begin:].T) > _SNIPPET_R
        for row, column in np.argwhere(alike) + begin:
            (first, at_first), (second, at_second) = places[row], places[column]
            if first < second and (first, second) not in copies:
                r = _overlap_r(records[first], records[second], at_second - at_first)
                if abs(r) > DUPLICATE_R:
                    copies[first, second] = Copy(first, second, r, at_second - at_first)
    return sorted(copies.values(), key=lambda copy: -abs(copy.r))
