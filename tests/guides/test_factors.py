"""The mixture with common factor loadings, against SciPy's densities and the checks of a guide."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from mixzoo import BayesianMixture
from mixzoo.testing import check_guide
from tests.helpers import assert_never_falls, blobs, hide
from tests.search.kinds import intensities, recovered, wide


def factor_mixture(n_components=2, **settings):
    return BayesianMixture(n_components, covariance_type="factor", **{"random_state": 0} | settings)


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("censored", [False, 100.0])
def test_the_guide_passes_every_check(censored, missing):
    X, y, _ = blobs(8, 4, 2, labelled=0.3, missing=missing)
    report = check_guide(factor_mixture(n_factors=2, censored=censored, search=False), X, y, n_draws=4000)
    assert report, report
    exact = {each.factor for each in report.findings if (each.check, each.status) == ("stationary", "passed")}
    assert {"features", "gaussian"} <= exact
    assert ("component" in exact) == (censored is False)


def test_the_guide_passes_every_check_with_size_factors():
    X = intensities(np.random.default_rng(0))[0][:6, :42]
    model = factor_mixture(n_factors=1, log=True, search=False)
    assert model.fit(X).chosen_["size_factors"]
    assert (report := check_guide(model, X, n_draws=4000)), report


def test_the_bound_never_falls():
    X, y, _ = blobs(40, 12, labelled=0.2, missing=0.1)
    assert_never_falls(
        factor_mixture(4, n_factors=3, search=False, tol=0, max_iter=30).fit(X, y).objective_history_
    )


def test_the_summed_likelihood_is_scipys_t_density_of_the_observed_cells():
    X, _, _ = blobs(30, 5, 2, missing=0.2)
    fitted = factor_mixture(weights="dirichlet", n_factors=2, tail_df=5, search=False).fit(X)
    model, guide = fitted.to_pyro(X)
    ((group, q),) = guide.emissions
    ours = group.emission.log_likelihood(group.emission.point(q), *group.cells(model.rows))
    for row, cells in enumerate(X):
        seen = ~np.isnan(cells)
        for component, (mean, scale) in enumerate(zip(fitted.means_, fitted.covariances_, strict=True)):
            expected = stats.multivariate_t(mean[seen], scale[np.ix_(seen, seen)], df=5).logpdf(cells[seen])
            assert float(ours[row, component] + model.rows.log_jacobian[row]) == pytest.approx(expected)


def test_it_recovers_the_loadings_the_noise_and_the_rows_scales():
    rng = np.random.default_rng(0)
    loadings, noise, scale = rng.normal(size=(3, 60)), rng.uniform(0.3, 2, 60), rng.gamma(5, 1 / 5, (1500, 1))
    X = (rng.normal(size=(1500, 3)) @ loadings + noise * rng.normal(size=(1500, 60))) / np.sqrt(scale)
    fitted = factor_mixture(1, weights="dirichlet").fit(X)
    assert (fitted.chosen_["n_factors"], fitted.chosen_["tail_df"]) == (3, 10)
    features, units = fitted.factors_["features"], X.std(0)
    assert linalg.subspace_angles(features.loc[:, 1:].numpy() * units[:, None], loadings.T).max() < 0.05
    assert np.abs(np.log(features.noise.sqrt().numpy() * units / noise)).mean() < 0.06


def test_censoring_recovers_means_that_lie_below_the_floor():
    rng = np.random.default_rng(0)
    means = rng.uniform(-0.5, 1.5, 80)
    X = np.maximum(
        means + rng.normal(size=(400, 2)) @ rng.normal(0, 0.6, (2, 80)) + rng.normal(size=(400, 80)), 0
    )
    settings = {"weights": "dirichlet", "log": False}
    errors = [
        np.abs(factor_mixture(1, censored=each, **settings).fit(X).means_[0] - means).mean()
        for each in (True, False)
    ]
    assert errors[0] < 0.1 < 0.25 < errors[1]


def test_samples_have_the_fitted_means_and_scale_matrix():
    X, _, _ = blobs(80, 4, 1)
    fitted = factor_mixture(1, weights="dirichlet", n_factors=2, tail_df=6).fit(X)
    offsets = fitted.sample(5000)[0] - fitted.means_
    distances = (offsets @ np.linalg.inv(fitted.covariances_[0]) * offsets).sum(1)
    assert stats.kstest(distances / 4, stats.f(4, 6).cdf).pvalue > 0.01


def test_it_takes_labels_and_finds_a_class_without_any():
    X, truth = wide(np.random.default_rng(0), 60, 80, 3, 0.9)
    y = np.where(truth < 2, hide(truth, 0.3), -1)
    fitted = factor_mixture(None).fit(X, y)
    assert (fitted.labels_ == truth).all()
    assert fitted.elbo_ is not None


def test_the_size_factor_keeps_brightness_out_of_the_clusters():
    X, truth = intensities(np.random.default_rng(1))
    X *= np.where(np.arange(len(X)) < 18, 1, 30)[:, None]
    assert recovered(truth, factor_mixture(None, n_repeats=0).fit(X).labels_)


def test_chunks_do_not_change_the_statistics():
    X, _, _ = blobs(30, 6)
    X[20:, 0] = np.nan
    _, guide = factor_mixture(n_factors=2, search=False).fit(X).to_pyro(X)
    rows = guide.model.rows
    parts = guide.local_step(rows.chunk(0, 15)) + guide.local_step(rows.chunk(15, 30))
    torch.testing.assert_close(parts.totals(), guide.local_step(rows).totals())
