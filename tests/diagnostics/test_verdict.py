"""The verdict, the reference, and runs that are left to converge."""

import re
import warnings

import numpy as np
import pytest
import torch
from pyro import distributions as dist
from sklearn.exceptions import ConvergenceWarning

from mixzoo import LPD, BayesianMixture, SeSProC, compare, evidence
from mixzoo.diagnostics.comparing.reference import best_reference
from mixzoo.diagnostics.comparing.run import Run
from mixzoo.extend import Emission
from tests.helpers import blobs

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(np.where(np.arange(40) % 2, -1.5, 1.5))[:, None]


class Right(Emission):
    def priors(self, shape):
        return {"mean": dist.Normal(0.0, 3.0).expand(shape)}

    def likelihood(self, mean):
        return dist.Normal(mean, 1.0)

    def statistics(self, x):
        return torch.ones_like(x), x

    def log_base(self, x):
        return -(x**2 + np.log(2 * np.pi)) / 2

    def coefficients(self, q):
        return -(q["mean"].mean ** 2 + q["mean"].variance) / 2, q["mean"].mean

    def update(self, prior, q, count, total):
        precision = 1 / 9 + count
        return {"mean": dist.Normal(total / precision, precision.rsqrt())}


class WrongUpdate(Right):
    def update(self, prior, q, count, total):
        return super().update(prior, q, count, 0.7 * total)


class WrongBound(Right):
    def coefficients(self, q):
        return -(q["mean"].mean ** 2) / 2, q["mean"].mean


def mixture(emission, **settings):
    return BayesianMixture(2, "dirichlet", emission, search=False, tol=1e-8, random_state=0, **settings)


@pytest.mark.slow
def test_a_right_derivation_holds_and_the_runs_say_how_they_ended():
    result = compare(mixture(Right()), X, methods=["cavi", "svi", "gibbs"], evidence=1000, progress=False)
    assert result.verdict.startswith("The derivation holds")
    assert f"{result.table.loc['cavi', 'gap']:.2f} +- " in result.verdict
    assert f"{1 - result.table.loc['cavi', 'spread_ratio']:.0%} too narrow" in result.verdict
    assert abs(result.table.loc["svi", "climb"]) < 0.1
    assert re.fullmatch(
        r"svi converged in \d+ steps; gibbs converged in [\d,]+ sweeps a chain.", result.notes[0]
    )
    assert (result.reference, result.table["reference"].tolist()) == ("gibbs", [0, 0, 1])
    assert result.table.loc["gibbs", "r_hat"] <= 1.01
    assert repr(result).startswith("The derivation holds")
    assert max(map(len, repr(result).splitlines())) <= 100


@pytest.mark.slow
def test_svi_climbs_from_the_optimum_of_a_wrong_update_and_gibbs_refuses_it():
    result = compare(
        mixture(WrongUpdate()), X, methods=["cavi", "svi", "gibbs"], evidence=False, progress=False
    )
    assert "SVI climbs" in result.verdict
    assert "An update is wrong" in result.verdict
    right = mixture(Right()).fit(X).elbo_
    assert result.table.loc["svi", "climb"] == pytest.approx(right - result.estimator.elbo_, abs=0.5)
    assert result.notes[0] == "gibbs cannot run: the update of 'mean' is not its exact conditional."


@pytest.mark.slow
def test_svi_climbs_from_an_ascent_that_stopped_early():
    early = mixture(Right(), init=np.arange(40) // 20).set_params(max_iter=1, tol=0)
    assert "stopped early" in compare(early, X, methods=["cavi", "svi"], progress=False).verdict


def test_a_wrong_bound_does_not_hold():
    verdict = compare(mixture(WrongBound()), X, methods="cavi", progress=False).verdict
    assert re.match(r"The derivation does not hold: its bound is \+(0.9|1.0)", verdict)


def test_a_run_that_is_out_of_time_says_so_and_judges_nothing():
    with pytest.warns(ConvergenceWarning, match="Gibbs has not converged"):
        result = compare(
            mixture(Right()),
            X,
            methods=["cavi", "svi", "gibbs"],
            time_limit=0.01,
            evidence=False,
            progress=False,
        )
    assert re.match("svi reached its time limit.*gibbs reached its time limit", result.notes[0])
    assert "did not settle" in result.verdict
    assert "No sampler has converged" in result.verdict


def test_the_reference_is_the_best_sampler_that_has_converged():
    def run(ess, finished):
        return Run(None, {}, None, {"ess": ess}, finished=finished)

    assert best_reference({"nuts": run(900, False), "gibbs": run(150, True)}) == "gibbs"
    assert best_reference({"nuts": run(900, True), "gibbs": run(150, True)}) == "nuts"


def test_an_untrusted_evidence_is_a_lower_limit_without_an_error():
    data = blobs(60, 6)[0]
    with pytest.warns(ConvergenceWarning, match="only a lower limit"):
        result = compare(
            LPD(3, "vb", n_init=1, random_state=0),
            data,
            methods="cavi",
            evidence=40,
            draws=10,
            progress=False,
        )
    assert np.isnan([result.evidence.standard_error, result.table.loc["cavi", "evidence_se"]]).all()
    assert f">= {result.evidence.value:.2f}" in repr(result)
    assert "at least" in repr(result.evidence)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["user", "lpd", "gaussians", "sesproc"])
