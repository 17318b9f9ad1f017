"""LPD recovers the blends that were simulated from it, and says how sure they are."""

import warnings
from itertools import product

import numpy as np
import pytest
from pyro.distributions import Gamma
from scipy import stats

import mixzoo
from benchmarks.blends import DEFAULT_PRIORS, Design, blend_error, simulate, true_order
from mixzoo import LPD, GaussianMixture, select
from mixzoo.io import Table, results
from mixzoo.metrics import balanced_rand_index
from tests.helpers import blobs, dataset


def mixed(alpha=0.7, seed=500, rows=100, features=60):
    """The cells and blends of rows to fit, and of new ones."""
    return simulate(Design(rows, features, 3, 1.2, 1, alpha, seed))


def lpd(*arguments, **settings):
    return LPD(3, *arguments, n_init=1, random_state=0, **settings)


def coverage(fit, truth, lower, upper, fitted_truth=None):
    order = true_order(truth if fitted_truth is None else fitted_truth, fit.membership_)
    return np.mean((lower[:, order] <= truth) & (truth <= upper[:, order]))


@pytest.mark.parametrize("method", ["marginalized", "vb", "ml", "map"])
def test_blends_are_as_good_as_if_alpha_were_known_and_far_better_than_by_the_bound(method):
    (X, _), (truth, _) = mixed()
    priors = None if method in ("ml", "map") else DEFAULT_PRIORS
    default, told = lpd(method).fit(X), lpd(method, alpha=0.7, priors=priors).fit(X)
    assert 0.35 < default.alpha_.min() <= default.alpha_.max() < 1.4
    assert blend_error(truth, default.membership_) < 1.15 * blend_error(truth, told.membership_)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        by_bound = lpd(method, alpha="bound", priors=priors).fit(X)
    assert blend_error(truth, default.membership_) < 0.75 * blend_error(truth, by_bound.membership_)


@pytest.mark.parametrize("alpha", [0.05, 0.3, 1.5])
def test_alpha_is_found_among_uninformative_features(alpha):
    (X, _), _ = simulate(Design(150, 200, 3, 2, 0.25, alpha, 501))
    assert alpha / 2 < lpd("vb").fit(X).alpha_.mean() < alpha * 2


@pytest.mark.parametrize("seed", range(3))
def test_each_process_gets_its_own_alpha(seed):
    alpha = np.array([0.15, 0.4, 1.0])
    (X, _), (truth, _) = simulate(Design(300, 60, 3, 2, 1, alpha, 510 + seed))
    fit = LPD(3, "vb", random_state=seed).fit(X)
    np.testing.assert_allclose(
        np.log(fit.alpha_[true_order(truth, fit.membership_)]), np.log(alpha), atol=0.45
    )


@pytest.mark.parametrize("kind", ["labels", "gaps", "floors", "batches"])
def test_alpha_is_found_in_other_kinds_of_table(kind):
    (X, _), (truth, _) = mixed(rows=160)
    model, y = lpd("vb"), np.full(len(X), -1)
    if kind == "labels":
        y[np.argsort(-truth, axis=0)[:3]] = range(3)
    elif kind == "gaps":
        X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    elif kind == "floors":
        X, model = X.clip(min=-0.8), lpd("vb", censored=-0.8)
    for batch in np.array_split(np.arange(len(X)), 5 if kind == "batches" else 1):
        model.partial_fit(X[batch], y[batch])
    assert 0.35 < model.alpha_.mean() < 1.4
    assert blend_error(truth, model.predict_proba(X)) < 0.6 * np.abs(truth - 1 / 3).mean()


def test_the_default_prior_gives_better_blends_than_the_papers():
    (X, _), (truth, _) = simulate(Design(100, 100, 4, 1.5, 1, 0.3, 502))
    default, paper = (
        LPD(4, n_init=1, priors=priors, random_state=0).fit(X).membership_
        for priors in (None, {"precision": Gamma(20.0, 20.0)})
    )
    assert blend_error(truth, default) < 0.85 * blend_error(truth, paper)


def test_wine_keeps_its_cultivars_without_a_warning():
    X, truth = dataset("wine")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fit = LPD(3, random_state=0).fit(X)
    assert balanced_rand_index(truth, fit.labels_) >= 0.9
    np.testing.assert_array_equal(fit.factors_["concentration"].mean, fit.alpha_)


def test_an_alpha_at_a_limit_draws_a_warning_unless_it_was_given():
    pure = blobs(150, 100, spread=0.5)[0]
    with pytest.warns(UserWarning, match="lower limit of 0.01.*a mixture may serve"):
        lpd("vb").fit(pure)
    with pytest.warns(UserWarning, match="lower limit of 0.01.*alpha='bound' leans"):
        lpd("vb", alpha="bound").fit(pure)
    # Every pattern of signs is equally common, so no row leans to a process.
    alike = np.random.default_rng(0).normal(list(product([-3, 3], repeat=3)) * 12, 0.1)
    with pytest.warns(UserWarning, match="upper limit of 10000"):
        LPD(2, "vb", alpha="bound", random_state=0).fit(alike)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        lpd("vb", alpha=0.01).fit(pure)


