"""Training by mini-batch gradient descent, shared by the networks."""

import math
import operator
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from epinet.errors import EpinetError, require_choice, require_count, require_number
from epinet.models.base import Classifier, Signature
from epinet.models.examples import Examples

_IMBALANCED = 3
_BUNDLED_VALUES = 1 << 19
Batch = tuple[Tensor, Tensor]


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


class Batches:
    """One epoch of shuffled batches, `bundle` of them at a time.

    Under DDP all processes draw the same order, and each takes its share.
    """

    def __init__(self, examples: Examples, batch_size: int, balance: bool) -> None:
        self.examples, self.batch_size = examples, batch_size
        self.bundle, self._epoch = 1, 0
        counts = np.bincount(examples.targets)
        is_imbalanced = balance and counts.max() > _IMBALANCED * counts[counts > 0].min()
        self.chances = 1 / counts[examples.targets] / np.count_nonzero(counts) if is_imbalanced else None

    @staticmethod
    def _share() -> tuple[int, int]:
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return torch.distributed.get_rank(), torch.distributed.get_world_size()
        return 0, 1

    @property
    def steps(self) -> int:
        return math.ceil(len(self.examples) / self._share()[1] / self.batch_size)

    def __len__(self) -> int:
        return math.ceil(self.steps / self.bundle)

    def __iter__(self) -> Iterator[Batch]:
        rng, count = np.random.default_rng([self.examples.seed, self._epoch]), len(self.examples)
        self._epoch += 1
        order = rng.permutation(count) if self.chances is None else rng.choice(count, count, p=self.chances)
        rank, processes = self._share()
        order = np.resize(order, math.ceil(count / processes) * processes)[rank::processes]
        for begin in range(0, len(order), self.bundle * self.batch_size):
            positions = order[begin : begin + self.bundle * self.batch_size]
            yield self.examples.features(positions), torch.from_numpy(self.examples.targets[positions])


class GradientClassifier(Classifier):
    """Lightning's loop costs about a millisecond a batch, as much as a small network's backward pass. So where no
    Trainer option needs to see each batch, one `training_step` takes a bundle of them, by manual optimisation.
    Both ways give the same weights.
    """

    distributable = True

    def __init__(self, signature: Signature, **recipe: Any) -> None:
        super().__init__(signature)
        self.recipe = Recipe(**recipe)
        self._batches: Batches
        # Plain numbers: small tensors kept between large ones would stop the heap from reusing their room.
        self._totals: dict[str, float] = defaultdict(float)

    def training_logits(self, features: Tensor) -> Tensor:
        """Where a subclass augments its input."""
        return self.logits(features)

    def prepare_fit(self, examples: Examples) -> Batches:
        self._batches = Batches(examples, self.recipe.batch_size, self.recipe.balance)
        return self._batches

    def default_epochs(self, examples: Examples) -> int:
        return self.recipe.epochs

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        self.automatic_optimization = bool(
            trainer.world_size > 1
            or trainer.precision != "32-true"
            or trainer.gradient_clip_val
            or trainer.accumulate_grad_batches > 1
            or trainer.max_steps != -1
            or trainer.limit_train_batches < 1
            or isinstance(trainer.limit_train_batches, int)
        )
        if not self.automatic_optimization:
            batch_values = self.recipe.batch_size * self._batches.examples.features(slice(1)).numel()
            self._batches.bundle = max(1, _BUNDLED_VALUES // batch_values)

    def on_train_start(self) -> None:
        torch.manual_seed(self._batches.examples.seed + 1 + self.global_rank)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor | None:
        if self.automatic_optimization:
            return self._loss(*batch)
        optimizer, schedules = self.trainer.optimizers[0], self.trainer.lr_scheduler_configs
        parameters = optimizer.param_groups[0]["params"]
        for features, targets in zip(*(part.split(self.recipe.batch_size) for part in batch), strict=True):
            gradients = torch.autograd.grad(self._loss(features, targets), parameters)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                # The fused step reads a gradient in its parameter's memory order.
                is_aligned = gradient.stride() == parameter.stride()
                parameter.grad = gradient if is_aligned else torch.empty_like(parameter).copy_(gradient)
            optimizer.step()
            for schedule in schedules:
                schedule.scheduler.step()  # type: ignore[call-arg]
        return None

    def _loss(self, features: Tensor, targets: Tensor) -> Tensor:
        logits = self.training_logits(features)
        loss = functional.cross_entropy(logits, targets, label_smoothing=self.recipe.label_smoothing)
        if not math.isfinite(value := loss.item()):
            raise EpinetError(
                f"The loss turned NaN in epoch {self.current_epoch + 1}, so the run was stopped. "
                f"Lower model.lr (now {self.recipe.lr:g})."
            )
        right = sum(map(operator.eq, logits.argmax(1).tolist(), targets.tolist()))
        for key, amount in (("loss", value * len(targets)), ("right", right), ("windows", len(targets))):
            self._totals[key] += amount
        return loss

    def on_train_epoch_end(self) -> None:
        loss, accuracy = (self._totals[key] / self._totals["windows"] for key in ("loss", "right"))
        self.record(self.current_epoch + 1, loss=loss, train_accuracy=accuracy)
        self._totals.clear()

    def configure_optimizers(self) -> Any:
        recipe, trained = self.recipe, [parameter for parameter in self.parameters() if parameter.requires_grad]
        shared: dict[str, Any] = {"lr": recipe.lr, "weight_decay": recipe.weight_decay}
        # Lightning cannot clip gradients inside a fused step under mixed precision.
        shared["fused"] = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer: torch.optim.Optimizer
        if recipe.optimizer == "sgd":
            optimizer = torch.optim.SGD(trained, momentum=recipe.momentum, **shared)
        else:
            # The epsilon is Keras's, which the papers used.
            optimizer = torch.optim.AdamW(trained, betas=(recipe.momentum, 0.999), eps=1e-7, **shared)
        if recipe.schedule == "constant":
            return optimizer
        steps = self._batches.steps * (self.trainer.max_epochs or 1)
        steps = max(4, int(self.trainer.estimated_stepping_batches) if self.automatic_optimization else steps)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, recipe.lr, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
