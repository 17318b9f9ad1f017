"""Every kind of parameter under a prior that is a model of its own, each with a small table."""

from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from mixzoo import LPD, BayesianMixture, SeSProC
from mixzoo.extend import Emission, PitmanYor, expected_log
from mixzoo.priors import horseshoe, logistic_normal, shared_variances, shrunk_means, spike_and_slab


def shrunk(shape):
    with pyro.plate("features", shape[1]):
        tightness = pyro.sample("tightness", dist.Gamma(2.0, 1.0))
    return dist.Normal(0.0, tightness.rsqrt())


def by_component(shape):
    with pyro.plate("components", shape[0], dim=-2):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
    return dist.Normal(level, 0.7)


def three_scales(shape):
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    with pyro.plate("features", shape[1]):
        size = pyro.sample("size", dist.Categorical(shares))
    return dist.Normal(0.0, torch.tensor([0.1, 0.5, 2.0])[size])


def gamma_rate(shape):
    return dist.Gamma(3.0, pyro.sample("common_rate", dist.Gamma(3.0, 1.0)))


def inverse_gamma_rate(shape):
    return dist.InverseGamma(3.0, pyro.sample("common_rate", dist.Gamma(3.0, 1.0)))


def half_normal_scale(shape):
    return dist.HalfNormal(pyro.sample("spread", dist.Gamma(4.0, 4.0)).rsqrt())


def shared_covariance(shape):
    size = shape[1]
    typical = pyro.sample("typical", dist.Wishart(size + 3.0, torch.eye(size) / (size + 3)))
    return dist.Wishart(size + 3.0, precision_matrix=(size + 3) * typical)


def learned_dirichlet(size):
    def prior(shape):
        return dist.Dirichlet(pyro.sample("evenness", dist.Gamma(4.0, 2.0)) * torch.ones(size or shape[-1]))

    return prior


def learned_beta(shape):
    return dist.Beta(1.0, pyro.sample("rarity", dist.Gamma(6.0, 2.0)))


class Durations(Emission):
    """It has no update of its own."""

    def priors(self, shape):
        return {"rate": dist.Gamma(1.0, 1.0).expand(shape)}

    def likelihood(self, rate):
        return dist.Exponential(rate)

    def statistics(self, x):
        return torch.ones_like(x), x

    def coefficients(self, q):
        return expected_log(q["rate"]), -q["rate"].mean


class DurationsByHand(Durations):
    def update(self, prior, q, count, total):
        return {"rate": dist.Gamma(prior["rate"].concentration + count, prior["rate"].rate + total)}


