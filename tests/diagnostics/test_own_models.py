"""A user's own model and guide go through `compare` and `evidence`."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from benchmarks import textbook
from mixzoo import LPD, MeanField, compare, evidence
from mixzoo.extend import Rows
from mixzoo.report import comparison_report
from tests.diagnostics.test_hand_updates import with_slip
from tests.test_docs import ROOT, blocks

QUICK = {"random_state": 0, "progress": False}
PRIOR_DRAWS = 400_000


def log_mean(log_likelihoods):
    """The evidence and its error, from the likelihood at draws of the prior."""
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    return np.log(weights.mean()) + log_likelihoods.max(), stats.sem(weights) / weights.mean()


def tiny(name):
    """A small case of a textbook model, and its evidence by NumPy and SciPy alone."""
    rng, size = np.random.default_rng(0), (PRIOR_DRAWS, 1)
    options = {"lda": {"n_documents": 2, "length": 4, "n_words": 4, "k": 2}, "ppca": {"n": 4, "d": 2, "k": 1}}
    example = textbook.EXAMPLES[name](**options.get(name, {"n": 4}))
    data = {key: value.double().numpy() for key, value in example.data.items()}
    if name == "normal":
        terms = stats.norm.logpdf(data["x"], rng.normal(0, 3, size), rng.gamma(2, 1 / 1.5, size) ** -0.5)
    elif name == "regression":
        spreads, directions = np.linalg.eigh(4 * data["X"] @ data["X"].T)
        terms = stats.norm.logpdf(data["y"] @ directions, 0, np.sqrt(spreads + 1 / rng.gamma(3, 1 / 2, size)))
    elif name == "poisson_gamma":
        beta = rng.gamma(2, 1 / 0.5, size)
        terms = stats.nbinom.logpmf(data["failures"], 1.8, beta / (beta + data["hours"]))
    elif name == "gaussian_mixture":
        locs, scales = rng.normal(0, 10, (*size, 3)), rng.gamma(2, 1 / 2, (*size, 3)) ** -0.5
        terms = np.log(
            (rng.dirichlet(np.ones(3), size) * stats.norm.pdf(data["x"][:, None], locs, scales)).sum(-1)
            + 1e-300
        )
    elif name == "lda":
        chances = rng.dirichlet([0.5] * 2, (PRIOR_DRAWS, 2)) @ rng.dirichlet([0.5] * 4, (PRIOR_DRAWS, 2))
        terms = np.log(chances[:, np.arange(2), data["words"].astype(int)]).reshape(PRIOR_DRAWS, -1)
    else:
        W, noise = rng.normal(size=(PRIOR_DRAWS, 2)), 1 / rng.gamma(2, 1 / 0.5, size)
        length = np.linalg.norm(W, axis=1, keepdims=True)
        along, across = W @ data["x"].T / length, (W[:, ::-1] * [1, -1]) @ data["x"].T / length
        terms = stats.norm.logpdf(along, 0, np.sqrt(length**2 + noise)) + stats.norm.logpdf(
            across, 0, np.sqrt(noise)
        )
    return example, *log_mean(terms.sum(1))


@pytest.mark.parametrize("name", textbook.EXAMPLES)
@pytest.mark.slow
def test_the_evidence_is_that_of_plain_monte_carlo(name):
    example, expected, error = tiny(name)
    guide = MeanField(example.model, random_state=0).fit(n_init=1, tol=1e-6)
    found = evidence(guide, n_draws=400, n_steps=150, **QUICK)
    assert found.method == "annealing from the prior"
    assert abs(found.value - expected) < 4 * np.hypot(found.standard_error, error) < 0.4
    assert guide.elbo_ < expected + 4 * error


def scale_model(prior, is_precision=False):
    x = textbook.normal(n=6).data["x"].double()

    def model():
        mean, spread = pyro.sample("mean", dist.Normal(0.0, 3.0)), pyro.sample("spread", prior)
        pyro.sample("x", dist.Normal(mean, spread.rsqrt() if is_precision else spread), obs=x)

    grid = torch.linspace(-8, 8, 801).double().exp()
    scales = (grid.rsqrt() if is_precision else grid).numpy()
    marginal = [
        stats.multivariate_normal(cov=scale**2 * np.eye(6) + 9, allow_singular=True).logpdf(x)
        for scale in scales
    ]
    return model, special.logsumexp((prior.log_prob(grid) + grid.log()).numpy() + marginal) + np.log(0.02)


@pytest.mark.filterwarnings("ignore::mixzoo.NotConjugateWarning")
@pytest.mark.parametrize(
    ("prior", "is_precision"),
    [(dist.HalfCauchy(1.0), False), (dist.Gamma(1e-3, 1e-3), True)],
    ids=["not conjugate", "vague"],
)
def test_the_evidence_under_an_awkward_prior_is_that_of_quadrature(prior, is_precision):
    model, expected = scale_model(prior, is_precision)
    found = evidence(MeanField(model, random_state=0), n_draws=400, n_steps=100, **QUICK)
    assert found.method == "annealing from the prior"
    assert abs(found.value - expected) < 4 * found.standard_error < 0.3


@pytest.mark.filterwarnings("ignore::mixzoo.NotConjugateWarning")
@pytest.mark.slow
def test_a_chain_of_discrete_states_is_sampled_and_its_evidence_is_the_enumerated_one():
    x = torch.tensor([1.1, 0.4, -0.2, -1.3])

    def model():
        with pyro.plate("steps", 4):
            z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.factor("sticky", 1.5 * (z[1:] == z[:-1]).sum())
        pyro.sample("x", dist.Normal(2 * z - 1, 1.0).to_event(1), obs=x)

    states = np.array(list(itertools.product([0, 1], repeat=4)))
    joint = (
        1.5 * (np.diff(states) == 0).sum(1) + stats.norm.logpdf(x, 2 * states - 1).sum(1) + 4 * np.log(0.5)
    )
    guide = MeanField(model, random_state=0).fit(n_init=1)
    result = compare(guide, methods=("cavi", "nuts", "gibbs"), chains=40, draws=200, evidence=100, **QUICK)
    assert "nuts cannot run: the model has no continuous site." in result.notes
    means = result.posteriors["gibbs"].posterior["z"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, special.softmax(joint) @ states, atol=0.04)
    assert abs(result.evidence.value - special.logsumexp(joint)) < 4 * result.evidence.standard_error


def test_sampling_around_one_labelling_is_not_trusted():
    guide = MeanField(textbook.gaussian_mixture(n=30).model, random_state=0).fit(tol=1e-5)
    with pytest.warns(ConvergenceWarning, match="other labellings"):
        assert np.isnan(evidence(guide, method="importance", n_draws=200, **QUICK).standard_error)


@pytest.mark.slow
def test_every_method_agrees_on_the_normal_model():
    example = textbook.normal()
    guide = MeanField(example.model, example.updates, random_state=0)
    result = compare(guide, n_jobs=1, **QUICK)
    assert result.verdict.startswith("The derivation holds")
    assert "The samplers agree" in result.verdict
    np.testing.assert_allclose(
        result.table.loc[["svi", "svi_auto"], "bound"], result.estimator.elbo_, atol=0.15
    )
    assert guide.result() is None

    posterior, x = result.posteriors["gibbs"], example.data["x"].double().numpy()
    mean, precision = (float(posterior.posterior[name][1, 7]) for name in ("mean", "precision"))
    assert posterior.log_likelihood["x"].dims == ("chain", "draw", "rows")
    np.testing.assert_allclose(
        posterior.log_likelihood["x"][1, 7], stats.norm.logpdf(x, mean, precision**-0.5)
    )
    assert "The derivation holds" in comparison_report(result)


def test_a_fault_too_small_for_svi_to_see_still_decides_the_verdict():
    example = with_slip("normal", "2 + n / 2", "2 + (n - 1) / 2")
    result = compare(
        MeanField(example.model, example.updates), methods=("cavi", "svi"), svi_steps=20, **QUICK
    )
    assert result.verdict.startswith(
        "The derivation does not hold: `precision.concentration` is 11.5 and should be 12.0"
    )


def test_a_mixtures_log_likelihood_has_the_assignments_summed_out():
    example = textbook.gaussian_mixture(n=30)
    result = compare(MeanField(example.model, random_state=0).fit(tol=1e-5), methods="cavi", draws=8, **QUICK)
    draw = result.posteriors["cavi"].posterior.isel(chain=0, draw=3)
    densities = stats.norm.pdf(example.data["x"][:, None], draw["locs"], draw["precisions"] ** -0.5)
    assert draw["locs"].dims == ("components",)
    np.testing.assert_allclose(
        result.posteriors["cavi"].log_likelihood["x"][0, 3], np.log(densities @ draw["weights"].values)
    )


@pytest.mark.filterwarnings("ignore")
def test_gibbs_is_refused_where_a_site_is_not_conjugate():
    guide = MeanField(scale_model(dist.HalfCauchy(1.0))[0], random_state=0)
    result = compare(guide, methods=("cavi", "gibbs"), evidence=False, **QUICK)
    assert result.notes[0] == "gibbs cannot run: 'spread' has a prior that is not conjugate."
    assert result.table.loc["cavi", "bound_se"] > 0


def test_data_go_with_an_estimator_and_not_with_a_guide():
    guide = MeanField(textbook.normal().model)
    for function in (compare, evidence):
        with pytest.raises(ValueError, match="already holds its data"):
            function(guide, np.ones((3, 2)))
        with pytest.raises(ValueError, match="its data"):
            function(LPD())
    with pytest.raises(ValueError, match="summarise must be one of 'mean', 'precision'"):
        compare(guide, summarise=["sigma"], **QUICK)


def two_means():
    """The manual's own model and guide."""
    names = {}
    exec(
        "import numpy as np, torch, pyro.distributions as dist\nfrom mixzoo.testing import check_guide", names
    )
    (block,) = (block for block in blocks(ROOT / "docs" / "extending.md") if "class TwoMeans(" in block)
    exec(block, names)
    x = np.array([-2.1, -1.7, -2.6, -1.9, 2.2, 2.4, 1.9, 2.8])
    return names["TwoMeansGuide"](names["TwoMeans"](Rows.of(x[:, None]))), x


