import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import entropy

from epinet.features.recurrence import recurrence_measures
from tests.helpers import eeg


def from_the_whole_matrix(x, dimension, delay, threshold, theiler, shortest):
    size = len(x) - (dimension - 1) * delay
    points = np.column_stack([x[k * delay : k * delay + size] for k in range(dimension)])
    matrix = cdist(points, points) <= threshold * x.std()

    def measures(sequences):
        runs = np.array([len(list(run)) for s in sequences for value, run in itertools.groupby(s) if value], int)
        lines = runs[runs >= shortest]
        if not len(lines):
            return 0, 0, 0, runs.max(initial=0)
        return lines.sum() / runs.sum(), lines.mean(), entropy(np.bincount(lines)), runs.max()

    diagonal = measures(matrix.diagonal(k) for k in range(1 - size, size) if abs(k) >= theiler)
    vertical = measures(matrix.T)
    return [matrix.mean(), *diagonal[:3], *vertical[:2], diagonal[3], vertical[3]]


@settings(max_examples=80)
@given(
    st.integers(0, 999),
    st.integers(1, 200) | st.sampled_from([63, 64, 65, 127, 128, 129]),
    st.integers(1, 4),
    st.integers(1, 3),
    st.sampled_from([0.1, 0.7, 1.5, 9]),
    st.integers(0, 4),
    st.integers(1, 3),
)
def test_the_kernel_equals_the_whole_matrix(seed, size, dimension, delay, threshold, theiler, shortest):
    x = np.random.default_rng(seed).normal(size=size + (dimension - 1) * delay).cumsum()
    ours = recurrence_measures(x, dimension, delay, threshold=threshold, theiler=theiler, shortest=shortest)
    np.testing.assert_allclose(
        ours, from_the_whole_matrix(x, dimension, delay, threshold, theiler, shortest), atol=1e-12
    )


def test_a_flat_signal_and_one_without_recurrences():
    np.testing.assert_allclose(
        recurrence_measures(np.zeros(100), 1, 1), from_the_whole_matrix(np.zeros(100), 1, 1, 1.5, 1, 2)
    )
    assert recurrence_measures(np.arange(100.0), 1, 1, threshold=1e-6).tolist() == [0.01, 0, 0, 0, 0, 0, 0, 1]


@pytest.mark.parametrize("seconds", [1, 10])
def test_a_fixed_recurrence_rate_on_any_number_of_threads(seconds):
    signals = eeg(0, 3, seconds)
    measures = recurrence_measures(signals, 3, 2, rate=0.05)
    np.testing.assert_allclose(measures[:, 0], 0.05, atol=0.002)
    np.testing.assert_array_equal(recurrence_measures(signals, 3, 2, rate=0.05, threads=2), measures)
