"""Priors that are Pyro functions, as a user meets them."""

import pickle
import re
from functools import partial, wraps

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats
from scipy.integrate import trapezoid
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from benchmarks.priors import error_of_means, sparse_table
from mixzoo import LPD, BayesianMixture, compare, load
from mixzoo.priors import HandUpdated, horseshoe, logistic_normal, shrunk_means, spike_and_slab
from mixzoo.testing import check_guide
from tests.helpers import assert_pyro_agrees
from tests.prior_cases import (
    CASES,
    SHIPPED,
    by_component,
    gamma_rate,
    lpd,
    mixture,
    shrunk,
    tables,
    three_scales,
)

X = tables(40)["real"]
slow = pytest.mark.slow


@pytest.mark.parametrize("make", [lpd, mixture])
def test_a_function_without_hyperparameters_gives_the_fit_of_its_distribution(make):
    priors = {"mean": dist.Normal(0.25, 0.5), "precision": dist.Gamma(3.0, 2.0)}
    plain = make(priors, tol=1e-12).fit(X)
    modelled = make(
        {name: lambda shape, prior=prior: prior for name, prior in priors.items()}, tol=1e-12
    ).fit(X)
    assert modelled.elbo_ == pytest.approx(plain.elbo_, abs=1e-6)
    # The two groups are of one size, so either may come first.
    np.testing.assert_allclose(np.sort(modelled.means_, 0), np.sort(plain.means_, 0), atol=1e-4)


@pytest.mark.parametrize(
    ("priors", "site", "log_density"),
    [
        (
            {"scale": dist.Uniform(0.0, 4.0)},
            "precision",
            lambda value: stats.pareto(0.5, scale=1 / 16).logpdf(value),
        ),
        ({"variance": dist.InverseGamma(3.0, 2.0)}, "precision", stats.gamma(3, scale=0.5).logpdf),
        ({"mean": dist.Normal(torch.arange(3.0), 2.0)}, "mean", stats.norm([[0], [1], [2]], 2).logpdf),
    ],
)
@slow
def test_the_model_has_the_density_that_the_prior_implies(priors, site, log_density):
    model, guide = lpd(priors).fit(X).to_pyro(X)
    node = poutine.trace(poutine.replay(model, poutine.trace(guide).get_trace())).get_trace().nodes[site]
    assert float(node["fn"].log_prob(node["value"]).sum()) == pytest.approx(
        log_density(node["value"].numpy()).sum()
    )


@slow
def test_the_summed_model_has_the_mixture_of_spike_and_slab():
    model, _ = lpd({"mean": spike_and_slab}).fit(X).to_pyro(X)
    nodes = poutine.trace(model.summed).get_trace().nodes
    share, mean = float(nodes["share"]["value"]), nodes["mean"]["value"].numpy()
    spike, slab = (stats.norm(0, scale).pdf(mean).prod(1) for scale in (0.05, 1.0))
    assert "matters" not in nodes
    found = float(nodes["mean"]["fn"].log_prob(nodes["mean"]["value"]).sum())
    assert found == pytest.approx(np.log(share * slab + (1 - share) * spike).sum())


@slow
@pytest.mark.parametrize("seed", [10, 11])
def test_shrinking_priors_find_the_features_that_matter(seed):
    table = sparse_table(seed, alpha=0.3, step=1.5)
    default = LPD(3, random_state=seed).fit(table.X)
    for prior in (shrunk_means, horseshoe, spike_and_slab):
        fitted = LPD(3, priors={"mean": prior}, random_state=seed).fit(table.X)
        assert fitted.elbo_ > default.elbo_ + 100
        assert error_of_means(fitted, table) < 0.8 * error_of_means(default, table)
    assert roc_auc_score(table.matters, fitted.factors_["matters"].probs) > 0.95
    assert float(fitted.factors_["share"].mean) == pytest.approx(0.1, abs=0.03)


