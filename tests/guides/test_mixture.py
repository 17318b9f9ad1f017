"""The composed mixture's model and guide, against Pyro, SciPy, enumeration and scikit-learn."""

import numpy as np
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate
from scipy import stats
from sklearn import mixture

from mixzoo import BayesianMixture, GaussianMixture
from mixzoo.distributions.wishart import WishartRoot
from mixzoo.inference.draws import draw_parameters, log_density, trace_draws
from mixzoo.inference.sweep import fused_step, sweep
from mixzoo.kernels.responsibilities import RUN
from mixzoo.runtime.isolation import isolated
from tests.helpers import EMISSIONS, assert_never_falls, assert_pyro_agrees, blobs, dataset, emitted

COVARIANCES = ["full", "tied", "diag", "spherical"]
SUPERVISIONS = {"label": {}, "potts": {"supervision": "hmrf", "potential": "potts", "link_strength": 0.3}}


def plain(**settings):
    return BayesianMixture(
        **{"n_components": 3, "search": False, "tol": 0, "max_iter": 15, "random_state": 0} | settings
    )


@pytest.mark.parametrize("supervision", SUPERVISIONS)
@pytest.mark.parametrize("weights", ["dirichlet", "dirichlet_process"])
@pytest.mark.parametrize("emission", EMISSIONS)
def test_bound_is_pyros_elbo_and_never_falls(emission, weights, supervision):
    X, y, settings = emitted(emission, missing=0.15 * (weights == "dirichlet"))
    fitted = plain(weights=weights, **settings, **SUPERVISIONS[supervision]).fit(X, y)
    assert_never_falls(fitted.objective_history_)
    assert_pyro_agrees(fitted.elbo_, *fitted.to_pyro(X, y), batches=20)


@pytest.mark.parametrize(
    "settings", [{"unlabelled_weight": 1}, {"unlabelled_weight": 0.3}, {"weights": "dirichlet"}]
)
def test_the_defaults_final_objective_is_pyros_elbo(settings):
    X, y, _ = blobs(45, 3, labelled=0.3, missing=0.05)
    fitted = BayesianMixture(5, components_per_class=2, prior_strength=4, random_state=0, **settings).fit(
        X, y
    )
    assert (fitted.elbo_ is None) == (fitted.chosen_["unlabelled_weight"] < 1)
    assert_pyro_agrees(fitted.objective_history_[-1], *fitted.to_pyro(X, y))


@pytest.mark.parametrize("covariance_type", COVARIANCES)
@pytest.mark.parametrize("missing", [0, 0.2])
def test_em_maximises_the_pyro_models_likelihood(covariance_type, missing):
    X, y, _ = blobs(60, 3, spread=4, labelled=0.1, missing=missing)
    fitted = GaussianMixture(3, covariance_type, reg_covar=0, tol=0, max_iter=15, random_state=0).fit(X, y)
    assert_never_falls(fitted.objective_history_)
    model, guide = fitted.to_pyro(X, y)
    with isolated(0):
        likelihood = model.log_likelihood(draw_parameters(model, guide, 1)).sum()
    assert fitted.objective_history_[-1] == pytest.approx(likelihood.item(), rel=1e-10)
    assert_pyro_agrees(fitted.objective_history_[-1], model, guide, batches=8, particles=10)


@pytest.mark.parametrize("covariance_type", COVARIANCES)
def test_missing_cells_are_marginalised_as_scipy_does(covariance_type):
    X = blobs(90, 3, missing=0.2)[0]
    X = X[~np.isnan(X).all(1)]
    fitted = GaussianMixture(2, covariance_type, random_state=0).fit(X)
    covariances = (
        fitted.covariances_ if covariance_type in ("full", "tied") else fitted.variances_[:, None] * np.eye(3)
    )
    components = list(
        zip(fitted.weights_, fitted.means_, np.broadcast_to(covariances, (2, 3, 3)), strict=True)
    )
    for row, score in zip(X[:25], fitted.score_samples(X[:25]), strict=True):
        seen = ~np.isnan(row)
        density = sum(
            w * stats.multivariate_normal.pdf(row[seen], m[seen], c[seen][:, seen]) for w, m, c in components
        )
        assert score == pytest.approx(np.log(density))


