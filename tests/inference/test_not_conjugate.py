"""Sites without a closed form are found, named and fitted."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, special, stats
from sklearn.linear_model import LogisticRegression

from mixzoo import MeanField, NotConjugateWarning
from tests.own_models import assert_is_pyros_elbo, doubles

pytestmark = pytest.mark.filterwarnings("error")


def test_a_correlation_matrix_takes_gradient_steps_to_just_below_its_evidence():
    x = doubles(np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 40))

    def model():
        root = pyro.sample("root", dist.LKJCholesky(2, doubles(1.0)))
        with pyro.plate("rows", 40):
            pyro.sample("x", dist.MultivariateNormal(x.new_zeros(2), scale_tril=root), obs=x)

    def joint(r):
        return np.exp(stats.multivariate_normal(cov=[[1, r], [r, 1]]).logpdf(x).sum() + 100) / 2

    with pytest.warns(NotConjugateWarning, match="no family suits its support"):
        fitted = MeanField(model, random_state=0).fit()
    assert -4 * fitted.elbo_se_ < np.log(integrate.quad(joint, -0.99, 0.99)[0]) - 100 - fitted.elbo_ < 0.05
    assert_is_pyros_elbo(fitted)


def logistic(n=200):
    generator = np.random.default_rng(1)
    X = generator.normal(size=(n, 3))
    y = generator.random(n) < special.expit(X @ [1.5, -1.0, 0.0])
    X, y = torch.tensor(X).float(), torch.tensor(y).float()

    def model():
        weights = pyro.sample("weights", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        with pyro.plate("rows", n):
            pyro.sample("y", dist.Bernoulli(logits=X @ weights), obs=y)

    return model, X, y


def test_logistic_regression_is_named_as_not_conjugate_and_still_fits():
    model, X, y = logistic()
    with pytest.warns(
        NotConjugateWarning, match="'weights' is not conjugate to 'y'. It is fitted by gradient steps"
    ):
        fitted = MeanField(model, random_state=0).fit()
    assert list(fitted.not_conjugate) == ["weights"]
    assert "gradient steps" in repr(fitted)
    mode = LogisticRegression(fit_intercept=False).fit(X, y).coef_[0]
    p = special.expit(X.numpy() @ mode)
    laplace = np.linalg.inv(np.eye(3) + X.numpy().T * p * (1 - p) @ X.numpy())
    np.testing.assert_allclose(fitted.factors["weights"].mean, mode, atol=0.04)
    np.testing.assert_allclose(fitted.factors["weights"].covariance_matrix, laplace, atol=0.002)
    assert 0 < fitted.elbo_se_ < 0.05
    assert_is_pyros_elbo(fitted)


def test_correlated_entries_of_a_plate_are_found_and_get_the_mean_field_optimum():
    rng = np.random.default_rng(0)
    X = doubles(rng.normal(size=(30, 3)) + rng.normal(size=(30, 1)))
    y = X.sum(1) + doubles(rng.normal(size=30))

    def model():
        with pyro.plate("features", 3):
            weights = pyro.sample("weights", dist.Normal(doubles(0.0), 1.0))
        with pyro.plate("rows", 30):
            pyro.sample("y", dist.Normal(X @ weights, 1.0), obs=y)

    with pytest.warns(NotConjugateWarning, match="'weights' has entries that are not independent"):
        factor = MeanField(model, random_state=0).fit().factors["weights"]
    precision = torch.eye(3) + X.T @ X
    np.testing.assert_allclose(factor.mean, torch.linalg.solve(precision, X.T @ y), atol=1e-5)
    np.testing.assert_allclose(factor.variance, 1 / precision.diagonal(), rtol=1e-4)


def test_a_chain_written_as_one_plate_is_found_and_agrees_with_its_loop():
    x = doubles([1.1, 0.4, -0.2, -1.3, 0.1])

    def emit(z):
        pyro.factor("sticky", 0.8 * (z[1:] == z[:-1]).sum())
        pyro.sample("x", dist.Normal(2 * z - 1, 1.0).to_event(1), obs=x)

    def in_a_plate():
        with pyro.plate("steps", 5):
            z = pyro.sample("z", dist.Bernoulli(0.5))
        emit(z)

    def in_a_loop():
        emit(torch.stack([pyro.sample(f"z{step}", dist.Bernoulli(0.5)) for step in range(5)]))

    exact = MeanField(in_a_loop, random_state=0).fit(n_init=1)
    with pytest.warns(NotConjugateWarning, match="'z' has entries that are not independent.*'sticky'"):
        drawn = MeanField(in_a_plate, random_state=0).fit(n_init=1)
    np.testing.assert_allclose(
        drawn.factors["z"].probs, [each.probs for each in exact.factors.values()], atol=0.01
    )
    assert abs(drawn.elbo_ - exact.elbo_) < 4 * drawn.elbo_se_ + 0.001
    states = np.array(list(itertools.product([0, 1], repeat=5)))
    joint = (
        0.8 * (np.diff(states) == 0).sum(1) + stats.norm.logpdf(x, 2 * states - 1).sum(1) + 5 * np.log(0.5)
    )
    assert 0 < special.logsumexp(joint) - exact.elbo_ < 0.2


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (dist.HalfCauchy(1.0), stats.halfcauchy()),
        (dist.Uniform(0.0, 10.0), stats.uniform(0, 10)),
        (dist.LogNormal(0.0, 1.0), stats.lognorm(1)),
    ],
    ids=["HalfCauchy", "Uniform", "LogNormal"],
)
def test_a_scale_that_is_not_conjugate_leaves_the_mean_its_closed_form(prior, density):
    x = np.random.default_rng(2).normal(1, 2, 30)

    def model():
        mean, scale = pyro.sample("mean", dist.Normal(0.0, 3.0)), pyro.sample("scale", prior)
        pyro.sample("x", dist.Normal(mean, scale), obs=doubles(x))

    with pytest.warns(NotConjugateWarning, match="'scale'"):
        fitted = MeanField(model, random_state=0).fit()
    assert list(fitted.not_conjugate) == ["scale"]

    def joint(scale):
        return density.pdf(scale) * np.exp(
            stats.multivariate_normal(cov=scale**2 * np.eye(30) + 9).logpdf(x) + 60
        )

    total = integrate.quad(joint, 0.5, 10)[0]
    assert -4 * fitted.elbo_se_ < np.log(total) - 60 - fitted.elbo_ < 0.08
    posterior_mean = integrate.quad(lambda scale: scale * joint(scale), 0.5, 10)[0] / total
    assert float(fitted.factors["scale"].mean) == pytest.approx(posterior_mean, rel=0.01)


@pytest.mark.slow
def test_a_model_that_is_conjugate_only_near_its_prior_is_caught():
    rng = np.random.default_rng(0)
    x = doubles(500 + rng.normal(size=10))

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        pyro.factor("wall", -20 * (mean - 499).relu())
        pyro.sample("x", dist.Normal(mean, 1.0), obs=x + 2)

    guide = MeanField(model, random_state=0)
    assert guide.not_conjugate == {}
    with pytest.warns(NotConjugateWarning, match="'mean' is not conjugate to 'wall'"):
        guide.fit()
    assert 498.5 < float(guide.factors["mean"].mean) < 499.1


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
def test_a_logistic_term_is_not_conjugate_in_any_units(unit):
    x = doubles([-1.0, 0.5, 2.0]) / unit

    def model():
        slope = pyro.sample("slope", dist.Normal(x.new_zeros(()), unit))
        pyro.sample("y", dist.Bernoulli(logits=slope * x).to_event(1), obs=x.new_ones(3))

    assert MeanField(model, random_state=0).not_conjugate == {"slope": "is not conjugate to 'y'"}


def test_a_small_term_that_is_not_conjugate_shows_beside_a_huge_one():
    def model():
        mean = pyro.sample("mean", dist.StudentT(3.0, 0.0, 1.0))
        pyro.sample("x", dist.Normal(mean, 1e-7), obs=torch.ones(1000))

    assert MeanField(model, random_state=0).not_conjugate == {"mean": "has a prior that is not conjugate"}
