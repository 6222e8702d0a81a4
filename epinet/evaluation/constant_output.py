"""Find the fits whose output does not depend on their input, as when all units of a network's layer have died."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epinet.errors import listing
from epinet.evaluation.run import Run, fold_label

# Fewer windows may get one answer by chance from a classifier with few possible outputs, such as k-NN.
_FEWEST_WINDOWS = 8
# Relative, since a model of rare seizures can rank windows well with probabilities that are all tiny.
_ROUNDING = 1e-5


def is_constant(probabilities: np.ndarray, labels: np.ndarray) -> bool:
    """Whether windows of different classes all have the same probabilities."""
    is_telling = len(labels) >= _FEWEST_WINDOWS and bool((labels != labels[0]).any())
    return is_telling and np.allclose(probabilities, probabilities[0], rtol=_ROUNDING, atol=0)


def constant_folds(predictions: pd.DataFrame, classes: Sequence[str]) -> list[Any]:
    """Return the (repeat, fold) of each fold whose held-out predictions are constant."""
    probabilities, labels = predictions[[f"p_{name}" for name in classes]].to_numpy(), predictions["label"].to_numpy()
    folds = predictions.groupby(["repeat", "fold"]).indices
    return [fold for fold, rows in folds.items() if is_constant(probabilities[rows], labels[rows])]


def constant_output_note(run: Run) -> str:
    """Say which of a run's fits have a constant output; "" if none has."""
    found = []
    if folds := constant_folds(run.predictions, run.metrics["classes"]):
        names = listing(fold_label(*fold) for fold in folds)
        found.append(
            f"In {len(folds)} of {run.predictions.groupby(['repeat', 'fold']).ngroups} folds ({names}) the model gave "
            "the same probabilities for every held-out window. The scores include those folds."
        )
    if run.metrics.get("saved_model_is_constant"):
        found.append("model.ckpt gives the same probabilities for windows of every class, and should not be used.")
    remedy = " A network does this when its units have died; a lower model.lr may avoid it."
    return " ".join(found) + (remedy if found and "lr" in run.config["model"] else "")