@pytest.mark.parametrize("covariance_type", COVARIANCES)
def test_the_predictive_is_the_posterior_average_of_the_likelihood(covariance_type):
    X = blobs(15, 3, centers=1, missing=0.15)[0]
    fitted = plain(n_components=1, weights="dirichlet", covariance_type=covariance_type).fit(X)
    model, guide = fitted.to_pyro(X)
    with isolated(0):
        averaged = model.log_likelihood(draw_parameters(model, guide, 20_000)).logsumexp(0) - np.log(20_000)
    np.testing.assert_allclose(fitted.score_samples(X), averaged, atol=0.04)


@pytest.mark.parametrize("supervision", SUPERVISIONS)
def test_summed_model_is_pyros_enumeration_of_the_whole_model(supervision):
    X, y, settings = emitted("mixed", missing=0.1)
    model, guide = plain(**settings, **SUPERVISIONS[supervision]).fit(X, y).to_pyro(X, y)
    with isolated(0):
        values = {name: draws[0, 0] for name, draws in draw_parameters(model, guide, 1).items()}
        summed = poutine.trace(poutine.condition(model.summed, values)).get_trace().log_prob_sum()
        whole = config_enumerate(poutine.condition(model, values))
        enumerated = -TraceEnum_ELBO(max_plate_nesting=1).loss(whole, lambda: None)
    assert summed.item() == pytest.approx(enumerated, rel=1e-10)


@pytest.mark.parametrize("emission", EMISSIONS)
def test_symmetric_kl_agrees_with_monte_carlo(emission):
    X, y, settings = emitted(emission)
    _, guide = plain(n_components=2, **settings).fit(X, y).to_pyro(X, y)

    def swapped(value):
        return value.flip(2) if value.shape[2] == 2 else value

    def draw():
        for group, q in guide.emissions:
            group.emission.draw(q, group.prefix)

    # Scoring each component's draws under the other's factor gives both directions at once.
    with isolated(0):
        drawn = trace_draws(draw, 20_000, 1)
        values = {name: swapped(drawn.nodes[name]["value"]) for name in drawn.stochastic_nodes}
        crossed = trace_draws(poutine.condition(draw, values), 20_000, 1)
    ratio = log_density(drawn, 20_000) - log_density(crossed, 20_000)
    distances = guide.distances()
    assert abs(ratio.mean() - distances[0, 1]) < 4 * ratio.std() / np.sqrt(20_000)
    assert distances.diagonal().abs().max() < 1e-9


def test_wishart_root_is_scipys_wishart_under_the_change_of_variables():
    covariance = torch.tensor([[2.0, 0.6], [0.6, 0.5]], dtype=torch.float64)
    wishart = WishartRoot(torch.tensor(4.5, dtype=torch.float64), covariance)
    with isolated(0):
        roots = wishart.sample((40_000,))
    precisions = roots @ roots.mT
    torch.testing.assert_close(precisions.mean(0), covariance.inverse(), rtol=0.02, atol=0)
    jacobian = (4 * roots[0, 0, 0] ** 2 * roots[0, 1, 1]).log()
    expected = stats.wishart.logpdf(precisions[0], 4.5, covariance.inverse().numpy() / 4.5) + jacobian
    torch.testing.assert_close(wishart.log_prob(roots[0]), expected)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("covariance_type", COVARIANCES)
