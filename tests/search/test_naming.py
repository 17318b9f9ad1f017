"""A few right labels or links cost nothing."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from mixzoo import BayesianMixture, load
from mixzoo.io import results
from mixzoo.report import fit_report
from tests.helpers import assert_pyro_agrees
from tests.search import kinds
from tests.search.scenarios import as_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:These clusters are unstable")]


def labelled(truth, per_class, classes=None):
    y = np.full(len(truth), -1)
    for each in np.unique(truth) if classes is None else classes:
        y[np.flatnonzero(truth == each)[:per_class]] = each
    return y


@pytest.mark.parametrize("seed", [20, 21])
@pytest.mark.parametrize(
    "kind",
    [kinds.wild_cells, kinds.skewed, kinds.noise_columns, kinds.counts, kinds.proportions_behind_size],
)
def test_a_few_labels_or_a_link_never_hurt(kind, seed):
    X, truth = kind(np.random.default_rng(seed))

    def score(y=None, supervision="label", **pairs):
        estimator = BayesianMixture(supervision=supervision, n_repeats=0, random_state=seed)
        return adjusted_rand_score(truth, estimator.fit(X, y, **pairs).labels_)

    least = score() - 0.05
    assert least > 0.85
    for y in (labelled(truth, 1, [0]), labelled(truth, 1), labelled(truth, 3)):
        assert score(y) > least
    assert score(supervision="hmrf", must_link=[np.flatnonzero(truth == 1)[:2]]) > least


def test_labels_name_the_clusters_of_the_model_that_the_bound_chose(tmp_path):
    X, truth = kinds.counts(np.random.default_rng(0))
    y = labelled(truth, 3, [0, 1])
    fitted = BayesianMixture(random_state=0).fit(X, y)
    assert fitted.chosen_["emission"] == "negative_binomial"
    np.testing.assert_array_equal(fitted.labels_, truth)
    assert (fitted.cv_accuracy_, fitted.cv_rows_, len(fitted.new_class_probabilities_)) == (1, 6, 1)
    assert fitted.stability_ == pytest.approx([1, 1, 1], abs=0.1)

    fitted.save(tmp_path / "model")
    loaded, table = load(tmp_path / "model"), as_table(X, y)
    np.testing.assert_array_equal(loaded.predict(X), truth)
    assert [each["new"] for each in results.summarise(loaded, table)["clusters"]] == [False, False, True]
    assert "Stability" in fit_report(loaded, table)


def test_a_class_may_own_two_clusters():
    X, truth = kinds.apart(np.random.default_rng(0))
    y = labelled(truth, 2)
    fitted = BayesianMixture(random_state=0).fit(X, np.where(y == 2, 1, y))
    assert np.mean(fitted.labels_ == np.minimum(truth, 1)) > 0.99
    assert len(fitted.stability_) == 2


def test_the_named_fit_has_the_bound_of_the_table_and_its_labels():
    X, truth = kinds.apart(np.random.default_rng(0), 60, 2, 2)
    y = labelled(truth, 2)
    fitted = BayesianMixture(random_state=0).fit(X, y)
    assert fitted.models_tried_ is not None
    assert_pyro_agrees(fitted.elbo_, *fitted.to_pyro(X, y))


def test_classes_within_one_cluster_are_told_apart_by_their_labels():
    X = np.random.default_rng(0).normal(size=(300, 2))
    X = X[np.argsort(X[:, 0])]
    y = np.full(300, -1)
    y[20:25], y[-25:-20] = 0, 1
    fitted = BayesianMixture(random_state=0).fit(X, y)
    assert fitted.models_tried_ is None
    assert np.mean(fitted.labels_[:60] == 0) > 0.8 < np.mean(fitted.labels_[-60:] == 1)


def test_links_that_the_clusters_break_are_not_ignored():
    X, truth = kinds.apart(np.random.default_rng(0))
    pair = np.flatnonzero(truth == 0)[:2]
    assert (
        BayesianMixture(supervision="hmrf", random_state=0).fit(X, cannot_link=[pair]).models_tried_ is None
    )