@pytest.mark.slow
def test_mixed_rows_are_counted_by_held_out_cells_where_the_bound_finds_too_few():
    (X, _), _ = simulate(Design(120, 60, 3, 1.2, 1, 1.0, 504))
    found, by_bound = (
        select(lpd("vb"), X, n_components=[4, 3, 2], criterion=criterion, progress=False)
        for criterion in ("auto", "bound")
    )
    assert (found.criterion, found.best, found.estimator.n_components, by_bound.best) == ("cells", 3, 3, 2)


def test_with_one_process_the_held_out_cells_score_as_under_one_gaussian():
    X = np.random.default_rng(0).normal(5, 3, (400, 4)).clip(min=3)
    X[::7, 1] = np.nan
    found = select(LPD(censored=3.0, random_state=0), X, n_components=[1], criterion="cells", progress=False)
    expected = np.nansum(np.where(X == 3, stats.norm.logcdf(3, 5, 3), stats.norm.logpdf(X, 5, 3)), 1).mean()
    assert found.table["score"][1] == pytest.approx(expected, abs=0.03)


@pytest.mark.filterwarnings("ignore:These are not the rows")
@pytest.mark.parametrize("alpha", [0.1, 0.7])
def test_intervals_hold_the_estimate_and_mostly_the_truth(alpha):
    (X, new), (truth, new_truth) = mixed(alpha)
    fit = lpd().fit(X)
    for rows, blends, estimate in ((X, truth, fit.membership_), (new, new_truth, fit.predict_proba(new))):
        lower, upper = fit.membership_interval(rows)
        assert ((lower <= estimate) & (estimate <= upper)).all()
        assert 0.83 < coverage(fit, blends, lower, upper, truth) < 0.99
    assert 0.45 < coverage(fit, truth, *fit.membership_interval(X, level=0.5)) < 0.85


@pytest.mark.slow
def test_the_fitted_rows_intervals_allow_for_doubt_about_the_processes():
    (X, _), (truth, _) = simulate(Design(100, 250, 3, 2, 0.15, 0.7, 503))
    fit = lpd().fit(X)
    assert coverage(fit, truth, *fit.membership_interval(X)) > 0.85
    # Less one row they count as new, and the fitted processes are taken at their word.
    with pytest.warns(UserWarning, match="not the rows of the fit.*too narrow"):
        assert coverage(fit, truth[1:], *fit.membership_interval(X[1:]), truth) < 0.8


def test_a_tall_table_is_sampled_in_parts_and_a_class_has_one_interval(monkeypatch):
    monkeypatch.setattr("mixzoo.search.intervals.INTERVAL_ROWS", 100)
    monkeypatch.setattr("mixzoo.search.intervals.INTERVAL_WORK", 0)
    (X, _), (truth, _) = mixed(0.3, rows=300)
    y = np.full(len(X), -1)
    y[np.argsort(-truth[:, 0])[:5]] = 0
    fit = lpd("vb").fit(X, y)
    lower, upper = fit.membership_interval(X, y)
    assert coverage(fit, truth, lower, upper) > 0.83
    assert len(np.unique(np.hstack([lower, upper])[y == 0], axis=0)) == 1
    assert (upper - lower)[y == 0].mean() < (upper - lower)[y < 0].mean() / 2


@pytest.mark.filterwarnings("ignore:These are not the rows")
def test_a_row_without_cells_gets_the_priors_interval():
    (X, _), _ = mixed()
    lower, upper = lpd(alpha=1).fit(X).membership_interval(np.full((20, X.shape[1]), np.nan))
    # A share is Beta(1, 2).
    np.testing.assert_allclose([lower.mean(), upper.mean()], 1 - np.sqrt([0.95, 0.05]), atol=0.02)


def test_a_saved_model_gives_the_same_intervals(tmp_path):
    (X, _), _ = mixed(rows=30, features=10)
    fit = lpd().fit(X)
    fit.save(tmp_path / "model")
    np.testing.assert_array_equal(
        mixzoo.load(tmp_path / "model").membership_interval(X), fit.membership_interval(X)
    )


def test_bad_requests_are_named():
    X = blobs()[0]
    for level in (0, 90, 1.0, "0.9", np.nan):
        with pytest.raises(ValueError, match="level must be a number above 0"):
            lpd(alpha=1).fit(X).membership_interval(X, level=level)
    with pytest.raises(ValueError, match="alpha must be one of 'sampled', 'bound'"):
        lpd(alpha="auto").fit(X)
    with pytest.raises(ValueError, match="GaussianMixture have no cells"):
        select(GaussianMixture(), X, n_components=[2], criterion="cells", progress=False)
    with pytest.raises(TypeError, match="Only LPD has blends"):
        results.intervals(GaussianMixture(random_state=0).fit(X), Table(X))
