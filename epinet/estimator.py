"""Any of epinet's models as a scikit-learn classifier."""

import copy
import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from epinet.data.in_memory import InMemoryDataModule, entries_of
from epinet.data.trials import as_text
from epinet.inference.checkpoint import SavedModel
from epinet.inference.familiarity import Reference
from epinet.inference.trials import predict_trials
from epinet.io.in_memory import trials_of
from epinet.metrics import DEFAULT_METRIC
from epinet.training.building import model_for, model_options
from epinet.training.fitting import Fitter


class EEGClassifier(ClassifierMixin, BaseEstimator):
    """Classifies trials: an array (trials, channels, time) or (trials, time) in µV, or MNE's Epochs.

    `model` is any `model=NAME`, and further keywords are its keys, which `set_params` and `GridSearchCV` reach too
    (`annealing__steps` for a nested one). A trial longer than the model's window gets the mean of its windows'
    probabilities. `trainer` holds arguments of Lightning's Trainer.
    """

    def __init__(
        self,
        model: str = "cnn11",
        sfreq: float | None = None,
        *,
        names: Sequence[str] | None = None,
        window: int | None = None,
        highpass: float | None = None,
        lowpass: float | None = None,
        positive: Any = None,
        metric: str = DEFAULT_METRIC,
        trainer: dict[str, Any] | None = None,
        random_state: int | None = 0,
        **keys: Any,
    ) -> None:
        self.model, self.sfreq, self.names, self.window = model, sfreq, names, window
        self.highpass, self.lowpass, self.positive, self.metric = highpass, lowpass, positive, metric
        self.trainer, self.random_state, self._keys = trainer, random_state, keys

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {**super().get_params(deep=False), **self._keys}

    def set_params(self, **params: Any) -> Self:
        own = super().get_params(deep=False)
        self._keys = {**self._keys, **{key: value for key, value in params.items() if key not in own}}
        return super().set_params(**{key: value for key, value in params.items() if key in own})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """`groups` names each trial's person. The model's inner searches keep a person's trials together."""
        check_classification_targets(y)
        classes = np.unique(np.asarray(y))
        # Of numbers the highest is positive, as in scikit-learn; names are ranked from healthy to seizure.
        positive = classes[-1] if self.positive is None and classes.dtype.kind in "biuf" else self.positive
        data = InMemoryDataModule(
            records=entries_of(X, y, groups, self.sfreq, self.names),
            positive=None if positive is None else as_text(positive),
            by="record" if groups is None else "subject",
            seed=int(np.random.default_rng().integers(2**31)) if self.random_state is None else self.random_state,
            window=self.window,
            highpass=self.highpass,
            lowpass=self.lowpass,
        )
        keys = {re.sub(r"(?<=[a-z])__", ".", key): copy.deepcopy(value) for key, value in self._keys.items()}
        options = model_options(self.model, {**keys, "metric": self.metric})
        signature = model_for(options, data).signature
        fitted = Fitter({"trainer": {"devices": 1, **(self.trainer or {})}}, options, signature, 1).fit(
            data.loaders(None)
        )
        self.classes_, self.model_ = classes, SavedModel(fitted.cpu(), Reference.of(data.segments, signature))
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        table = predict_trials(self.model_, trials_of(X, self.sfreq, self.names))
        probabilities = table[[f"p_{as_text(label)}" for label in self.classes_]].to_numpy()
        return probabilities / probabilities.sum(1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        targets = self.predict_proba(X).argmax(1)
        return self.classes_[targets]
