"""Looks through a data set for whatever would make a result on it untrustworthy."""

from typing import NamedTuple

import numpy as np
from scipy.stats import poisson

from epinet.data.links import LINKED_R, components, correlated_pairs
from epinet.data.segments import Segments
from epinet.data.splits import group_names, strictest_level
from epinet.errors import listing
from epinet.evaluation.confounds import find_confounds
from epinet.evaluation.copies import Copy, find_copies
from epinet.features.conditioning import FLAT

_SHIFTS = 3
_FLAT_SHARE, _CLIPPED_SHARE, _CLIPPED_SAMPLES = 0.1, 0.005, 10
_CHECKED_VALUES = 1 << 23
_IMBALANCED = 2


class Check(NamedTuple):
    """`advice` is empty where nothing was found."""

    topic: str
    text: str
    advice: str = ""


def _copy_text(copy: Copy, segments: Segments) -> str:
    how = [
        f"r = {copy.r:.3f}",
        *(["inverted"] if copy.r < 0 else []),
        *([f"shifted by {copy.shift}"] if copy.shift else []),
    ]
    return f"{segments.records.index[copy.first]}/{segments.records.index[copy.second]} ({', '.join(how)})"


def _duplicates(segments: Segments) -> Check:
    if not (copies := find_copies(segments.probes, segments.probe_lengths)):
        return Check("Duplicates", "none.")
    advice = "Remove one record of each duplicate pair."
    if any(copy.shift for copy in copies):
        advice += " No split keeps shifted copies together unless they share a subject."
    return Check("Duplicates", listing((_copy_text(copy, segments) for copy in copies), 50) + ".", advice)


def _links(segments: Segments) -> Check:
    probes, lengths, rng = segments.probes, segments.probe_lengths, np.random.default_rng(0)
    pairs, by_chance = correlated_pairs(probes, lengths), []
    for _ in range(_SHIFTS):
        shifted = probes.copy()
        for probe, length in zip(shifted, lengths, strict=True):
            probe[:, :length] = np.roll(probe[:, :length], rng.integers(length), axis=1)
        by_chance.append(len(correlated_pairs(shifted, lengths)))
    chance = (
        f"Shifting each record at random gives {min(by_chance)} to {max(by_chance)} by chance at this length "
        f"({int(np.median(lengths))} samples)."
    )
    if pairs.empty:
        return Check("Links", f"no two records correlate above |r| = {LINKED_R}. {chance}")
    groups = components(len(probes), pairs["first"], pairs["second"])
    sizes = np.bincount(groups)
    largest = [
        " ".join(segments.records.index[groups == g]) for g in np.argsort(-sizes, kind="stable")[:3] if sizes[g] > 1
    ]
    text = (
        f"{len(pairs)} pairs correlate above |r| = {LINKED_R}; they involve {sizes[sizes > 1].sum()} records and "
        f"leave {np.count_nonzero(sizes)} groups, the largest of {sizes.max()}. {chance}\n"
        + "\n".join(f"    {members[:200]}" for members in largest)
    )
    advice = "Linked records look like channels of one recording; the linked split keeps them together."
    if segments.has_subjects:
        subjects = segments.table.groupby("record")["subject"].first()[segments.records.index].to_numpy()
        pairs = pairs[subjects[pairs["first"]] != subjects[pairs["second"]]]
        text += f"\n    {len(pairs)} of the pairs join different subjects."
        advice = "Records of different subjects are linked: check the subject names."
    return Check("Links", text, advice if len(pairs) > poisson.ppf(0.999, np.mean(by_chance)) else "")


def _signal_quality(segments: Segments) -> list[Check]:
    flat: list[str] = []
    clipped: list[str] = []
    for record, rows in segments.table.groupby("record", sort=False).indices.items():
        windows = segments.windows[rows[:: 1 + len(rows) * segments.windows[0].size // _CHECKED_VALUES]]
        is_flat = (np.ptp(windows, axis=2) < FLAT).mean(0) >= _FLAT_SHARE
        at_rail = np.maximum(
            *((windows == edge((0, 2), keepdims=True)).sum((0, 2)) for edge in (windows.max, windows.min))
        )
        is_clipped = ~is_flat & (at_rail >= max(_CLIPPED_SAMPLES, _CLIPPED_SHARE * windows[:, 0].size))
        for found, marked in ((flat, is_flat), (clipped, is_clipped)):
            if marked.any():
                names = listing(np.array(segments.channels)[marked], 4)
                found.append(f"{record} ({names})" if len(segments.channels) > 1 else str(record))
    return [
        Check(
            f"{kind} channels",
            f"{listing(found, 20) or 'none'}.",
            f"Look at the {kind.lower()} channels." if found else "",
        )
        for kind, found in (("Flat", flat), ("Clipped", clipped))
    ]


def _balance(segments: Segments) -> Check:
    counts = segments.table["label"].value_counts()[list(segments.task.classes)]
    text = ", ".join(f"{name} {count:,}" for name, count in counts.items()) + " windows."
    advice = (
        f"The classes are imbalanced: always answering {counts.idxmax()} gives {counts.max() / counts.sum():.0%}, "
        "so read the balanced accuracy."
    )
    return Check("Class balance", text, advice if counts.max() > _IMBALANCED * counts.min() else "")


def _metadata(segments: Segments) -> Check:
    if not (found := find_confounds(segments, group_names(segments, strictest_level(segments)))):
        return Check("Metadata", f"nothing predicts the label (checked: {listing(segments.records.columns, 20)}).")
    text = "; ".join(
        f"{one.name} predicts {one.accuracy:.0%} of the labels (guessing: {one.baseline:.0%}; p = {one.p:.2g})"
        for one in found
    )
    advice = (
        f"A model may learn {listing(one.name for one in found)} instead of the EEG's class. No split removes "
        "this: state it beside every figure."
    )
    return Check("Metadata", text + ".", advice)


def audit(segments: Segments) -> list[Check]:
    return [
        _duplicates(segments),
        _links(segments),
        *_signal_quality(segments),
        _balance(segments),
        _metadata(segments),
    ]