@pytest.mark.parametrize(
    "settings",
    [
        {"unlabelled_weight": 0.4, "noise_floor": 0.05},
        SUPERVISIONS["potts"],
        {"supervision": "hmrf", "link_strength": 1e-4},
    ],
)
def test_fused_sweep_equals_plain_torch(settings, covariance_type, missing):
    X, y, truth = blobs(
        9001, 8, spread=6, labelled=0.02, missing=missing * (covariance_type in COVARIANCES[2:])
    )
    apart = np.column_stack(
        [np.flatnonzero(truth == 0)[:3000:500], np.flatnonzero(truth == 1)[:3000:500][::-1]]
    )
    pairs = {"cannot_link": apart} if "supervision" in settings else {}
    guide = (
        plain(n_components=4, covariance_type=covariance_type, max_iter=2, **settings)
        .fit_guide(X, y, **pairs)
        .fit.guide
    )
    assert fused_step(guide) is not None
    fused, reference = sweep(guide.copy()), sweep(guide.copy(), fused=False)
    torch.testing.assert_close(vars(fused), vars(reference), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("spread", [0.5, 30])
@pytest.mark.parametrize(("covariance_type", "features"), [("full", 30), ("diag", 150)])
def test_fused_sweep_equals_plain_torch_on_many_terms_sparse_or_not(covariance_type, features, spread):
    X, _, truth = blobs(1500, features, centers=41, spread=spread)
    guide = (
        plain(n_components=41, covariance_type=covariance_type, init=truth, max_iter=1)
        .fit_guide(X, None)
        .fit.guide
    )
    assert fused_step(guide) is not None
    torch.testing.assert_close(vars(sweep(guide)), vars(sweep(guide, fused=False)), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("rows", [5, 11, RUN - 1, RUN, RUN + 1, 2 * RUN + 7])
@pytest.mark.parametrize(("features", "size"), [(1, 1), (2, 3), (3, 4), (17, 5)])
def test_fused_sweep_equals_plain_torch_where_its_tiles_end(rows, features, size):
    X, y, _ = blobs(rows, features, centers=size, spread=8, labelled=0.3)
    guide = plain(n_components=size, covariance_type="full", max_iter=1).fit_guide(X, y).fit.guide
    assert fused_step(guide) is not None
    torch.testing.assert_close(vars(sweep(guide)), vars(sweep(guide, fused=False)), rtol=1e-9, atol=1e-9)


def from_start(kind, responsibilities):
    class Started(kind):
        def _initialize_parameters(self, X, random_state, xp=None):
            self._initialize(X, responsibilities)

    return Started


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("covariance_type", COVARIANCES)
@pytest.mark.parametrize("name", ["iris", "wine"])
def test_em_matches_scikit_learn(name, covariance_type):
    X = dataset(name)[0]
    start = np.random.default_rng(0).dirichlet(np.ones(3), len(X))
    settings = {
        "n_components": 3,
        "covariance_type": covariance_type,
        "reg_covar": 1e-4,
        "tol": 0,
        "max_iter": 25,
    }
    ours, theirs = (
        GaussianMixture(init=start, **settings).fit(X),
        from_start(mixture.GaussianMixture, start)(**settings).fit(X),
    )
    for attribute in ("weights_", "means_", "covariances_"):
        np.testing.assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), rtol=1e-6, atol=1e-9)
    for method in ("predict_proba", "score_samples", "bic", "aic"):
        np.testing.assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), rtol=1e-6, atol=1e-9)
    assert ours.bic_ == pytest.approx(theirs.bic(X))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("weights", ["dirichlet", "dirichlet_process"])
@pytest.mark.parametrize("name", ["iris", "wine"])
def test_variational_bayes_matches_scikit_learn(name, weights):
    X = dataset(name)[0]
    start = np.random.default_rng(0).dirichlet(np.ones(4), len(X))
    settings = {
        "n_components": 4,
        "weight_concentration_prior": 0.7,
        "mean_prior": np.median(X, axis=0),
        "mean_precision_prior": 0.5,
        "degrees_of_freedom_prior": X.shape[1] + 1,
        "covariance_prior": np.cov(X.T),
        "tol": 0,
        "max_iter": 25,
    }
    ours = BayesianMixture(weights=weights, covariance_type="full", init=start, **settings).fit(X)
    prior = weights if weights == "dirichlet_process" else "dirichlet_distribution"
    theirs = from_start(mixture.BayesianGaussianMixture, start)(
        weight_concentration_prior_type=prior, reg_covar=0, **settings
    ).fit(X)
    for attribute in ("weights_", "means_", "covariances_"):
        np.testing.assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), rtol=1e-6, atol=1e-9)
    model, guide = ours.to_pyro(X)
    np.testing.assert_allclose(
        guide.responsibilities(model.rows)["component"], theirs.predict_proba(X), atol=1e-6
    )
