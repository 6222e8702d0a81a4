"""What every model is: a LightningModule from raw windows to class probabilities."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from lightning import LightningModule
from torch import Tensor

from epinet.errors import EpinetError, listing
from epinet.models.examples import Examples
from epinet.models.signature import Signature


class Classifier(LightningModule):
    """A subclass names its `family`, takes `(signature, **options)`, and fills in the methods that raise.

    `extract` may depend on one window alone, since its result is shared by all folds. Whatever is fitted belongs
    behind `logits`, in parameters and buffers; a buffer made empty takes any shape from a checkpoint.
    """

    family: ClassVar[str]
    preferred_window: ClassVar[int | None] = None
    exportable: ClassVar[bool] = False
    distributable: ClassVar[bool] = False
    # How many windows' features `logits` takes at a time; None leaves it to the signature.
    scoring_batch: ClassVar[int | None] = None

    def __init__(self, signature: Signature) -> None:
        super().__init__()
        self.signature = signature
        self.options: dict[str, Any] = {}

    def extract(self, filtered: Tensor) -> Tensor:
        raise NotImplementedError

    def logits(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def prepare_fit(self, examples: Examples) -> Iterable[Any]:
        """Fit what needs no training loop, and give one epoch's batches for `training_step`."""
        raise NotImplementedError

    def default_epochs(self, examples: Examples) -> int:
        return 1

    def features(self, windows: Tensor) -> Tensor:
        return self.extract(self.signature.filtered(windows))

    def forward(self, windows: Tensor) -> Tensor:
        """(N, channels, window) in µV to (N, classes)."""
        return self.logits(self.features(windows)).softmax(-1)

    def fitted_values(self) -> dict[str, float]:
        """What the fit chose or reached, for the run's records."""
        return {}

    def channel_votes(self, features: Tensor) -> Tensor | None:
        """(N, channels) class indices, from a model that judges each channel by itself."""
        return None

    def leave_groups_out(self, examples: Examples) -> tuple[Tensor, Tensor | None] | None:
        """Logits and channel votes of each example as if fitted without its group, where one pass can give them."""
        return None

    def add_examples(self, features: Tensor, targets: Tensor) -> None:
        raise EpinetError(
            f"A model of the family {self.family} cannot take new recordings without training again; "
            "pnn and pnn_vote can."
        )

    def tables(self, examples: Examples) -> dict[str, pd.DataFrame]:
        """Saved as CSV files with the run."""
        return {}

    def pictures(self, examples: Examples) -> dict[str, np.ndarray]:
        """Grey images in [0, 1] for TensorBoard."""
        return {}

    def record(self, step: int, **values: float) -> None:
        """Add a point to this fit's curves."""
        if self.logger is not None:
            self.logger.log_metrics(values, step)

    def trained_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    def restore(self, state: dict[str, Tensor]) -> None:
        for name, buffer in list(self.named_buffers()):
            if buffer.numel() == 0 and name in state:
                owner, _, attribute = name.rpartition(".")
                setattr(self.get_submodule(owner), attribute, torch.empty_like(state[name], dtype=buffer.dtype))
        self.load_state_dict(state)


class OneStepClassifier(Classifier):
    """A model that is not trained by gradient: its one batch is the whole training part."""

    scoring_batch: ClassVar[int | None] = 1024

    def __init__(self, signature: Signature) -> None:
        super().__init__(signature)
        self.automatic_optimization = False

    def learn(self, features: Tensor, targets: Tensor, groups: Tensor) -> None:
        raise NotImplementedError

    def prepare_fit(self, examples: Examples) -> Iterable[Any]:
        return [examples.whole()]

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor], batch_index: int) -> None:
        with torch.no_grad():
            self.learn(*batch)
        self.trainer.should_stop = True

    def configure_optimizers(self) -> Any:
        return None


def combination(key: str, value: object, parts: Iterable[str]) -> list[str]:
    """The parts named in `a+b` or in a list, in their own order."""
    known = list(parts)
    named = [str(part).lower() for part in (value if isinstance(value, list | tuple) else str(value).split("+"))]
    if not named or not set(named) <= set(known):
        raise EpinetError(f"{key}={value} is unknown; join any of {listing(known)} with +.")
    return [part for part in known if part in named]