@pytest.mark.slow
def test_the_manuals_own_guide_is_compared():
    guide, x = two_means()
    grid = np.linspace(-12, 12, 241)
    each = stats.norm.pdf(x, grid[:, None])
    prior = stats.norm.pdf(grid, 0, 3) * 0.1
    expected = np.log(prior @ ((each[:, None] + each) / 2).prod(-1) @ prior)
    assert evidence(guide, method="exact").value == pytest.approx(expected, abs=1e-3)

    result = compare(guide, svi_steps=200, n_jobs=1, **QUICK)
    assert result.verdict.startswith("The derivation holds")
    assert "The samplers agree" in result.verdict
    assert abs(result.evidence.value - expected) < 4 * result.evidence.standard_error
    assert result.table.loc["cavi", "gap"] == pytest.approx(np.log(2), abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", textbook.EXAMPLES)
def test_each_textbook_model_reaches_a_verdict(name):
    example = textbook.EXAMPLES[name]()
    identified = ["covariance", "precision"] if name == "ppca" else None
    guide = MeanField(example.model, example.updates, random_state=0)
    result = compare(guide, summarise=identified, time_limit=600, n_jobs=1, **QUICK)
    assert result.verdict.startswith("The derivation holds"), result
    assert "The samplers agree" in result.verdict, result
    assert result.table.loc["cavi", "gap"] > -4 * result.evidence.standard_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Singular sample")
def test_nuts_in_other_processes_agrees_with_gibbs_on_a_wishart():
    x = textbook.ppca(n=15, d=2, k=1).data["x"]

    def model():
        precision = pyro.sample("precision", dist.Wishart(torch.tensor(4.0), torch.eye(2)))
        with pyro.plate("rows", 15):
            pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), precision_matrix=precision), obs=x)

    guide = MeanField(model, random_state=0).fit()
    result = compare(guide, n_jobs=2, time_limit=600, **QUICK)
    assert "The samplers agree" in result.verdict, result
    assert abs(result.evidence.value - guide.elbo_) < 4 * result.evidence.standard_error


