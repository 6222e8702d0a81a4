"""Onay and Kose's classifiers on recurrence measures: k-NN, an RBF SVM and a sigmoid network."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.svm import SVC
from torch import Tensor, nn
from torch.nn import functional

from epinet.data.splits import stratified_folds
from epinet.errors import EpinetError, require_count, require_number
from epinet.features.conditioning import standardise
from epinet.models.base import Classifier, OneStepClassifier, Signature
from epinet.models.examples import Examples
from epinet.models.gradient import Batches, GradientClassifier
from epinet.models.recurrence_inputs import RecurrenceInputs

_INNER_FOLDS = 10


class _OnRecurrences(Classifier):
    inputs: RecurrenceInputs

    def classify(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def extract(self, filtered: Tensor) -> Tensor:
        # The measures wait for the embedding, which is fitted.
        return standardise(filtered)

    def logits(self, features: Tensor) -> Tensor:
        return self.classify(self.inputs(features))

    def measured(self, examples: Examples) -> Examples:
        return dataclasses.replace(examples, source=self.inputs.fit(examples).numpy(), rows=np.arange(len(examples)))

    def fitted_values(self) -> dict[str, float]:
        return self.inputs.fitted_values()

    def pictures(self, examples: Examples) -> dict[str, np.ndarray]:
        return self.inputs.plots(examples)


class _Tuned(_OnRecurrences, OneStepClassifier):
    """A classifier with one setting, chosen by inner cross-validation under the outer grouping."""

    scoring_batch = None
    setting: Tensor
    points: Tensor

    def __init__(
        self,
        signature: Signature,
        rqa: dict[str, Any] | None,
        key: str,
        candidates: Any,
        check: Callable[[str, Any], None],
    ) -> None:
        super().__init__(signature)
        self.inputs = RecurrenceInputs(signature, **(rqa or {}))
        self._key, self._candidates = key, list(candidates) if isinstance(candidates, list | tuple) else [candidates]
        if not self._candidates:
            raise EpinetError(f"model.{key} needs a value, or a list to choose from.")
        for candidate in self._candidates:
            check(f"model.{key}", candidate)
        self.register_buffer("setting", torch.zeros((), dtype=torch.float64))
        self.register_buffer("points", torch.empty(0))

    def store(self, inputs: Tensor, targets: Tensor) -> None:
        raise NotImplementedError

    def prepare_fit(self, examples: Examples) -> Iterable[Any]:
        return super().prepare_fit(self.measured(examples))

    def learn(self, features: Tensor, targets: Tensor, groups: Tensor) -> None:
        count = min(_INNER_FOLDS, len(groups.unique()))
        correct = torch.zeros(len(self._candidates))
        if count > 1 and len(self._candidates) > 1:
            for test in stratified_folds(
                targets.cpu().numpy(), groups.cpu().numpy(), count, torch.initial_seed() % 2**32
            ):
                held = torch.zeros_like(targets, dtype=torch.bool).index_fill_(
                    0, torch.from_numpy(test).to(self.device), True
                )
                for position, candidate in enumerate(self._candidates):
                    self.setting.fill_(candidate)
                    self.store(features[~held], targets[~held])
                    correct[position] += (self.classify(features[held]).argmax(1) == targets[held]).sum().item()
            for position, hits in enumerate(correct.tolist()):
                self.record(position, **{self._key: self._candidates[position], "inner_accuracy": hits / len(targets)})
        self.setting.fill_(self._candidates[int(correct.argmax())])
        self.store(features, targets)

    def fitted_values(self) -> dict[str, float]:
        return {**super().fitted_values(), self._key: float(self.setting)}


class RecurrenceKNN(_Tuned):
    """A class's probability is its share of the k nearest; a tie goes to the class of the nearer neighbours."""

    family = "rqa_knn"
    labels: Tensor

    def __init__(
        self, signature: Signature, k: int | Sequence[int] = (1, 3, 5, 7, 9, 15), rqa: dict[str, Any] | None = None
    ) -> None:
        super().__init__(signature, rqa, "k", k, require_count)
        self.register_buffer("labels", torch.empty(0, dtype=torch.int64))

    def store(self, inputs: Tensor, targets: Tensor) -> None:
        self.points, self.labels = inputs.clone(), targets.clone()

    def classify(self, inputs: Tensor) -> Tensor:
        k = min(int(self.setting), len(self.labels))
        nearest = torch.cdist(inputs.double(), self.points.double()).topk(k, largest=False).indices
        weights = 1 + 1e-3 * 0.5 ** torch.arange(k, device=inputs.device)
        votes = (functional.one_hot(self.labels[nearest], len(self.signature.classes)) * weights[:, None]).sum(1)
        return (votes + 1e-3).log()


