"""Models on which a start at equal probabilities, or on fixed draws, ends far from the best factors."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, special, stats
from sklearn.metrics import adjusted_rand_score

from benchmarks import evidences
from mixzoo import MeanField
from tests.own_models import doubles

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.NotConjugateWarning")


def certain(truth, n_levels):
    return dist.Categorical(doubles(np.eye(n_levels)[truth] * 0.999 + 0.001 / n_levels))


def graph(truth, seed):
    i, j = np.triu_indices(len(truth), 1)
    return (
        i,
        j,
        doubles(np.random.default_rng(seed).random(len(i)) < np.where(truth[i] == truth[j], 0.9, 0.1)),
    )


@pytest.mark.parametrize("seed", range(2))
def test_two_communities_are_found_and_the_bound_is_exact(seed):
    truth, chance = np.arange(12) % 2, doubles([[0.9, 0.1], [0.1, 0.9]])
    i, j, edges = graph(truth, seed)

    def model():
        with pyro.plate("nodes", 12):
            z = pyro.sample("z", dist.Categorical(doubles([0.5, 0.5])))
        with pyro.plate("pairs", len(i)):
            pyro.sample("edge", dist.Bernoulli(chance[z[i], z[j]]), obs=edges)

    fitted = MeanField(model, random_state=seed).fit()
    shares = fitted.factors["z"].probs.numpy()
    assert adjusted_rand_score(truth, shares.argmax(1)) == 1
    z = np.array(list(itertools.product([0, 1], repeat=12)))
    joint = stats.bernoulli.logpmf(edges, chance.numpy()[z[:, i], z[:, j]]).sum(1) - 12 * np.log(2)
    masses = shares[np.arange(12), z].prod(1)
    assert fitted.elbo_ == pytest.approx(masses @ joint + special.entr(masses).sum())
    assert fitted.elbo_ == pytest.approx(special.logsumexp(joint) - np.log(2), abs=0.05)
    assert fitted.start_bounds_.max() == pytest.approx(fitted.elbo_, abs=0.01)
    assert f"{len(fitted.start_bounds_)} starts ended" in repr(fitted)


def block_model(seed):
    truth = np.arange(30) % 3
    i, j, edges = graph(truth, seed)

    def model():
        chance = pyro.sample("chance", dist.Beta(edges.new_ones(3, 3), 1.0).to_event(2))
        with pyro.plate("nodes", 30):
            z = pyro.sample("z", dist.Categorical(edges.new_ones(3)))
        with pyro.plate("pairs", len(i)):
            pyro.sample("edge", dist.Bernoulli(chance[z[i], z[j]]), obs=edges)

    return model, {"z": certain(truth, 3)}


def capture_recapture(seed):
    """Each animal is alive until it dies, and is seen on some of the occasions until then."""
    rng = np.random.default_rng(seed)
    alive = np.cumprod(rng.random((5, 60)) < 0.8, 0)
    seen = doubles(alive * (rng.random(alive.shape) < 0.6))

    def model():
        survival, detection = (
            pyro.sample(name, dist.Beta(doubles(1), 1)) for name in ("survival", "detection")
        )
        z = seen.new_ones(60)
        with pyro.plate("animals", 60):
            for t in range(5):
                z = pyro.sample(f"alive_{t}", dist.Bernoulli(survival * z))
                pyro.sample(f"seen_{t}", dist.Bernoulli(detection * z), obs=seen[t])

    return model, {f"alive_{t}": dist.Bernoulli(doubles(alive[t])) for t in range(5)}


def spike_and_slab_lpd(seed):
    rng = np.random.default_rng(seed)
    truth, matters = np.arange(30) % 2, np.arange(10) < 5
    x = doubles(rng.normal(np.outer(4 * truth - 2.0, matters), 0.7))

    def model():
        with pyro.plate("features", 10):
            on = pyro.sample("on", dist.Bernoulli(doubles(0.3)))
            with pyro.plate("processes", 2):
                slab = pyro.sample("slab", dist.Normal(doubles(0), 3.0))
        with pyro.plate("rows", 30, dim=-2):
            blend = pyro.sample("blend", dist.Dirichlet(x.new_full((2,), 0.5)))
            with pyro.plate("cells", 10):
                z = pyro.sample("z", dist.Categorical(blend))
                pyro.sample("x", dist.Normal((on * slab)[z, torch.arange(10)], 0.7), obs=x)

    return model, {"on": dist.Bernoulli(doubles(matters)), "z": certain(truth[:, None].repeat(10, 1), 2)}


def subtypes_behind_batches(seed):
    rng = np.random.default_rng(seed)
    truth, batch = np.arange(120) % 3, np.arange(120) // 30
    x = doubles(rng.normal(rng.normal(0, 1.5, (3, 8))[truth] + rng.normal(0, 6, (4, 8))[batch], 0.7))

    def model():
        mean = pyro.sample("mean", dist.Normal(x.new_zeros(3, 8), 2.0).to_event(2))
        shift = pyro.sample("shift", dist.Normal(x.new_zeros(4, 8), 6.0).to_event(2))
        with pyro.plate("rows", 120):
            z = pyro.sample("z", dist.Categorical(x.new_ones(3)))
            pyro.sample("x", dist.Normal(mean[z] + shift[batch], 0.7).to_event(1), obs=x)

    return model, {"z": certain(truth, 3)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "simulate", [block_model, capture_recapture, spike_and_slab_lpd, subtypes_behind_batches]
)
def test_the_default_starts_do_as_well_as_one_at_the_truth(simulate, seed):
    model, truth = simulate(seed)
    told = MeanField(model, factors=truth, random_state=seed).fit(n_init=1)
    assert MeanField(model, random_state=seed).fit().elbo_ > told.elbo_ - 1


def test_the_bound_is_that_of_the_factor_and_not_of_draws_that_it_was_fitted_to():
    def bound(loc, scale):
        return np.log(scale / 100) + 0.5 - (loc**2 + scale**2) / 2e4 - 10 * np.exp(loc + scale**2 / 2)

    best = optimize.minimize(lambda each: -bound(*each), [-50, 5], method="Nelder-Mead")
    fitted = MeanField(evidences.no_events().model, random_state=0).fit()
    loc, scale = float(fitted.factors["log_rate"].loc), float(fitted.factors["log_rate"].scale)
    assert (loc, scale) == pytest.approx(best.x, rel=0.01)
    assert fitted.elbo_ == pytest.approx(bound(loc, scale), abs=1e-4)
