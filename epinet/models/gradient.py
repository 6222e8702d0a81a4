"""Training by mini-batch gradient descent, shared by the networks."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from epinet.data.sampling import Sampling
from epinet.errors import require_choice, require_count, require_number
from epinet.models.base import Classifier
from epinet.models.optimizers import CpuAdamW, OneCycle
from epinet.models.signature import Signature

_SHORTEST_CYCLE = 4


@dataclass(frozen=True)
class Recipe:
    epochs: int
    batch_size: int
    lr: float
    optimizer: str = "adam"
    momentum: float = 0.9
    weight_decay: float = 0.0
    schedule: str = "constant"
    label_smoothing: float = 0.0
    balance: bool = False
    # A small data set gets more epochs, to reach about this many steps.
    min_steps: int = 0

    def __post_init__(self) -> None:
        require_count("model.epochs", self.epochs)
        require_count("model.batch_size", self.batch_size)
        require_number("model.lr", self.lr)
        require_choice("model.optimizer", self.optimizer, ("adam", "sgd"))
        require_number("model.momentum", self.momentum, high=1, zero=True)
        require_number("model.weight_decay", self.weight_decay, zero=True)
        require_choice("model.schedule", self.schedule, ("constant", "one_cycle"))
        require_number("model.label_smoothing", self.label_smoothing, high=1, zero=True)
        require_choice("model.balance", self.balance, (True, False))
        require_count("model.min_steps", self.min_steps, 0)


class GradientClassifier(Classifier):
    def __init__(self, signature: Signature, **recipe: Any) -> None:
        super().__init__(signature)
        self.recipe = Recipe(**recipe)

    def training_features(self, windows: Tensor) -> Tensor:
        """Override to skip the features that `training_logits` does not use."""
        return self.features(windows)

    def training_logits(self, features: Tensor) -> Tensor:
        """Override to augment the input."""
        return self.logits(features)

    def default_epochs(self, steps_per_epoch: int) -> int:
        return max(self.recipe.epochs, round(self.recipe.min_steps / max(1, steps_per_epoch)))

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.recipe.batch_size, super().sampling.scoring_batch, self.recipe.balance)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._counted_loss(
            self.training_logits(self.batch_features(batch, self.training_features)), batch[1].long()
        )

    def _training_criterion(self, logits: Tensor, targets: Tensor) -> Tensor:
        return functional.cross_entropy(logits, targets, label_smoothing=self.recipe.label_smoothing)

    def _counted_loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        """Return the loss, after checking it and counting it towards the epoch's logged values."""
        loss = self._training_criterion(logits, targets)
        self.require_finite(value := loss.item(), f" Lower model.lr (now {self.recipe.lr:g}).")
        self.tallies["train"].add(value, logits, targets)
        return loss

    def configure_optimizers(self) -> Any:
        recipe, trained = self.recipe, [parameter for parameter in self.parameters() if parameter.requires_grad]
        shared: dict[str, Any] = {"lr": recipe.lr, "weight_decay": recipe.weight_decay}
        # Lightning cannot clip gradients inside a fused step under mixed precision.
        shared["fused"] = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer: torch.optim.Optimizer
        if recipe.optimizer == "sgd":
            optimizer = torch.optim.SGD(trained, momentum=recipe.momentum, **shared)
        else:
            adam = CpuAdamW if shared["fused"] and self.device.type == "cpu" else torch.optim.AdamW
            # The epsilon is Keras's, which the papers used.
            optimizer = adam(trained, betas=(recipe.momentum, 0.999), eps=1e-7, **shared)
        # A fit without a known end, as under max_epochs=-1, has no cycle to follow.
        steps = self.trainer.estimated_stepping_batches if recipe.schedule == "one_cycle" else math.inf
        if not 0 < steps < math.inf:
            return optimizer
        schedule = OneCycle(optimizer, recipe.lr, total_steps=max(_SHORTEST_CYCLE, int(steps)))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
