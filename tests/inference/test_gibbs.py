"""The Gibbs samplers share code with the guides, so they are held to the Pyro model and to enumeration."""

import numpy as np
import pytest
import torch
from pyro import distributions as dist
from scipy.special import logsumexp
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from mixzoo import LPD, BayesianMixture, SeSProC
from mixzoo.diagnostics.evidence.annealing import anneal_from_prior, summarise_runs
from mixzoo.diagnostics.evidence.enumeration import exact_evidence
from mixzoo.diagnostics.evidence.simulation import simulate_table
from mixzoo.extend import GammaDirichletProcess
from mixzoo.guides.emissions.gaussian.normal_wishart import FullGaussian
from mixzoo.inference.draws import draw_parameters
from mixzoo.inference.gibbs.base import KernelSampler, NoSamplerError
from mixzoo.inference.gibbs.choose import gibbs_sampler
from mixzoo.inference.gibbs.gaussian import GaussianSampler
from mixzoo.inference.gibbs.lpd import LPDSampler
from mixzoo.kernels.gibbs.lpd import MOST_JOINT_CELLS
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.threads import serial_libraries
from tests.persistence.specimens import Waiting

X = np.array([[0.1, 2.0], [0.4, 1.6], [0.0, 2.3], [3.0, -1.0], [3.3, -0.6], [1.6, 0.2]])
GAPS = np.where(np.eye(6, 2, -2), np.nan, X)
COUNTS = np.array([[0, 5, 1], [1, 7, 0], [0, 4, 2], [6, 1, 3], [8, 0, 2], [3, 3, 1]])
Y = [0, 0, -1, 1, -1, -1]
POTTS = {"supervision": "hmrf", "potential": "potts", "link_strength": 0.7}
PAIRS = {"must_link": [(0, 5), (2, 3)], "cannot_link": [(0, 1), (1, 4)]}


def mixture(**settings):
    own = {"n_components": 2, "search": False, "covariance_type": "full", "prior_strength": 2}
    return BayesianMixture(**own | settings)


def guide_of(estimator, data, y=None, **pairs):
    return estimator.set_params(random_state=0, max_iter=5, tol=0).fit(data, y, **pairs).to_pyro(data, y)[1]


def silent(done):
    pass


# Name -> estimator, table, labels, pairs. The first six have a kernel, and are run without it too.
ENUMERABLE = {
    "full, sticks, floor": (mixture(n_components=3, noise_floor=0.05), X[1:], None, {}),
    "full, a shaped floor": (
        mixture(emission=FullGaussian(floor=0.3, floor_shape=np.array([[1.0, 0.8], [0.8, 0.7]]))),
        X,
        None,
        {},
    ),
    "tied, labels": (mixture(covariance_type="tied", weights="pitman_yor"), X, Y, {}),
    "diag, dirichlet": (
        mixture(n_components=3, covariance_type="diag", weights="dirichlet", mean_prior=1.0),
        X[1:],
        Y[1:],
        {},
    ),
    "potts, pairs": (mixture(**POTTS), X, None, PAIRS),
    "potts, labels": (mixture(covariance_type="diag", **POTTS), X, Y, {}),
    "spherical, gaps": (mixture(covariance_type="spherical"), GAPS, None, {}),
    "poisson": (mixture(emission="poisson"), COUNTS, Y, {}),
    "multinomial": (mixture(emission="multinomial"), COUNTS, None, {}),
    "mixed": (mixture(emission=["poisson", "categorical", "gaussian"]), COUNTS, None, {}),
    "a user's": (mixture(emission=Waiting()), COUNTS + 0.5, None, {}),
    "lpd": (LPD(2, "vb", alpha=[0.05, 0.3], priors={"mean": dist.Normal(0.5, 2.0)}), X[1:], None, {}),
    "lpd, labels, gaps": (LPD(3, alpha=0.5), GAPS[1:5], [0, 0, -1, -1], {}),
    "sesproc": (SeSProC(2, "vb"), GAPS, Y, {}),
    "sesproc, shared": (SeSProC(2, "vb", irrelevant="shared"), X, Y, {}),
}


