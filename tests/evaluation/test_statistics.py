import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics as sklearn

from epinet.evaluation.metrics import figures, hits_by_group, summarise
from epinet.evaluation.statistics import accuracy_interval, holm, paired_p_value


def correlated_hits(rng, sizes, accuracy, concentration):
    """Each group has an accuracy of its own, so that its windows are right or wrong together."""
    own = rng.beta(accuracy * concentration, (1 - accuracy) * concentration, len(sizes))
    return rng.binomial(sizes, own).astype(float)


@pytest.mark.parametrize(("groups", "accuracy", "concentration"), [(15, 0.75, 3), (40, 0.9, 1), (100, 0.7, 2)])
def test_the_interval_covers_the_truth_about_95_times_in_100(groups, accuracy, concentration):
    rng, covered = np.random.default_rng(0), []
    for _ in range(600):
        sizes = rng.integers(4, 20, groups)
        low, high = accuracy_interval(correlated_hits(rng, sizes, accuracy, concentration), sizes)
        covered.append(low <= accuracy <= high)
    assert 0.925 <= np.mean(covered) <= 0.975


def test_a_perfect_score_has_wilsons_interval_for_the_number_of_groups():
    wilson = stats.binomtest(20, 20).proportion_ci(method="wilson")
    assert accuracy_interval(np.full(20, 8.0), np.full(20, 8.0)) == pytest.approx((wilson.low, 1))


def test_the_paired_test_rejects_about_5_in_100_true_nulls_and_finds_a_real_gap():
    rng, sizes = np.random.default_rng(0), np.random.default_rng(1).integers(10, 60, 14)

    def rejected(other, times):
        gaps = (correlated_hits(rng, sizes, 0.8, 4) - correlated_hits(rng, sizes, other, 4) for _ in range(times))
        return np.mean([paired_p_value(gap) < 0.05 for gap in gaps])

    assert 0.03 <= rejected(0.8, 1000) <= 0.07
    assert rejected(0.4, 50) > 0.8


def test_the_sign_flip_test_is_mcnemars_for_single_windows():
    assert paired_p_value(np.repeat([1.0, -1, 0], [10, 2, 50])) == pytest.approx(stats.binomtest(10, 12).pvalue)
    assert paired_p_value(np.repeat([1.0, -1], [30, 18])) == pytest.approx(stats.binomtest(30, 48).pvalue, abs=0.01)
    assert paired_p_value(np.zeros(5)) == 1


def test_holm():
    assert holm([0.04, 0.01, 0.03, 0.6]).tolist() == pytest.approx([0.09, 0.04, 0.09, 0.6])


def table_of(classes, count=90):
    rng = np.random.default_rng(0)
    truth = np.arange(count) // 3 % len(classes)
    probabilities = rng.dirichlet(np.ones(len(classes)), count) + 0.3 * np.eye(len(classes))[truth]
    table = pd.DataFrame(probabilities / 1.3, columns=[f"p_{name}" for name in classes])
    names, records = np.array(classes), (np.arange(count) // 3).astype(str)
    return table.assign(
        repeat=0,
        record=records,
        group=records,
        subject="",
        label=names[truth],
        predicted=names[probabilities.argmax(1)],
    )


@pytest.mark.parametrize("classes", [["a", "b"], ["a", "b", "c"]])
def test_figures_equal_scikit_learns(classes):
    table = table_of(classes)
    ours, pair = figures(table, classes, "a"), (table["label"], table["predicted"])
    how = {"pos_label": "a"} if len(classes) == 2 else {"average": "macro"}
    area = np.mean([sklearn.roc_auc_score(table["label"] == name, table[f"p_{name}"]) for name in classes])
    assert ours["confusion"] == sklearn.confusion_matrix(*pair).tolist()
    expected = [
        sklearn.accuracy_score(*pair),
        sklearn.balanced_accuracy_score(*pair),
        sklearn.recall_score(*pair, **how),
        sklearn.f1_score(*pair, **how),
        area,
    ]
    assert [ours[key] for key in ("accuracy", "balanced_accuracy", "sensitivity", "f1", "auroc")] == pytest.approx(
        expected
    )
    specificities = [sklearn.recall_score(pair[0] != name, pair[1] != name) for name in classes]
    assert ours["specificity"] == pytest.approx(specificities[0] if len(classes) == 2 else np.mean(specificities))


def test_records_are_judged_by_their_mean_and_repeats_do_not_narrow_the_interval():
    table = table_of(["a", "b"])
    once = summarise(table, ["a", "b"], "b")
    means = table.groupby("record").agg({"p_b": "mean", "label": "first"})
    assert once["record"]["accuracy"] == ((means["p_b"] > 0.5) == (means["label"] == "b")).mean()
    assert "subject" not in once
    twice = summarise(pd.concat([table, table.assign(repeat=1)]), ["a", "b"], "b")
    assert twice["segment"]["accuracy_ci"] == once["segment"]["accuracy_ci"]


def test_groups_of_repeated_hold_outs_weigh_as_in_the_pooled_accuracy():
    table = table_of(["a", "b"])
    often_drawn = table[table["group"].isin(["0", "1", "2"])].assign(predicted=lambda own: own["label"])
    repeated = pd.concat([table, *(often_drawn.assign(repeat=repeat) for repeat in range(1, 10))])
    hits, size = hits_by_group(repeated).sum()
    assert (hits / size, size) == pytest.approx(((repeated["label"] == repeated["predicted"]).mean(), len(table)))