class RecurrenceSVM(_Tuned):
    """Kernel exp(−d² / 2σ²), each class against the rest. Probabilities are the softmax of the margins."""

    family = "rqa_svm"
    coefficients: Tensor
    intercepts: Tensor

    def __init__(
        self,
        signature: Signature,
        sigma: float | Sequence[float] = (0.3, 0.5, 0.7, 1, 2, 4),
        cost: float = 1.0,
        rqa: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(signature, rqa, "sigma", sigma, require_number)
        require_number("model.cost", cost)
        self.cost = cost
        self.register_buffer("coefficients", torch.empty(0, dtype=torch.float64))
        self.register_buffer("intercepts", torch.empty(0, dtype=torch.float64))

    @property
    def _gamma(self) -> float:
        return 0.5 / float(self.setting) ** 2

    def store(self, inputs: Tensor, targets: Tensor) -> None:
        classes = len(self.signature.classes)
        coefficients, intercepts = np.zeros((len(inputs), classes)), np.zeros(classes)
        for target in range(classes == 2, classes):
            belongs = (targets == target).cpu().numpy()
            if belongs.all() or not belongs.any():
                intercepts[target] = 1 if belongs.any() else -1
                continue
            machine = SVC(C=self.cost, gamma=self._gamma).fit(inputs.cpu().numpy(), belongs)
            coefficients[machine.support_, target], intercepts[target] = machine.dual_coef_[0], machine.intercept_[0]
        if classes == 2:
            coefficients[:, 0], intercepts[0] = -coefficients[:, 1], -intercepts[1]
        support = np.flatnonzero(coefficients.any(axis=1))
        self.points = inputs[support]
        self.coefficients = torch.from_numpy(coefficients[support]).to(inputs.device)
        self.intercepts = torch.from_numpy(intercepts).to(inputs.device)

    def classify(self, inputs: Tensor) -> Tensor:
        kernel = torch.exp(-self._gamma * torch.cdist(inputs.double(), self.points.double()).square())
        return (kernel @ self.coefficients + self.intercepts).float()


class RecurrenceMLP(_OnRecurrences, GradientClassifier):
    """One sigmoid output for two classes, else one a class."""

    family = "rqa_mlp"

    def __init__(
        self, signature: Signature, hidden: int = 40, rqa: dict[str, Any] | None = None, **recipe: Any
    ) -> None:
        super().__init__(signature, **recipe)
        require_count("model.hidden", hidden)
        self.inputs = RecurrenceInputs(signature, **(rqa or {}))
        outputs = 1 if len(signature.classes) == 2 else len(signature.classes)
        self.network = nn.Sequential(nn.Linear(self.inputs.width, hidden), nn.Sigmoid(), nn.Linear(hidden, outputs))

    def prepare_fit(self, examples: Examples) -> Batches:
        return super().prepare_fit(self.measured(examples))

    def classify(self, inputs: Tensor) -> Tensor:
        outputs = self.network(inputs)
        return functional.pad(outputs, (1, 0)) if outputs.shape[1] == 1 else outputs

    def training_logits(self, features: Tensor) -> Tensor:
        return self.classify(features)
