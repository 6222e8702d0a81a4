"""A finished run, as its folder tells it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from epinet.errors import EpinetError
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

    def fold_accuracies(self) -> pd.Series:
        table = self.predictions
        return (table["label"] == table["predicted"]).groupby([table["repeat"], table["fold"]]).mean()

    def __repr__(self) -> str:
        return f"<Run {self.title}, {self.metrics['split']['description']}: {self.metrics['segment']['accuracy']:.2%}>"
