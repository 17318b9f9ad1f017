import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import estimator_checks

from mixzoo import ConstrainedKMeans, HMRFKMeans
from mixzoo.classical.linked.coloring import first_coloring, improve_coloring
from mixzoo.classical.linked.hmrf import METRIC_RIDGE
from mixzoo.metrics import clustering_accuracy

both_estimators = pytest.mark.parametrize("Estimator", [ConstrainedKMeans, HMRFKMeans])


def noisy_problem(seed, n_rows=36):
    """Side information that is consistent, but has nothing to do with the features."""
    random = np.random.default_rng(seed)
    X, truth = random.normal(size=(n_rows, 3)) * [1, 2, 0.5], np.arange(n_rows) % 3
    y = np.where((np.arange(n_rows) < 15) & (truth < 2), truth, -1)
    pairs = random.permutation(list(combinations(range(n_rows), 2)))[:30]
    same = truth[pairs[:, 0]] == truth[pairs[:, 1]]
    return X, y, {"must_link": pairs[same], "cannot_link": pairs[~same]}


def never_falls(history):
    return (np.diff(history) >= -1e-11 * np.abs(history).max()).all()


@both_estimators
def test_without_side_information_it_is_kmeans(Estimator):
    X, _ = make_blobs(120, centers=4, cluster_std=1.5, random_state=0)
    options = {"learn_metric": False} if Estimator is HMRFKMeans else {}
    model = Estimator(4, random_state=0, **options).fit(X)
    reference = KMeans(4, n_init=20, tol=0, random_state=0).fit(X)
    assert model.inertia_ == pytest.approx(reference.inertia_)
    assert clustering_accuracy(reference.labels_, model.labels_) == 1
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("supervision", ["label", "must_link", "seed"])
@pytest.mark.parametrize("seed", range(4))
def test_hard_constraints_hold_and_the_inertia_never_rises(supervision, seed):
    X, y, pairs = noisy_problem(seed)
    model = ConstrainedKMeans(3, supervision=supervision, n_init=2, random_state=seed).fit(X, y, **pairs)
    assert np.equal(*model.labels_[pairs["must_link"].T]).all()
    assert np.not_equal(*model.labels_[pairs["cannot_link"].T]).all()
    assert never_falls(model.objective_history_)
    assert model.objective_history_[-1] == pytest.approx(
        -np.square(X - model.cluster_centers_[model.labels_]).sum()
    )
    assert_allclose(model.cluster_centers_, pd.DataFrame(X).groupby(model.labels_).mean())
    if supervision == "label":
        assert_array_equal(model.labels_[y >= 0], y[y >= 0])
    if supervision == "must_link":
        assert len(set(zip(y[y >= 0], model.labels_[y >= 0], strict=True))) == 2


@pytest.mark.parametrize("seed", range(5))
def test_with_two_clusters_no_valid_assignment_to_the_centres_is_cheaper(seed):
    X = np.random.default_rng(seed).normal(size=(10, 2))
    must, cannot = np.array([(0, 1), (8, 9)]), np.array([(1, 2), (2, 3), (4, 5), (5, 6), (5, 8)])
    model = ConstrainedKMeans(2, n_init=1, random_state=seed).fit(X, must_link=must, cannot_link=cannot)
    every = np.indices([2] * 10).reshape(10, -1)
    valid = every[:, np.equal(*every[must.T]).all(axis=0) & np.not_equal(*every[cannot.T]).all(axis=0)]
    inertias = np.square(X - model.cluster_centers_[valid.T]).sum(axis=(1, 2))
    assert model.inertia_ == pytest.approx(inertias.min())


def test_the_three_uses_of_labels_differ():
    def fit(X, y, supervision):
        model = ConstrainedKMeans(2, supervision=supervision, random_state=0)
        return model.fit_predict(np.reshape(X, (-1, 1)), y).tolist()

    two_close_classes = [0, 1, 50, 51], [0, 1, -1, -1]
    assert fit(*two_close_classes, "label") == [0, 1, 1, 1]
    assert fit(*two_close_classes, "must_link") in ([0, 0, 1, 1], [1, 1, 0, 0])
    one_wrong_label = [0, 1, 50, 51], [0, 0, 0, 1]
    assert fit(*one_wrong_label, "must_link") == [0, 0, 0, 1]
    assert fit(*one_wrong_label, "seed") == [0, 0, 1, 1]


