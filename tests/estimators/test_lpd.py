"""What users do with LPD."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from mixzoo import LPD, select
from mixzoo.inference.ascent import Fit
from mixzoo.inference.sweep import sweep
from mixzoo.metrics import balanced_rand_index
from tests.helpers import assert_pyro_agrees, blobs, dataset

METHODS = ["marginalized", "vb", "ml", "map"]

pytestmark = pytest.mark.filterwarnings("ignore:alpha ended at")


@pytest.mark.parametrize("method", METHODS)
def test_units_and_offsets_do_not_matter(method):
    X, y, _ = blobs(labelled=0.2, missing=0.1)
    scale = np.array([1e-9, 1.0, 1e7, 1, 1, 1])
    plain, moved = (
        LPD(3, method, n_init=2, random_state=0).fit(data, y)
        for data in (X, X * scale + [0, 1e9, -5, 0, 0, 0])
    )
    np.testing.assert_allclose(moved.membership_, plain.membership_, atol=1e-5)
    shift = -(~np.isnan(X) * np.log(scale)).sum()
    assert moved.objective_history_[-1] == pytest.approx(plain.objective_history_[-1] + shift, abs=1e-3)
    np.testing.assert_allclose(moved.variances_, plain.variances_ * scale**2, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_classes_come_first_and_the_rest_is_discovered(method):
    X, y, truth = blobs(90, 8, spread=1, labelled=0.2)
    names = np.array(["zebra", None, "ant", ""], dtype=object)[y]
    lpd = LPD(3, method, random_state=0).fit(X, names)
    expected = np.array([1, 2, 0])[truth]
    assert lpd.classes_.tolist() == ["ant", "zebra"]
    assert lpd.labels_.tolist() == lpd.predict(X).tolist() == expected.tolist()
    np.testing.assert_allclose(lpd.membership_.sum(1), 1)
    np.testing.assert_allclose(lpd.means_[0], X[truth == 2].mean(0), rtol=0.1, atol=0.1 * X.std(0).max())


def test_more_classes_than_processes_keep_their_labels():
    X, y, _ = blobs(60, 5, centers=4, labelled=0.5)
    lpd = LPD(2, random_state=0).fit(X, y)
    assert lpd.membership_.shape == lpd.predict_proba(X).shape == (60, 4)
    assert (lpd.labels_[y >= 0] == y[y >= 0]).all()


def test_held_out_density_equals_quadrature():
    X = blobs(60, 4, centers=2, spread=4)[0]
    lpd = LPD(2, "ml", alpha=[1.5, 2.5], random_state=0).fit(X)
    new = X[:3].copy()
    new[0, 1] = np.nan
    for proposal in ("posterior", "prior"):
        scores, errors = lpd.score_samples(new, proposal=proposal, n_draws=20_000, return_error=True)
        for row, score, error in zip(new, scores, errors, strict=True):
            cells = stats.norm.pdf(row, lpd.means_, np.sqrt(lpd.variances_))[:, ~np.isnan(row)]
            exact = integrate.quad(
                lambda t, c=cells: stats.beta.pdf(t, *lpd.alpha_) * np.prod([t, 1 - t] @ c), 0, 1, epsabs=0
            )
            assert abs(score - np.log(exact[0])) < 4 * error < 0.1


def test_the_fitted_proposal_is_far_less_noisy_on_wide_rows():
    X = LPD(4, alpha=1, random_state=0).fit(blobs(80, 400, centers=4)[0]).sample(60)[0]
    lpd = LPD(4, alpha=1, n_init=1, random_state=0).fit(X)
    posterior, prior = (
        lpd.score_samples(X[:8], proposal=name, return_error=True)[1] for name in ("posterior", "prior")
    )
    assert posterior.mean() < prior.mean() / 2


def test_samples_have_the_fitted_moments():
    lpd = LPD(3, random_state=0).fit(blobs(90, 8)[0])
    values, clusters = lpd.sample(20_000)
    share = lpd.alpha_ / lpd.alpha_.sum()
    assert (np.abs(values.mean(0) - share @ lpd.means_) < 4 * values.std(0) / np.sqrt(20_000)).all()
    np.testing.assert_allclose(np.bincount(clusters) / 20_000, share, atol=0.02)


def test_densities_and_distinguishing_features():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 5)), columns=list("abcde"))
    X.loc[:39, ["b", "d"]] += [9, -4]
    lpd = LPD(2, random_state=0).fit(X, [0] * 5 + [-1] * 75)
    top = lpd.top_features(2).query("cluster == 0")
    assert top["feature"].tolist() == ["b", "d"]
    assert np.sign(top["effect"]).tolist() == [1, -1]
    grid = np.linspace(-30, 40, 2001)
    np.testing.assert_allclose(integrate.trapezoid(lpd.density("b", grid), grid, axis=0), 1, atol=1e-6)
    with pytest.raises(ValueError, match="no feature 'z'"):
        lpd.density("z", grid)


@pytest.mark.parametrize("method", METHODS)
def test_awkward_tables_give_finite_results(method):
    X = blobs(30, 5)[0]
    X[:, 0], X[:, 1], X[3], X[10:25] = 7.0, np.nan, np.nan, X[0]
    lpd = LPD(4, method, random_state=0).fit(X)
    for result in (
        lpd.membership_,
        lpd.objective_history_,
        lpd.means_,
        lpd.score_samples(X),
        lpd.predict_proba(X),
    ):
        assert np.isfinite(result).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "em"}, "method must be one of"),
        ({"alpha": 0}, "alpha must be"),
        ({"alpha": [1, 2]}, "one for each process"),
        ({"n_components": 99}, "fewer than n_components"),
        ({"tol": -1}, "tol must be"),
        ({"priors": {"mean": 3}}, "must be a Pyro distribution"),
    ],
)
def test_bad_settings_are_named_and_an_earlier_fit_survives(settings, message):
    X = blobs()[0]
    lpd = LPD(n_init=1, random_state=0).fit(X)
    before = lpd.predict_proba(X)
    with pytest.raises(ValueError, match=message):
        lpd.set_params(**settings).fit(X[:, :2])
    np.testing.assert_array_equal(lpd.predict_proba(X), before)


def test_bad_data_is_named():
    X = blobs()[0]
    with pytest.raises(NotFittedError):
        LPD().predict(X)
    with pytest.raises(ValueError, match="y has 2 labels but X has 45 rows"):
        LPD().fit(X, [0, 1])
    with pytest.raises(ValueError, match="did not see"):
        LPD(random_state=0).fit(X).to_pyro(X, ["new"] * 45)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        LPD(max_iter=2, random_state=0).fit(X)
    with pytest.raises(ValueError, match="Row 0 of X lies more than"):
        LPD(n_init=1, random_state=0).fit(X).predict(X * 1e200)
    X[4, 1] = np.inf
    with pytest.raises(ValueError, match=r"infinite.*row 4, column 'x1'"):
        LPD().fit(X)


def test_tensors_frames_and_every_mark_of_an_unlabelled_row_are_alike():
    X, y, _ = blobs(labelled=0.1, missing=0.1)
    lpd, blanks = LPD(n_init=1, random_state=0), [None, np.nan, pd.NA, "", -1]
    marked = [f"class {label}" if label >= 0 else blanks[row % 5] for row, label in enumerate(y)]
    expected = lpd.fit(X, y).membership_
    np.testing.assert_array_equal(lpd.fit(torch.tensor(X), torch.tensor(y)).membership_, expected)
    np.testing.assert_array_equal(lpd.fit(pd.DataFrame(X).astype("Float64"), marked).membership_, expected)


@pytest.mark.parametrize("method", ["marginalized", "vb"])
def test_to_pyro_takes_other_rows_and_fewer_labels(method):
    X, y, _ = blobs(labelled=0.2)
    model, guide = (
        LPD(3, method, n_init=1, random_state=0).fit(X, y).to_pyro(X[:9], np.where(y[:9] == 0, 0, -1))
    )
    assert_pyro_agrees(guide.bound(sweep(guide)).item(), model, guide)


def test_rows_met_afresh_lose_nothing_against_the_fit():
    X = dataset("wine")[0]
    model = LPD(3, "vb", n_init=1, random_state=0).fit(X)
    guide = model.to_pyro(X[::-1])[1]
    assert float(guide.bound(sweep(guide))) > model.elbo_ - 0.1


def test_a_fit_leaves_global_state_alone():
    def state():
        return (
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.get_rng_state().tolist(),
            list(pyro.get_param_store()),
        )

    before = state()
    LPD(random_state=0).fit(blobs(400, 300)[0])
    assert state() == before


def test_selection_on_wine_peaks_at_three_under_the_papers_settings():
    result = select(
        LPD(random_state=0, alpha="bound"), dataset("wine")[0], n_components=range(1, 8), progress=False
    )
    assert (result.best, result.criterion, result.estimator.n_components) == (3, "bound", 3)


def test_held_out_selection_finds_the_blobs():
    X, y, _ = blobs(90, 6, spread=1, labelled=0.1)
    result = select(LPD(method="ml", n_init=1, random_state=0), X, y, [1, 2, 3], folds=3, progress=False)
    assert (result.best, result.criterion) == (3, "heldout")
    with pytest.raises(ValueError, match="have no bound"):
        select(LPD(method="ml", random_state=0), X, y, [2], criterion="bound", progress=False)


@pytest.mark.slow
def test_leukemia_subtypes_separate_without_labels():
    X, truth = dataset("leukemia_yeoh")
    scores = [balanced_rand_index(truth, LPD(6, random_state=seed).fit(X).labels_) for seed in range(5)]
    assert np.mean(scores) >= 0.9


@pytest.mark.parametrize("method", ["marginalized", "vb", "ml"])
@pytest.mark.slow
def test_training_rows_are_freed_from_poor_local_optima(method, monkeypatch):
    X, lpd = dataset("wine")[0], LPD(3, method, n_init=1, random_state=0, alpha="bound")
    tightened = clone(lpd).fit(X)
    monkeypatch.setattr("mixzoo.search.lpd.LPD_REINFERENCES", 0)
    before = lpd.fit(X).objective_history_
    np.testing.assert_array_equal(tightened.objective_history_[: len(before)], before)
    assert tightened.objective_history_[-1] > before[-1] + 3
    # Reversed, the rows are inferred afresh, and that no longer gains anything.
    guide = tightened.to_pyro(X[::-1])[1]
    assert guide.objective(sweep(guide)) < tightened.objective_history_[-1] + 0.1
    assert_pyro_agrees(tightened.elbo_ or tightened.objective_history_[-1], *tightened.to_pyro(X))


def test_a_reinference_that_lowers_the_bound_is_dropped(monkeypatch):
    def spoil(fit):
        """All processes alike, which no ascent can part."""
        guide = fit.guide.copy()
        guide.factors["mean"] = dist.Normal(0 * guide.factors["mean"].loc, 1.0)
        guide.factors["precision"] = dist.Gamma(torch.ones_like(guide.factors["mean"].loc), 1.0)
        guide.factors["proportions"] = dist.Dirichlet(
            torch.ones_like(guide.factors["proportions"].concentration)
        )
        return Fit(guide, sweep(guide), fit.history)

    X, lpd = dataset("wine")[0], LPD(3, "vb", alpha=1, n_init=1, random_state=0)
    monkeypatch.setattr("mixzoo.search.lpd.reinfer_blocks", spoil)
    monkeypatch.setattr("mixzoo.search.lpd.LEAST_REINFERENCE_GAIN", -1e9)
    spoiled = clone(lpd).fit(X)
    monkeypatch.setattr("mixzoo.search.lpd.LPD_REINFERENCES", 0)
    assert spoiled.elbo_ == lpd.fit(X).elbo_
