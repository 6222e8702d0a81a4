"""What a run will cost, and where it trains on a sample instead of on every window."""

import dataclasses
import math
import time
from typing import Any

import numpy as np
from lightning import Callback, Trainer

from epinet import terminal
from epinet.data.feature_store import stored_bytes
from epinet.data.loading import FoldLoaders
from epinet.data.splits import Fold
from epinet.models.base import Classifier
from epinet.training.experiment import Experiment

# A run is worth an estimate from this many samples through the model, or this many in the data.
_LONG_WORK, _LARGE_DATA = 1e9, 1 << 26
_PROBE_WINDOWS, _PROBE_STEPS = 256, 8
_BYTES_A_PREDICTION, _BYTES_A_RUN = 130, 3e6


def sampling_note(data: FoldLoaders, model: Classifier) -> str | None:
    """A sentence on the windows that a fit like this one leaves out, if it does."""
    available, notes = data.training_windows, []
    if len(data.train_part) < available:
        notes.append(f"The model is fitted on {len(data.train_part):,}")
    elif data.sampling.mini_batches and len(data.sampler()) < available:
        notes.append(f"Each epoch draws {len(data.sampler()):,}")
    notes += [f"{what} {most:,}" for what, most in model.sample_limits().items() if most < len(data.train_part)]
    if not notes:
        return None
    said = "; ".join([notes[0][0].upper() + notes[0][1:] + f" of a fold's {available:,} training windows", *notes[1:]])
    return f"{said}. Such samples are shared fairly among the people. Every held-out window is scored."


class _Clock(Callback):
    def __init__(self) -> None:
        self.started, self.ends = time.perf_counter(), list[float]()
        self.prepared = self.scoring = 0.0

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self.prepared = self.prepared or time.perf_counter() - self.started

    def on_train_batch_end(self, *_: Any) -> None:
        self.ends.append(time.perf_counter())

    def on_predict_start(self, *_: Any) -> None:
        self.scoring = time.perf_counter()

    def on_predict_end(self, *_: Any) -> None:
        self.scoring = time.perf_counter() - self.scoring


def _probe(experiment: Experiment, data: FoldLoaders) -> _Clock:
    """Times a few steps of a fit on a few training windows, and their scoring. Nothing of it is kept."""
    few = data.train_part.bounded(_PROBE_WINDOWS)
    rows = np.arange(len(few))
    brief = FoldLoaders(
        few, Fold(0, 0, rows, rows), None, data.sampling, dataclasses.replace(data.loading, num_workers=0)
    )
    trainer = {key: value for key, value in experiment.config["trainer"].items() if key in ("accelerator", "precision")}
    fitter = dataclasses.replace(
        experiment.fitter, config={"trainer": {**trainer, "devices": 1, "max_steps": _PROBE_STEPS}}
    )
    # The first fit also compiles and loads.
    for clock in (_Clock(), _Clock()):
        clock.started = time.perf_counter()
        fitter.fit_and_score(brief, callbacks=[clock])
    return clock


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{max(1, round(seconds / 60))} min"


def announce_cost(experiment: Experiment, folds: list[Fold], with_refit: bool) -> None:
    """Before a long run, print about how much time and disk the folds that are left will take."""
    if not folds or (experiment.split.scheme == "loo" and not experiment.model.sampling.mini_batches):
        return
    data, model, limits = experiment.data.loaders(folds[0]), experiment.model, experiment.config["trainer"]
    epochs = limits.get("max_epochs") or model.default_epochs(data.steps_per_epoch)
    epochs = model.default_epochs(data.steps_per_epoch) if epochs == -1 else epochs
    steps = min(epochs * data.steps_per_epoch, limits["max_steps"] if limits.get("max_steps", -1) > 0 else math.inf)
    fits, scored = len(folds) + with_refit, sum(len(fold.test) for fold in folds)
    values, windows = len(model.signature.channels) * model.signature.window, len(experiment.segments.table)
    trained = steps * data.batch_size if data.sampling.mini_batches else len(data.train_part)
    if (fits * trained + scored) * values < _LONG_WORK and windows * values < _LARGE_DATA:
        return
    clock, probed = _probe(experiment, data), min(_PROBE_WINDOWS, len(data.train_part))
    a_window, a_step = clock.scoring / probed, float(np.median(np.diff(clock.ends))) if len(clock.ends) > 1 else 0
    prepared = max(model.sample_limits().values(), default=0) if data.sampling.mini_batches else len(data.train_part)
    validated = 0 if data.val_part is None else epochs * len(data.val_dataloader().dataset)  # type: ignore[union-attr, arg-type]
    a_fit = (
        clock.prepared * max(1, min(prepared, len(data.train_part)) / probed) + steps * a_step + validated * a_window
    )
    seconds = (
        math.ceil(fits / experiment.workers) * a_fit
        + math.ceil(len(folds) / experiment.workers) * scored / len(folds) * a_window
    )
    disk = _BYTES_A_RUN + _BYTES_A_PREDICTION * scored + stored_bytes(model.features, experiment.segments.windows)
    terminal.note(f"Estimate: about {_duration(seconds)} and {disk / 1e6:,.0f} MB of disk in the run folder.")
