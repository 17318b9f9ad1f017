"""What large models and large numbers need: deferred indexing, centring, and a word before anything slow."""

import pickle
import subprocess
import sys
import textwrap

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from benchmarks.large.models import MODELS
from mixzoo import MeanField, NotConjugateWarning, SlowTermWarning, compare
from mixzoo.guides.derived import expectations
from mixzoo.inference.gibbs.derived import Chains, DerivedSampler
from mixzoo.models.recorded import tape
from mixzoo.runtime import progress
from mixzoo.runtime.isolation import isolated
from mixzoo.testing import check_guide
from tests.own_models import doubles

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng(0)
# Multiples of 2 ** -10 stay exact under an offset of 1e9.
NOISE, COVARIATE = (doubles((rng.normal(size=60) * 1024).round() / 1024) for _ in range(2))
GROUP = torch.arange(60) % 3


def one_mean(offset):
    mean, precision = pyro.sample("mean", dist.Normal(offset, 10.0)), pyro.sample("tau", dist.Gamma(2.0, 2.0))
    pyro.sample("x", dist.Normal(mean, precision.rsqrt()).expand([60]).to_event(1), obs=offset + NOISE)


def regression(offset):
    weights = pyro.sample("mean", dist.Normal(offset * doubles([1.0, 0.0]), 10.0).to_event(1))
    effects = pyro.sample("effects", dist.Normal(torch.zeros(3).double(), 1.0).to_event(1))
    precision, X = (
        pyro.sample("tau", dist.Gamma(2.0, 2.0)),
        torch.stack([torch.ones(60).double(), COVARIATE], 1),
    )
    pyro.sample(
        "x",
        dist.Normal(X @ weights + effects[GROUP], precision.rsqrt()).to_event(1),
        obs=offset + NOISE + COVARIATE,
    )


def mixture(offset, apart=False):
    centres = (offset * doubles([-1.0, 0.0, 1.0]) if apart else offset) + 40 * torch.arange(3)
    with pyro.plate("components", 3):
        means, precisions = (
            pyro.sample("mean", dist.Normal(centres, 3.0)),
            pyro.sample("tau", dist.Gamma(2.0, 2.0)),
        )
    with pyro.plate("rows", 60):
        z = pyro.sample("z", dist.Categorical(torch.ones(3).double()))
        pyro.sample("x", dist.Normal(means[z], precisions[z].rsqrt()), obs=centres[GROUP] + NOISE)


def fit_at(model, offset):
    """A mixture starts from its true clusters, so that both offsets lead to one optimum."""
    is_mixture = model not in (one_mean, regression)
    start = {"z": dist.Categorical(torch.eye(3).double()[GROUP])} if is_mixture else {}
    guide = MeanField(model, args=(doubles(offset),), factors=start, random_state=0)
    return guide.fit(max_iter=40, tol=0, n_init=1)


@pytest.mark.parametrize("model", [one_mean, regression, mixture, lambda offset: mixture(offset, apart=True)])
def test_data_offset_by_a_billion_keep_their_accuracy(model):
    near, far = fit_at(model, 0.0), fit_at(model, 1e9)
    assert far.elbo_ == pytest.approx(near.elbo_, abs=1e-3 if model is regression else 1e-6)
    torch.testing.assert_close(far.factors["tau"].rate, near.factors["tau"].rate, rtol=1e-5, atol=0)


def test_without_centring_they_would_not(monkeypatch):
    monkeypatch.setattr(expectations, "MOST_CANCELLATION", np.inf)
    guide = MeanField(one_mean, args=(doubles(1e9),), random_state=0).setup().guide
    right = MeanField(one_mean, args=(doubles(0.0),), random_state=0).setup().guide
    for each, offset in ((guide, 1e9), (right, 0.0)):
        each.factors["mean"] = dist.Normal(doubles(offset), doubles(0.1))
    assert abs(guide.derived_update("tau").rate - right.derived_update("tau").rate) > 1


@pytest.mark.slow
def test_gibbs_sampling_is_centred_too():
    table = compare(fit_at(one_mean, 1e9), methods=("cavi", "gibbs"), evidence=False, random_state=0)
    assert table.table.loc["cavi", "mean_error"] < 0.2
    assert table.table.loc["cavi", "worst_spread"] == pytest.approx(1, abs=0.1)


