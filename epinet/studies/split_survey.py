"""One model's accuracy under each split, for the audit."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from epinet import terminal
from epinet.data.splits import WEAKEST_FIRST, group_names, make_folds
from epinet.errors import EpinetError
from epinet.evaluation.metrics import figures
from epinet.training.experiment import Experiment
from epinet.training.results import predictions_table

_MOST_WINDOWS = 10_000


def accuracy_by_split(experiment: Experiment) -> dict[str, dict[str, Any] | str]:
    """For each split its figures, or why it cannot be made. A large set is thinned evenly."""
    segments, seed = experiment.segments, experiment.config["seed"]
    levels = [level for level in WEAKEST_FIRST if level != "subject" or segments.has_subjects]
    every = -(-len(segments.table) // _MOST_WINDOWS)
    results: dict[str, dict[str, Any] | str] = {}
    with tempfile.TemporaryDirectory() as scratch, terminal.progress("Trying each split") as advance:
        experiment.store_features(Path(scratch))
        for level in levels:
            groups = group_names(segments, level)
            codes, names = pd.factorize(groups)
            split = replace(experiment.split, by=level, folds=max(2, min(experiment.split.folds, len(names))))
            try:
                folds = make_folds(split, segments, groups, seed)
            except EpinetError as error:
                results[level] = str(error)
                continue
            answers = []
            for position, fold in enumerate(folds):
                thinned = replace(fold, test=fold.test[::every], training=fold.train(len(codes))[::every])
                data = experiment.data.loaders(thinned)
                data.windows = replace(data.windows, groups=codes)
                answers.append((thinned, experiment.fitter.fit_and_score(data)))
                advance((len(results) + position / len(folds)) / len(levels))
            table = predictions_table(segments, groups, answers)
            results[level] = {"groups": len(names), **figures(table, segments.task.classes, segments.task.positive)}
    return results
