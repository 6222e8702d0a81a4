"""Fits one model on one training part. This is what a worker process runs."""

import shutil
import signal
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from threadpoolctl import threadpool_limits
from torch.multiprocessing.spawn import ProcessRaisedException

from epinet.errors import EpinetError
from epinet.machine import computing
from epinet.models.base import Classifier, Signature
from epinet.models.examples import Examples, Rows
from epinet.models.registry import build_model
from epinet.training.boards import CurveLogger
from epinet.training.trainer import make_trainer, quiet_lightning
from epinet.training.workers import Gauge


@dataclass(frozen=True)
class Scored:
    """One fold's answers for its held-out windows."""

    probabilities: np.ndarray
    votes: np.ndarray | None
    fitted: dict[str, float]
    seconds: float


class _ReportProgress(Callback):
    def __init__(self, gauge: Gauge) -> None:
        self._gauge = gauge

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._gauge.set(0.99 * (trainer.current_epoch + 1) / (trainer.max_epochs or 1))


@dataclass(frozen=True)
class Fitter:
    """All that the folds of one run share."""

    model_options: Mapping[str, Any]
    trainer_options: Mapping[str, Any]
    signature: Signature
    features: Rows
    targets: np.ndarray
    groups: np.ndarray
    threads: int

    def examples(self, rows: np.ndarray, seed: int) -> Examples:
        # Groups are numbered afresh, so that not even their numbers depend on the held-out part.
        _, first, inverse = np.unique(self.groups[rows], return_index=True, return_inverse=True)
        return Examples(self.features, rows, self.targets[rows], np.argsort(np.argsort(first))[inverse], seed)

    def fit(self, rows: np.ndarray, seed: int, curves: Path | None = None, gauge: Gauge | None = None) -> Classifier:
        """The fitted model, on the device that it was trained on."""
        if curves:
            shutil.rmtree(curves, ignore_errors=True)
        examples, on_interrupt = self.examples(rows, seed), signal.getsignal(signal.SIGINT)
        with (
            computing(self.threads),
            threadpool_limits(self.threads, "blas"),
            torch.random.fork_rng([]),
            quiet_lightning(),
        ):
            torch.manual_seed(seed)
            model = build_model(self.model_options, self.signature)
            batches = model.prepare_fit(examples)
            logger, callbacks = CurveLogger(curves) if curves else None, [_ReportProgress(gauge)] if gauge else []
            trainer = make_trainer(self.trainer_options, model.default_epochs(examples), logger, callbacks)
            try:
                trainer.fit(model, _Epoch(batches))
            except SystemExit:
                # Lightning answers Ctrl-C and SIGTERM by exiting, the latter as if all were well.
                signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt from None
            except ProcessRaisedException as error:
                _, found, message = str(error).strip().rpartition(f"{EpinetError.__name__}: ")
                raise EpinetError(message) if found else error from None
        return model.to(trainer.strategy.root_device).eval()

    def fit_and_score(
        self, train: np.ndarray, test: np.ndarray, seed: int, curves: Path | None = None, gauge: Gauge | None = None
    ) -> Scored:
        """One process scores, however many trained, so that each held-out window is scored exactly once."""
        started = time.perf_counter()
        model = self.fit(train, seed, curves, gauge)
        seconds = time.perf_counter() - started
        # Lists of numbers, since small tensors kept between large ones fragment the heap.
        probabilities, votes = [], []
        with computing(self.threads), torch.no_grad():
            for features in self.examples(test, seed).blocks(model.scoring_batch or self.signature.batch_size):
                features = features.to(model.device)
                probabilities += model.logits(features).softmax(-1).tolist()
                if (voted := model.channel_votes(features)) is not None:
                    votes += voted.tolist()
        if not np.isfinite(probabilities).all():
            raise EpinetError("The fitted model's answers turned NaN, so the run was stopped. Lower model.lr.")
        return Scored(
            np.array(probabilities, np.float32),
            np.array(votes) if votes else None,
            model.fitted_values(),
            seconds,
        )


class _Epoch:
    """Hides a list of batches from Lightning, which would take it for a list of loaders."""

    def __init__(self, batches: Any) -> None:
        self._batches = batches

    def __iter__(self) -> Any:
        return iter(self._batches)

    def __len__(self) -> int:
        return len(self._batches)


def fold_seed(seed: int, *position: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=position).generate_state(1)[0] >> 1)
