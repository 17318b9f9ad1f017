"""Every emission of the zoo holds, with and without gaps and labels."""

import numpy as np
import pytest

from mixzoo import BayesianMixture
from mixzoo.testing import check_guide
from tests.helpers import EMISSIONS, emitted

# The table that each is tried on, and its settings.
WRAPPED = {
    **{f"student-{shape}": (shape, {"emission": "student"}) for shape in EMISSIONS[:4]},
    "negative_binomial": ("poisson", {"emission": "negative_binomial"}),
    "factor": ("full", {"covariance_type": "factor", "n_factors": 1}),
    "censored": ("full", {"censored": 100.0}),
    "censored-factor": ("full", {"covariance_type": "factor", "n_factors": 1, "censored": 100.0}),
    "background": ("full", {"background": True}),
    "noise": ("diag", {"emission": {1: "noise"}}),
    "log": ("full", {"log": True}),
}
CASES = {name: (name, {}) for name in EMISSIONS} | WRAPPED


@pytest.mark.slow
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("name", CASES)
def test_it_holds(name, missing, labels):
    table, settings = CASES[name]
    X, _, own = emitted(table, rows=6, missing=missing)
    model = BayesianMixture(2, search=False, **own | settings)
    report = check_guide(
        model, np.abs(X) if name == "log" else X, [0, -1, 1, -1, -1, 0] if labels else None, n_draws=2000
    )
    assert report.outcome == "holds", report