def test_gibbs_and_nuts_converge_and_agree(case):
    data, y, _ = blobs(40, 2, centers=2, spread=1, labelled=0.3, missing=0.05)
    estimator, data, y = {
        "user": (mixture(Right()), X, None),
        "lpd": (LPD(2, alpha=0.3, random_state=0), data, y),
        "gaussians": (
            mixture("gaussian", supervision="hmrf", potential="potts"),
            np.nan_to_num(data, nan=100),
            y,
        ),
        "sesproc": (SeSProC(2, "vb", random_state=0), data, y),
    }[case]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"NUTS has not converged: \d+ transitions")
        result = compare(
            estimator,
            data,
            y,
            ["cavi", "nuts", "gibbs"],
            evidence=False,
            time_limit=600,
            n_jobs=1,
            progress=False,
        )
    assert "nuts converged" in result.notes[0]
    assert result.table["mean_error"].iloc[1:].max() < 0.15
    assert result.table["spread_ratio"].iloc[1:].max() == pytest.approx(1, abs=0.1)


class Directions(Emission):
    """Angles of concentration 2 about each component's mean direction."""

    def priors(self, shape):
        return {"direction": dist.VonMises(torch.zeros(shape), torch.ones(shape))}

    def likelihood(self, direction):
        return dist.VonMises(direction, 2.0)

    def statistics(self, x):
        return x.cos(), x.sin()

    def log_base(self, x):
        return torch.full_like(x, -np.log(2 * np.pi * np.i0(2.0)))

    def coefficients(self, q):
        length = 2 * self.resultant(q["direction"])
        return length * q["direction"].loc.cos(), length * q["direction"].loc.sin()

    @staticmethod
    def resultant(factor):
        return torch.special.i1e(factor.concentration) / torch.special.i0e(factor.concentration)

    def update(self, prior, q, cosines, sines):
        across, up = 1 + 2 * cosines, 2 * sines
        return {"direction": dist.VonMises(up.atan2(across), across.hypot(up))}

    def divergence(self, prior, q):
        factor = q["direction"]
        normalisers = (
            np.log(np.i0(1.0)) - torch.special.i0e(factor.concentration).log() - factor.concentration
        )
        return (self.resultant(factor) * (factor.concentration - factor.loc.cos()) + normalisers).sum()


ANGLES = np.array([[0.3], [2.8], [-2.9], [-0.4], [1.5]])


def test_the_evidence_of_an_angle_counts_one_period_or_is_refused():
    fitted = mixture(Directions()).fit(ANGLES)
    found = evidence(fitted, ANGLES, n_draws=500, n_steps=100, progress=False)
    assert abs(found.value - evidence(fitted, ANGLES, method="exact").value) < 4 * found.standard_error < 0.3
    not_conjugate = mixture("gaussian", priors={"mean": dist.VonMises(0.0, 1.0)}).set_params(
        max_iter=2, tol=0
    )
    with pytest.raises(ValueError, match=r"cannot be annealed.*the angle 'mean'"):
        evidence(not_conjugate.fit(ANGLES), ANGLES, progress=False)


def test_nuts_keeps_an_angle_within_one_period():
    effort = {"chains": 1, "warmup": 30, "draws": 50, "evidence": False, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        result = compare(mixture(Directions()), ANGLES, methods="nuts", **effort)
    assert abs(result.posteriors["nuts"].posterior["direction"]).max() <= np.pi


def test_a_factor_without_a_reparameterised_draw_is_named():
    notes = compare(
        mixture(Directions()), ANGLES, methods=["svi", "svi_auto"], svi_steps=2, draws=10, progress=False
    ).notes
    assert "svi_auto cannot run: a Gaussian would take the angle 'direction'" in notes[0]
    assert "'direction' has no reparameterised draw" in notes[1]
