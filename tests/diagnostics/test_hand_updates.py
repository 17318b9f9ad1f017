"""`check_guide` says which parameter of which hand update is wrong, and what it should be."""

import inspect
import math
import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest

from benchmarks import textbook
from mixzoo import MeanField
from mixzoo.extend import divergence, expected_log
from mixzoo.testing import check_guide

DRAWS = 500

# The model, a piece of its right update, the slip in its place, and the parameters that the slip changes.
FAULTS = [
    ("normal", "2 + n / 2", "2 + n", {"precision.concentration"}),
    ("normal", "2 + n / 2", "2 + (n - 1) / 2", {"precision.concentration"}),
    ("normal", ' + q["mean"].variance).sum()', ").sum()", {"precision.rate"}),
    ("normal", "1.5 + ((x", "1 / 1.5 + ((x", {"precision.rate"}),
    ("normal", "precision, precision.rsqrt())", "precision, 1 / precision)", {"mean.scale"}),
    ("normal", "1 / 9 + n", "1 / 3 + n", {"mean.loc", "mean.scale"}),
    ("regression", "2 + scatter / 2", "2 + scatter", {"variance.rate"}),
    ("regression", ' + (X.T @ X * q["weights"].covariance_matrix).sum()', "", {"variance.rate"}),
    ("regression", "3 + n / 2", "3 + n / 2 + 1", {"variance.concentration"}),
    ("regression", "loc, precision_matrix=", "loc, covariance_matrix=", {"weights.covariance_matrix"}),
    ("regression", "noise_precision * X.T @ y", "X.T @ y", {"weights.loc"}),
    ("poisson_gamma", '0.5 + q["rate"]', '2.0 + q["rate"]', {"beta.rate"}),
    ("poisson_gamma", "1.8 + failures", "0.8 + failures", {"rate.concentration"}),
    ("poisson_gamma", 'q["beta"].mean + hours', '1 / (q["beta"].mean + hours)', {"rate.rate"}),
    ("gaussian_mixture", ' + q["locs"].variance', "", {"precisions.rate", "z.probs"}),
    ("gaussian_mixture", "squares(q)) / 2\n", "squares(q))\n", {"z.probs"}),
    ("gaussian_mixture", 'Dirichlet(1 + q["z"]', 'Dirichlet(q["z"]', {"weights.concentration"}),
    ("gaussian_mixture", ".sum(0) / 2, 2 +", ".sum(0), 2 +", {"precisions.concentration"}),
    ("lda", 'expected_log_shares(q["shares"])', 'q["shares"].mean.log()', {"z.probs"}),
    ("lda", 'Dirichlet(0.5 + q["z"]', 'Dirichlet(1.5 + q["z"]', {"shares.concentration"}),
    ("ppca", "2 + n * d / 2", "2 + n / 2", {"precision.concentration"}),
    ("ppca", "- 2 * cross", "- cross", {"precision.rate"}),
    (
        "ppca",
        "second_moment(q[other]).sum(0)",
        "(q[other].mean.T @ q[other].mean)",
        {"W.loc", "W.precision_matrix", "z.loc", "z.precision_matrix"},
    ),
]


def with_slip(name, right, wrong):
    source, names = inspect.getsource(textbook.EXAMPLES[name]), dict(vars(textbook))
    assert source.count(right) == 1
    exec(source.replace(right, wrong), names)
    return names[name]()


def check(example, seed=0, **options):
    return check_guide(
        MeanField(example.model, example.updates, random_state=seed, **options), n_draws=DRAWS, seed=seed
    )


def blamed(report):
    return {
        re.match(r"`([\w.]+)", finding.detail)[1] for finding in report.findings if finding.status == "FAILED"
    }


@pytest.mark.parametrize(("name", "right", "wrong", "parameters"), FAULTS)
def test_a_planted_fault_is_located_at_its_site_and_parameter(name, right, wrong, parameters):
    report = check(with_slip(name, right, wrong))
    assert blamed(report) == parameters
    assert set(report.at_fault) == {each.split(".")[0] for each in parameters}


def test_the_report_says_what_is_right():
    report = check(with_slip("normal", "2 + n / 2", "3 + n / 2"))
    assert "`precision.concentration` is 13.0 and should be 12.0" in repr(report)


@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 50), marks=pytest.mark.slow)], ids=["some", "rest"]
)
@pytest.mark.parametrize("name", textbook.EXAMPLES)
def test_right_updates_raise_no_alarm(name, seeds):
    for seed in seeds:
        example = textbook.EXAMPLES[name](seed)
        report = check(example, seed)
        assert report, report
        assert {finding.factor for finding in report.findings if finding.check == "derived"} == set(
            example.updates
        )


def test_the_wrong_family_is_named():
    report = check(with_slip("regression", "dist.InverseGamma(3 + n", "dist.Gamma(3 + n"))
    assert "`variance` is Gamma and should be InverseGamma" in repr(report)


@pytest.mark.parametrize("constant", [math.log(2 * math.pi), 0.0])
def test_a_hand_written_bound_is_checked(constant):
    example = textbook.normal()
    x = example.data["x"]

    def bound(q):
        mean, precision = q["mean"], q["precision"]
        fit = expected_log(precision) - constant - precision.mean * ((x - mean.mean) ** 2 + mean.variance)
        return (
            fit.sum() / 2
            - divergence(mean, dist.Normal(0.0, 3.0))
            - divergence(precision, dist.Gamma(2.0, 1.5))
        )

    assert check(example, bound=bound).at_fault == ([] if constant else ["bound"])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("slip", [1.0, 1.001])
def test_beside_a_site_that_is_not_conjugate_a_small_slip_shows(slip, seed):
    x = textbook.normal(seed).data["x"]

    def model():
        mean, scale = pyro.sample("mean", dist.Normal(0.0, 3.0)), pyro.sample("scale", dist.HalfCauchy(1.0))
        pyro.sample("x", dist.Normal(mean, scale), obs=x)

    def mean(q):
        noise_precision = (2 * q["scale"].scale ** 2 - 2 * q["scale"].loc).exp()
        precision = 1 / 9 + 20 * noise_precision
        return dist.Normal(noise_precision * x.sum() / precision, slip * precision.rsqrt())

    report = check_guide(MeanField(model, {"mean": mean}, random_state=seed), n_draws=DRAWS, seed=seed)
    assert blamed(report) == (set() if slip == 1 else {"mean.scale"})
    assert report.outcome == ("holds" if slip == 1 else "fails")


@pytest.mark.parametrize("own_term", [True, False])
def test_an_update_that_takes_correlated_entries_in_turn_is_checked_at_its_fixed_point(own_term):
    X, y = (value.double() for value in textbook.regression(n=20, d=3).data.values())

    def model():
        with pyro.plate("features", 3):
            weights = pyro.sample("weights", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(X @ weights, 1.0), obs=y)

    def weights(q):
        loc, precision = q["weights"].mean.clone(), 1 + (X**2).sum(0)
        for j in range(3):
            loc[j] = (
                X[:, j] @ (y - X @ loc + own_term * X[:, j] * loc[j]) / precision[j] / (1 if own_term else 4)
            )
        return dist.Normal(loc, precision.rsqrt())

    report = check_guide(MeanField(model, {"weights": weights}, random_state=0), n_draws=DRAWS)
    assert blamed(report) == (set() if own_term else {"weights.loc"})
    assert np.isin(report.table["status"], ["passed", "FAILED"]).all()