def tables(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    group = np.arange(n_rows) % 2
    real = rng.normal(size=(n_rows, 3)) + group[:, None] * np.array([4.0, -3.0, 0.0])
    gaps = np.where(rng.random(real.shape) < 0.15, np.nan, real)
    gaps[:, 0] = real[:, 0]
    return {
        "real": real,
        "gaps": gaps,
        "floored": np.maximum(real, [-np.inf, -3.0, -np.inf]),
        "counts": rng.poisson(np.array([[2.0, 9, 4], [9, 2, 4]])[group]).astype(float),
        "flags": (group[:, None] + (rng.random((n_rows, 3)) < 0.2)) % 2.0,
        "waits": rng.exponential(np.array([[0.2, 5, 1], [5, 0.2, 1]])[group]),
    }


def mixture(priors, **settings):
    settings = {"covariance_type": "diag", "weights": "dirichlet", "search": False} | settings
    return BayesianMixture(2, priors=priors, random_state=0, **settings)


def lpd(priors, method="vb", **settings):
    return LPD(2, method, priors=priors, **{"alpha": 0.5, "n_init": 1, "random_state": 0} | settings)


def sesproc(priors, **settings):
    return SeSProC(2, "vb", priors=priors, random_state=0, **settings)


class Case(NamedTuple):
    estimator: object
    table: str = "real"
    sites: tuple = ()  # the new ones
    labelled: bool = False
    links: bool = False

    def data(self, n_rows, seed=0):
        y = np.where(np.arange(n_rows) < 4, np.arange(n_rows) % 2, -1) if self.labelled else None
        options = {"must_link": [[4, 6]], "cannot_link": [[5, 6]]} if self.links else {}
        return tables(n_rows, seed)[self.table], y, options


SHIPPED = {
    "shrunk means": ({"mean": shrunk_means}, ("centre", "tightness")),
    "horseshoe": ({"mean": horseshoe}, ("tightness", "overall_tightness")),
    "spike and slab": ({"mean": spike_and_slab}, ("matters", "share")),
    "shared variances": ({"precision": shared_variances}, ("typical_variance",)),
}
ALIKE = torch.eye(3) * 0.5 + 0.5
BOTH = {"mean": spike_and_slab, "precision": shared_variances}

CASES = {
    **{f"LPD, {name}": Case(lpd(priors), sites=sites) for name, (priors, sites) in SHIPPED.items()},
    **{f"diag, {name}": Case(mixture(priors), sites=sites) for name, (priors, sites) in SHIPPED.items()},
    **{
        f"default mixture, {name}": Case(BayesianMixture(priors=priors, random_state=0), sites=sites)
        for name, (priors, sites) in SHIPPED.items()
    },
    "LPD, marginalized with gaps and labels": Case(
        lpd(BOTH, "marginalized", alpha=None), "gaps", ("matters",), True
    ),
    "LPD, censored": Case(lpd({"mean": shrunk}, censored={1: -3.0}), "floored", ("tightness",)),
    "LPD, by component": Case(lpd({"mean": by_component}), sites=("level",)),
    "LPD, three scales": Case(lpd({"mean": three_scales}), sites=("size", "shares")),
    "LPD, a prior for each feature": Case(
        lpd({"mean": dist.Normal(torch.zeros(3), torch.tensor([1.0, 2, 0.1]))})
    ),
    "LPD, multivariate mean": Case(lpd({"mean": dist.MultivariateNormal(torch.zeros(3), ALIKE)})),
    "LPD, uniform scale": Case(lpd({"scale": dist.Uniform(0.0, 3.0)})),
    "LPD, inverse-gamma variance": Case(lpd({"variance": dist.InverseGamma(3.0, 2.0)})),
    "LPD, half-normal scale": Case(lpd({"scale": half_normal_scale}), sites=("spread",)),
    "LPD, logistic normal": Case(
        lpd({"proportions": logistic_normal}, alpha=None), "gaps", ("logit_mean",), True
    ),
    "LPD, fixed logistic normal": Case(
        lpd({"proportions": dist.LogisticNormal(torch.zeros(1), torch.ones(1))}, alpha=None)
    ),
    "LPD, learned Dirichlet": Case(
        lpd({"proportions": learned_dirichlet(2)}, alpha=None), sites=("evenness",)
    ),
    "diag, labels and gaps": Case(mixture(BOTH), "gaps", ("matters",), True),
    "diag, links": Case(
        mixture({"mean": shrunk}, supervision="hmrf", potential="potts"), sites=("tightness",), links=True
    ),
    "diag, uniform scale": Case(mixture({"scale": dist.Uniform(0.1, 3.0)})),
    "diag, multivariate mean": Case(mixture({"mean": dist.MultivariateNormal(torch.zeros(3), ALIKE)})),
    "spherical": Case(
        mixture({"variance": inverse_gamma_rate}, covariance_type="spherical"), sites=("common_rate",)
    ),
    "full, gaps": Case(mixture({"mean": shrunk}, covariance_type="full"), "gaps", ("tightness",)),
    "full, spike and slab": Case(
        mixture({"mean": spike_and_slab}, covariance_type="full"), sites=("matters",)
    ),
    "full, shared covariance": Case(
        mixture({"precision": shared_covariance}, covariance_type="full"), sites=("typical",)
    ),
    "tied": Case(
        mixture({"precision": shared_covariance, "mean": shrunk}, covariance_type="tied"), sites=("typical",)
    ),
    "Student, diag": Case(mixture(BOTH, emission="student"), "gaps", ("matters",)),
    "Student, full": Case(
        mixture({"mean": shrunk}, emission="student", covariance_type="full"), sites=("tightness",)
    ),
    "Student, plain": Case(mixture({"mean": dist.StudentT(3.0)}, emission="student")),
    "censored": Case(
        mixture({"mean": shrunk}, covariance_type="full", censored={1: -3.0}), "floored", ("tightness",)
    ),
    "background": Case(
        mixture({"mean": shrunk, "stray_share": learned_beta}, background=True), sites=("rarity",)
    ),
    "background, plain": Case(mixture({"mean": dist.Laplace(0.0, 1.0)}, background=True)),
    "noise": Case(
        mixture({"noise_precision": gamma_rate, "mean": shrunk}, emission={2: "noise"}),
        sites=("noise_common_rate", "gaussian_tightness"),
    ),
    "factors": Case(
        mixture({"loadings": shrunk, "noise_precision": gamma_rate}, covariance_type="factor", n_factors=1),
        sites=("tightness", "common_rate"),
    ),
    "factors, scores": Case(
        mixture({"mean": shrunk}, covariance_type="factor", n_factors=2), "gaps", ("tightness",)
    ),
    "Poisson": Case(mixture({"rate": gamma_rate}, emission="poisson"), "counts", ("common_rate",)),
    "negative binomial": Case(
        mixture({"mean": inverse_gamma_rate}, emission="negative_binomial"), "counts", ("common_rate",)
    ),
    "multinomial": Case(
        mixture({"frequencies": learned_dirichlet(3)}, emission="multinomial"), "counts", ("evenness",)
    ),
    "categorical": Case(
        mixture(
            {"probabilities": dist.Dirichlet(torch.tensor([[1.0, 2], [2, 1], [3, 3]]))},
            emission="categorical",
        ),
        "flags",
    ),
    "own emission": Case(mixture({"rate": gamma_rate}, emission=Durations()), "waits", ("common_rate",)),
    "own emission and update": Case(
        mixture({"rate": gamma_rate}, emission=DurationsByHand()), "waits", ("common_rate",)
    ),
    "weights": Case(mixture({"weights": learned_dirichlet(None)}), sites=("evenness",)),
    "sticks": Case(mixture({"sticks": learned_beta}, weights=PitmanYor()), sites=("rarity",)),
    "concentration": Case(
        mixture({"concentration": gamma_rate}, weights="dirichlet_process"), sites=("common_rate",)
    ),
    "labels": Case(mixture({"classes": learned_dirichlet(2)}), sites=("evenness",), labelled=True),
    "covariates": Case(
        mixture(None, emission={2: "covariate"}), sites=("covariate_coefficients",), labelled=True
    ),
    "covariates, shrunk": Case(
        mixture({"coefficients": shrunk}, emission={2: "covariate"}), sites=("covariate_tightness",)
    ),
    "SeSProC, relevance": Case(sesproc({"relevance": learned_beta}), sites=("rarity",), labelled=True),
    "SeSProC, sides": Case(
        sesproc({"relevant_mean": shrunk, "irrelevant_precision": gamma_rate}), "gaps", ("tightness",), True
    ),
    "SeSProC, shared": Case(
        sesproc({"irrelevant_mean": shrunk}, irrelevant="shared"), sites=("tightness",), labelled=True
    ),
}