@pytest.mark.parametrize(
    ("case", "fused"),
    [*((case, True) for case in ENUMERABLE), *((case, False) for case in list(ENUMERABLE)[:6])],
)
@pytest.mark.slow
def test_annealing_gives_the_enumerated_evidence(case, fused):
    estimator, data, y, pairs = ENUMERABLE[case]
    guide = guide_of(estimator, data, y, **pairs)
    with isolated(0):
        exact = exact_evidence(guide)
    sampler = gibbs_sampler(guide, fused=fused)
    assert isinstance(sampler, GaussianSampler) == (fused and case in list(ENUMERABLE)[:6])
    steps = 300 if isinstance(sampler, KernelSampler) else 150
    found = summarise_runs(anneal_from_prior(sampler, 600, steps, np.random.default_rng(0)))
    assert abs(found.value - exact) < 4 * found.standard_error < 0.3


def test_gaps_under_full_covariances_give_the_evidence_by_quadrature():
    data = X[2:].copy()
    prior = {
        "mean_prior": 1.0,
        "covariance_prior": 6.0,
        "degrees_of_freedom_prior": 8,
        "prior_strength": None,
    }

    def exact(value):
        data[3, 1] = value
        with isolated(0):
            return exact_evidence(
                guide_of(mixture(weights="dirichlet", mean_precision_prior=1, **prior), data)
            )

    nodes = np.linspace(-7, 8, 21)
    expected = logsumexp([exact(node) for node in nodes]) + np.log(nodes[1] - nodes[0])
    data[3, 1] = np.nan
    sampler = gibbs_sampler(guide_of(mixture(weights="dirichlet", mean_precision_prior=1, **prior), data))
    found = summarise_runs(anneal_from_prior(sampler, 600, 100, np.random.default_rng(0)))
    assert abs(found.value - expected) < 4 * found.standard_error < 0.2


WIDE = np.random.default_rng(0).normal(size=(3, MOST_JOINT_CELLS + 1))
GEWEKE = {
    "lpd": (LPD(3, "vb", alpha=[0.1, 0.3, 1]), GAPS, Y),
    "wide lpd": (LPD(3, "vb", alpha=[0.1, 0.3, 1]), WIDE, [0, 0, -1]),
    "sesproc": (SeSProC(2, "vb"), GAPS, Y),
    "full": (mixture(n_components=3), X, Y),
    "tied": (mixture(covariance_type="tied", weights="dirichlet"), X, None),
    "full, gaps": (mixture(weights="dirichlet"), GAPS, None),
    "separate priors": (
        mixture(priors={"mean": dist.Normal(0.0, 1.0)}, weights=GammaDirichletProcess()),
        X,
        None,
    ),
    "student": (mixture(emission="student", weights="dirichlet"), X, None),
    "poisson": (mixture(emission="poisson", n_components=3), COUNTS, Y),
}


def geweke(guide, n_tables, sweeps=4):
    """The largest z-score of a change that the sampler makes to parameters that were drawn with their table.

    Those are an exact posterior draw, so right transitions change the expectation of nothing.
    """
    rng, changes = np.random.default_rng(0), []

    def summary(model, values):
        each = [
            (value if "mean" in name or "root" in name else value.log())
            for name, value in sorted(values.items())
        ]
        firsts = [value.flatten(1)[:, position].asinh() for value in each for position in (0, -1)]
        return torch.stack([model.log_likelihood(values).sum(1), *firsts, *(first**2 for first in firsts)])[
            :, 0
        ]

    with isolated(0):
        for _ in range(n_tables):
            simulated, before = simulate_table(guide)
            sampler = gibbs_sampler(simulated)
            drawn = sampler.run(sampler.from_parameters(before, rng), 1, sweeps, rng, silent)
            after = {name: value[0] for name, value in drawn.items()}
            changes.append(summary(simulated.model, after) - summary(simulated.model, before))
    changes = torch.stack(changes)
    return (changes.mean(0) / changes.std(0).clamp(min=1e-9)).abs().max().item() * n_tables**0.5


