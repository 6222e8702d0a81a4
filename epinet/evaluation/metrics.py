"""Every figure of a run, from its predictions table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torchmetrics.functional import classification

from epinet.evaluation.statistics import accuracy_interval


def verdicts(predictions: pd.DataFrame, classes: Sequence[str], unit: str) -> pd.DataFrame | None:
    """A row for each record or subject and repeat, by the mean of its windows' probabilities.

    None where the unit is unknown, or where one of them has windows of several classes and so no one true label.
    """
    if (predictions[unit] == "").any() or (predictions.groupby(unit)["label"].nunique() > 1).any():
        return None
    columns = [f"p_{name}" for name in classes]
    how = {"label": "first", "group": "first", **dict.fromkeys(columns, "mean")}
    table = predictions.groupby(["repeat", unit], as_index=False, sort=False).agg(how)
    table["predicted"] = np.array(classes, dtype=object)[table[columns].to_numpy().argmax(1)]
    # Under a split that parts the unit, the unit itself is the coarser thing to resample.
    if (predictions.groupby(unit)["group"].nunique() > 1).any():
        table["group"] = table[unit]
    return table


def hits_by_group(table: pd.DataFrame) -> pd.DataFrame:
    """Each group's right rows and rows, weighted as in the pooled accuracy.

    Repeats see the same windows again, so the sizes are scaled to add up to the number of distinct ones.
    """
    rows = pd.DataFrame({"hits": (table["label"] == table["predicted"]).to_numpy(float), "size": 1.0})
    repeats = rows.groupby([table["group"].to_numpy(), table["repeat"].to_numpy()]).sum().groupby(level=0)
    return repeats.sum() / (len(table) / repeats.mean()["size"].sum())


def _share(above: float, below: float) -> float | None:
    return above / below if below else None


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def figures(table: pd.DataFrame, classes: Sequence[str], positive: str) -> dict[str, Any]:
    """Of two classes, sensitivity, specificity, F1 and AUROC are the positive one's; of more, the mean over all."""
    truth, predicted = (torch.tensor(pd.Index(classes).get_indexer(table[key])) for key in ("label", "predicted"))
    scores = classification.multiclass_stat_scores(predicted, truth, len(classes), average=None).tolist()
    per_class = {}
    for target, (name, (hits, false_alarms, rejections, misses, support)) in enumerate(
        zip(classes, scores, strict=True)
    ):
        probabilities, belongs = torch.tensor(table[f"p_{name}"].to_numpy()).clamp(0, 1), (truth == target).long()
        per_class[name] = {
            "support": support,
            "precision": _share(hits, hits + false_alarms),
            "sensitivity": _share(hits, support),
            "specificity": _share(rejections, rejections + false_alarms),
            "f1": _share(2 * hits, 2 * hits + false_alarms + misses),
            "auroc": classification.binary_auroc(probabilities, belongs).item() if 0 < support < len(table) else None,
        }
    confusion = classification.multiclass_confusion_matrix(predicted, truth, len(classes))
    accuracy, grouped = int(confusion.trace()) / len(table), hits_by_group(table)
    low, high = accuracy_interval(grouped["hits"].to_numpy(), grouped["size"].to_numpy())
    counted = [per_class[positive]] if len(classes) == 2 else list(per_class.values())
    return {
        "count": len(table),
        "accuracy": accuracy,
        "accuracy_ci": [min(low, accuracy), max(high, accuracy)],
        "balanced_accuracy": _mean([one["sensitivity"] for one in per_class.values()]),
        **{key: _mean([one[key] for one in counted]) for key in ("sensitivity", "specificity", "f1", "auroc")},
        "confusion": confusion.tolist(),
        "per_class": per_class,
    }


def summarise(predictions: pd.DataFrame, classes: Sequence[str], positive: str) -> dict[str, Any]:
    tables = {"segment": predictions, **{unit: verdicts(predictions, classes, unit) for unit in ("record", "subject")}}
    return {level: figures(table, classes, positive) for level, table in tables.items() if table is not None}
