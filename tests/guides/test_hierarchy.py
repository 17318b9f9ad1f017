"""Each parameter of each model under a prior that is a Pyro function, against Pyro's ELBO and autograd."""

import numpy as np
import pytest
from sklearn.base import clone

import mixzoo
from mixzoo.inference.sweep import sweep
from mixzoo.testing import check_guide
from tests.prior_cases import CASES

QUICK = ("LPD, spike and slab", "diag, shrunk means")
every_case = pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=[] if name in QUICK else pytest.mark.slow)
        for name, case in CASES.items()
    ],
)


@every_case
def test_the_derivation_holds(case):
    X, y, options = case.data(8)
    report = check_guide(case.estimator, X, y, n_draws=4000, **options)
    assert report.outcome == "holds", report
    checked = " ".join(report.table["factor"])
    assert all(site in checked for site in case.sites)


@every_case
def test_a_fit_climbs_and_is_saved_without_its_code(case, tmp_path):
    (X, y, options), fitted = case.data(40), clone(case.estimator)
    fit = fitted.fit_guide(X, y, **options).fit
    assert set(case.sites) <= fitted.factors_.keys()
    if getattr(fitted, "method", None) != "marginalized":
        assert np.diff(fitted.objective_history_).min(initial=0) > -1e-7
        plain = float(fit.guide.bound(sweep(fit.guide, fused=False)))
        assert plain == pytest.approx(
            float(fit.guide.bound(sweep(fit.guide))), abs=1e-4 if case.links else 1e-8
        )

    fitted.save(tmp_path / "model")
    loaded = mixzoo.load(tmp_path / "model")
    assert loaded.factors_.keys() == fitted.factors_.keys()
    np.testing.assert_array_equal(loaded.predict_proba(X), fitted.predict_proba(X))
    np.testing.assert_array_equal(loaded.score_samples(X), fitted.score_samples(X))

    _, guide = loaded.set_params(priors=fitted.priors).to_pyro(X, y)
    assert guide.estimate_bound(sweep(guide))[0] == pytest.approx(fitted.elbo_, abs=0.05)
