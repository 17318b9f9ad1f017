"""Small models whose evidence is known exactly or by quadrature, from NumPy and SciPy alone."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

VAGUE = 1e-3


class Known(NamedTuple):
    model: Callable[[], None]
    evidence: float


def _tensor(values: object) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _integral(log_density: Callable[..., np.ndarray], *ranges: tuple[float, float], size: int = 801) -> float:
    """In logs, over a box. The function gets each coordinate with a last axis of length 1, for the rows."""
    axes = [np.linspace(*ends, size) for ends in ranges]
    values = log_density(*(each[..., None] for each in np.meshgrid(*axes)))
    return float(logsumexp(values) + sum(np.log(axis[1] - axis[0]) for axis in axes))


def _rows(values: np.ndarray) -> np.ndarray:
    return values.sum(-1, keepdims=True)


def _vague_in_logs(log_value: np.ndarray) -> np.ndarray:
    return VAGUE * (np.log(VAGUE) + log_value - np.exp(log_value)) - gammaln(VAGUE)


def _around_a_mean(y: np.ndarray, variances: np.ndarray, prior_variance: float) -> np.ndarray:
    """The density of independent normals whose common mean has a normal prior."""
    weights = np.broadcast_to(1 / variances, np.broadcast_shapes(variances.shape, y.shape))
    precision = 1 / prior_variance + _rows(weights)
    mean = _rows(weights * y) / precision
    fit = _rows(stats.norm.logpdf(y, mean, weights**-0.5))
    return fit - (mean**2 / prior_variance + np.log(precision * prior_variance)) / 2


def eight_schools() -> Known:
    """The data of Rubin (1981)."""
    y, error = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def model() -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        precision = pyro.sample("precision", dist.Gamma(VAGUE, VAGUE))
        with pyro.plate("schools", 8):
            effect = pyro.sample("effect", dist.Normal(mean, precision.rsqrt()))
            pyro.sample("y", dist.Normal(effect, _tensor(error)), obs=_tensor(y))

    return Known(
        model,
        _integral(lambda t: _vague_in_logs(t) + _around_a_mean(y, error**2 + np.exp(-t), 1e4), (-25, 12)),
    )


def vague_normal(unit: float) -> Known:
    x = unit * np.random.default_rng(0).normal(3, 1, 12)

    def model() -> None:
        mean = pyro.sample("mean", dist.Normal(_tensor(0.0), 10 * unit))
        precision = pyro.sample("precision", dist.Gamma(_tensor(VAGUE), VAGUE))
        with pyro.plate("rows", len(x)):
            pyro.sample("x", dist.Normal(mean, precision.rsqrt()), obs=_tensor(x))

    def log_density(t: np.ndarray) -> np.ndarray:
        return _vague_in_logs(t) + _around_a_mean(x, np.exp(-t), (10 * unit) ** 2)

    return Known(model, _integral(log_density, (-60, 15)))


def vague_regression() -> Known:
    rng = np.random.default_rng(1)
    X = rng.normal(size=(20, 3))
    y = X @ [1.0, -2, 0] + rng.normal(size=20)

    def model() -> None:
        w = pyro.sample("w", dist.Normal(_tensor([0.0] * 3), 100.0).to_event(1))
        variance = pyro.sample("variance", dist.InverseGamma(_tensor(VAGUE), VAGUE))
        with pyro.plate("rows", 20):
            pyro.sample("y", dist.Normal(_tensor(X) @ w, variance.sqrt()), obs=_tensor(y))

    spreads, directions = np.linalg.eigh(1e4 * X @ X.T)

    def log_density(t: np.ndarray) -> np.ndarray:
        return _vague_in_logs(t) + _rows(stats.norm.logpdf(y @ directions, 0, np.sqrt(spreads + np.exp(-t))))

    return Known(model, _integral(log_density, (-10, 6)))


def vague_counts(background: float) -> Known:
    """Over a background the data allow a rate of 0, where nearly all of the prior lies."""
    y = np.array([3.0, 1, 4, 2, 5])

    def model() -> None:
        rate = pyro.sample("rate", dist.Gamma(_tensor(VAGUE), VAGUE))
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.Poisson(rate + background), obs=_tensor(y))

    def log_density(t: np.ndarray) -> np.ndarray:
        return _vague_in_logs(t) + _rows(stats.poisson.logpmf(y, np.exp(t) + background))

    tail = stats.gamma.logcdf(VAGUE * np.exp(-30), VAGUE) + stats.poisson.logpmf(y, background).sum()
    return Known(model, np.logaddexp(tail, _integral(log_density, (-30, 5))))


def squared_mean() -> Known:
    x = np.random.default_rng(2).normal(4, 1, 10)

    def model() -> None:
        root = pyro.sample("root", dist.Normal(0.5, 2.0))
        with pyro.plate("rows", 10):
            pyro.sample("x", dist.Normal(root**2, 1.0), obs=torch.tensor(x).float())

    return Known(
        model, _integral(lambda r: stats.norm.logpdf(r, 0.5, 2) + _rows(stats.norm.logpdf(x, r**2)), (-4, 4))
    )


def one_factor() -> Known:
    rng = np.random.default_rng(3)
    x = rng.normal(size=(8, 1)) * [1.5, -1] + 0.5 * rng.normal(size=(8, 2))

    def model() -> None:
        w = pyro.sample("w", dist.Normal(_tensor([0.0, 0.0]), 1.0).to_event(1))
        with pyro.plate("rows", 8):
            z = pyro.sample("z", dist.Normal(_tensor(0.0), 1.0))
            pyro.sample("x", dist.Normal(z[:, None] * w, 0.5).to_event(1), obs=_tensor(x))

    def log_density(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        first = stats.norm.logpdf(x[:, 0], 0, np.hypot(a, 0.5))
        second = stats.norm.logpdf(
            x[:, 1], a * b * x[:, 0] / (a**2 + 0.25), np.sqrt(0.25 + b**2 / (4 * a**2 + 1))
        )
        return stats.norm.logpdf(a) + stats.norm.logpdf(b) + _rows(first + second)

    return Known(model, _integral(log_density, (-6, 6), (-6, 6), size=301))


def two_means() -> Known:
    x = np.random.default_rng(4).normal(np.arange(12) % 2 * 5 - 2.0)

    def model() -> None:
        means = pyro.sample("means", dist.Normal(_tensor([0.0, 0.0]), 5.0).to_event(1))
        with pyro.plate("rows", 12):
            z = pyro.sample("z", dist.Categorical(_tensor([0.4, 0.6])))
            pyro.sample("x", dist.Normal(means[z], 1.0), obs=_tensor(x))

    def log_density(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        fit = np.log(0.4 * stats.norm.pdf(x, a) + 0.6 * stats.norm.pdf(x, b))
        return stats.norm.logpdf(a, 0, 5) + stats.norm.logpdf(b, 0, 5) + _rows(fit)

    return Known(model, _integral(log_density, (-10, 10), (-10, 10), size=301))


def no_events() -> Known:
    def model() -> None:
        log_rate = pyro.sample("log_rate", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", 10):
            pyro.sample("y", dist.Poisson(log_rate.exp()), obs=torch.zeros(10))

    return Known(
        model, _integral(lambda t: stats.norm.logpdf(t, 0, 100) - 10 * np.exp(t), (-700, 5), size=20_001)
    )


def logistic() -> Known:
    rng = np.random.default_rng(5)
    x = rng.normal(size=25)
    y = 1.0 * (rng.random(25) < expit(0.5 + 2 * x))

    def model() -> None:
        a, b = (pyro.sample(name, dist.Normal(_tensor(0.0), 10.0)) for name in "ab")
        with pyro.plate("rows", 25):
            pyro.sample("y", dist.Bernoulli(logits=a + b * _tensor(x)), obs=_tensor(y))

    def log_density(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        fit = y * (a + b * x) - np.logaddexp(0, a + b * x)
        return stats.norm.logpdf(a, 0, 10) + stats.norm.logpdf(b, 0, 10) + _rows(fit)

    return Known(model, _integral(log_density, (-10, 10), (-10, 30), size=301))


def half_cauchy_scale() -> Known:
    x = np.random.default_rng(6).normal(1, 2, 10)

    def model() -> None:
        mean, scale = pyro.sample("mean", dist.Normal(0.0, 3.0)), pyro.sample("scale", dist.HalfCauchy(1.0))
        with pyro.plate("rows", 10):
            pyro.sample("x", dist.Normal(mean, scale), obs=_tensor(x))

    def log_density(t: np.ndarray) -> np.ndarray:
        return stats.halfcauchy.logpdf(np.exp(t)) + t + _around_a_mean(x, np.exp(2 * t), 9)

    return Known(model, _integral(log_density, (-4, 6)))


def cauchy_location() -> Known:
    """Its posterior has a mode at each clump of the data."""
    x = np.array([-8.2, -7.9, -8.4, 6.1, 6.5, 5.2])

    def model() -> None:
        middle = pyro.sample("middle", dist.Normal(_tensor(0.0), 20.0))
        with pyro.plate("rows", 6):
            pyro.sample("x", dist.Cauchy(middle, 0.3), obs=_tensor(x))

    def log_density(m: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(m, 0, 20) + _rows(stats.cauchy.logpdf(x, m, 0.3))

    return Known(model, _integral(log_density, (-40, 40), size=8001))


def masked_indicators() -> Known:
    def model() -> None:
        p = pyro.sample("p", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", 10):
            with poutine.mask(mask=torch.arange(10) < 5):
                z = pyro.sample("z", dist.Bernoulli(0.9), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Bernoulli(p * (0.1 + 0.9 * z)), obs=torch.ones(10))

    return Known(model, 10 * np.log(0.91) - np.log(11))


def communities() -> Known:
    (i, j), chance = np.triu_indices(8, 1), np.array([[0.9, 0.1], [0.1, 0.9]])
    edges = 1.0 * (np.random.default_rng(7).random(len(i)) < chance[i % 2, j % 2])

    def model() -> None:
        with pyro.plate("nodes", 8):
            z = pyro.sample("z", dist.Categorical(_tensor([0.5, 0.5])))
        with pyro.plate("pairs", len(i)):
            pyro.sample("edge", dist.Bernoulli(_tensor(chance)[z[i], z[j]]), obs=_tensor(edges))

    z = np.array(list(itertools.product([0, 1], repeat=8)))
    return Known(
        model, logsumexp(stats.bernoulli.logpmf(edges, chance[z[:, i], z[:, j]]).sum(1)) - 8 * np.log(2)
    )


EVIDENCES: dict[str, Callable[[], Known]] = {
    "eight schools, vague precision": eight_schools,
    "normal, vague precision": partial(vague_normal, 1.0),
    "the same in units of 1e9": partial(vague_normal, 1e9),
    "regression, vague variance": vague_regression,
    "counts, vague rate": partial(vague_counts, 0.0),
    "the same over a background": partial(vague_counts, 1.0),
    "squared mean, either sign": squared_mean,
    "one factor, either sign": one_factor,
    "two means, either order": two_means,
    "two communities, either order": communities,
    "Cauchy location, two modes": cauchy_location,
    "no events, vague log rate": no_events,
    "logistic": logistic,
    "HalfCauchy scale": half_cauchy_scale,
    "masked indicators": masked_indicators,
}
