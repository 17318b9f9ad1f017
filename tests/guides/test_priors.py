"""Priors that users pass as Pyro distributions."""

from typing import ClassVar

import numpy as np
import pytest
import torch
from pyro import distributions as dist
from scipy import integrate, stats

from mixzoo import LPD, BayesianMixture, SeSProC, compare
from mixzoo.distributions.doubles import as_double, gamma, normal, precision_from_scale, tensor
from mixzoo.distributions.separation import SeparationRoot
from mixzoo.extend import PitmanYor, divergence
from mixzoo.guides.emissions.discrete import Poisson
from tests.helpers import assert_never_falls, assert_pyro_agrees, blobs, emitted


def test_quadrature_is_scipys():
    q, p = stats.norm(0.7, 1.5), stats.t(3)
    expected = integrate.quad(lambda x: q.pdf(x) * (q.logpdf(x) - p.logpdf(x)), -20, 20)[0]
    assert divergence(normal(0.7, 1.5), as_double(dist.StudentT(3.0))).item() == pytest.approx(
        expected, abs=1e-8
    )
    for shape in (1.5, 400.0):
        q, p = stats.gamma(shape, scale=2 / shape), stats.lognorm(1.0)
        expected = q.expect(lambda x, q=q, p=p: q.logpdf(x) - p.logpdf(x), lb=q.ppf(1e-14), ub=q.isf(1e-14))
        prior = precision_from_scale(as_double(dist.LogNormal(0.0, 0.5)))
        assert divergence(gamma(shape, shape / 2), prior).item() == pytest.approx(expected, abs=1e-6)


def test_the_separation_prior_is_lkj_times_scales_under_autograds_jacobian():
    scale, correlation = as_double(dist.LogNormal(0.0, 0.7)), dist.LKJCholesky(3, tensor(2.5))
    lower, below = tuple(torch.tril_indices(3, 3)), tuple(torch.tril_indices(3, 3, -1))

    def separate(entries):
        root = torch.linalg.cholesky(
            torch.cholesky_inverse(torch.zeros(3, 3).double().index_put(lower, entries))
        )
        return root.norm(dim=1), root / root.norm(dim=1, keepdim=True)

    def flat(entries):
        scales, root = separate(entries)
        return torch.cat([scales, root[below]])

    entries = tensor([1.2, -0.3, 0.8, 0.5, 0.2, 1.7])
    scales, root = separate(entries)
    expected = (
        scale.log_prob(scales).sum()
        + correlation.log_prob(root)
        + torch.autograd.functional.jacobian(flat, entries).slogdet()[1]
    )
    found = SeparationRoot(scale, correlation, 1).log_prob(
        torch.zeros(3, 3).double().index_put(lower, entries)
    )
    torch.testing.assert_close(found, expected)


def test_gradient_steps_reach_the_closed_form_where_there_is_one():
    X = blobs(60, 3)[0]
    closed, stepped = (
        BayesianMixture(
            3, covariance_type="diag", search=False, tol=1e-9, priors={"mean": prior}, random_state=0
        ).fit(X)
        for prior in (dist.Normal(1.0, 0.5), dist.StudentT(1e7, 1.0, 0.5))
    )
    assert stepped.elbo_ == pytest.approx(closed.elbo_, abs=1e-3)
    np.testing.assert_allclose(stepped.means_, closed.means_, rtol=1e-4)