def test_a_positive_mean_far_from_zero_keeps_its_accuracy():
    def model(offset):
        mean = pyro.sample("mean", dist.LogNormal(offset.log(), 10 / offset))
        precision = pyro.sample("tau", dist.Gamma(2.0, 2.0))
        pyro.sample("x", dist.Normal(mean, precision.rsqrt()).expand([60]).to_event(1), obs=offset + NOISE)

    start = {"mean": dist.LogNormal(doubles(1e8).log(), doubles(1e-9))}
    fitted = MeanField(model, args=(doubles(1e8),), factors=start, random_state=0).fit(tol=1e-6)
    assert fitted.elbo_ == pytest.approx(fit_at(one_mean, 0.0).elbo_, abs=1e-3)
    sampler, chains = (
        DerivedSampler(fitted.result().guide),
        Chains({"mean": doubles([1e8] * 2000), "tau": torch.ones(2000).double()}),
    )
    with isolated(0), torch.no_grad():
        sampler._move(chains, sampler.recording.sites["tau"], 1.0)
    assert float(chains.values["tau"].mean()) == pytest.approx(
        float(32 / (2 + NOISE.square().sum() / 2)), rel=0.02
    )


@pytest.fixture
def deferring(monkeypatch):
    """Makes any indexing that repeats cells count as large."""
    return lambda: monkeypatch.setattr(tape, "LEAST_DEFERRED", 1)


def padded_topics(words, real):
    with pyro.plate("topics", 2):
        topics = pyro.sample("topic_words", dist.Dirichlet(torch.ones(9).double()))
    with pyro.plate("documents", 4):
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(2).double()))
        with pyro.plate("positions", 10), poutine.mask(mask=real):
            z = pyro.sample("z", dist.Categorical(shares))
            pyro.sample("words", dist.Categorical(topics[z]), obs=words)