@slow
def test_mixed_rows_do_not_make_every_feature_matter():
    table = sparse_table(12, alpha=1.0, step=1.5)
    probabilities = (
        LPD(3, priors={"mean": spike_and_slab}, random_state=0).fit(table.X).factors_["matters"].probs
    )
    assert (probabilities.numpy()[~table.matters] > 0.5).mean() < 0.15


@slow
@pytest.mark.parametrize("shape", [(120, 600), (200, 20), (60, 100)])
def test_no_feature_of_pure_noise_matters(shape):
    fitted = LPD(3, priors={"mean": spike_and_slab}, random_state=0).fit(
        np.random.default_rng(5).normal(size=shape)
    )
    assert (fitted.feature_hyperparameters()["matters"] > 0.5).mean() < 0.02


@slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_sparse_prior_finds_clusters_that_the_default_cannot_afford(seed):
    rng, group = np.random.default_rng(seed), np.arange(120) % 3
    noise = rng.normal(size=(120, 600))
    table = noise + (np.arange(600) < 60) * rng.normal(size=(3, 600))[group]
    estimator = BayesianMixture(priors={"mean": spike_and_slab}, random_state=seed)
    assert adjusted_rand_score(group, estimator.fit(table).labels_) > 0.95
    assert set(estimator.fit(noise).labels_) == {0}


@slow
def test_hyperparameters_are_listed_by_the_names_of_their_features():
    table = pd.DataFrame({"kind": ["a", "b"] * 20, "first": X[:, 0], "idle": X[:, 2], "last": X[:, 1]})
    found = mixture({"mean": spike_and_slab}).fit(table).feature_hyperparameters()
    assert (found["gaussian_matters"] > 0.5).to_dict() == {"first": True, "idle": False, "last": True}
    assert list(found) == ["gaussian_matters"]
    levels = lpd({"mean": three_scales}).fit(X).feature_hyperparameters()
    assert list(levels) == ["size=0", "size=1", "size=2"]
    assert levels["size=0"].idxmax() == "x2"
    for priors in (None, {"mean": by_component}, {"proportions": logistic_normal}):
        assert lpd(priors, alpha=None).fit(X).feature_hyperparameters().empty


@slow
def test_a_wide_mixture_finds_its_features_with_default_settings():
    rng = np.random.default_rng(0)
    group, matters = np.arange(90) % 3, np.arange(200) < 20
    table = (
        rng.normal(size=(90, 200)) + matters * rng.permuted(np.tile([[-2.0], [0], [2]], 200), axis=0)[group]
    )
    fitted = BayesianMixture(priors={"mean": "spike-and-slab"}, random_state=0).fit(table)
    assert fitted.chosen_["covariance_type"] == "diag"
    assert adjusted_rand_score(group, fitted.labels_) > 0.95
    assert ((fitted.factors_["matters"].probs.numpy() > 0.5) == matters).mean() > 0.97


@slow
@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize("make", [lpd, mixture])
def test_each_shipped_prior_reaches_a_verdict(make, name):
    priors, sites = SHIPPED[name]
    effort = {"svi_steps": 100, "draws": 8, "warmup": 8, "chains": 2, "max_tree_depth": 2, "n_jobs": 1}
    with pytest.warns(match="converge|trusted|R-hat|disagree|diverg"):
        result = compare(make(priors, tol=1e-9), X[:12], evidence=False, progress=False, **effort)
    assert result.outcome == "holds", result
    for method in ("cavi", "svi", "svi_auto", "nuts", "gibbs"):
        assert all(site in result.posteriors[method].posterior for site in sites)


@slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "name", ["LPD, logistic normal", "covariates", "full, shared covariance", "SeSProC, relevance"]
)
def test_compare_runs_every_method_that_applies(name):
    table, y, _ = CASES[name].data(12)
    effort = {"svi_steps": 3, "draws": 8, "warmup": 4, "chains": 2, "max_tree_depth": 2, "n_jobs": 1}
    result = compare(CASES[name].estimator, table, y, evidence=3, progress=False, **effort)
    assert result.outcome != "fails", result
    assert {"cavi", "svi", "svi_auto", "nuts"} <= result.posteriors.keys()