@pytest.mark.parametrize(
    ("emission", "settings"),
    [
        (
            "full",
            {"priors": {"mean": torch.distributions.Laplace(0.0, 1.0), "scale": dist.LogNormal(-1.0, 1.0)}},
        ),
        ("poisson", {"priors": {"rate": dist.LogNormal(1.0, 1.0)}, "weights": PitmanYor(0.5, 0.4)}),
        (
            "multinomial",
            {
                "priors": {
                    "frequencies": dist.Dirichlet(torch.ones(3)),
                    "weights": dist.Dirichlet(torch.arange(1.0, 4)),
                },
                "weights": "dirichlet",
            },
        ),
    ],
)
def test_the_default_search_ends_in_the_users_model(emission, settings):
    X, _, own = emitted(emission, rows=30)
    fitted = BayesianMixture(3, tol=0, max_iter=4, random_state=0, **own, **settings).fit(X)
    assert_never_falls(fitted.objective_history_)
    assert_pyro_agrees(fitted.elbo_, *fitted.to_pyro(X))
    assert fitted.elbo_ != pytest.approx(fitted.set_params(priors=None).fit(X).elbo_, abs=0.1)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (LPD(priors={"mean": dist.HalfNormal(1.0)}), "all real numbers"),
        (LPD(priors={"precision": dist.Normal(1.0, 1.0)}), "all positive numbers"),
        (LPD(method="ml", priors={"mean": dist.Normal(0.0, 1.0)}), "It takes none"),
        (SeSProC(method="vb", priors={"relevance": dist.Gamma(1.0, 1.0)}), "from 0 to 1"),
        (BayesianMixture(priors={"rate": dist.Gamma(1.0, 1.0)}), "no prior on 'rate'.*'mean'"),
        (BayesianMixture(priors={"correlation": dist.LKJCholesky(2)}), "dimension 6"),
        (
            BayesianMixture(priors={"mean": dist.Normal(torch.zeros(2), 1.0)}),
            "shape \\(2,\\), which does not broadcast",
        ),
        (BayesianMixture(mean_prior=dist.Normal(0.0, 1.0)), "through priors="),
    ],
)
def test_an_unusable_prior_is_named(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(blobs()[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance_type", "more"), [("diag", {}), ("full", {"correlation": dist.LKJCholesky(2, 2.0)})]
)
def test_student_t_means_lie_within_half_a_standard_deviation_of_nuts(covariance_type, more):
    priors = {"mean": dist.StudentT(3.0), **more}
    estimator = BayesianMixture(
        3, "dirichlet", covariance_type=covariance_type, priors=priors, random_state=0
    )
    result = compare(
        estimator,
        blobs(90, 2, spread=0.4)[0],
        methods=["cavi", "nuts"],
        chains=2,
        warmup=100,
        draws=400,
        n_jobs=1,
        progress=False,
    )
    ours, nuts = (result.posteriors[method].posterior["mean"] for method in ("cavi", "nuts"))
    error = abs(ours.mean(("chain", "draw")) - nuts.mean(("chain", "draw"))) / nuts.std(("chain", "draw"))
    assert error.max() < 0.5
    assert result.table.loc["nuts", "r_hat"] < 1.05


def test_a_prior_with_a_concentration_for_each_weight_needs_no_search():
    prior = {"weights": dist.Dirichlet(torch.tensor([500.0, 300.0, 200.0]))}
    fitted = BayesianMixture(3, "dirichlet", priors=prior, search=False, random_state=0).fit(blobs()[0])
    np.testing.assert_allclose(
        fitted.weights_, np.add([500, 300, 200], fitted.component_sizes_) / 1045, atol=1e-4
    )


def test_a_part_declares_its_priors_and_a_subclass_does_not_inherit_them():
    class Counts(Poisson):
        accepted_priors: ClassVar = {"level": dist.Gamma}

        def under_priors(self, given, shape):
            return Counts(given["level"])

    X, priors = emitted("poisson")[0], {"level": dist.Gamma(7e6, 1e6)}
    fitted = BayesianMixture(2, emission=Counts(), priors=priors, random_state=0).fit(X)
    np.testing.assert_allclose(fitted.factors_["rate"].mean, 7, rtol=1e-3)
    with pytest.raises(ValueError, match="no prior on 'concentration'"):
        BayesianMixture(weights=PitmanYor(), priors={"concentration": dist.Gamma(1.0, 1.0)}).fit(X)


def gaussians(covariance_type, **priors):
    X = blobs(60, 2, centers=1)[0]
    settings = {"covariance_type": covariance_type, "search": False, "tol": 1e-3, "random_state": 0}
    return BayesianMixture(1, priors=priors, **settings).fit((X - X.mean(0)) / X.std(0))


def processes(**priors):
    X = blobs(60, 2, centers=1)[0]
    return LPD(1, priors=priors, n_init=1, tol=1e-4, random_state=0).fit((X - X.mean(0)) / X.std(0))


def counts(emission, **priors):
    X = np.random.default_rng(0).integers(2, size=(30, 2))
    return BayesianMixture(2, emission=emission, priors=priors, search=False, random_state=0).fit(X).factors_


def nearly(value):
    return dist.LogNormal(np.log(value), 1e-3)


ONE_TO_FOUR = dist.Dirichlet(torch.tensor([2e6, 8e6]))

# Each prior is so narrow that the fit must end at its value, which lies far from the data's.
OVERRULING = {
    "full mean": (lambda: gaussians("full", mean=dist.Normal(3.0, 1e-3)).means_, 3),
    "diagonal mean": (lambda: gaussians("diag", mean=dist.Normal(3.0, 1e-3)).means_, 3),
    "Wishart": (
        lambda: gaussians("full", precision=dist.Wishart(torch.tensor(1e6), torch.eye(2) / 9e6)).covariances_[
            0
        ],
        9 * np.eye(2),
    ),
    "diagonal precision": (lambda: gaussians("diag", precision=dist.Gamma(1e6, 9e6)).covariances_, 9),
    "full scale": (
        lambda: np.diag(gaussians("full", scale=dist.LogNormal(np.log(3), 5e-3)).covariances_[0]),
        9,
    ),
    "diagonal scale": (lambda: gaussians("diag", scale=nearly(3)).covariances_, 9),
    "LPD mean": (lambda: processes(mean=dist.Normal(3.0, 1e-3)).means_, 3),
    "LPD precision": (lambda: 1 / processes(precision=dist.Gamma(1e6, 9e6)).factors_["precision"].mean, 9),
    "LPD scale": (lambda: 1 / processes(scale=nearly(3)).factors_["precision"].mean, 9),
    "rate": (lambda: counts("poisson", rate=dist.Gamma(7e6, 1e6))["rate"].mean, 7),
    "probabilities": (
        lambda: counts("categorical", probabilities=ONE_TO_FOUR)["probabilities"].mean[..., 1],
        0.8,
    ),
    "frequencies": (lambda: counts("multinomial", frequencies=ONE_TO_FOUR)["frequencies"].mean[..., 1], 0.8),
    "concentration": (lambda: counts("poisson", concentration=dist.Gamma(7e6, 1e6))["concentration"].mean, 7),
    "relevance": (
        lambda: (
            SeSProC(2, "vb", priors={"relevance": dist.Beta(9e6, 1e6)}, random_state=0)
            .fit(blobs()[0])
            .relevance_
        ),
        0.9,
    ),
}


@pytest.mark.parametrize("case", OVERRULING)
def test_a_narrow_prior_overrules_the_data(case):
    find, expected = OVERRULING[case]
    np.testing.assert_allclose(find(), expected, rtol=0.01, atol=0.01)


def test_a_narrow_lkj_prior_takes_the_correlation_away():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 60)

    def correlation(concentration):
        priors = {"correlation": dist.LKJCholesky(2, concentration)}
        fitted = BayesianMixture(1, priors=priors, search=False, tol=1e-3, random_state=0).fit(X)
        return fitted.covariances_[0, 0, 1] / np.sqrt(np.diag(fitted.covariances_[0]).prod())

    assert correlation(1.0) > 0.7
    assert abs(correlation(1e4)) < 0.05


def test_pitman_yor_sticks_are_those_of_the_definition():
    fitted = BayesianMixture(3, PitmanYor(2.0, 0.4), search=False, tol=1e-12, random_state=0).fit(blobs()[0])
    sizes = fitted.component_sizes_
    expected = np.column_stack([0.6 + sizes, 2 + 0.4 * np.arange(1, 4) + sizes.sum() - sizes.cumsum()])
    np.testing.assert_allclose(fitted.factors_["sticks"].concentration, expected, atol=1e-3)