def test_a_greedy_dead_end_is_not_the_end():
    # Blocks 0 and 1 go first and prefer different clusters, but blocks 2 and 3 leave only one for both.
    costs = np.array([[0, 1, np.inf], [1, 0, np.inf], [0, 0, 0], [0, 0, 0]])
    conflicts = np.array([(0, 2), (0, 3), (1, 2), (1, 3), (2, 3)])
    colors = first_coloring(costs, conflicts)
    assert np.not_equal(*colors[conflicts.T]).all()
    assert colors[0] == colors[1] != 2


def test_cannot_linked_blocks_swap_together():
    costs = np.array([[9.0, 0], [0, 1], [2, 0], [0, 5]])
    assert improve_coloring(np.array([0, 1, 0, 0]), costs, np.array([(0, 1), (1, 2)])).tolist() == [
        1,
        0,
        1,
        0,
    ]


@pytest.mark.parametrize(
    ("y", "cannot_link"), [(None, [(0, 1), (1, 2), (0, 2)]), ([0, 1, -1], [(0, 2), (1, 2)])]
)
def test_impossible_cannot_links_are_refused(y, cannot_link):
    with pytest.raises(ValueError, match=r"No assignment to 2 clusters .* exists"):
        ConstrainedKMeans(2, random_state=0).fit(np.eye(3), y, cannot_link=cannot_link)


def hmrf_cost_by_definition(model, X, y, pairs):
    """The cost as a function of labels and metric, with every constraint written out as a pair."""
    must, cannot = (set(map(tuple, pairs[name].tolist())) for name in ("must_link", "cannot_link"))
    for first, second in combinations(np.flatnonzero(y >= 0).tolist(), 2):
        (must if y[first] == y[second] else cannot).add((first, second))

    def cost(labels, metric):
        split = sum((X[i] - X[j]) ** 2 for i, j in must if labels[i] != labels[j])
        mixed = sum(np.ptp(X, axis=0) ** 2 - (X[i] - X[j]) ** 2 for i, j in cannot if labels[i] == labels[j])
        scatter = np.square(X - model.cluster_centers_[labels]).sum(axis=0)
        normaliser = len(X) * np.sum(METRIC_RIDGE * X.var(axis=0) * metric - np.log(metric))
        return (
            metric @ (scatter + model.constraint_weight * (split + mixed)) + model.learn_metric * normaliser
        )

    return cost


@pytest.mark.parametrize("learn_metric", [True, False])
@pytest.mark.parametrize(("seed", "weight"), list(enumerate([0, 0.003, 0.02, 0.1, 1])))
def test_hmrf_ends_at_a_coordinate_optimum_of_the_pairwise_cost(learn_metric, seed, weight):
    X, y, pairs = noisy_problem(seed)
    model = HMRFKMeans(3, constraint_weight=weight, learn_metric=learn_metric, n_init=1, random_state=seed)
    model.fit(X, y, **pairs)
    cost = hmrf_cost_by_definition(model, X, y, pairs)
    reached = cost(model.labels_, model.metric_)
    assert never_falls(model.objective_history_)
    assert model.objective_history_[-1] == pytest.approx(-reached, rel=1e-10)
    assert_allclose(model.cluster_centers_, pd.DataFrame(X).groupby(model.labels_).mean())
    for step in np.vstack([np.eye(len(X), dtype=int), 2 * np.eye(len(X), dtype=int)]):
        assert cost((model.labels_ + step) % 3, model.metric_) > reached
    if learn_metric:
        for factor in 1 + 1e-4 * np.vstack([np.eye(3), -np.eye(3)]):
            assert cost(model.labels_, model.metric_ * factor) > reached


