"""One estimator under several priors, side by side."""

import pyro.distributions as dist
import pytest
from scipy import stats

from mixzoo import LPD, GaussianMixture, compare_priors
from mixzoo.priors import spike_and_slab
from tests.prior_cases import mixture, shrunk, tables


@pytest.mark.slow
def test_compare_priors_prefers_the_prior_that_suits_the_table():
    table, variances = tables(30)["real"], {"precision": dist.Gamma(2.0, 0.5)}
    priors = {
        "sparse": {"mean": spike_and_slab} | variances,
        "no clusters": {"mean": dist.Normal(0.0, 0.001), "precision": dist.Gamma(1e5, 1e5)},
    }
    result = compare_priors(mixture(variances), table, priors=priors, evidence=1500, folds=3, progress=False)
    figures = result.table
    assert list(figures.index) == ["default", "sparse", "no clusters"]
    assert figures.loc["sparse", "bound"] == mixture(priors["sparse"]).fit(table).elbo_
    assert figures["bound"].idxmax() == "sparse"
    assert figures.loc["default", "evidence"] > figures.loc["no clusters", "evidence"]
    for name, row in figures.iterrows():
        assert row["evidence"] > row["bound"] or f"{name} has no evidence" in " ".join(result.notes)
    one_gaussian = stats.norm(table.mean(0), table.std(0)).logpdf(table).sum()
    assert figures.loc["no clusters", "evidence"] == pytest.approx(
        one_gaussian, abs=4 * figures.loc["no clusters", "evidence_se"]
    )
    assert figures["held_out"].idxmin() == "no clusters"
    assert figures.loc["sparse", "moved"] == 0
    moved = (result.estimators["no clusters"].labels_ != result.estimators["default"].labels_).mean()
    assert figures.loc["no clusters", "moved"] == pytest.approx(min(moved, 1 - moved))
    assert "held_out" in repr(result)


@pytest.mark.parametrize(
    ("estimator", "priors", "message"),
    [
        (LPD(), {"mean": shrunk}, "must name each set"),
        (LPD(), {"default": {"mean": shrunk}}, "another name"),
        (GaussianMixture(2), {"shrunk": {"mean": shrunk}}, "takes no priors"),
    ],
)
def test_compare_priors_refuses_what_it_cannot_compare(estimator, priors, message):
    with pytest.raises(ValueError, match=message):
        compare_priors(estimator, tables(40)["real"], priors=priors)
