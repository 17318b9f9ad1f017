"""Natural-gradient steps, coupled entries and the calls that expand, each against something that shares no code."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, special, stats

from benchmarks.large.models import MODELS
from mixzoo import MeanField
from mixzoo.derivation import preparing
from mixzoo.derivation.contraction import Sparse
from mixzoo.derivation.points.quadrature import HERMITE_NODES, _hermite
from mixzoo.derivation.points.rules import expected_sum
from mixzoo.diagnostics.checking.optimum import bound_with
from mixzoo.diagnostics.checking.states import disturbed
from mixzoo.guides.derived.steps import EACH_ENTRY, THROUGH_PREDICTORS, kind_of_step, quasi_newton_steps
from mixzoo.guides.gradients import FreeFactor
from mixzoo.inference.gibbs.derived import Chains, DerivedSampler
from mixzoo.runtime.isolation import isolated
from tests.derivation.test_against_points import rule_of
from tests.derivation.written_models import WRITTEN
from tests.own_models import doubles

pytestmark = pytest.mark.filterwarnings("error", "ignore::mixzoo.NotConjugateWarning")


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *(
            (name, THROUGH_PREDICTORS)
            for name in ("logistic_by_sigmoid", "probit_by_cdf", "poisson_with_offset", "rasch")
        ),
        *(
            (name, EACH_ENTRY)
            for name in ("eight_schools_not_centred", "radon", "log_normal_scale", "uniform_scale")
        ),
    ],
)
def test_natural_gradient_steps_reach_the_optimum_without_draws(name, kind):
    fitted = MeanField(WRITTEN[name](), random_state=0).fit(n_init=1)
    guide = fitted.result().guide
    assert np.diff(fitted.objective_history_).min() > -1e-8
    assert guide.approximate
    with torch.no_grad():
        for site in guide.approximate:
            assert (kind_of_step(guide, site), guide.uses_draws(site)) == (kind, False)
            best = quasi_newton_steps(guide.copy(), site)
            assert bound_with(guide, site, best) - bound_with(guide, site, guide.factors[site]) < 1e-6


@pytest.mark.parametrize(("scale", "n_nodes"), HERMITE_NODES)
def test_the_few_nodes_of_a_narrow_predictor_are_enough(scale, n_nodes):
    nodes, masses = (each.numpy() for each in _hermite(n_nodes))
    for mean in (0.0, 0.7, 3.0):
        right = integrate.quad(
            lambda x, m=mean: stats.norm.pdf(x) * special.log_expit(m + scale * x), -12, 12, epsabs=1e-13
        )
        assert masses @ special.log_expit(mean + scale * nodes) == pytest.approx(right[0], abs=3e-10)


def test_thirty_scalar_weights_and_a_half_cauchy_reach_least_squares():
    case = MODELS["scalar_regression"]()
    factors = MeanField(case.model, args=case.args, random_state=0).fit().factors
    weights, scatter, *_ = np.linalg.lstsq(*(each.numpy() for each in case.args), rcond=None)
    np.testing.assert_allclose([factors[f"weight_{j}"].mean for j in range(30)], weights, atol=1e-3)
    assert float(factors["sigma"].mean) == pytest.approx((scatter[0] / 970) ** 0.5, rel=3e-3)


def test_a_long_random_walk_gets_the_exact_means():
    x = doubles(np.random.default_rng(0).normal(size=700).cumsum())

    def model():
        level = pyro.sample("level", dist.Normal(torch.zeros(700).double(), 100.0).to_event(1))
        pyro.factor("steps", -((level[1:] - level[:-1]) ** 2).sum() / 2)
        pyro.sample("x", dist.Normal(level, 2.0).to_event(1), obs=x)

    steps = np.diff(np.eye(700), axis=0)
    precision = steps.T @ steps + (1e-4 + 1 / 4) * np.eye(700)
    factor = MeanField(model, random_state=0).fit().factors["level"]
    np.testing.assert_allclose(factor.mean, np.linalg.solve(precision, x / 4), atol=1e-6)
    np.testing.assert_allclose(factor.variance, 1 / precision.diagonal())


def test_a_block_model_is_recovered_and_no_sweep_lowers_its_bound():
    case = MODELS["block_model"](n=90, k=3)
    fitted = MeanField(case.model, args=case.args, random_state=0).fit()
    found = fitted.factors["z"].probs.argmax(-1).numpy()
    assert fitted.elbo_se_ == 0
    assert np.diff(fitted.objective_history_).min(initial=0) > -1e-9
    assert ((found[:, None] == found) == (case.truth["z"][:, None] == case.truth["z"])).mean() > 0.97


def test_gibbs_sampling_of_coupled_entries_has_the_exact_posterior():
    x, edges = doubles([1.1, 0.4, -0.2, -1.3]), torch.tensor([[0, 1], [1, 2], [3, 2], [0, 0]])
    gains = doubles([[0.9, -0.4, 0.0], [0.2, 0.5, -0.7], [0.0, 0.3, 1.1]])

    def model():
        with pyro.plate("nodes", 4):
            z = pyro.sample("z", dist.Categorical(torch.ones(3).double()))
            pyro.sample("x", dist.Normal(z - 1.0, 1.0), obs=x)
        pyro.factor("field", gains[z[edges[:, 0]], z[edges[:, 1]]].sum())

    states = np.array(list(itertools.product(range(3), repeat=4)))
    field = gains.numpy()[states[:, edges[:, 0]], states[:, edges[:, 1]]].sum(1)
    exact = special.softmax(0.7 * (field + stats.norm.logpdf(x, states - 1).sum(1)))
    sampler, chains = (
        DerivedSampler(MeanField(model, random_state=0).setup().guide),
        Chains({"z": torch.zeros(20_000, 4).long()}),
    )
    assert sampler.at_points["z"] == []
    with isolated(0), torch.no_grad():
        for _ in range(10):
            sampler.sweep(chains, 0.7)
    counts = np.bincount(chains.values["z"] @ torch.tensor([27, 9, 3, 1]), minlength=81)
    assert stats.chisquare(counts, 20_000 * exact).pvalue > 1e-3


A, B = (doubles(np.random.default_rng(seed).normal(size=(3, 3))) for seed in (1, 2))


def written_into(w):
    result = torch.zeros(3, 3).double()
    result[1] = w[0]
    result[:, 2] += w[2]
    return result


AFFINE = {
    "cumsum": lambda w: w.cumsum(0),
    "diff and pad": lambda w: torch.nn.functional.pad(w.diff(dim=1), (1, 0), value=2.0),
    "roll and flip": lambda w: w.roll(1, 0).flip(-1),
    "tril": lambda w: w.tril(-1) + w.diagonal().diag_embed(),
    "solve": lambda w: torch.linalg.solve(A, w),
    "linear": lambda w: torch.nn.functional.linear(A, w, B[0]),
    "outer": lambda w: torch.outer(w[0], A[0]),
    "repeat": lambda w: w[:1].repeat(3, 1) + w.flatten().repeat_interleave(2)[3:12].reshape(3, 3),
    "unbind": lambda w: torch.stack(w.unbind(1)[::-1]),
    "mask": lambda w: w.masked_fill(A > 0, 1.0) + w[B > 0].sum(),
    "separated indices": lambda w: w.expand(2, 3, 3)[[0, 1, 1], :, [2, 0, -1]],
    "take along": lambda w: w.take_along_dim(A.argsort(0), 0),
    "centred": lambda w: w - w.mean(0, keepdim=True),
    "written into": written_into,
}


@pytest.mark.parametrize("name", AFFINE)
def test_a_linear_call_expands_and_gives_the_exact_evidence(name):
    def model():
        w = pyro.sample("w", dist.Normal(torch.zeros(3, 3).double(), 1.0).to_event(2))
        pyro.sample("y", dist.Normal(AFFINE[name](w), 1.0).to_event(2), obs=B)

    zeros = torch.zeros(3, 3).double()
    slopes = torch.autograd.functional.jacobian(AFFINE[name], zeros).reshape(9, 9)
    fitted = MeanField(model, random_state=0).fit()
    assert fitted.result().guide.plan.terms == {}
    exact = stats.multivariate_normal(AFFINE[name](zeros).flatten(), np.eye(9) + (slopes @ slopes.T).numpy())
    assert fitted.elbo_ == pytest.approx(exact.logpdf(B.flatten()))


@pytest.mark.parametrize("seed", range(3))
def test_probabilities_of_0_and_1_have_the_recordings_bound(seed):
    seen = doubles([1.0, 0.0, 0.0])

    def model():
        chance = pyro.sample("chance", dist.Beta(doubles(2.0), 1.0))
        with pyro.plate("animals", 3):
            ones = torch.ones(3).double()
            alive = pyro.sample("alive", dist.Bernoulli(chance * ones))
            pyro.sample("seen", dist.Bernoulli(chance * alive), obs=seen)
            pyro.sample("counted", dist.Bernoulli(alive), obs=seen)

    guide = MeanField(model, random_state=seed).setup().guide
    assert guide.plan.terms == {}
    with isolated(seed):
        guide.factors = {name: disturbed(guide, name) for name in guide.factors}
    terms, rules = guide.recording.terms.values(), {name: rule_of(guide, name) for name in guide.factors}
    entropy = sum(factor.entropy().sum() for factor in guide.factors.values())
    assert float(guide.bound()) == pytest.approx(float(expected_sum(list(terms), rules) + entropy), rel=1e-9)


def test_ratings_as_a_sparse_table_have_the_updates_and_gradients_of_the_rows(monkeypatch):
    rng = np.random.default_rng(0)
    user, item, y = (
        torch.tensor(rng.integers(5, size=40)),
        torch.tensor(rng.integers(4, size=40)),
        doubles(rng.normal(size=40)),
    )

    def model():
        U, V = (
            pyro.sample(name, dist.Normal(y.new_zeros(size, 2), 1.0).to_event(2))
            for name, size in (("U", 6), ("V", 4))
        )
        pyro.sample("y", dist.Normal((U[user] * V[item]).sum(-1), 1.0).to_event(1), obs=y)

    results = []
    for least in (0, 100):
        monkeypatch.setattr(preparing, "LEAST_SPARSE", least)
        guide = MeanField(model, random_state=0).fit(max_iter=3, tol=0).result().guide
        free = FreeFactor(guide, "V")
        results.append((guide.factors["U"].mean, *free.evaluate(free.vector + 0.1, guide.bound)))
        is_sparse = any(isinstance(each.values, Sparse) for each in guide.algebra._space.constants.values())
        assert is_sparse == (least == 0)
    for sparse, by_rows in zip(*results, strict=True):
        np.testing.assert_allclose(sparse, by_rows, rtol=1e-9, atol=1e-12)


def test_a_probit_in_float32_is_not_refused_for_its_far_tails():
    generator = torch.Generator().manual_seed(0)
    X = 3 * torch.randn(3000, 4, generator=generator)
    y = (X[:, 0] / 3 + torch.randn(3000, generator=generator) > 0).float()

    def model():
        weights = pyro.sample("weights", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        pyro.sample("y", dist.Bernoulli(dist.Normal(0.0, 1.0).cdf(X @ weights)).to_event(1), obs=y)

    weights = MeanField(model, random_state=0).fit().factors["weights"].mean
    np.testing.assert_allclose(weights, [1 / 3, 0, 0, 0], atol=0.04)
