"""Derived updates and bounds, against the textbooks, Pyro's own ELBO and exact posteriors."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

from benchmarks import textbook
from mixzoo import MeanField
from mixzoo.diagnostics.checking.parameters import parameters_of
from tests.own_models import assert_is_pyros_elbo, doubles, each_example

pytestmark = pytest.mark.filterwarnings("error")


@each_example
def test_derived_updates_follow_the_textbooks(name):
    example = textbook.EXAMPLES[name]()
    derived, by_hand = (
        MeanField(example.model, updates, random_state=0).fit(max_iter=6, tol=0, n_init=1)
        for updates in (None, example.updates)
    )
    assert derived.not_conjugate == {}
    assert derived.elbo_se_ == 0
    np.testing.assert_allclose(derived.objective_history_, by_hand.objective_history_, rtol=1e-9)
    assert np.diff(derived.objective_history_).min() > -1e-9
    for site, factor in by_hand.factors.items():
        for key, value in parameters_of(factor).items():
            np.testing.assert_allclose(
                parameters_of(derived.factors[site])[key], value, rtol=1e-6, atol=1e-12
            )
    assert_is_pyros_elbo(derived)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_default_start_finds_the_clusters_and_the_topics(seed):
    mixture = textbook.gaussian_mixture(seed, n=200, k=5)
    found = MeanField(mixture.model, random_state=seed).fit(tol=1e-6).factors["z"].probs.argmax(-1)
    assert adjusted_rand_score(mixture.data["cluster"], found) > 0.9
    topics = (
        MeanField(textbook.lda(seed).model, random_state=seed).fit(tol=1e-4, n_init=3).factors["topic_words"]
    )
    assert adjusted_rand_score(np.arange(9) % 3, topics.mean.argmax(0)) == 1


def test_a_beta_and_a_bernoulli_are_the_textbooks():
    rng = np.random.default_rng(0)
    x = doubles(np.r_[rng.normal(0, 1, 15), rng.normal(0, 6, 5)])

    def model():
        share = pyro.sample("share", dist.Uniform(0.0, 1.0))
        with pyro.plate("rows", 20):
            wild = pyro.sample("wild", dist.Bernoulli(share))
            pyro.sample("x", dist.Normal(0.0, 1 + 5 * wild), obs=x)

    fitted = MeanField(model, random_state=0).fit(tol=0, max_iter=80, n_init=1)
    share, wild = fitted.factors["share"], fitted.factors["wild"].probs.numpy()
    assert [float(share.concentration1), float(share.concentration0)] == pytest.approx(
        [1 + wild.sum(), 21 - wild.sum()]
    )
    prior_odds = special.psi(1 + wild.sum()) - special.psi(21 - wild.sum())
    np.testing.assert_allclose(
        wild, special.expit(prior_odds + stats.norm.logpdf(x, 0, 6) - stats.norm.logpdf(x))
    )
    assert_is_pyros_elbo(fitted)


def test_a_wishart_and_a_multivariate_normal_are_the_textbooks():
    rng = np.random.default_rng(0)
    x, identity = doubles(rng.normal(size=(12, 3)) @ rng.normal(size=(3, 3)) + 2), torch.eye(3).double()

    def model():
        mean = pyro.sample("mean", dist.MultivariateNormal(torch.zeros(3).double(), 4 * identity))
        precision = pyro.sample("precision", dist.Wishart(doubles(5.0), identity / 2))
        with pyro.plate("rows", 12):
            pyro.sample("x", dist.MultivariateNormal(mean, precision_matrix=precision), obs=x)

    fitted = MeanField(model, random_state=0).fit(tol=0, max_iter=60)
    mean, precision = fitted.factors["mean"], fitted.factors["precision"]
    scatter = (x - mean.mean).T @ (x - mean.mean) + 12 * mean.covariance_matrix
    assert float(precision.df) == pytest.approx(17)
    np.testing.assert_allclose(precision.precision_matrix, 2 * identity + scatter)
    np.testing.assert_allclose(mean.precision_matrix, identity / 4 + 12 * precision.mean)
    assert_is_pyros_elbo(fitted)


@pytest.mark.parametrize(("size", "unit"), [(1e6, 1e-2), (1e-6, 1e-8), (0, 1e7)])
def test_data_in_any_units_stay_conjugate_and_exact(size, unit):
    rng = np.random.default_rng(0)
    x, shape = doubles(size + unit * rng.normal(size=50)), 1e-3

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1e9))
        precision = pyro.sample("precision", dist.Gamma(shape, shape * unit**2))
        pyro.sample("x", dist.Normal(mean, precision.rsqrt()), obs=x)

    factors = MeanField(model, random_state=0).fit().factors
    assert float(factors["mean"].mean) == pytest.approx(float(x.mean()), abs=1e-4 * unit)
    assert float(factors["precision"].mean * x.var()) == pytest.approx(1, rel=1e-3)


def test_a_matrix_whose_columns_are_correlated_gets_one_normal():
    rng = np.random.default_rng(0)
    X, Y = doubles(rng.normal(size=(10, 3))), doubles(rng.normal(size=(10, 2)))

    def model():
        B = pyro.sample("B", dist.Normal(torch.zeros(3, 2).double(), 1.0).to_event(2))
        with pyro.plate("rows", 10):
            pyro.sample("Y", dist.Normal(X @ B, 1.0).to_event(1), obs=Y)

    fitted = MeanField(model, random_state=0).fit()
    assert fitted.elbo_ == pytest.approx(
        stats.multivariate_normal(cov=np.eye(10) + (X @ X.T).numpy()).logpdf(Y.T).sum()
    )
    assert_is_pyros_elbo(fitted, 5)


def test_a_discrete_site_that_is_indexed_from_another_plate_is_exact():
    rng = np.random.default_rng(0)
    group, x = torch.tensor([2, 0, 0, 1, 4, 3, 2, 2, 4]), doubles(rng.normal(size=9))
    locs = doubles([-1.0, -1.0, 1.5])

    def model():
        with pyro.plate("groups", 5):
            z = pyro.sample("z", dist.Categorical(torch.tensor([0.25, 0.25, 0.5])))
        with pyro.plate("rows", 9):
            pyro.sample("x", dist.Normal(locs[z[group]], 1.0), obs=x)

    joint = np.eye(5)[group].T @ stats.norm.logpdf(x[:, None], locs) + np.log([0.25, 0.25, 0.5])
    fitted = MeanField(model, random_state=0).fit()
    np.testing.assert_allclose(fitted.factors["z"].probs, special.softmax(joint, 1))
    assert fitted.elbo_ == pytest.approx(special.logsumexp(joint, 1).sum())


def test_a_plate_of_the_same_size_does_not_pass_for_the_sites_own():
    x = doubles([3.0, 3.0, -3.0, -3.0])

    def model():
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("x", dist.Normal(6 * z.flip(-1) - 3, 1.0), obs=x)

    assert MeanField(model, random_state=0).fit().factors["z"].probs.round().tolist() == [0, 0, 1, 1]


def test_padded_documents_have_the_bound_of_their_words_alone():
    words, real = torch.tensor([0, 1, 1, 2, 0, 0]), torch.tensor([True] * 4 + [False] * 2)
    topics = doubles([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])

    def model(size):
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(2).double()))
        with pyro.plate("positions", size), poutine.mask(mask=real[:size]):
            z = pyro.sample("z", dist.Categorical(shares))
            pyro.sample("words", dist.Categorical(topics[z]), obs=words[:size])

    padded, plain = (MeanField(lambda size=size: model(size), random_state=0).fit() for size in (6, 4))
    assert padded.elbo_ == pytest.approx(plain.elbo_)
    assert_is_pyros_elbo(padded)


def test_a_one_hot_choice_of_multinomials_has_the_textbooks_update():
    counts = doubles([[5, 0, 1], [4, 1, 1], [0, 6, 0], [1, 5, 0]])

    def model():
        words = pyro.sample("words", dist.Dirichlet(torch.ones(2, 3).double()).to_event(1))
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.OneHotCategorical(torch.ones(2).double()))
            pyro.sample("counts", dist.Multinomial(6, z @ words), obs=counts)

    fitted = MeanField(model, random_state=0).fit(tol=0, max_iter=30)
    np.testing.assert_allclose(
        fitted.factors["words"].concentration, 1 + fitted.factors["z"].probs.T @ counts
    )
    assert_is_pyros_elbo(fitted)