def test_hmrf_weight_decides_whether_a_wrong_label_is_overruled():
    X, y = [[0], [1], [2], [50], [51], [52]], [0, 0, 0, 0, 1, 1]
    assert HMRFKMeans(2, constraint_weight=0.01, random_state=0).fit_predict(X, y).tolist() == [
        0,
        0,
        0,
        1,
        1,
        1,
    ]
    assert HMRFKMeans(2, constraint_weight=10, random_state=0).fit_predict(X, y).tolist() == y


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_cannot_linked_rows_the_one_nearer_the_border_gives_way(order):
    X = np.array([[0], [0], [1], [4], [10], [10]])[::order]
    labels = HMRFKMeans(2, n_init=1, random_state=0).fit_predict(
        X, [0, 0, -1, -1, 1, 1][::order], cannot_link=[(2, 3)]
    )
    assert labels[::order].tolist() == [0, 0, 0, 1, 1, 1]


def test_learned_metric_ignores_a_loud_feature_and_every_unit():
    random = np.random.default_rng(0)
    truth = np.arange(200) % 2
    X = np.column_stack([truth + random.normal(0, 0.1, 200), random.normal(0, 100, 200), np.full(200, 0.1)])
    y = np.where(np.arange(200) < 20, truth, -1)
    model = HMRFKMeans(2, n_init=1, random_state=0)
    assert_array_equal(model.fit_predict(X * [1e-9, 1e9, 1] + [0, 1e15, 0], y), truth)
    assert_array_equal(model.fit_predict(X, y), truth)
    assert_allclose(model.metric_[:2] ** -0.5, [0.1, 100], rtol=0.15)
    assert np.mean(model.set_params(learn_metric=False).fit_predict(X, y) == truth) < 0.7


@both_estimators
def test_classes_come_first_and_a_hidden_cluster_after(Estimator):
    X, truth = make_blobs(90, centers=[(0, 0), (10, 0), (0, 10)], random_state=0)
    y = [["b", "a", None][label] if row < 30 else None for row, label in enumerate(truth)]
    model = Estimator(3, random_state=0).fit(pd.DataFrame(X, columns=["u", "v"]), y)
    assert model.classes_.tolist() == ["a", "b"]
    assert_array_equal(model.labels_, np.array([1, 0, 2])[truth])
    assert_array_equal(model.membership_, np.eye(3)[model.labels_])
    assert model.converged_
    assert model.elbo_ is None
    for name in vars(model).keys() - model.get_params().keys() - {"result_", "settings_"}:
        assert name.endswith("_")
        assert isinstance(getattr(model, name), np.ndarray | int | float | None)


@both_estimators
def test_density_probabilities_and_samples_are_one_mixture(Estimator):
    X, y, pairs = noisy_problem(0)
    model = Estimator(3, n_init=1, random_state=0).fit(X, y, **pairs)
    joint = np.transpose(
        [multivariate_normal(mean, model.variances_).pdf(X) / 3 for mean in model.cluster_centers_]
    )
    assert_allclose(model.score_samples(X), np.log(joint.sum(axis=1)))
    assert_allclose(model.predict_proba(X), joint / joint.sum(axis=1, keepdims=True))
    assert_array_equal(model.predict(X), joint.argmax(axis=1))
    assert np.mean(np.square(X - model.cluster_centers_[model.labels_]) / model.variances_) == pytest.approx(
        1
    )
    draws, labels = model.sample(30_000)
    assert_allclose(np.bincount(labels), 10_000, rtol=0.04)
    assert_allclose(
        np.square(draws - model.cluster_centers_[labels]).mean(axis=0), model.variances_, rtol=0.04
    )


@both_estimators
def test_stopping_and_restarts(Estimator):
    X = np.random.default_rng(0).normal(size=(200, 2))
    exact = Estimator(5, tol=0, max_iter=40, n_init=1, random_state=0).fit(X)
    assert exact.n_iter_ == len(exact.objective_history_) == 40
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not Estimator(5, max_iter=1, random_state=0).fit(X).converged_
    assert Estimator(5, random_state=0).fit(X).objective_history_[-1] > exact.objective_history_[-1]


