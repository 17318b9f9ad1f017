import numpy as np
import pytest
from scipy import stats

from mixzoo.distributions.correlations import SPARE_DFS, correlation_penalty


def test_the_penalty_is_the_maximum_likelihood_less_the_best_evidence():
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.4 + np.diag([1.0, 0.5, 2.0]), 50)
    covariance = x.T @ x / 50
    at_maximum = stats.multivariate_normal(cov=covariance).logpdf(x).sum()

    def evidence(df):
        """By Bayes' rule at the sample covariance."""
        scatter = df * np.diag(covariance.diagonal())
        prior, posterior = stats.invwishart(df, scatter), stats.invwishart(df + 50, scatter + x.T @ x)
        return at_maximum + prior.logpdf(covariance) - posterior.logpdf(covariance)

    best = max(map(evidence, 2 + SPARE_DFS))
    assert correlation_penalty(covariance, 50) == pytest.approx(at_maximum - best)


def test_a_strong_common_factor_costs_no_more_than_free_correlations():
    assert correlation_penalty(1 + 1e-6 * np.eye(4), 100) == pytest.approx(6 * np.log(100))
