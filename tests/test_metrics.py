from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import balanced_accuracy_score

from mixzoo.metrics import balanced_rand_index, clustering_accuracy

both_measures = pytest.mark.parametrize("measure", [balanced_rand_index, clustering_accuracy])
labelled_rows = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=2, max_size=14)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(derandomize=True, deadline=None, max_examples=40)
@given(labelled_rows)
def test_balanced_rand_index_is_balanced_accuracy_over_pairs(rows):
    same_class, same_cluster = np.array([np.equal(*pair) for pair in combinations(rows, 2)]).T
    expected = balanced_accuracy_score(same_class, same_cluster)
    assert balanced_rand_index(*np.transpose(rows)) == pytest.approx(expected)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(labelled_rows)
def test_accuracy_is_the_best_over_all_matchings(rows):
    truth, found = np.transpose(rows)
    expected = max(np.mean(np.array(matching)[found] == truth) for matching in permutations(range(4)))
    assert clustering_accuracy(truth, found) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("truth", "found", "rand", "accuracy"),
    [
        ([0], [7], 1, 1),
        ([0, 0, 0], [1, 1, 1], 1, 1),
        ([0, 0, 0], [0, 0, 1], 1 / 3, 2 / 3),
        ([0, 1, 2], [0, 0, 1], 2 / 3, 2 / 3),
        ([0, 0, 1, 1], [0, 0, 0, 0], 0.5, 0.5),
        ([0, 0, 1, 1], [0, 1, 2, 3], 0.5, 0.5),
    ],
)
def test_degenerate_partitions(truth, found, rand, accuracy):
    assert balanced_rand_index(truth, found) == pytest.approx(rand)
    assert clustering_accuracy(truth, found) == pytest.approx(accuracy)


@both_measures
@pytest.mark.parametrize(
    "truth",
    [
        ["b", "b", "a"],
        [1, 1, "1"],
        [-1, -1, 0.5],
        [True, True, False],
        pd.Categorical(list("xxy")),
        [[4], [4], [2]],
    ],
)
def test_any_kind_of_label(measure, truth):
    assert measure(truth, [0, 0, 1]) == measure([0, 0, 1], truth) == 1


def test_pair_counts_beyond_32_bits():
    rows = np.arange(200_000)
    assert balanced_rand_index(rows % 2, rows % 4) == pytest.approx((49_999 / 99_999 + 1) / 2, rel=1e-12)
    assert balanced_rand_index(rows, rows) == 1


@both_measures
@pytest.mark.parametrize(
    ("truth", "found", "message"),
    [
        ([0, 1], [0], "truth has 2 labels but found has 1"),
        ([], [], "one or more rows"),
        ([0, None], [0, 1], "truth has no label in row 1"),
        ([0, 1], [np.nan, 1], "found has no label in row 0"),
        ([0, 1], np.eye(2), r"found .* shape \(2, 2\)"),
    ],
)
def test_bad_labels_are_refused(measure, truth, found, message):
    with pytest.raises(ValueError, match=message):
        measure(truth, found)