def has_gaps():
    x = torch.tensor([0.3, torch.nan, 1.2])
    mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
    with pyro.plate("rows", 3), pyro.poutine.mask(mask=~x.isnan()):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("x", dist.Normal(mean * z, 1.0), obs=x)


def crosses_plates():
    mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
    with pyro.plate("groups", 2):
        z = pyro.sample("z", dist.Bernoulli(0.5))
    with pyro.plate("rows", 3):
        pyro.sample("x", dist.Normal(mean * z[..., [1, 0, 1]], 1.0), obs=torch.tensor([0.3, 1.9, 1.2]))


@pytest.mark.parametrize(
    ("model", "is_enumerated"),
    [(textbook.gaussian_mixture(n=30).model, True), (has_gaps, True), (crosses_plates, False)],
    ids=["mixture", "gaps", "crossed plates"],
)
def test_svi_enumerates_where_pyro_can_and_says_so_where_it_cannot(model, is_enumerated):
    guide = MeanField(model, random_state=0).fit(tol=1e-6)
    result = compare(guide, methods=("cavi", "svi"), svi_steps=30, **QUICK)
    assert any("'z' has no reparameterised draw" in note for note in result.notes) != is_enumerated
    assert abs(result.table.loc["svi", "climb"]) < 0.3


def test_summarise_chooses_what_every_method_is_measured_on():
    guide = MeanField(textbook.ppca(n=20, d=3, k=1).model, random_state=0).fit(tol=1e-5)
    effort = {"methods": ("cavi", "svi", "gibbs"), "svi_steps": 5, "draws": 150, "evidence": False}
    result = compare(guide, summarise="precision", **effort, **QUICK)
    cavi, gibbs = (result.posteriors[name].posterior["precision"].values for name in ("cavi", "gibbs"))
    assert result.table.loc["cavi", "spread_ratio"] == pytest.approx(cavi.std(ddof=1) / gibbs.std(ddof=1))
    assert result.posteriors["svi"].posterior["covariance"].shape[2:] == (3, 3)
