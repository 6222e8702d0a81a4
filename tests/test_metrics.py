import numpy as np
import pytest
from sklearn import metrics as sklearn

from epinet.errors import EpinetError
from epinet.metrics import METRICS, score


@pytest.mark.parametrize(("classes", "positive"), [(2, 0), (2, 1), (4, 3)])
def test_scores_equal_scikit_learns_even_with_tied_probabilities(classes, positive):
    rng = np.random.default_rng(0)
    targets = rng.integers(classes, size=200) * (rng.random(200) < 0.6)
    probabilities = (rng.random((200, classes)) + 0.3 * np.eye(classes)[targets]).round(1)
    predicted, counted = probabilities.argmax(1), [positive] if classes == 2 else range(classes)
    each_class = {
        "sensitivity": lambda c: sklearn.recall_score(targets == c, predicted == c),
        "specificity": lambda c: sklearn.recall_score(targets != c, predicted != c),
        "f1": lambda c: sklearn.f1_score(targets == c, predicted == c),
        "auroc": lambda c: sklearn.roc_auc_score(targets == c, probabilities[:, c]),
        "auprc": lambda c: sklearn.average_precision_score(targets == c, probabilities[:, c]),
    }
    assert {metric: score(metric, targets, probabilities, positive) for metric in METRICS} == pytest.approx(
        {
            "accuracy": sklearn.accuracy_score(targets, predicted),
            "balanced_accuracy": sklearn.balanced_accuracy_score(targets, predicted),
            **{metric: np.mean([of(c) for c in counted]) for metric, of in each_class.items()},
        }
    )


@pytest.mark.filterwarnings("error")
def test_a_missing_class_gives_a_number_and_an_unknown_metric_an_error():
    targets, probabilities = np.zeros(4, int), np.array([[0.9, 0.1]] * 3 + [[0.2, 0.8]])
    assert [score(metric, targets, probabilities, 1) for metric in METRICS] == [0.75, 0.75, 0, 0.75, 0, 0, 0]
    with pytest.raises(EpinetError, match="metric=auc is unknown"):
        score("auc", targets, probabilities, 1)
