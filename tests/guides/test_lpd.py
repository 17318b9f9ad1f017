"""The LPD model and its guides, against Pyro, autograd, enumeration and the papers' figures."""

import itertools

import numpy as np
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate
from scipy import optimize, stats
from scipy.special import gammaln
from torch.distributions import transform_to

from mixzoo import LPD
from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.concentration import fit_concentration
from mixzoo.distributions.poisson_binomial import expected_log_gamma
from mixzoo.inference import ascent
from mixzoo.inference.draws import draw_parameters
from mixzoo.inference.sweep import fused_step, sweep
from mixzoo.kernels.concentration import LARGEST, SMALLEST
from mixzoo.runtime.isolation import isolated
from mixzoo.search import lpd as lpd_search
from tests.helpers import assert_never_falls, assert_pyro_agrees, blobs, dataset

METHODS = ["marginalized", "vb", "ml", "map"]
CASES = pytest.mark.parametrize(("labelled", "missing"), [(0, 0), (0.3, 0), (0, 0.15), (0.3, 0.15)])


def blended(seed=0, labelled=False):
    """Rows that really mix two processes, so that alpha has an optimum inside its range."""
    rng = np.random.default_rng(seed)
    process = rng.random((40, 8)) < rng.beta(0.7, 0.7, (40, 1))
    X = rng.normal(5 * process, 1)
    X[rng.random(X.shape) < 0.1] = np.nan
    return X, np.where(np.arange(40) < 6, np.arange(40) % 2, -1) if labelled else None


@CASES
@pytest.mark.parametrize("method", METHODS)
def test_bound_is_pyros_elbo(method, labelled, missing):
    X, y, _ = blobs(30, 6, spread=3, labelled=labelled, missing=missing)
    lpd = LPD(3, method, n_init=1, tol=1e-8, random_state=0).fit(X, y)
    assert (lpd.elbo_ is None) == (method in ("ml", "map"))
    assert_pyro_agrees(lpd.elbo_ or lpd.objective_history_[-1], *lpd.to_pyro(X, y))


@CASES
@pytest.mark.parametrize("method", ["vb", "ml", "map"])
def test_objective_never_falls(method, labelled, missing):
    X, y, _ = blobs(60, 5, spread=5, labelled=labelled, missing=missing)
    lpd = LPD(4, method, n_init=1, tol=0, max_iter=60, random_state=0).fit(X, y)
    assert lpd.n_iter_ == 60
    assert_never_falls(lpd.objective_history_)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("method", ["vb", "ml", "map"])
def test_gradient_vanishes_at_convergence(method, labelled):
    X, y = blended(labelled=labelled)
    _, guide = LPD(2, method, n_init=1, tol=1e-15, max_iter=3000, random_state=0).fit(X, y).to_pyro(X, y)
    rows = guide.model.rows
    leaves = [guide.responsibilities(rows)["process"].log().requires_grad_()]

    def leaf(name, value, domain):
        leaves.append(transform_to(domain).inv(value).clone().requires_grad_())
        return transform_to(domain)(leaves[-1])

    guide.factors = {name: map_parameters(factor, leaf) for name, factor in guide.factors.items()}
    bound = guide.bound(guide.statistics(rows, {"process": leaves[0].softmax(-1)}))
    assert max(gradient.abs().max() for gradient in torch.autograd.grad(bound, leaves)) < 1e-4


@pytest.mark.parametrize("y", [None, [0, 0, -1]])
def test_marginalized_bound_equals_enumeration(y):
    X = np.array([[0.1, 2.0, -1.0], [0.4, np.nan, 0.3], [3.0, -1.0, 0.8]])
    lpd = LPD(2, alpha=[0.8, 1.5], n_init=1, tol=1e-14, random_state=0).fit(X, y)
    model, guide = lpd.to_pyro(X, y)
    mean, precision = guide.factors["mean"], guide.factors["precision"]
    r, x, alpha = guide.weight.numpy(), model.rows.x.numpy(), lpd.alpha_
    cells = list(zip(*np.nonzero(~np.isnan(X)), strict=True))

    def expected_log_normal(row, feature, k):
        noise = stats.gamma(precision.concentration[feature, k], scale=1 / precision.rate[feature, k].item())
        error = (x[row, feature] - mean.loc[feature, k].item()) ** 2 + mean.variance[feature, k].item()
        return (
            noise.expect(np.log) - np.log(2 * np.pi * np.nanvar(X[:, feature])) - noise.mean() * error
        ) / 2

    density = {(cell, k): expected_log_normal(*cell, k) for cell in cells for k in range(2)}
    total = 0.0
    for z in itertools.product(range(2), repeat=len(cells)):
        counts = np.zeros((model.n_blocks, 2))
        for (row, _), k in zip(cells, z, strict=True):
            counts[model.block[row], k] += 1
        log_prior = (gammaln(alpha + counts) - gammaln(alpha)).sum()
        log_prior += (gammaln(alpha.sum()) - gammaln(alpha.sum() + counts.sum(1))).sum()
        q = np.prod([r[cell][k] for cell, k in zip(cells, z, strict=True)])
        total += q * (log_prior + sum(density[pair] for pair in zip(cells, z, strict=True)) - np.log(q))
    total -= torch.distributions.kl_divergence(mean, model.mean_prior).sum().item()
    total -= torch.distributions.kl_divergence(precision, model.precision_prior).sum().item()
    assert lpd.elbo_ == pytest.approx(total, abs=1e-7)


