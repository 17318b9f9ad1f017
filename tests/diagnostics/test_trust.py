"""An estimate of the evidence is trusted only if it cannot have missed mass."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from sklearn.exceptions import ConvergenceWarning

from benchmarks import evidences
from mixzoo import BayesianMixture, MeanField, evidence
from mixzoo.testing import check_guide
from tests.helpers import blobs
from tests.own_models import doubles

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.NotConjugateWarning")


def estimate(model, **options):
    return evidence(MeanField(model, random_state=50), progress=False, **options)


@pytest.mark.parametrize(
    "name",
    [
        "counts, vague rate",
        pytest.param("eight schools, vague precision", marks=pytest.mark.slow),
        pytest.param("the same in units of 1e9", marks=pytest.mark.slow),
        pytest.param("squared mean, either sign", marks=pytest.mark.slow),
    ],
)
def test_vague_priors_and_both_signs_are_reached(name):
    model, known = evidences.EVIDENCES[name]()
    found = estimate(model)
    assert found.doubt is None
    assert abs(found.value - known) < 4 * found.standard_error < 0.6


def test_the_eight_schools_have_their_known_evidence():
    assert evidences.eight_schools().evidence == pytest.approx(-37.44, abs=0.01)


def test_mass_where_a_vague_prior_underflows_leaves_a_lower_limit():
    with pytest.warns(ConvergenceWarning, match="do not rule out values of 'rate'"):
        found = estimate(evidences.vague_counts(1.0).model, n_steps=20)
    assert np.isnan(found.standard_error)


def test_draws_from_the_guide_miss_the_other_sign_and_are_not_trusted():
    model, known = evidences.squared_mean()
    with pytest.warns(ConvergenceWarning, match="lower limit"):
        found = estimate(model, method="importance")
    assert found.value < known - 0.3


def test_runs_that_miss_a_narrow_mode_which_the_guide_has_are_not_trusted():
    def model():
        a = pyro.sample("a", dist.Normal(doubles(0), 1.0))
        pyro.factor("needle", dist.Normal(doubles(1), 1e-7).log_prob(a).add(2).logaddexp(doubles(0)))

    guide = MeanField(model, factors={"a": dist.Normal(doubles(1), 1e-7)}, random_state=0)
    with pytest.warns(ConvergenceWarning, match="missed the guide's mode"):
        assert evidence(guide, n_steps=10, progress=False).doubt


def test_the_exact_evidence_is_skipped_where_it_would_leave_out_a_discrete_site():
    X = blobs(5, 2, 2, seed=1)[0]
    X[0] = 3000
    report = check_guide(BayesianMixture(2, background=True, search=False), X, n_draws=2000)
    assert report.outcome == "holds", report
    assert (report.findings[-1].check, report.findings[-1].status) == ("below evidence", "skipped")
