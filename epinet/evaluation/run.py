"""A finished run, as its folder tells it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epinet.errors import EpinetError
from epinet.evaluation.metrics import summarise
from epinet.evaluation.tallies import Outcomes
from epinet.metrics import DEFAULT_METRIC, TITLES
from epinet.storage import read_csv, read_json

FORMAT = 1
TEXT_COLUMNS = ["record", "subject", "group", "label", "predicted"]
LEVELS = ("segment", "record", "subject")


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """{"a": {"b": 1}} as {"a.b": 1}."""
    flat = {}
    for key, value in config.items():
        flat.update(flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat


@dataclass(frozen=True, repr=False)
class Run:
    folder: Path
    config: dict[str, Any]
    metrics: dict[str, Any]
    predictions: pd.DataFrame

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Run":
        folder = Path(folder)
        if not (folder / "metrics.json").is_file():
            raise EpinetError(f"{folder}: holds no finished run (there is no metrics.json).")
        metrics, begun = (read_json(folder / name, FORMAT) for name in ("metrics.json", "run.json"))
        predictions = read_csv(folder / "predictions.csv", TEXT_COLUMNS)
        return cls(folder, begun["config"], metrics, predictions)

    @property
    def levels(self) -> list[str]:
        return [level for level in LEVELS if level in self.metrics]

    @property
    def data_title(self) -> str:
        data, task = self.metrics["data"], self.config["data"].get("task")
        return data["name"] + (f" {task}" if task else "") + (" (simulated EEG)" if data["simulated"] else "")

    @property
    def title(self) -> str:
        return f"{self.metrics['model']} on {self.data_title}"

    @property
    def metric(self) -> str:
        """The metric that the run leads with."""
        return self.metrics.get("metric") or self.config.get("metric") or DEFAULT_METRIC

    @cached_property
    def scores(self) -> dict[str, dict[str, Any]]:
        """Each level's metrics. For a run of an earlier release, which stored fewer, they come from its predictions."""
        if "auprc_ci" in self.metrics["segment"]:
            return {level: self.metrics[level] for level in self.levels}
        return summarise(self.predictions, self.metrics["classes"], self.metrics["positive"])

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes.of(self.predictions, self.metrics["classes"], self.metrics["positive"])

    def score(self, metric: str | None = None) -> float | None:
        """A metric over all held-out windows; by default the run's own."""
        return self.scores["segment"][metric or self.metric]

    def interval(self, metric: str | None = None) -> list[float] | None:
        return self.scores["segment"][f"{metric or self.metric}_ci"]

    def fold_scores(self, metric: str | None = None) -> np.ndarray:
        """The metric in each fold; NaN where it is undefined, as AUROC is on one class."""
        folds = self.predictions.groupby(["repeat", "fold"]).indices.values()
        return np.array([self.outcomes.value(metric or self.metric, rows) for rows in folds])

    def __repr__(self) -> str:
        value = "n/a" if self.score() is None else f"{self.score():.2%}"
        return f"<Run {self.title}, {self.metrics['split']['description']}: {TITLES[self.metric]} {value}>"
