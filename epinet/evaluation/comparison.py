"""Ranks runs, and tests the differences between those that held out the same groups of the same data."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from epinet.errors import EpinetError, listing, warn
from epinet.evaluation import plots
from epinet.evaluation.metrics import hits_by_group
from epinet.evaluation.run import Run, flattened
from epinet.evaluation.statistics import holm, paired_p_value

SIGNIFICANCE = 0.05
_NEVER_TELLING = ("workers", "refit", "data.root", "data._target_", "model.family", "model.name", "data.name")


@dataclass(frozen=True)
class Pair:
    better: int
    worse: int
    difference: float
    p: float


def find_runs(paths: Sequence[Path]) -> list[Run]:
    """The runs in these folders or below them, most accurate first."""
    folders: dict[Path, Path] = {}
    for path in paths:
        begun = [file.parent for file in sorted(path.rglob("run.json"))]
        if not (finished := [folder for folder in begun if (folder / "metrics.json").is_file()]):
            raise EpinetError(f"{path}: holds no finished run. Give a run folder or a sweep's folder.")
        if unfinished := [folder for folder in begun if folder not in finished]:
            warn(f"Left out as unfinished: {listing(unfinished)}.")
        folders.update({folder.resolve(): folder for folder in finished})
    return sorted(map(Run.load, folders.values()), key=lambda run: -run.metrics["segment"]["accuracy"])


def varying_keys(runs: Sequence[Run]) -> list[str]:
    """The config keys that differ between runs of one model (`model.*`), one data set (`data.*`) or any (the rest)."""
    configs = [flattened(run.config) for run in runs]
    keys = []
    for key in dict.fromkeys(key for config in configs for key in config if key not in _NEVER_TELLING):
        seen = {(config.get(f"{key.partition('.')[0]}.name"), repr(config[key])) for config in configs if key in config}
        if len(seen) > len({owner for owner, _ in seen}):
            keys.append(key)
    return keys


def run_labels(runs: Sequence[Run]) -> list[str]:
    keys, several_sets = varying_keys(runs), len({run.config["data"]["name"] for run in runs}) > 1
    labels = []
    for run in runs:
        config = flattened(run.config)
        settings = [f"{key.rpartition('.')[2]}={config[key]}" for key in keys if config.get(key) is not None]
        parts = [run.metrics["model"], *([config["data.name"]] if several_sets else [])]
        labels.append(" ".join(parts + (settings if len(settings) <= 3 else [])))
    return [
        label if labels.count(label) == 1 else f"{label} ({run.folder})"
        for label, run in zip(labels, runs, strict=True)
    ]


def _trial(run: Run) -> tuple[object, ...]:
    """What two runs must share to be paired. Their windows may differ, unless windows are the groups."""
    held_out = frozenset(run.predictions[["repeat", "fold", "group"]].itertuples(index=False, name=None))
    level, data = run.metrics["split"]["by"], run.metrics["data"]
    return data["hash" if level == "segment" else "source_hash"], level, held_out


def paired_tests(runs: Sequence[Run]) -> list[Pair]:
    """Every pair that can be tested, with p corrected for all of them. `runs` come best first."""
    trials, groups = [_trial(run) for run in runs], [hits_by_group(run.predictions) for run in runs]
    found = []
    for better, worse in itertools.combinations(range(len(runs)), 2):
        if trials[better] == trials[worse]:
            first, second = groups[better], groups[worse]
            weights = (first["size"] / first["size"].sum() + second["size"] / second["size"].sum()) / 2
            differences = (weights * (first["hits"] / first["size"] - second["hits"] / second["size"])).to_numpy()
            found.append((better, worse, float(differences.sum()), paired_p_value(len(weights) * differences)))
    corrected = holm([p for *_, p in found])
    return [Pair(*pair[:3], float(p)) for pair, p in zip(found, corrected, strict=True)]


def box_figure(runs: Sequence[Run], labels: Sequence[str]) -> Figure:
    figure, axes = plots.canvas(8, 1.3 + 0.35 * len(runs))
    accuracies = [100 * run.fold_accuracies().to_numpy() for run in runs]
    axes.boxplot(accuracies, orientation="horizontal", showmeans=True, medianprops={"color": plots.ORANGE})
    axes.set_yticks(range(1, len(runs) + 1), [plots.short(label, 48) for label in labels])
    axes.invert_yaxis()
    splits = dict.fromkeys(run.metrics["split"]["by"] for run in runs)
    simulated = ", simulated EEG" if any(run.metrics["data"]["simulated"] for run in runs) else ""
    axes.set_xlabel(f"Accuracy of each fold (%), {' or '.join(splits)} split{simulated}")
    return figure


def trend_figure(runs: Sequence[Run]) -> Figure | None:
    """Accuracy, parameters and latency against the one number that differs between the runs, if that is all."""
    keys = varying_keys(runs)
    if len(keys) != 1 or keys == ["seed"] or len({run.title for run in runs}) > 1:
        return None
    values = [flattened(run.config)[keys[0]] for run in runs]
    if not all(isinstance(value, int | float) for value in values):
        return None
    metrics, values = [runs[index].metrics for index in np.argsort(values)], sorted(values)
    figure = Figure(figsize=(7, 6.5), layout="constrained")
    accuracy, parameters, latency = figure.subplots(3, sharex=True)
    accuracy.fill_between(values, *(100 * np.array([m["segment"]["accuracy_ci"] for m in metrics]).T), alpha=0.15)
    for axes, name, series in (
        (accuracy, "Accuracy (%), 95% interval", [100 * m["segment"]["accuracy"] for m in metrics]),
        (parameters, "Parameters", [m["parameters"] for m in metrics]),
        (latency, "Latency (ms)", [m["latency_ms"] or np.nan for m in metrics]),
    ):
        axes.plot(values, series, "o-", color=plots.BLUE, markersize=4)
        axes.set_ylabel(name)
    accuracy.set_title(f"{runs[0].title}: {metrics[0]['split']['description']}", loc="left", fontsize=10)
    latency.set_xlabel(keys[0])
    return figure
