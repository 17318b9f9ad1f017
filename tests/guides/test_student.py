"""Student-t components, against SciPy's densities, the checks of a guide, and tables with wild cells."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

from mixzoo import BayesianMixture, compare, evidence, load
from mixzoo.inference.draws import prior_draws
from mixzoo.runtime.isolation import isolated
from mixzoo.testing import check_guide
from tests.helpers import emitted

SHAPES = ["full", "tied", "diag", "spherical"]


def student(n_components=10, **settings):
    return BayesianMixture(n_components, emission="student", **{"random_state": 0} | settings)


def blobs(seed, rows=240, features=5, df=np.inf):
    rng, truth = np.random.default_rng(seed), np.arange(rows) % 3
    noise = rng.normal(size=(rows, features))
    if df < np.inf:
        noise /= np.sqrt(rng.chisquare(df, (rows, 1)) / df)
    return 8 * np.eye(3, features)[truth] + noise, truth


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_guide_passes_every_check(shape, missing):
    X, y, _ = emitted(shape, rows=8, missing=missing)
    model = student(2, covariance_type=shape, noise_floor=0.05, tail_df=3, search=False)
    report = check_guide(model, X, np.minimum(y, 1), n_draws=4000)
    assert report, report
    assert {finding.status for finding in report.findings if finding.check == "stationary"} == {"passed"}


@pytest.mark.parametrize("shape", ["full", "diag"])
def test_a_new_row_has_scipys_t_density_of_its_observed_cells(shape):
    X = 50 + 7 * blobs(0, 60, 3)[0]
    fitted = student(3, weights="dirichlet", covariance_type=shape, tail_df=5, search=False).fit(X)
    row, seen = np.array([[60.0, np.nan, 300.0]]), [0, 2]
    scales = fitted.covariances_ if shape == "full" else [np.diag(each) for each in fitted.covariances_]
    terms = [
        stats.multivariate_t(mean[seen], scale[np.ix_(seen, seen)], df=5).logpdf(row[0, seen])
        for mean, scale in zip(fitted.means_, scales, strict=True)
    ]
    expected = special.logsumexp(terms, b=fitted.component_sizes_ / len(X))
    assert fitted.score_samples(row)[0] == pytest.approx(expected)


@pytest.mark.parametrize("shape", ["full", "diag"])
def test_samples_have_the_tails_of_a_t(shape):
    fitted = student(1, weights="dirichlet", covariance_type=shape).fit(blobs(0, 60, 2)[0])
    offsets = fitted.sample(5000)[0] - fitted.means_
    scale = fitted.covariances_[0] if shape == "full" else np.diag(fitted.covariances_[0])
    distances = (offsets @ np.linalg.inv(scale) * offsets).sum(1)
    assert stats.kstest(distances / 2, stats.f(2, 4).cdf).pvalue > 0.01


@pytest.mark.parametrize(("shape", "gap"), [("full", False), ("diag", True)])
def test_the_annealed_evidence_is_that_of_plain_monte_carlo(shape, gap):
    X = np.array([[0.1, 2.0], [0.4, np.nan if gap else 1.6], [3.0, -1.0], [3.3, -0.6]])
    settings = {"mean_precision_prior": 1, "covariance_prior": 6.0, "degrees_of_freedom_prior": 6}
    fitted = student(2, weights="dirichlet", covariance_type=shape, search=False, **settings).fit(X)
    model = fitted.to_pyro(X)[0]
    with isolated(0), torch.no_grad():
        weights = model.log_likelihood(prior_draws(model, 200_000)).sum(-1).exp().numpy()
    found = evidence(fitted, X, n_draws=600, n_steps=100, progress=False)
    assert found.method == "annealing from the prior"
    error = np.hypot(found.standard_error, stats.sem(weights) / weights.mean())
    assert abs(found.value - np.log(weights.mean())) < 4 * error < 0.2
    assert fitted.elbo_ < found.value


def spoil(X, kind):
    if kind == "a row of codes":
        X[7] = -9999
    elif kind == "wild cells":
        X[[3, 40, 77, 150], [0, 1, 2, 0]] = [500, -1e6, 999, -500]
    return X


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("a row of codes", {}),
        ("wild cells", {}),
        ("wild cells", {"features": 60}),
        ("heavy tails", {"rows": 900, "df": 2.5}),
    ],
)
def test_it_finds_the_clusters_among_wild_values(kind, options, seed):
    X, truth = blobs(seed, **options)
    X = spoil(X, kind)
    if "features" in options:
        X[:, 3:12] += 4 * np.eye(3).repeat(3, 1)[truth]
    found = student(random_state=seed).fit(X).labels_
    assert adjusted_rand_score(truth, found) > 0.93
    assert np.sort(np.bincount(found))[-3:].sum() >= 0.98 * len(X)


def test_a_wild_cell_moves_no_mean():
    X, truth = blobs(0)
    fitted = student().fit(spoil(X.copy(), "wild cells"))
    for cluster in range(3):
        nearest = np.abs(fitted.means_ - X[truth == cluster].mean(0)).max(1).min()
        assert nearest < 0.15


def test_it_takes_labels_gaps_and_other_columns_and_is_saved(tmp_path):
    X, truth = blobs(0, 120, 3)
    X[::7, 1] = np.nan
    table = (
        pd.DataFrame(spoil(X, "a row of codes"))
        .assign(flag=pd.Categorical(np.arange(120) % 2))
        .rename(columns=str)
    )
    fitted = student().fit(table, np.where(np.arange(120) < 24, truth, -1))
    assert (fitted.labels_ == truth).mean() > 0.95
    assert fitted.chosen_["tail_df"] == 4
    fitted.save(tmp_path / "model")
    np.testing.assert_array_equal(load(tmp_path / "model").predict_proba(table), fitted.predict_proba(table))


def test_batches_reach_the_means_of_a_whole_fit():
    X, streamed = blobs(0, 1200, df=3)[0], student()
    for start in range(0, 1200, 300):
        streamed.partial_fit(X[start : start + 300], total_rows=1200)
    means = streamed.means_[streamed.component_sizes_ > 1]
    np.testing.assert_allclose(means[np.argsort(means.argmax(1))], 8 * np.eye(3, 5), atol=0.25)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"emission": {0: "student"}}, "all 'gaussian' or all 'student'"),
        ({"emission": "student", "tail_df": 0}, "tail_df"),
        ({"emission": "student", "priors": {"rate": torch.distributions.Gamma(1, 1)}}, "no prior on 'rate'"),
    ],
)
def test_unusable_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        BayesianMixture(**settings).fit(blobs(0)[0])


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "gaps"), [("full", False), ("diag", True), ("full", True)])
def test_compare_reaches_a_verdict(shape, gaps):
    X = blobs(0, 45, 3, df=3)[0]
    if gaps:
        X[::6, 1] = np.nan
    model = student(3, weights="dirichlet", covariance_type=shape, search=False, tol=1e-8)
    result = compare(model, X, evidence=False, time_limit=600, n_jobs=1, progress=False)
    assert result.verdict.startswith("The derivation holds"), result
    if shape == "full" and gaps:
        assert result.notes[0].startswith("gibbs cannot run: it has no move for missing cells")
    else:
        assert "The samplers agree" in result.verdict, result
