"""MixtureClassifier, as scikit-learn's tools use it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from mixzoo import (
    LPD,
    BayesianMixture,
    ConstrainedKMeans,
    GaussianMixture,
    HMRFKMeans,
    MixtureClassifier,
    SeSProC,
)
from tests.search.scenarios import clusters, labelled

X, TRUTH = clusters(np.random.default_rng(0), [40] * 3, n_features=4, gap=10.0)
TWO_OF_THREE = labelled(np.random.default_rng(0), TRUTH, [10, 10])


def three_components(**settings):
    return MixtureClassifier(GaussianMixture(3), random_state=0, **settings)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([MixtureClassifier(BayesianMixture(search=False, max_iter=20))])
def test_check(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([MixtureClassifier()])
def test_check_with_the_default(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "estimator",
    [GaussianMixture(3), LPD(3, "vb", n_init=1), SeSProC(), ConstrainedKMeans(3), HMRFKMeans(3)],
    ids=repr,
)
def test_cross_validation_scores_labels_and_not_positions(estimator):
    assert (
        cross_val_score(
            MixtureClassifier(estimator, random_state=0), X, TRUTH + 1, cv=2, scoring="accuracy"
        ).min()
        > 0.95
    )


def test_the_default_finds_and_names_a_hidden_class():
    names = np.array(["b", "z", "new"])
    fitted = MixtureClassifier(random_state=0).fit(X, np.where(TWO_OF_THREE < 0, None, names[TRUTH]))
    assert fitted.classes_.tolist() == ["b", "new", "z"]
    assert fitted.estimator_.classes_.tolist() == ["b", "z"]
    np.testing.assert_array_equal(fitted.predict(X), names[TRUTH])
    np.testing.assert_array_equal(fitted.transduction_, names[TRUTH])
    np.testing.assert_allclose(fitted.predict_proba(X), fitted.estimator_.predict_proba(X)[:, [0, 2, 1]])


@pytest.mark.parametrize(("given", "name"), [(None, 7), (-1, -1), (0, 0), ("other", "other")])
def test_new_rows_get_the_chosen_label(given, name):
    y = np.where(TWO_OF_THREE < 0, -1, TWO_OF_THREE + 5)
    fitted = three_components(new_label=given).fit(X, y)
    assert fitted.predict(X).tolist() == [[5, 6, name][each] for each in TRUTH]
    assert fitted.score(X, y) == fitted.score(X, TRUTH + 5) == 1


def test_several_new_clusters_share_one_column():
    y = np.where(TWO_OF_THREE == 0, "new", "")
    fitted = three_components().fit(X, y)
    assert fitted.classes_.tolist() == ["new", "new_"]
    np.testing.assert_allclose(fitted.predict_proba(X)[:, 1], TRUTH > 0, atol=1e-6)


def test_the_score_counts_labelled_rows_only():
    fitted, y = three_components().fit(X, TRUTH), np.full(len(X), -1)
    y[:4] = [*TRUTH[:3], (TRUTH[3] + 1) % 3]
    assert fitted.score(X, y) == 0.75
    assert fitted.score(X, y, sample_weight=np.arange(len(X))) == 0.5


def test_minus_one_is_a_class_only_beside_plus_one():
    y = np.array([-1.0, 1.0, np.nan])[TRUTH]
    fitted = three_components().fit(X, y)
    np.testing.assert_array_equal(fitted.predict(X), np.array([-1, 1, 2])[TRUTH])
    assert three_components().fit(X, TWO_OF_THREE).classes_.tolist() == [0, 1, 2]


def test_a_grid_search_reaches_the_estimator_and_names_are_kept():
    frame = pd.DataFrame(X, columns=list("abcd"))
    search = GridSearchCV(three_components(), {"estimator__covariance_type": ["diag"]}, cv=2).fit(
        frame, TRUTH
    )
    assert search.best_estimator_.estimator_.covariances_.shape == (3, 4)
    assert search.feature_names_in_.tolist() == list("abcd")


@pytest.mark.parametrize(
    ("settings", "y", "error", "message"),
    [
        ({"new_label": 1}, TRUTH, ValueError, "also a label"),
        ({"new_label": [1]}, TRUTH, ValueError, "a number or a string"),
        ({}, np.full(len(X), -1), ValueError, "no labelled row"),
        ({}, X[:, 0], ValueError, "continuous"),
        ({"estimator": KMeans()}, TRUTH, TypeError, "one of mixzoo's"),
    ],
)
def test_bad_input_is_named_and_keeps_the_earlier_fit(settings, y, error, message):
    fitted = three_components().fit(X, TRUTH)
    with pytest.raises(error, match=message):
        fitted.set_params(**settings).fit(X, y)
    assert fitted.score(X, TRUTH) == 1
