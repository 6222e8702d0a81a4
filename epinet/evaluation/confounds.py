"""Finds metadata that tells the label without any EEG."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from epinet.data.segments import Segments

_PERMUTATIONS = 3000
_SIGNIFICANCE = 0.01
_LEAST_GAIN = 0.05
_FEW_VALUES = 6
_DATE_AND_TIME = re.compile(r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4})[ T]+(\d{1,2}):\d\d.*")


class Confound(NamedTuple):
    name: str
    accuracy: float
    baseline: float
    p: float


def _candidates(records: pd.DataFrame) -> dict[str, pd.Series]:
    columns = {}
    for name, column in records.items():
        parts = column.str.extract(_DATE_AND_TIME)
        if parts[0].notna().mean() > 0.5:
            columns[f"the day of {name}"], columns[f"the hour of {name}"] = parts[0].fillna(""), parts[1].fillna("")
        else:
            columns[str(name)] = column
    return {name: column for name, column in columns.items() if column.nunique() > 1}


def _best_rule(values: pd.Series, classes: int) -> Callable[[np.ndarray], int]:
    """Gives how many labels the best rule on these values gets right: one cut for numbers, else a class a value."""
    numbers = pd.to_numeric(values.str.replace(",", "."), errors="coerce")
    is_numeric = numbers.notna().mean() > 0.8 and numbers.nunique() > _FEW_VALUES
    codes, levels = pd.factorize(numbers.fillna(numbers.median()) if is_numeric else values, sort=True)

    def right(targets: np.ndarray) -> int:
        table = np.bincount(codes * classes + targets, minlength=len(levels) * classes).reshape(-1, classes)
        if not is_numeric:
            return int(table.max(1).sum())
        below = table.cumsum(0)
        return int((below.max(1) + (below[-1] - below).max(1)).max())

    return right


def find_confounds(segments: Segments, groups: np.ndarray) -> list[Confound]:
    """Each group counts once for each label and value that it has, and chance is judged by permuting the labels."""
    units = segments.table.assign(group=groups, target=segments.targets).drop_duplicates(["record", "target"])
    candidates, rng, found = _candidates(segments.records), np.random.default_rng(0), []
    for name, column in candidates.items():
        rows = units.assign(value=column[units["record"]].to_numpy()).drop_duplicates(["group", "target", "value"])
        targets, right = rows["target"].to_numpy(), _best_rule(rows["value"], len(segments.task.classes))
        observed, baseline = right(targets), np.bincount(targets).max()
        if observed - baseline < _LEAST_GAIN * len(rows):
            continue
        p = (1 + sum(right(rng.permutation(targets)) >= observed for _ in range(_PERMUTATIONS))) / (1 + _PERMUTATIONS)
        # In a small set nothing reaches significance, but a column that mirrors the label still deserves a word.
        mirrors = observed == len(rows) >= _FEW_VALUES and rows["value"].nunique() == len(set(targets))
        if mirrors or p <= max(_SIGNIFICANCE / len(candidates), 2 / _PERMUTATIONS):
            found.append(Confound(name, observed / len(rows), baseline / len(rows), p))
    return sorted(found, key=lambda confound: -confound.accuracy)
