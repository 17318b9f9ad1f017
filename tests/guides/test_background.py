"""The background, noise columns and logs, against SciPy and the checks of a guide."""

import numpy as np
import pytest
from scipy import stats

from mixzoo import BayesianMixture
from mixzoo.testing import check_guide
from tests.helpers import blobs, hide
from tests.search.kinds import apart, clutter


@pytest.mark.parametrize("missing", [0.0, 0.15])
@pytest.mark.parametrize(
    "settings",
    [
        {"background": True},
        {"background": True, "emission": "student", "covariance_type": "diag"},
        {"background": True, "censored": 83.0},
        {"background": True, "n_factors": 1},
        {"emission": {1: "noise"}},
        {"log": True},
    ],
    ids=str,
)
def test_the_guide_passes_every_check(settings, missing):
    X, y, _ = blobs(24, 3, 2, spread=1, labelled=0.3, missing=missing, seed=2)
    X[0] = 3000
    X = np.exp(X / 500) if "log" in settings else X
    report = check_guide(BayesianMixture(2, search=False, **settings), X, y, n_draws=4000)
    assert report, report
    assert {finding.status for finding in report.findings if finding.check == "stationary"} == {"passed"}


def test_the_background_takes_the_strays_and_leaves_the_clusters_tight():
    X, truth = clutter(np.random.default_rng(0))
    settings = {"weights": "dirichlet", "covariance_type": "full", "search": False, "random_state": 0}
    fitted = BayesianMixture(3, background=True, **settings).fit(X, hide(truth, 0.05, 1))
    assert np.linalg.eigvalsh(fitted.covariances_).max() < 1.5
    assert float(fitted.factors_["stray_share"].mean[1]) == pytest.approx(11 / 620, abs=0.006)
    assert np.linalg.eigvalsh(BayesianMixture(3, **settings).fit(X).covariances_).max() > 5


def test_far_away_the_density_is_the_backgrounds():
    X, _ = apart(np.random.default_rng(0), features=3)
    fitted = BayesianMixture(3, background=True, search=False, random_state=0).fit(X)
    far = np.array([400.0, np.nan, -900.0])
    expected = np.nansum(stats.cauchy(X.mean(0), 2 * X.std(0)).logpdf(far))
    share = float(fitted.factors_["stray_share"].mean[1])
    assert fitted.score_samples([far])[0] == pytest.approx(expected + np.log(share))


def test_a_noise_column_has_no_say_in_the_clusters():
    X, _ = apart(np.random.default_rng(0), features=3, distance=3)
    fitted = BayesianMixture(3, "dirichlet", {2: "noise"}, "full", random_state=0).fit(X)
    moved = X + np.array([0, 0, 50])
    np.testing.assert_allclose(fitted.predict_proba(moved), fitted.predict_proba(X), atol=1e-9)
    assert (fitted.score_samples(moved) < fitted.score_samples(X) - 50).all()
    assert np.ptp(fitted.means_[:, 2]) == 0 < np.ptp(fitted.means_[:, 0])


def test_a_logged_fit_has_the_lognormals_moments_and_density():
    logs = np.random.default_rng(0).multivariate_normal(
        [2, 5, 0], [[0.5, 0.2, 0.3], [0.2, 0.3, 0], [0.3, 0, 1]], 3000
    )
    X = np.c_[np.exp(logs[:, :2]), logs[:, 2]]
    settings = {"weights": "dirichlet", "covariance_type": "full", "search": False}
    fitted, on_logs = (
        BayesianMixture(1, log=[0, 1], **settings).fit(X),
        BayesianMixture(1, **settings).fit(logs),
    )
    np.testing.assert_allclose(
        fitted.score_samples(X), on_logs.score_samples(logs) - logs[:, :2].sum(1), atol=0.03
    )
    assert fitted.elbo_ == pytest.approx(on_logs.elbo_ - logs[:, :2].sum(), abs=0.5)
    drawn = fitted.sample(400_000, random_state=0)[0]
    scale = np.outer(drawn.std(0), drawn.std(0))
    np.testing.assert_allclose(fitted.means_[0] / drawn.std(0), drawn.mean(0) / drawn.std(0), atol=0.01)
    np.testing.assert_allclose(fitted.covariances_[0] / scale, np.corrcoef(drawn.T), atol=0.025)