@pytest.mark.parametrize("cells", [1, 31, 33, 700])
def test_counts_follow_the_poisson_binomial(cells):
    p = np.random.default_rng(cells).beta(0.2, 0.3, (2, 2, cells))
    p[0, 0, 0], p[1, 1, 0] = 0, 1
    offset, n = np.array([0.02, 3.0]), np.arange(cells + 1)
    expected = sum(
        stats.poisson_binom(p[b, k]).pmf(n) @ gammaln(offset[k] + n) for b in (0, 1) for k in (0, 1)
    )
    for differentiable in (False, True):
        found = expected_log_gamma(torch.tensor(offset), torch.tensor(p, requires_grad=differentiable))
        assert found.item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", ["wine", "leukemia_yeoh", "lung_bhattacharjee", "lung_garber"])
@pytest.mark.slow
def test_marginalizing_tightens_the_bound(name):
    X, truth = dataset(name)
    marginalized, vb = (
        LPD(truth.max() + 1, method, n_init=1, random_state=0).fit(X) for method in METHODS[:2]
    )
    assert marginalized.elbo_ > vb.elbo_


def test_equation_19_overshoots_the_bound():
    _, fit, *_ = LPD(3, alpha=1, expansion="paper", random_state=0).fit_guide(dataset("wine")[0])
    assert fit.guide.paper_estimate(fit.stats) > fit.bound + 1


def test_conditioning_on_zero_beats_the_papers_expansion_for_small_alpha():
    X = dataset("wine")[0]
    ours, papers = (
        LPD(3, alpha=0.1, expansion=name, random_state=0).fit(X) for name in ("conditioned", "paper")
    )
    assert ours.elbo_ > papers.elbo_ + 3


@pytest.mark.parametrize("shape", [(50, 7), (300, 600)])
@pytest.mark.parametrize("settings", [*({"method": method} for method in METHODS), {"expansion": "paper"}])
def test_fused_sweep_equals_plain_torch(settings, shape):
    X, y, _ = blobs(*shape, spread=12, labelled=0.2, missing=0.1)
    guide = LPD(3, n_init=1, max_iter=3, tol=0, random_state=0, **settings).fit_guide(X, y).fit.guide
    assert fused_step(guide) is not None
    fused, plain = sweep(guide.copy()), sweep(guide.copy(), fused=False)
    for name in ("count", "total", "square", "entropy"):
        torch.testing.assert_close(getattr(fused, name), getattr(plain, name), rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(fused.row_counts[:, :2], plain.row_counts[:, :2], rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(
        fused.row_counts[:, 2:].exp(), plain.row_counts[:, 2:].exp(), rtol=1e-9, atol=1e-9
    )


def test_summed_model_is_pyros_enumeration_of_the_whole_model():
    X, y, _ = blobs(12, 3, labelled=0.3, missing=0.2)
    model, guide = LPD(3, "vb", alpha=1, random_state=0).fit(X, y).to_pyro(X, y)
    with isolated(0):
        values = {name: draws[0] for name, draws in draw_parameters(model, guide, 1).items()}
        summed = poutine.trace(poutine.condition(model.summed, values)).get_trace().log_prob_sum()
        whole = config_enumerate(poutine.condition(model, values))
        enumerated = -TraceEnum_ELBO(max_plate_nesting=2).loss(whole, lambda: None)
    assert summed.item() == pytest.approx(enumerated, rel=1e-12)


@pytest.mark.parametrize("alpha", [[0.05, 0.03, 0.3], [2.0, 9.0], [40.0, 30.0, 1.0]])
@pytest.mark.parametrize("start", [SMALLEST, 1.0, LARGEST / 100])
def test_newton_finds_scipys_maximum_likelihood_dirichlet(alpha, start):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(60, rng.dirichlet(alpha, 300))

    def loss(log_alpha):
        return -stats.dirichlet_multinomial.logpmf(counts, np.exp(log_alpha), 60).sum()

    found = fit_concentration(
        torch.full((len(alpha),), start, dtype=torch.float64), torch.tensor(counts).double()
    )
    np.testing.assert_allclose(
        found, np.exp(optimize.minimize(loss, np.log(alpha), jac="3-point").x), rtol=1e-4
    )


def test_restarts_on_a_wide_table_are_a_race(monkeypatch):
    X, _, _ = blobs(40, 60, centers=4, spread=3)
    sweeps = []
    monkeypatch.setattr(
        ascent, "sweep", lambda *given, **options: sweeps.append(1) or sweep(*given, **options)
    )
    thorough, n_thorough = LPD(4, random_state=0).fit(X), len(sweeps)
    monkeypatch.setattr(lpd_search, "LPD_RACE_WORK", 0)
    raced = LPD(4, random_state=0)
    outcome = raced.fit_guide(X)
    assert len(sweeps) - n_thorough < n_thorough / 2
    assert raced.converged_
    assert raced.elbo_ == raced.restart_objectives_.max() == pytest.approx(thorough.elbo_, abs=1)
    assert outcome.converge(outcome.restart(), lambda fit: None).bound == pytest.approx(raced.elbo_)
