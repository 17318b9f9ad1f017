"""Each fused path against the plain torch definition."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
import torch
from pyro.distributions import Beta
from scipy import sparse
from sklearn.preprocessing import scale

from mixzoo import BayesianMixture, GaussianMixture, SeSProC
from mixzoo.data.rows import Rows
from mixzoo.guides.emissions.counts import start_counts
from mixzoo.guides.emissions.discrete import Categorical, Multinomial, Poisson
from mixzoo.guides.supervision import Supervision
from mixzoo.guides.weights import DirichletWeights
from mixzoo.inference.ascent import ascend
from mixzoo.inference.fused.mixture import FusedMixture
from mixzoo.inference.fused.pieces import Piece
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.sweep import fused_step, logits, sweep, sweep_assigned
from mixzoo.models.mixture import FeatureGroup
from tests.helpers import blobs

CLOSE = {"rtol": 1e-9, "atol": 1e-9}


def plain(n_components=3, **settings):
    return BayesianMixture(
        n_components, **{"search": False, "max_iter": 2, "tol": 0, "random_state": 0} | settings
    )


def assert_fused_equals_plain(guide, n_plain=0):
    rows, fused = guide.model.rows, FusedMixture(guide, guide.model.rows)
    assert [type(piece) for piece in fused.pieces].count(Piece) == n_plain
    assert fused_step(guide) is not None
    reference = vars(sweep(guide.copy(), fused=False))
    torch.testing.assert_close(vars(sweep(guide.copy())), reference, **CLOSE)
    torch.testing.assert_close(vars(fused.local_step(rows)), vars(guide.local_step(rows)), **CLOSE)
    torch.testing.assert_close(logits(guide, rows), guide.logits(rows), **CLOSE)

    given = torch.from_numpy(np.random.default_rng(0).dirichlet(np.ones(guide.model.n_components), len(rows)))
    assigned = sweep_assigned(guide, lambda chunk: given[chunk.span])
    torch.testing.assert_close(vars(assigned), vars(guide.assigned(rows, given)), **CLOSE)
    predictive = sum(group.emission.log_predictive(q, *group.cells(rows)) for group, q in guide.emissions)
    torch.testing.assert_close(fused.log_predictive(rows), predictive, **CLOSE)


def with_gaps(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def categories(n_rows, n_features, n_levels, seed=0):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.ones(n_levels), (3, n_features))[rng.integers(3, size=n_rows)]
    return (chances.cumsum(-1) < rng.random((n_rows, n_features, 1))).sum(-1).astype(float)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"emission": "student"}, {"background": True}, {"emission": "student", "background": True}],
    ids=str,
)
def test_real_valued_columns(settings, covariance_type, missing):
    X, y, _ = blobs(300, 6, spread=4, labelled=0.1)
    X = with_gaps(X, missing)
    X[7] = np.nan if missing else X[7]
    estimator = plain(covariance_type=covariance_type, unlabelled_weight=0.6, noise_floor=0.02, **settings)
    assert_fused_equals_plain(estimator.fit_guide(X, y).fit.guide)


@pytest.mark.parametrize(
    ("n_rows", "n_features", "size", "missing"), [(30, 1, 1, 0.3), (9000, 9, 13, 0.1), (80, 40, 26, 0.8)]
)
def test_gaps_in_few_and_many_components_and_chunks(n_rows, n_features, size, missing):
    X = with_gaps(blobs(n_rows, n_features, centers=4)[0], missing)
    assert_fused_equals_plain(
        GaussianMixture(size, reg_covar=0.1, max_iter=2, tol=0, random_state=0).fit_guide(X).fit.guide
    )


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(("n_features", "n_levels", "size"), [(1, 2, 3), (11, 2, 14), (5, 5, 3), (3, 40, 3)])
def test_categorical_columns(n_features, n_levels, size, missing):
    X = with_gaps(categories(400, n_features, n_levels), missing)
    assert_fused_equals_plain(plain(size, emission="categorical").fit_guide(X).fit.guide)


def mixed_table(n_rows, missing):
    X, y, _ = blobs(n_rows, 4, spread=4, labelled=0.1)
    rng = np.random.default_rng(1)
    columns = [
        X[:, :2],
        categories(n_rows, 2, 2),
        np.exp(X[:, 2:] / 3),
        categories(n_rows, 1, 4),
        rng.normal(size=(n_rows, 2)),
    ]
    emission = {2: "categorical", 3: "categorical", 6: "categorical", 7: "noise", 8: "noise"}
    return (
        with_gaps(np.hstack(columns), missing),
        y,
        {"emission": emission, "log": [4, 5], "covariance_type": "full"},
    )


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("supervision", ["label", "hmrf"])
def test_mixed_columns_with_logs_labels_and_links(supervision, missing):
    X, y, settings = mixed_table(500, missing)
    apart = np.flatnonzero(y < 0)[:10].reshape(5, 2)
    pairs = {"cannot_link": apart} if supervision == "hmrf" else {}
    estimator = plain(supervision=supervision, potential="potts", **settings)
    assert_fused_equals_plain(estimator.fit_guide(X, y, **pairs).fit.guide)


def test_few_valued_columns_that_the_default_finds():
    X = blobs(200, 3, spread=8)[0]
    X = with_gaps(np.column_stack([X, 2007 + 3 * categories(200, 1, 3), categories(200, 1, 2) - 0.5]), 0.05)
    guide = BayesianMixture(3, n_repeats=0, censored=False, random_state=0).fit_guide(X).fit.guide
    assert len(guide.model.rows.units.levels) == 2
    assert_fused_equals_plain(guide)


def test_an_emission_with_its_own_step_runs_in_torch_beside_the_kernels():
    @dataclass
    class Tempered(Categorical):
        def expected_log_likelihood(self, q, x, observed):
            return super().expected_log_likelihood(q, x, observed) / 2

    X = np.column_stack([blobs(100, 2)[0], categories(100, 1, 2)])
    assert_fused_equals_plain(plain(emission={2: Tempered()}).fit_guide(X).fit.guide, n_plain=1)


@pytest.mark.parametrize("settings", [{}, {"log": True}, {"emission": {0: "noise"}}], ids=str)
def test_common_factors(settings):
    X = np.exp(scale(blobs(150, 1100, spread=3)[0])).astype(np.float32)
    assert_fused_equals_plain(plain(n_factors=3, **settings).fit_guide(X).fit.guide)


def sparse_counts(n_rows, n_features, spread):
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(-2, 2, n_features) + rng.normal(0, 0.3, (3, n_features)))
    sizes = np.exp(rng.normal(0, spread, (n_rows, 1)))
    counts = rng.poisson(rng.gamma(2, sizes * means[rng.integers(3, size=n_rows)] / 2)).astype(float)
    counts[3], counts[:, 5] = 0, 0
    return counts


@pytest.mark.parametrize(("n_rows", "size", "spread"), [(12, 2, 0.5), (300, 3, 0.3), (300, 14, 2.0)])
@pytest.mark.parametrize("kind", ["multinomial", "poisson", "negative_binomial"])
def test_sparse_counts(kind, n_rows, size, spread):
    counts = sparse_counts(n_rows, 400, spread)
    dense = Rows.of(counts)
    emission = {"multinomial": Multinomial(), "poisson": Poisson()}.get(kind) or start_counts(
        dense.x, dense.observed
    )
    family = MixtureFamily(DirichletWeights(), (FeatureGroup(emission),), Supervision(), size)
    start = torch.from_numpy(np.random.default_rng(1).dirichlet(np.ones(size), n_rows))
    rows = Rows.unlabelled(sparse.csr_array(counts.astype(np.float32)))
    guide = ascend(family.assign(rows, start, np.linspace(0.5, 2, n_rows)), 2, 0).guide
    assert_fused_equals_plain(guide)


def test_a_mapped_file_and_a_dask_array_give_the_fit_of_memory(tmp_path):
    X, y, settings = mixed_table(3000, 0.1)
    settings["init"] = np.arange(3000) % 3
    np.save(tmp_path / "rows.npy", X)
    expected = plain(**settings).fit(X, y)
    for table in (np.load(tmp_path / "rows.npy", mmap_mode="r"), da.from_array(X, chunks=(700, -1))):
        fitted = plain(**settings).fit(table, y)
        np.testing.assert_allclose(fitted.elbo_, expected.elbo_, rtol=1e-9)
        np.testing.assert_allclose(fitted.membership_, expected.membership_, atol=1e-8)


@pytest.mark.slow
def test_a_cluster_gives_the_fit_of_memory():
    from dask.distributed import Client, LocalCluster

    X, y, settings = mixed_table(3000, 0.1)
    settings["init"] = np.arange(3000) % 3
    expected = plain(**settings).fit(X, y)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster),
    ):
        fitted = plain(**settings).fit(da.from_array(X, chunks=(700, -1)), y)
    np.testing.assert_allclose(fitted.elbo_, expected.elbo_, rtol=1e-9)
    np.testing.assert_allclose(fitted.membership_, expected.membership_, atol=1e-8)


@pytest.mark.parametrize("tol", [0, 1e-4])
@pytest.mark.parametrize("labelled", [0, 0.2])
@pytest.mark.parametrize("model", ["em", "subspaces", "subspaces with gaps"])
def test_whole_iterations_in_kernels_follow_the_guide(model, labelled, tol, monkeypatch):
    X, y, _ = blobs(150, 5, spread=6, labelled=labelled, missing=0.1 * ("gaps" in model))
    estimator = (
        GaussianMixture(4) if model == "em" else SeSProC(4, "vb", priors={"relevance": Beta(2.0, 3.0)})
    )
    restart = estimator.set_params(max_iter=2, tol=0, random_state=0).fit_guide(X, y).restart
    expected, start, steps = ascend(restart(), 25, tol, fused=False), restart(), []
    monkeypatch.setattr(
        start.guide, "global_step", lambda stats, step=start.guide.global_step: steps.append(step(stats))
    )
    found = ascend(start, 25, tol)
    assert len(steps) == 1 < len(found.history)
    assert found.converged == expected.converged
    np.testing.assert_allclose(found.history, expected.history, rtol=1e-9)
    torch.testing.assert_close(vars(found.stats), vars(expected.stats), rtol=1e-7, atol=1e-7)
