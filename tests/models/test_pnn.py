import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax
from scipy.stats import f_oneway

from epinet.models.annealing import InnerError
from epinet.models.kernel import class_log_sums, own_log_sums
from epinet.training.config import compose_config
from epinet.training.crossval import Experiment
from tests.helpers import model

RNG = np.random.default_rng(0)
PATTERNS, QUERIES = RNG.normal(size=(2, 60, 5)).astype("f4"), RNG.normal(size=(2, 17, 5)).astype("f4")
QUERIES[:, 0] += 1000
LABELS = RNG.integers(3, size=60)


def by_the_equations(queries, patterns, labels, sharpness, average):
    exponents = -sharpness * cdist(queries, patterns, "sqeuclidean")
    return np.column_stack(
        [logsumexp(exponents[:, labels == c], 1) - average * np.log(np.sum(labels == c)) for c in np.unique(labels)]
    )


def ours(queries, patterns, labels, sharpness, **options):
    return class_log_sums(
        *map(torch.tensor, (queries, patterns, labels)), labels.max() + 1, sharpness, **options
    ).numpy()


@pytest.mark.parametrize("spread", [1e-4, 1e-2, 0.3, 1, 1e3])
@pytest.mark.parametrize("average", [True, False])
def test_probabilities_equal_the_papers_equations(spread, average):
    found = softmax(ours(QUERIES, PATTERNS, LABELS, spread**-2, average=average), -1)
    expected = [
        softmax(by_the_equations(q, p, LABELS, spread**-2, average), -1) for q, p in zip(QUERIES, PATTERNS, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("spread", [1e-4, 1])
def test_large_problems_stay_accurate(spread):
    rng = np.random.default_rng(1)
    points, labels = (rng.normal(size=(4400, 6)) + 50).astype("f4"), rng.integers(2, size=2200)
    found = softmax(ours(points[None, :2200], points[None, 2200:], labels, spread**-2, average=True)[0], -1)
    np.testing.assert_allclose(
        found, softmax(by_the_equations(points[:2200], points[2200:], labels, spread**-2, True), -1), atol=1e-4
    )


@given(st.integers(1, 20), st.integers(1, 70), st.permutations(range(60)))
def test_block_size_and_pattern_order_change_nothing(rows, columns, order):
    own, theirs = torch.arange(17) % 7, torch.arange(60) % 7
    shuffled = ours(
        QUERIES, PATTERNS[:, order], LABELS[order], 2, average=True, groups=(own, theirs[order]), block=(rows, columns)
    )
    np.testing.assert_allclose(
        shuffled, ours(QUERIES, PATTERNS, LABELS, 2, average=True, groups=(own, theirs)), rtol=1e-6
    )


def fitter_for(tmp_path, *overrides):
    return Experiment(compose_config(["data.subjects=12", "data.records=1", *overrides])).fitter(tmp_path)


def test_a_constant_feature_does_no_harm():
    features, targets = torch.rand(30, 1, 3, 6), torch.arange(30) % 3
    answers = []
    for constant, query in ((0.0, 0.0), (1234.567, -5.0)):
        features[:, 0, 0, 0] = constant
        (pnn := model("pnn")).learn(features, targets, targets)
        features[:, 0, 0, 0] = query
        answers.append(pnn.logits(features + 0.1))
    torch.testing.assert_close(*answers)


@pytest.mark.parametrize("level", ["segment", "subject"])
@pytest.mark.parametrize("options", [("model=pnn", "model.search=fixed", "model.spread=3"), ("model=pnn_vote",)])
def test_one_pass_equals_a_fit_without_each_group(tmp_path, level, options):
    data = "data=demo_scalp", "data.channels=[C3,C4,Cz]", "data.samples=1536", "data.window=512"
    fitter = fitter_for(tmp_path, *data, *options, f"split.by={level}")
    everything = fitter.examples(np.arange(36), 0)
    pnn = fitter.fit(everything.rows, 0)
    at_once, _ = pnn.leave_groups_out(everything)
    features, targets, groups = everything.whole()
    for group in groups.unique():
        pnn.learn(*(part[groups != group] for part in (features, targets, groups)))
        torch.testing.assert_close(
            at_once[groups == group].softmax(-1), pnn.logits(features[groups == group]).softmax(-1)
        )


def test_half_the_votes_mean_epileptic():
    voter = model("pnn_vote", channels=4, classes="ba")
    log_sums = torch.tensor([[[1.0, 0], [1, 0]], [[1, 0], [1, 0]], [[0, 1], [1, 0]], [[0, 1], [0, 1]]])
    assert voter.decide(log_sums)[0].argmax(1).tolist() == [1, 0]


def test_the_inner_error_leaves_groups_out_with_or_without_cached_distances(tmp_path):
    fitter = fitter_for(tmp_path, "model=pnn", "model.search=fixed")
    pnn, groups = fitter.fit(np.arange(96), 0), torch.tensor(fitter.groups)
    points, part = pnn.patterns[0].numpy(), (torch.arange(0, 96, 2), torch.arange(1, 96, 2))
    for spread in (0.05, 2):
        for scored, patterns in ((np.arange(96), np.arange(96)), map(torch.Tensor.numpy, part)):
            wrong = []
            for row in scored:
                others = patterns[fitter.groups[patterns] != fitter.groups[row]]
                sums = by_the_equations(points[[row]], points[others], fitter.targets[others], spread**-2, True)
                wrong.append(sums.argmax() != fitter.targets[row])
            for limit in (0, 10**6):
                error = InnerError(pnn, groups, limit)(spread, part if len(scored) < 96 else None)
                assert error == pytest.approx(100 * np.mean(wrong), abs=1e-4)


@pytest.mark.parametrize("level", ["segment", "record", "linked"])
def test_annealing_ends_within_half_a_point_of_a_fine_grid(tmp_path, real_data, level):
    real_data("bonn")
    fitter = Experiment(compose_config(["model=pnn", "data=bonn", "data.task=C-D", f"split.by={level}"])).fitter(
        tmp_path
    )
    rows = np.flatnonzero(fitter.groups % 10 > 0)
    pnn = fitter.fit(rows, 0)
    inner = InnerError(pnn, torch.tensor(fitter.groups[rows]))
    assert inner(float(pnn.spread)) <= min(map(inner, np.geomspace(0.02, 5, 250))) + 0.5


@pytest.mark.parametrize("search", ["sa", "lsa"])
def test_annealing_follows_the_papers_schedule_and_keeps_the_best(tmp_path, search):
    fitter = fitter_for(tmp_path, "model=pnn", f"model.search={search}", "model.annealing.scan=0", "model.spread=0.05")
    pnn = fitter.fit(np.arange(96), 0, tmp_path / "curves")
    curves = {
        name: np.array(points)[:, 1]
        for name, points in json.loads((tmp_path / "curves/curves.json").read_text()).items()
    }
    np.testing.assert_allclose(curves["temperature"], 100 * 0.98 ** np.arange(500))
    assert curves["spread"].min() > 0 and 0.015 < np.abs(np.diff(curves["spread"])).max() <= 0.02
    assert (np.diff(curves["error"][:100]) > 0).any() and not (np.diff(curves["error"][-50:]) > 0).any()
    assert float(pnn.spread) == curves["spread"][curves["error"].argmin()]


def test_the_anova_table(tmp_path):
    fitter = fitter_for(tmp_path, "model=pnn")
    examples = fitter.examples(np.arange(96), 0)
    table = model("pnn").tables(examples)["anova"].set_index(["statistic", "band"])
    rms_d5 = examples.features()[:, 0, 1, 1].double().numpy()
    assert len(table) == 18
    assert table.loc[("RMS", "D5"), ["F", "p"]].tolist() == pytest.approx(
        f_oneway(*(rms_d5[examples.targets == c] for c in range(3)))
    )


@given(st.integers(0, 99), st.integers(3, 40), st.sampled_from([1e-3, 1, 20, 1e6]), st.booleans(), st.integers(2, 30))
def test_the_symmetric_pass_equals_the_general_one(seed, block, sharpness, average, group_count):
    generator = torch.Generator().manual_seed(seed)
    patterns = torch.randn(2, 30, 4, generator=generator, dtype=torch.float64)
    labels, groups = (torch.randint(count, (30,), generator=generator) for count in (3, group_count))
    torch.testing.assert_close(
        own_log_sums(patterns, labels, 3, sharpness, average=average, groups=groups, block=block),
        class_log_sums(patterns, patterns, labels, 3, sharpness, average=average, groups=(groups, groups)),
    )