@both_estimators
@pytest.mark.parametrize("y", [None, [0, -1, -1, -1]])
def test_identical_rows_warn_and_stay_finite(Estimator, y):
    with pytest.warns(ConvergenceWarning, match="Only 1 of n_components=2"):
        model = Estimator(2, random_state=0).fit(np.full((4, 2), 0.1), y)
    assert np.isfinite(model.score_samples([[0.1, 0.1], [3, 3]])).all()


def test_an_emptied_cluster_is_put_to_use():
    # Both classes have their mean at 0, so the second seed wins no row.
    model = ConstrainedKMeans(2, supervision="seed", random_state=0)
    assert model.fit_predict([[-1], [1], [0], [9]], [0, 0, 1, -1]).tolist() == [0, 0, 0, 1]


@both_estimators
def test_labels_are_never_listed_as_pairs(Estimator):
    X, y = make_blobs(20_000, centers=[(0, 0), (6, 6)], random_state=0)
    tracemalloc.start()
    try:
        labels = Estimator(2, n_init=1, random_state=0).fit_predict(X, y)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_array_equal(labels, y)
    assert peak < 1000 * len(X)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (ConstrainedKMeans(4), {}, "fewer than n_components=4"),
        (ConstrainedKMeans(2), {"y": list("abc")}, "3 classes, more than n_components=2"),
        (ConstrainedKMeans(2, supervision="hard"), {}, "supervision must be one of"),
        (ConstrainedKMeans(2, n_init=0), {}, "n_init must be"),
        (ConstrainedKMeans(2, tol=-1), {}, "tol must be"),
        (ConstrainedKMeans(2), {"X": [[0], [np.nan]]}, "missing value .* row 1"),
        (ConstrainedKMeans(2), {"X": [[0], [1e200]]}, "too large"),
        (HMRFKMeans(2), {"X": [[0], [1e-200]]}, "'x0' of X varies too little"),
        (HMRFKMeans(2), {"y": [0, 0, 1], "cannot_link": [(0, 1)]}, "shared label"),
        (HMRFKMeans(2, constraint_weight=-1), {}, "constraint_weight must be"),
        (HMRFKMeans(2, constraint_weight=1e300), {}, "Use ConstrainedKMeans"),
        (HMRFKMeans(2, learn_metric="no"), {}, "learn_metric must be"),
    ],
)
def test_bad_input_names_its_cause(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": np.eye(3), **arguments})


def test_a_row_too_far_to_measure_is_refused():
    model = ConstrainedKMeans(2, random_state=0).fit(np.eye(3) * 1e-90)
    with pytest.raises(ValueError, match="Row 1 of X is too far"):
        model.predict_proba([[0, 0, 0], [1e90, 0, 0]])


# These set n_components=1 and then pass a y of several classes. They must pass once y is withheld.
TOO_MANY_CLASSES = {
    "check_dont_overwrite_parameters",
    "check_fit2d_1feature",
    "check_fit2d_predict1d",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
}
# These fit and predict on sparse input, and then read classifier tags from whatever has a predict_proba.
ASSUME_A_CLASSIFIER = {"check_estimator_sparse_array", "check_estimator_sparse_matrix"}


@pytest.mark.filterwarnings("ignore")
@both_estimators
def test_scikit_learn_checks(Estimator, monkeypatch):
    model = Estimator(4, n_init=1, random_state=0)
    for result in estimator_checks.check_estimator(model, on_fail=None):
        name, error = result["check_name"], result["exception"]
        if result["status"] == "failed":
            assert name in TOO_MANY_CLASSES | ASSUME_A_CLASSIFIER, error
            expected = "classes, more than n_components" if name in TOO_MANY_CLASSES else "multi_class"
            assert expected in f"{error} {error.__cause__}"

    fit = Estimator.fit
    monkeypatch.setattr(Estimator, "fit", lambda self, X, y=None: fit(self, X))
    for name in sorted(TOO_MANY_CLASSES):
        getattr(estimator_checks, name)(Estimator.__name__, model)
