"""The samplers under priors that are Pyro functions, against plain Monte Carlo from the Pyro model's prior."""

import math

import numpy as np
import pytest
import torch
from sklearn.base import clone

from mixzoo import evidence
from mixzoo.inference.draws import prior_draws
from mixzoo.inference.gibbs.base import NoSamplerError
from mixzoo.inference.gibbs.choose import gibbs_sampler
from mixzoo.runtime.isolation import isolated
from tests.prior_cases import CASES

pytestmark = pytest.mark.slow

CONJUGATE = [
    "LPD, spike and slab",
    "LPD, shared variances",
    "LPD, three scales",
    "LPD, multivariate mean",
    "diag, labels and gaps",
    "diag, horseshoe",
    "full, spike and slab",
    "full, shared covariance",
    "Student, diag",
    "Poisson",
    "own emission and update",
    "concentration",
    "SeSProC, sides",
]
N_DRAWS = 200_000


@pytest.mark.parametrize("name", CONJUGATE)
def test_evidence_and_hyperparameters_match_weighted_prior_draws(name):
    case = CASES[name]
    X, y, _ = case.data(12)
    fitted = clone(case.estimator).fit(X, y)
    # Few rows, so that draws of the prior cover the posterior.
    X, y = X[3:5], None if y is None else y[3:5]
    model, guide = fitted.to_pyro(X, y)
    for n_draws in (N_DRAWS, 5 * N_DRAWS):
        with isolated(0), torch.no_grad():
            draws = prior_draws(model, n_draws)
            log_weights = model.log_likelihood(draws).nan_to_num(-math.inf).sum(-1)
        weights = log_weights.softmax(0)
        if (error := float(weights.square().sum().sqrt())) < 0.15:
            break
    assert error < 0.15

    found = evidence(fitted, X, y, n_draws=128, n_steps=200, progress=False)
    assert (found.method, found.doubt) == ("annealing from the prior", None)
    exact = float(log_weights.logsumexp(0)) - math.log(n_draws)
    assert found.value == pytest.approx(exact, abs=4 * math.hypot(error, found.standard_error))

    sampler, rng = gibbs_sampler(guide), np.random.default_rng(0)
    chains = sampler.run(sampler.warm_up(400, 150, rng), 1, 20, rng, lambda done: None)
    for site in (
        each for prior in model.prior_models.values() for each in prior.hyper_sites if each in draws
    ):
        below = draws[site].reshape(n_draws, -1)[:, 0] < chains[site].reshape(400, -1)[:, 0].median()
        assert float(weights @ below.double()) == pytest.approx(0.5, abs=4 * math.hypot(0.025, error / 2)), (
            site
        )


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("LPD, uniform scale", "in priors\\['scale'\\], 'precision'"),
        ("LPD, logistic normal", "integrates the blends out"),
        ("weights", "in priors\\['weights'\\], 'evenness'"),
        ("covariates", "covariates are not conjugate"),
    ],
)
def test_a_prior_that_is_not_conjugate_has_a_reason_in_place_of_a_sampler(name, reason):
    X, y, _ = CASES[name].data(12)
    _, guide = clone(CASES[name].estimator).fit(X, y).to_pyro(X, y)
    with pytest.raises(NoSamplerError, match=reason):
        gibbs_sampler(guide)