@slow
def test_a_hyperparameter_of_each_component_is_relabelled_with_it():
    result = compare(
        lpd({"mean": by_component}), X, methods=["cavi", "gibbs"], evidence=False, progress=False
    )
    level = result.posteriors["gibbs"].posterior["level"]
    assert "component" in level.dims
    np.testing.assert_allclose(
        level.mean(["chain", "draw"]), result.estimator.factors_["level"].mean, atol=0.15
    )


@slow
@pytest.mark.parametrize("make", [lpd, partial(mixture, search=True)])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_components_take_the_places_that_their_priors_describe(make, sign):
    profiles = sign * torch.tensor([[1.0, -1.0, 0.0], [-1.0, 1.0, 0.0]])
    fitted = make({"mean": dist.Normal(profiles, 0.5)}).fit(X)
    assert sign * (fitted.means_[0, 0] - fitted.means_[1, 0]) > 3


# Hand updates


def update_tightness(q, half=0.5):
    squares = (q["mean"].mean ** 2 + q["mean"].variance).sum(0)
    return dist.Gamma(2.0 + half * len(q["mean"].mean), 1.0 + squares / 2)


@slow
@pytest.mark.parametrize("make", [lpd, mixture])
def test_a_hand_update_is_used_and_checked(make):
    right, wrong = (
        make({"mean": HandUpdated(shrunk, {"tightness": partial(update_tightness, half=half)})})
        for half in (0.5, 1.0)
    )
    assert check_guide(right, X[:8]).outcome == "holds"
    assert right.fit(X).elbo_ == pytest.approx(make({"mean": shrunk}).fit(X).elbo_, abs=1e-3)
    assert wrong.fit(X).elbo_ < right.elbo_ - 0.1
    report = check_guide(wrong, X[:8])
    assert report.outcome == "fails"
    assert "`tightness.concentration[0]` is 4.0 and should be 3.0" in str(report)
    assert re.search(r"Its concentration has twice the term `[A-Z]/2`", str(report))


# Saving, and going on


@pytest.mark.parametrize("make", [lpd, pytest.param(mixture, marks=slow)])
def test_a_loaded_model_asks_for_its_function_only_to_go_on(make, tmp_path):
    fitted = make({"mean": shrunk}).fit(X)
    fitted.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(X), fitted.predict(X))
    for action in (loaded.fit, loaded.to_pyro, loaded.partial_fit):
        with pytest.raises(ValueError, match=r"set_params\(priors=\{'mean': shrunk\}\)"):
            action(X)
    with pytest.raises(ValueError, match="needs the function shrunk"):
        load(tmp_path / "model").set_params(priors={"mean": spike_and_slab}).to_pyro(X)
    namesake = wraps(shrunk)(lambda shape: by_component(shape))
    with pytest.raises(ValueError, match="not the prior of this fit"):
        load(tmp_path / "model").set_params(priors={"mean": namesake}).to_pyro(X)
    assert loaded.set_params(priors={"mean": shrunk}, warm_start=True).fit(X).elbo_ == pytest.approx(
        fitted.elbo_, abs=0.01
    )


@slow
def test_a_function_is_taken_back_only_with_the_constants_of_the_fit(tmp_path):
    fitted = lpd({"mean": partial(spike_and_slab, spike=0.2)}).fit(X)
    fitted.save(tmp_path / "model")
    for other in (spike_and_slab, "spike-and-slab", partial(spike_and_slab, spike=0.1)):
        with pytest.raises(ValueError, match=r"needs the function partial\(spike_and_slab, spike=0.2\)"):
            load(tmp_path / "model").set_params(priors={"mean": other}).to_pyro(X)
    loaded = load(tmp_path / "model").set_params(priors={"mean": partial(spike_and_slab, spike=0.2)})
    assert_pyro_agrees(fitted.elbo_, *loaded.to_pyro(X))