CASES = {
    "lda": MODELS["lda"](n=60, length=10, n_words=12, k=3)[:2],
    "wishart_mixture": MODELS["wishart_mixture"](n=40, d=3, k=2)[:2],
    "padded": (
        padded_topics,
        (torch.arange(40).reshape(10, 4) % 9, torch.arange(10)[:, None] < torch.arange(6, 10)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_deferred_model_has_the_bound_of_the_same_model_run_in_full(name, deferring):
    model, args = CASES[name]
    whole = MeanField(model, args=args, random_state=0).fit(tol=1e-3, n_init=1)
    deferring()
    deferred = MeanField(model, args=args, factors=whole.factors, random_state=0)
    guide = deferred.setup().guide
    assert any(term.is_deferred for term in guide.recording.terms.values())
    assert float(guide.bound()) == pytest.approx(whole.elbo_, rel=1e-12)
    assert deferred.fit(tol=1e-3).elbo_ >= whole.elbo_ - 1e-9


def test_a_check_that_a_deferred_model_cannot_have_is_unverified(deferring):
    deferring()
    report = check_guide(MeanField(CASES["lda"][0], args=CASES["lda"][1], random_state=0))
    assert report.untested == ["total: the model is too large for a plain run in Pyro"]


def test_topics_that_would_need_80_gigabytes_as_written_are_fitted():
    case = MODELS["lda"](n=50_000, n_words=200_000, k=2)
    fitted = MeanField(case.model, args=case.args, random_state=0).fit(max_iter=2, tol=0, n_init=1)
    counts = np.bincount(case.args[0], minlength=200_000)
    np.testing.assert_allclose(fitted.factors["topics"].concentration.sum(0), 0.2 + counts)


def test_data_that_change_in_place_are_fitted_anew():
    x = NOISE.clone()

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        pyro.sample("x", dist.Normal(mean, 1.0).expand([60]).to_event(1), obs=x)

    guide = MeanField(model, random_state=0).fit()
    x.numpy()[:] += 5
    assert guide.result() is None
    assert float(guide.fit().factors["mean"].mean) == pytest.approx(float(x.mean()), abs=1e-3)


def test_a_numpy_index_that_changes_is_noticed():
    group = GROUP.numpy().copy()

    def model():
        means = pyro.sample("means", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.sample("x", dist.Normal(means[group], 1.0).to_event(1), obs=NOISE)

    guide = MeanField(model, random_state=0).fit()
    assert guide.result().guide.plan.terms == {}
    group[0] = 2
    assert guide.result() is None


def test_a_fit_survives_pickling_and_goes_on():
    fitted = fit_at(mixture, 1e9)
    again = pickle.loads(pickle.dumps(fitted))
    assert str(again.equations()) == str(fitted.equations())
    assert again.fit(max_iter=40, tol=0, n_init=1).elbo_ == pytest.approx(fitted.elbo_, abs=1e-9)


@pytest.mark.parametrize("how", [{"subsample_size": 7}, {"subsample": torch.arange(7)}])
def test_a_subsampled_plate_is_run_on_all_its_rows(how):
    def model(**options):
        mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
        with pyro.plate("rows", 60, **options) as rows:
            effects = pyro.sample("effects", dist.Normal(mean, 1.0))
            pyro.sample("x", dist.Normal(effects, pyro.subsample(COVARIATE.exp(), 0)), obs=NOISE[rows])

    subsampled, whole = (MeanField(model, kwargs=each, random_state=0).fit() for each in (how, {}))
    assert subsampled.elbo_ == whole.elbo_
    with pyro.plate("rows", 60, subsample_size=7) as rows:
        assert len(rows) == 7


def test_a_model_that_is_given_only_a_batch_is_told_so():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
        with pyro.plate("rows", 60, subsample_size=7):
            pyro.sample("x", dist.Normal(mean, 1.0), obs=NOISE[:7])

    with pytest.raises(ValueError, match="'rows' subsamples"):
        MeanField(model)


def rectified(x):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("x", dist.Normal(mean.tanh(), 1.0), obs=x)


def test_a_slow_term_is_named_with_its_call_before_it_is_run():
    with pytest.raises(SlowTermWarning, match="'x' does not expand, because of torch's `tanh`"):
        MeanField(rectified, args=(torch.zeros(200_000),))
    with pytest.warns(NotConjugateWarning):
        small = MeanField(rectified, args=(NOISE,), random_state=0).fit(n_init=1)
    assert "The term 'x' is taken by quadrature" in repr(small)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_too_large_a_problem_is_refused_under_a_limit_on_the_address_space():
    script = """
        import resource, psutil, pyro, torch, pyro.distributions as dist
        from mixzoo import MeanField
        x = torch.randn(100_000).double()

        def model():
            locs = pyro.sample("locs", dist.Normal(torch.zeros(3000), 1.0).to_event(1))
            with pyro.plate("rows", len(x)):
                z = pyro.sample("z", dist.Categorical(torch.ones(3000)))
                pyro.sample("x", dist.Normal(locs[z], 1.0), obs=x)

        limit = psutil.Process().memory_info().vms + 2 * 10**9
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        MeanField(model).fit()
    """
    ended = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True)
    assert "MemoryError" in (last := ended.stderr.splitlines()[-1])
    assert "would need about" in last


def test_a_table_of_all_pairs_of_a_million_rows_is_refused_before_it_is_made():
    def model(x):
        scale = pyro.sample("scale", dist.Gamma(2.0, 2.0))
        pyro.factor("pairs", -(scale * x[:, None] - x).square().sum())

    with pytest.raises(MemoryError, match="A tensor of 1,000,000,000,000 cells in the model"):
        MeanField(model, args=(torch.ones(1_000_000),))


def test_a_fit_shows_progress_when_asked_and_in_a_notebook_when_it_is_long(capsys, monkeypatch):
    guide = MeanField(one_mean, args=(doubles(0.0),), random_state=0)
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    guide.fit()
    assert capsys.readouterr().err == ""
    guide.fit(verbose=True)
    assert "Starts" in capsys.readouterr().err
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1.0)
    guide.fit()
    assert "Coordinate ascent: 2 of at most 2000" in capsys.readouterr().err
    guide.fit(verbose=False)
    assert capsys.readouterr().err == ""
