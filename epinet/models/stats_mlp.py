"""Dhande's classifier: four statistics into a small network trained by Levenberg–Marquardt."""

import math
from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from epinet.errors import EpinetError, require_count, require_number
from epinet.features.statistics import four_statistics
from epinet.models.base import Classifier, Signature
from epinet.models.examples import Examples
from epinet.models.levenberg_marquardt import LevenbergMarquardt
from epinet.models.scaling import Scaler

_LEAST_PROBABILITY = 1e-4


class StatisticsMLP(Classifier):
    """One linear output for two classes, else one a class; outputs clipped to [0, 1] serve as probabilities."""

    family = "stats_mlp"
    scoring_batch = 1024

    def __init__(self, signature: Signature, hidden: int = 8, epochs: int = 100, mu: float = 1e-3) -> None:
        super().__init__(signature)
        require_count("model.hidden", hidden)
        require_count("model.epochs", epochs)
        require_number("model.mu", mu)
        self.automatic_optimization = False
        self.epochs, self.mu = epochs, mu
        classes = len(signature.classes)
        self.outputs = 1 if classes == 2 else classes
        self.scaler = Scaler("symmetric")
        inputs = 4 * len(signature.channels)
        self.network = nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, self.outputs)).double()
        self._reached: dict[str, float] = {}

    def extract(self, filtered: Tensor) -> Tensor:
        return four_statistics(filtered).flatten(1)

    def _outputs(self, features: Tensor) -> Tensor:
        return self.network(self.scaler(features).double())

    def logits(self, features: Tensor) -> Tensor:
        outputs = self._outputs(features).float()
        outputs = torch.cat([1 - outputs, outputs], 1) if self.outputs == 1 else outputs
        # The small linear term keeps the order of outputs that the clipping makes equal.
        return outputs.clamp(_LEAST_PROBABILITY, 1).log() + _LEAST_PROBABILITY * outputs.clamp(-100, 100)

    def prepare_fit(self, examples: Examples) -> Iterable[Any]:
        features, targets, _ = examples.whole()
        self.scaler.fit(features)
        return [(features, targets)]

    def default_epochs(self, examples: Examples) -> int:
        return self.epochs

    def configure_optimizers(self) -> LevenbergMarquardt:
        return LevenbergMarquardt(self.parameters(), mu=self.mu)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_index: int) -> None:
        features, targets = batch
        wanted = functional.one_hot(targets, len(self.signature.classes))[:, -self.outputs :]
        # Lightning's wrapper would call the closure once and drop its residuals.
        optimizer = cast(LevenbergMarquardt, self.trainer.optimizers[0])
        error = optimizer.step(lambda: self._outputs(features) - wanted).item()
        if not math.isfinite(error):
            raise EpinetError(f"The loss turned NaN in epoch {self.current_epoch + 1}, so the run was stopped.")
        accuracy = (self.logits(features).argmax(1) == targets).float().mean().item()
        self.record(self.current_epoch + 1, mse=error, mu=optimizer.param_groups[0]["mu"], train_accuracy=accuracy)
        self._reached = {"mse": error, "epochs": self.current_epoch + 1, "train_accuracy": accuracy}
        self.trainer.should_stop |= optimizer.converged

    def fitted_values(self) -> dict[str, float]:
        return self._reached