@slow
def test_a_shipped_prior_needs_no_code_and_a_fit_can_be_pickled(tmp_path):
    fitted = lpd({"mean": spike_and_slab}).fit(X)
    fitted.save(tmp_path / "model")
    for twin in (load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted))):
        assert_pyro_agrees(fitted.elbo_, *twin.to_pyro(X))
        assert clone(twin).fit(X).elbo_ == fitted.elbo_


@slow
@pytest.mark.parametrize("make", [lpd, mixture])
def test_batches_update_the_hyperparameters(make):
    table = tables(3000)["real"]
    streamed = make({"mean": spike_and_slab}).partial_fit(table[:1000])
    before = float(streamed.factors_["matters"].logits[0])
    streamed.partial_fit(table[1000:2000]).partial_fit(table[2000:])
    assert float(streamed.factors_["matters"].logits[0]) > before
    assert (streamed.factors_["matters"].probs > 0.5).tolist() == [True, True, False]


@slow
def test_a_density_under_separate_priors_integrates_to_one():
    column = np.concatenate([X[:, :1], X[:, :1] + 20])
    fitted = BayesianMixture(priors={"mean": dist.StudentT(3.0)}, noise_floor=0.05, random_state=0).fit(
        column
    )
    grid = np.linspace(-40, 60, 4001)
    assert trapezoid(np.exp(fitted.score_samples(grid[:, None])), grid) == pytest.approx(1, abs=1e-3)


# Blends and weights


@slow
def test_logistic_normal_blends_recover_which_processes_go_together():
    rng, covariance = np.random.default_rng(0), 2 * np.eye(4)
    covariance[0, 1] = covariance[1, 0] = 1.8
    blends = softmax(rng.multivariate_normal(np.zeros(4), covariance, 150), 1)
    process = (rng.random((150, 100, 1)) > blends.cumsum(1)[:, None, :-1]).sum(-1)
    table = 2 * rng.normal(size=(4, 100))[process, np.arange(100)] + 0.7 * rng.normal(size=process.shape)
    fitted = LPD(4, priors={"proportions": logistic_normal}, random_state=0).fit(table)
    assert fitted.elbo_ > LPD(4, "vb", random_state=0).fit(table).elbo_ + 10
    errors = np.abs(blends[:, :, None] - fitted.membership_[:, None]).mean(0)
    order = linear_sum_assignment(errors)[1]
    assert errors[range(4), order].mean() < 0.06
    np.testing.assert_allclose(fitted.predict_proba(table), fitted.membership_, atol=0.02)
    drawn = fitted.predict_proba(fitted.sample(300)[0])[:, order]
    assert np.corrcoef(drawn.T)[0, 1] > 0.1 > np.corrcoef(drawn.T)[0, 2]


@slow
def test_a_row_s_density_under_logistic_normal_blends_equals_quadrature():
    fitted = lpd({"proportions": dist.LogisticNormal(torch.ones(1), torch.full([1], 2.0))}, alpha=None).fit(X)
    logits = np.linspace(-15, 17, 2001)
    first = 1 / (1 + np.exp(-logits))[:, None]
    cells = stats.norm(fitted.means_, np.sqrt(fitted.variances_)).pdf(X[0])
    exact = trapezoid(
        (first * cells[0] + (1 - first) * cells[1]).prod(1) * stats.norm(1, 2).pdf(logits), logits
    )
    estimate, error = fitted.score_samples(X[:1], n_draws=20_000, return_error=True)
    assert estimate[0] == pytest.approx(np.log(exact), abs=4 * error[0])


def with_age(n_rows, seed):
    rng = np.random.default_rng(seed)
    age = rng.normal(50, 10, n_rows)
    group = rng.random(n_rows) < 1 / (1 + np.exp(-(age - 50) / 5))
    return pd.DataFrame({"a": rng.normal(3 * group), "b": rng.normal(group), "age": age}), group


