"""`compare` and the fused sweep on the models among which the default chooses."""

import numpy as np
import pytest
import torch

from mixzoo import LPD, BayesianMixture, compare
from mixzoo.inference.sweep import fused_step, sweep
from tests.helpers import blobs, emitted


def mixture(**settings):
    return BayesianMixture(2, "dirichlet", **{"search": False, "random_state": 0} | settings)


MODELS = {
    "factors": mixture(n_factors=1),
    "background": mixture(background=True),
    "counts": mixture(emission="negative_binomial"),
    "one floor": mixture(censored={0: 83.0}),
    "logs and noise": mixture(log=[0], emission={2: "noise"}),
    "lpd": LPD(2, "vb", alpha=0.5, censored=20.0, n_init=1, random_state=0),
}


def table(name):
    X = emitted("poisson", 16)[0] if name == "counts" else blobs(16, 3, 2, seed=2)[0]
    return np.exp(X / 100) if "logs" in name else X


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODELS)
def test_svi_and_nuts_run_on_the_same_model_and_svi_gains_nothing(name):
    effort = {"svi_steps": 100, "warmup": 15, "draws": 20, "chains": 2, "max_tree_depth": 4}
    found = compare(MODELS[name], table(name), evidence=False, progress=False, **effort).table
    assert found.loc[["cavi", "svi", "svi_auto", "nuts"], "seconds"].notna().all()
    assert np.isfinite(found.loc[["cavi", "svi", "svi_auto"], "bound"]).all()
    assert found.loc["svi", "climb"] < 0.2 + 4 * found.loc["svi", "climb_se"]
    assert found.loc["nuts", "agreement"] > 0.5


@pytest.mark.parametrize("settings", [{"censored": 83.0}, {"censored": 83.0, "n_factors": 1}], ids=str)
def test_without_a_summed_likelihood_compare_says_why_it_has_no_sampler(settings):
    found = compare(mixture(**settings), table(""), svi_steps=10, evidence=False, progress=False)
    assert any("closed-form probability" in note for note in found.notes)
    assert found.table["seconds"].dropna().index.tolist() == ["cavi", "svi"]


@pytest.mark.parametrize(
    "settings",
    [
        {"emission": "student"},
        {"emission": "student", "covariance_type": "tied", "unlabelled_weight": 0.3},
        {"emission": "student", "supervision": "hmrf", "potential": "potts"},
        {"log": True},
        {"log": [1], "covariance_type": "diag", "unlabelled_weight": 0.3},
    ],
    ids=str,
)
def test_the_fused_sweep_is_the_plain_one(settings):
    X, y, _ = blobs(333, 5, labelled=0.2)
    guide = (
        BayesianMixture(5, search=False, max_iter=3, tol=0, random_state=0, **settings)
        .fit_guide(np.exp(X / 100), y)
        .fit.guide
    )
    assert fused_step(guide) is not None
    fused, plain = sweep(guide.copy()), sweep(guide.copy(), fused=False)
    torch.testing.assert_close(fused.totals(), plain.totals(), rtol=1e-9, atol=1e-9)
