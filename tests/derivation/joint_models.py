"""Models in which one block can hold every latent site, each with its evidence from a formula or an enumeration."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.ops.indexing import Vindex
from scipy import stats
from scipy.special import logsumexp, multigammaln


class Exact(NamedTuple):
    model: Any
    joint: list
    evidence: float


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def student(y, loc, covariance, shape=2.0, rate=3.0):
    """The density of y ~ Normal(loc, covariance / precision) with precision ~ Gamma(shape, rate)."""
    return stats.multivariate_t(loc, rate / shape * np.asarray(covariance), 2 * shape).logpdf(y)


def normal_gamma(offset=0.0, variance=False):
    x = offset + 1 + noise(6, 3)

    def model():
        with pyro.plate("columns", 3):
            if variance:
                scale = pyro.sample("scale", dist.InverseGamma(doubles(2.0), 3.0)).sqrt()
            else:
                scale = pyro.sample("scale", dist.Gamma(doubles(2.0), 3.0)).rsqrt()
            mean = pyro.sample("mean", dist.Normal(offset + 0.5, 2 * scale))
            with pyro.plate("rows", 6):
                pyro.sample("x", dist.Normal(mean, scale), obs=x)

    evidence = sum(student(column - offset, np.full(6, 0.5), np.eye(6) + 4) for column in x.T)
    return Exact(model, [("mean", "scale")], evidence)


def normal_wishart(n=7, d=3, df=5.0, count=0.3):
    x, scale = 1 + noise(n, d) + noise(n, 1, seed=1), torch.eye(d).double() + 0.3

    def model():
        precision = pyro.sample("precision", dist.Wishart(doubles(df), precision_matrix=scale))
        mean = pyro.sample(
            "mean", dist.MultivariateNormal(x.new_zeros(d), precision_matrix=count * precision)
        )
        with pyro.plate("rows", n):
            pyro.sample("x", dist.MultivariateNormal(mean, precision_matrix=precision), obs=x)

    after = scale + x.T @ x - torch.outer(x.sum(0), x.sum(0)) / (count + n)
    evidence = multigammaln((df + n) / 2, d) - multigammaln(df / 2, d) + d / 2 * np.log(count / (count + n))
    evidence += float(df * scale.logdet() - (df + n) * after.logdet()) / 2 - n * d / 2 * np.log(np.pi)
    return Exact(model, [("mean", "precision")], evidence)


def regression(known_noise=False, n=9):
    X, y = noise(n, 3) + noise(n, 1, seed=1), 2 + noise(n, seed=2)

    def model():
        scale = (
            doubles(1.0) if known_noise else pyro.sample("precision", dist.Gamma(doubles(2.0), 3.0)).rsqrt()
        )
        intercept = pyro.sample("intercept", dist.Normal(1.0, 3 * scale))
        with pyro.plate("columns", 3):
            weights = pyro.sample("weights", dist.Normal(0.0, 2 * scale))
        with pyro.plate("rows", n):
            pyro.sample("y", dist.Normal(intercept + X @ weights, scale), obs=y)

    covariance = np.eye(n) + 9 + 4 * (X @ X.T).numpy()
    if known_noise:
        return Exact(
            model, [("intercept", "weights")], stats.multivariate_normal(np.ones(n), covariance).logpdf(y)
        )
    return Exact(model, [("intercept", "weights", "precision")], student(y, np.ones(n), covariance))


def lines_of_groups(n=5):
    t, y = 1 + noise(n, 1), noise(n, 4, seed=1)

    def model():
        with pyro.plate("groups", 4):
            intercept = pyro.sample("intercept", dist.Normal(doubles(0.0), 2.0))
            slope = pyro.sample("slope", dist.Normal(doubles(0.0), 1.0))
            with pyro.plate("rows", n):
                pyro.sample("y", dist.Normal(intercept + slope * t, 1.0), obs=y)

    line = stats.multivariate_normal(np.zeros(n), np.eye(n) + 4 + (t @ t.T).numpy())
    return Exact(model, [("intercept", "slope")], line.logpdf(y.T).sum())


START, MOVES = doubles([0.2, 0.5, 0.3]), doubles([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.2, 0.2, 0.6]])
LOCS = doubles([-1.0, 0.5, 2.0])


def forward(x, start=START, moves=MOVES):
    """The log density of one sequence of a hidden Markov model."""
    shares, total = start.numpy(), 0.0
    for value in x.numpy():
        shares = shares * stats.norm.pdf(value, LOCS[: len(shares)])
        total, shares = total + np.log(shares.sum()), shares / shares.sum() @ moves.numpy()
    return total


def hidden_markov(n_steps=6, form="Categorical"):
    x, trend = 1.5 * noise(n_steps), 0.01 * torch.arange(n_steps).double()
    start, moves = (
        (doubles([0.4, 0.6]), doubles([[0.8, 0.2], [0.3, 0.7]])) if form == "Bernoulli" else (START, MOVES)
    )

    def model():
        probs = start
        for t in pyro.markov(range(n_steps)):
            if form == "Bernoulli":
                state = pyro.sample(f"state_{t}", dist.Bernoulli(probs[..., 1])).long()
            elif form == "logits":
                state = pyro.sample(f"state_{t}", dist.Categorical(logits=(probs + 1e-30).log())).squeeze(-1)
            elif form == "Categorical":
                state = pyro.sample(f"state_{t}", dist.Categorical(probs))
            else:
                one_hot = pyro.sample(f"state_{t}", dist.OneHotCategorical(probs))
                pyro.sample(f"x_{t}", dist.Normal(one_hot @ LOCS + 0.01 * t, 1.0), obs=x[t])
                probs = one_hot @ moves
                continue
            pyro.sample(f"x_{t}", dist.Normal(LOCS[state] + 0.01 * t, 1.0), obs=x[t])
            probs = moves[state]

    return Exact(model, ["state_*"], forward(x - trend, start, moves))


LENGTHS = torch.tensor([5, 2, 4])


def padded(values):
    return values.where(
        (torch.arange(5) < LENGTHS[:, None]).reshape(3, 5, *[1] * (values.dim() - 2)), torch.nan
    )


def masked_sequences():
    x = padded(1.5 * noise(3, 5)).nan_to_num(99.0)

    def model():
        with pyro.plate("sequences", 3):
            state = None
            for t in pyro.markov(range(5)):
                with poutine.mask(mask=t < LENGTHS):
                    probs = START if state is None else Vindex(MOVES)[state, :]
                    state = pyro.sample(f"state_{t}", dist.Categorical(probs))
                    pyro.sample(f"x_{t}", dist.Normal(LOCS[state], 1.0), obs=x[:, t])

    return Exact(
        model, ["state_*"], sum(forward(row[:length]) for row, length in zip(x, LENGTHS, strict=True))
    )


def sequences_in_a_loop():
    x = 1.5 * noise(3, 5)

    def model():
        for row in pyro.plate("sequences", 3):
            probs = START
            for t in pyro.markov(range(int(LENGTHS[row]))):
                state = pyro.sample(f"state_{row}_{t}", dist.Categorical(probs))
                pyro.sample(f"x_{row}_{t}", dist.Normal(LOCS[state], 1.0), obs=x[row, t])
                probs = MOVES[state]

    return Exact(
        model, ["state_*_*"], sum(forward(row[:length]) for row, length in zip(x, LENGTHS, strict=True))
    )


DYNAMICS, LOADINGS = doubles([[0.9, -0.3], [0.2, 0.7]]), noise(3, 2, seed=5)
STEP_COVARIANCE = doubles([[0.5, 0.2], [0.2, 0.4]])


def dense_states(n_steps):
    """The covariance of all the states of the linear dynamical system, which starts from a step out of 0."""
    reach = torch.zeros(n_steps, 2, n_steps, 2).double()
    for earlier, later in itertools.combinations_with_replacement(range(n_steps), 2):
        reach[later, :, earlier] = DYNAMICS.matrix_power(later - earlier)
    reach = reach.reshape(2 * n_steps, -1)
    return reach @ torch.block_diag(*[STEP_COVARIANCE] * n_steps) @ reach.T


def dense_density(y):
    loadings = torch.block_diag(*[LOADINGS] * len(y))
    covariance = loadings @ dense_states(len(y)) @ loadings.T + 0.25 * torch.eye(y.numel())
    return stats.multivariate_normal(cov=covariance).logpdf(y.flatten())


def linear_dynamics(n_steps=6):
    y = noise(n_steps, 3)

    def model():
        state = pyro.sample("first", dist.MultivariateNormal(y.new_zeros(2), STEP_COVARIANCE))
        for t in pyro.markov(range(n_steps)):
            if t:
                state = pyro.sample(f"state_{t}", dist.MultivariateNormal(DYNAMICS @ state, STEP_COVARIANCE))
            pyro.sample(f"y_{t}", dist.Normal(LOADINGS @ state, 0.5).to_event(1), obs=y[t])

    return Exact(model, [("first", "state_*")], dense_density(y))


def masked_dynamics():
    y = padded(noise(3, 5, 3))

    def model():
        with pyro.plate("sequences", 3):
            state = y.new_zeros(2)
            for t in pyro.markov(range(5)):
                with poutine.mask(mask=t < LENGTHS):
                    state = pyro.sample(
                        f"state_{t}", dist.MultivariateNormal(state @ DYNAMICS.T, STEP_COVARIANCE)
                    )
                    pyro.sample(f"y_{t}", dist.Normal(state @ LOADINGS.T, 0.5).to_event(1), obs=y[:, t])

    return Exact(
        model, ["state_*"], sum(dense_density(row[:length]) for row, length in zip(y, LENGTHS, strict=True))
    )


def local_level(offset=0.0, n_steps=7):
    y = offset + noise(n_steps).cumsum(0)

    def model():
        level = doubles(offset)
        for t in pyro.markov(range(n_steps)):
            level = pyro.sample(f"level_{t}", dist.Normal(level, 0.5))
            pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=y[t])

    steps = np.arange(1, n_steps + 1)
    covariance = 0.25 * np.minimum.outer(steps, steps) + np.eye(n_steps)
    return Exact(model, ["level_*"], stats.multivariate_normal(cov=covariance).logpdf(y - offset))


def trend(n_steps=6):
    y = noise(n_steps, 2).cumsum(0)

    def model():
        level = slope = doubles(0.0)
        with pyro.plate("series", 2):
            for t in pyro.markov(range(n_steps)):
                level = pyro.sample(f"level_{t}", dist.Normal(level + slope, 0.5))
                slope = pyro.sample(f"slope_{t}", dist.Normal(slope, 0.3))
                pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=y[t])

    sums = np.tri(n_steps)
    ramps = sums @ np.tri(n_steps, k=-1)
    covariance = 0.25 * sums @ sums.T + 0.09 * ramps @ ramps.T + np.eye(n_steps)
    return Exact(model, [("level_*", "slope_*")], stats.multivariate_normal(cov=covariance).logpdf(y.T).sum())


def multivariate_regression(d=2, n=7):
    X, Y = noise(n, 3), noise(n, d, seed=1)

    def model():
        precision = pyro.sample("precision", dist.Wishart(doubles(7.0), torch.eye(d).double()))
        with pyro.plate("columns", 3):
            weights = pyro.sample(
                "weights", dist.MultivariateNormal(X.new_zeros(d), precision_matrix=precision)
            )
        with pyro.plate("rows", n):
            pyro.sample("y", dist.MultivariateNormal(X @ weights, precision_matrix=precision), obs=Y)

    rows = torch.eye(n) + X @ X.T
    after = torch.eye(d) + Y.T @ torch.linalg.solve(rows, Y)
    evidence = multigammaln((7 + n) / 2, d) - multigammaln(7 / 2, d) - n * d / 2 * np.log(np.pi)
    return Exact(
        model, [("weights", "precision")], evidence - float(d * rows.logdet() + (7 + n) * after.logdet()) / 2
    )


def sparse_means():
    y = doubles([0.1, 2.5, -1.2, 4.0])

    def model():
        with pyro.plate("rows", 4):
            kind = pyro.sample("kind", dist.Categorical(START))
            effect = pyro.sample("effect", dist.Normal(LOCS[kind], doubles([0.1, 1.0, 3.0])[kind]))
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    by_kind = stats.norm.logpdf(y[:, None], LOCS, np.sqrt([1.01, 2.0, 10.0]))
    return Exact(model, [("kind", "effect")], logsumexp(by_kind, 1, START.numpy()).sum())


def sparse_groups():
    y, scales = doubles([[0.1, 2.5, -1.2], [-0.3, 4.0, 1.0]]), doubles([0.1, 1.0, 3.0])

    def model():
        with pyro.plate("features", 3):
            kind = pyro.sample("kind", dist.Categorical(START))
            with pyro.plate("groups", 2):
                effect = pyro.sample("effect", dist.Normal(LOCS[kind], scales[kind]))
                pyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    by_kind = stats.norm.logpdf(y[..., None], LOCS, np.sqrt([1.01, 2.0, 10.0])).sum(0)
    return Exact(model, [("kind", "effect")], logsumexp(by_kind, 1, START.numpy()).sum())


EXACT = {
    "Normal-Gamma": normal_gamma,
    "Normal-InverseGamma": lambda: normal_gamma(variance=True),
    "Normal-Wishart": normal_wishart,
    "regression": regression,
    "regression with known noise": lambda: regression(known_noise=True),
    "a line for each group": lines_of_groups,
    "hidden Markov": hidden_markov,
    "Bernoulli states": lambda: hidden_markov(form="Bernoulli"),
    "one-hot states": lambda: hidden_markov(form="OneHotCategorical"),
    "masked sequences": masked_sequences,
    "sequences in a loop": sequences_in_a_loop,
    "linear dynamics": linear_dynamics,
    "masked dynamics": masked_dynamics,
    "local level": local_level,
    "sparse means": sparse_means,
    "an indicator for several effects": sparse_groups,
    "states by their logits": lambda: hidden_markov(form="logits"),
    "level and slope": trend,
    "multivariate regression": multivariate_regression,
    "multivariate regression of one column": lambda: multivariate_regression(d=1),
}