@slow
def test_weights_follow_a_covariate():
    table, _ = with_age(1500, 0)
    fitted = BayesianMixture(2, emission={"age": "covariate"}, random_state=0).fit(table)
    high = fitted.means_[:, 0].argmax()
    slopes = fitted.factors_["covariate_coefficients"].mean[:, 1]
    assert float(slopes[high] - slopes[1 - high]) == pytest.approx(2.0, abs=0.4)
    assert set(fitted.top_features()["feature"]) == {"a", "b"}
    only_age = pd.DataFrame({"a": np.nan, "b": np.nan, "age": [40.0, 50.0, 60.0]})
    shares = fitted.predict_proba(only_age)[:, fitted.component_cluster_[high]]
    np.testing.assert_allclose(shares, [0.12, 0.5, 0.88], atol=0.06)
    np.testing.assert_allclose(fitted.score_samples(only_age), 0.0, atol=1e-9)
    for action, message in (
        (lambda: fitted.predict(table.assign(age=np.nan)), "covariate has a missing value"),
        (lambda: clone(fitted).fit(table.assign(age=["old", "young"] * 750)), "get_dummies"),
        (fitted.sample, "conditioned on its covariates"),
        (lambda: fitted.partial_fit(table), "needs all rows"),
    ):
        with pytest.raises(ValueError, match=message):
            action()


# Bad input


def sampling(name):
    return lambda shape: dist.Normal(pyro.sample(name, dist.Normal(0.0, 1.0)), 1.0)


def observing(shape):
    pyro.factor("nudge", torch.zeros(()))
    return dist.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lpd({"mean": "horse"}), "one of 'horseshoe'"),
        (lpd({"mean": dist.Normal}), "must be a Pyro distribution"),
        (lpd({"mean": lambda shape: torch.zeros(shape)}), "must return the parameter's distribution"),
        (lpd({"mean": gamma_rate}), "must range over all real numbers"),
        (lpd({"precision": shrunk}), "must range over all positive numbers"),
        (lpd({"mean": dist.Normal(torch.zeros(3, 2), 1.0)}), r"\(3, 2\), which does not broadcast.*\(2, 3\)"),
        (lpd({"mean": sampling("precision")}), "'precision', a name that the model uses"),
        (mixture({"mean": sampling("weights")}), "'weights', a name that the model uses"),
        (
            lpd({"mean": sampling("common_rate"), "precision": gamma_rate}),
            r"a name that priors\['mean'\] uses",
        ),
        (lpd({"mean": observing}), "may only sample"),
        (lpd({"scale": gamma_rate, "variance": gamma_rate}), "leaves no room"),
        (lpd({"mean": shrunk}, "map"), "must be one distribution"),
        (lpd({"proportions": logistic_normal}), "no room for alpha"),
        (mixture({"precision": gamma_rate}, covariance_type="full"), "covariance_type='diag'"),
        (BayesianMixture(emission={2: "covariate"}), "need n_components"),
        (BayesianMixture(2, "pitman_yor", {2: "covariate"}), "Leave out weights"),
        (lpd({"mean": lambda: dist.Normal(0.0, 1.0)}), "must take the parameter's shape"),
        (lpd({"mean": HandUpdated(shrunk, {"tight": update_tightness})}), "sites are 'mean' and 'tightness'"),
        (lpd({"mean": shrunk}, "ml"), "choose method='vb'"),
    ],
)
def test_an_unusable_prior_is_named(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X)


@slow
def test_an_indicator_with_a_factor_of_its_own_draws_a_warning():
    def two_kinds(shape):
        with pyro.plate("features", shape[1]):
            is_noisy = pyro.sample("is_noisy", dist.Bernoulli(0.5))
        return dist.Gamma(3.0, torch.where(is_noisy == 1, 3.0, 0.3))

    with pytest.warns(UserWarning, match="'is_noisy' cannot share a factor"):
        assert check_guide(lpd({"precision": two_kinds}), X[:8]).outcome == "holds"