@pytest.mark.parametrize(
    "case", [case if "lpd" in case else pytest.param(case, marks=pytest.mark.slow) for case in GEWEKE]
)
def test_the_transitions_keep_the_pyro_models_joint_distribution(case):
    assert geweke(guide_of(*GEWEKE[case]), 600) < 4


def test_that_test_notices_a_sampler_of_another_prior(monkeypatch):
    right = LPDSampler.advance

    def wrong(self, *arguments):
        self.problem = self.problem._replace(mean_precision=2.0)
        return right(self, *arguments)

    monkeypatch.setattr(LPDSampler, "advance", wrong)
    assert geweke(guide_of(*GEWEKE["lpd"]), 600) > 4


@pytest.mark.parametrize("fused", [True, False])
def test_splits_and_merges_undo_a_start_that_single_rows_cannot(fused):
    data, truth = make_blobs(150, centers=40 * np.eye(3, 8), random_state=0)
    prior = {"covariance_prior": 20.0, "mean_precision_prior": 1e-3}
    model_guide = guide_of(mixture(n_components=3, weights="dirichlet", init=truth // 2, **prior), data)
    sampler, rng = gibbs_sampler(model_guide, fused=fused), np.random.default_rng(0)
    with isolated(0):
        start = draw_parameters(sampler.model, model_guide, 2)
    assert len(sampler.model.membership(start)[0].argmax(1).unique()) == 2
    last = {
        name: value[:, 0]
        for name, value in sampler.run(sampler.from_parameters(start, rng), 1, 150, rng, silent).items()
    }
    for membership in sampler.model.membership(last):
        assert adjusted_rand_score(truth, membership.argmax(1)) == 1


@pytest.mark.parametrize("features", [13, 40])
def test_a_pure_row_changes_its_process_whole(features):
    data = np.concatenate(
        [np.full((30, features), -0.3), np.full((30, features), 0.3), np.zeros((1, features))]
    )
    priors = {"precision": dist.Gamma(1e4, 1e4)}
    guide = guide_of(LPD(2, "vb", alpha=1e-4, n_init=1, priors=priors), data)
    sampler, rng = gibbs_sampler(guide), np.random.default_rng(0)
    with isolated(0):
        states = sampler.from_parameters(draw_parameters(sampler.model, guide, 1), rng)
    blends = sampler.run(states, 200, 1, rng, silent)["proportions"][0, :, -1, 0, 0]
    assert ((blends > 0.99) | (blends < 0.01)).double().mean() > 0.9
    assert (blends.round().diff() != 0).sum() > 30


def test_the_number_of_threads_changes_nothing():
    sampler, found = gibbs_sampler(guide_of(*GEWEKE["lpd"])), []
    for workers in (1, 3):
        with serial_libraries(workers):
            found.append(anneal_from_prior(sampler, 5, 50, np.random.default_rng(0)).log_weights)
    np.testing.assert_array_equal(*found)


class ThroughNumpy(Waiting):
    def update(self, prior, q, count, total):
        return super().update(prior, q, torch.tensor(count.numpy()), total)


class OffByOne(Waiting):
    def update(self, prior, q, count, total):
        return super().update(prior, q, count + 1, total)


def test_an_update_that_cannot_be_vectorised_gives_the_same_draws():
    found = [
        anneal_from_prior(
            gibbs_sampler(guide_of(mixture(emission=kind()), COUNTS + 0.5)), 3, 10, np.random.default_rng(0)
        )
        for kind in (Waiting, ThroughNumpy)
    ]
    np.testing.assert_allclose(found[0].log_weights, found[1].log_weights)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (mixture(emission=OffByOne()), "'rate' is not its exact conditional"),
        (mixture(priors={"mean": dist.StudentT(3.0)}), "prior of 'mean' is not conjugate"),
        (LPD(2, priors={"scale": dist.LogNormal(0.0, 1.0)}, n_init=1), "not conjugate"),
        (mixture(supervision="hmrf"), "no fixed model"),
        (mixture(unlabelled_weight=0.5), "count for a fraction"),
    ],
)
def test_a_model_without_a_sampler_says_why(estimator, message):
    with pytest.raises(NoSamplerError, match=message):
        gibbs_sampler(guide_of(estimator, COUNTS + 0.5, Y))
