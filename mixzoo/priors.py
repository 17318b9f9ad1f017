"""Priors that learn from the table, for the ``priors=`` of any estimator.

Each is a Pyro function. It takes the parameter's shape, usually (components, features), samples its own
hyperparameters, and returns the parameter's distribution. Features are standardised, so a mean of 0 is the feature's
overall mean. To change a constant, use `functools.partial`, or copy the function.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro.distributions import (
    Bernoulli,
    Beta,
    Gamma,
    MultivariateNormal,
    Normal,
    TorchDistribution,
    TransformedDistribution,
    Wishart,
)
from pyro.distributions.transforms import StickBreakingTransform

__all__ = [
    "HandUpdated",
    "horseshoe",
    "logistic_normal",
    "shared_variances",
    "shrunk_means",
    "spike_and_slab",
]


def shrunk_means(shape: tuple[int, ...]) -> TorchDistribution:
    """For "mean": in each feature the components lie around one ``centre``, with that feature's own ``tightness``.

    Parameters
    ----------
    shape : tuple of int
        (components, features).
    """
    with pyro.plate("features", shape[-1]):
        centre = pyro.sample("centre", Normal(0.0, 0.1))
        tightness = pyro.sample("tightness", Gamma(0.5, 0.005))
    return Normal(centre, tightness.rsqrt())


def horseshoe(shape: tuple[int, ...]) -> TorchDistribution:
    """For "mean": most features are shrunk hard and a few hardly at all (Carvalho, Polson and Scott 2010).

    The means' scale is a half-Cauchy for the table times one for the feature. Each is written as a precision with a
    Gamma-distributed rate (Makalic and Schmidt 2016), so that every update has a closed form.

    Parameters
    ----------
    shape : tuple of int
        (components, features).
    """
    overall = pyro.sample("overall_tightness", Gamma(0.5, pyro.sample("overall_rate", Gamma(0.5, 1.0))))
    with pyro.plate("features", shape[-1]):
        own = pyro.sample("tightness", Gamma(0.5, pyro.sample("tightness_rate", Gamma(0.5, 1.0))))
    return Normal(0.0, (overall * own).rsqrt())


def spike_and_slab(shape: tuple[int, ...], spike: float = 0.05) -> TorchDistribution:
    """For "mean": a feature either ``matters``, or has the same mean in all components (George and McCulloch 1993).

    ``factors_["matters"].probs`` is each feature's probability of mattering, and ``share`` is how many do.

    Parameters
    ----------
    shape : tuple of int
        (components, features).
    spike : float, default=0.05
        The standard deviation of the means of a feature that does not matter. That of the others is 1.
    """
    share = pyro.sample("share", Beta(1.0, 1.0))
    with pyro.plate("features", shape[-1]):
        matters = pyro.sample("matters", Bernoulli(share))
    return Normal(0.0, torch.where(matters == 1, 1.0, spike))


def shared_variances(shape: tuple[int, ...], rows: float = 10.0) -> TorchDistribution:
    """For "precision": all variances are drawn towards one ``typical_variance``, as in Smyth (2004).

    Parameters
    ----------
    shape : tuple of int
        (components, features).
    rows : float, default=10
        How many rows the typical variance is worth to each of them.
    """
    typical = pyro.sample("typical_variance", Gamma(1.0, 1.0))
    return Gamma(rows / 2, rows / 2 * typical)


def logistic_normal(shape: tuple[int, ...]) -> TorchDistribution:
    """For LPD's "proportions": the logits with which a blend breaks its stick are jointly normal.

    So processes can tend to occur together, as in Blei and Lafferty (2007).

    Parameters
    ----------
    shape : tuple of int
        (processes,).
    """
    size = shape[0] - 1
    mean = pyro.sample("logit_mean", Normal(0.0, 2.0).expand([size]).to_event(1))
    precision = pyro.sample("logit_precision", Wishart(size + 2.0, torch.eye(size) / (size + 2)))
    return TransformedDistribution(
        MultivariateNormal(mean, precision_matrix=precision), StickBreakingTransform()
    )


@dataclass(frozen=True)
class HandUpdated:
    """A prior with some of its updates written by hand. The others are derived.

    Parameters
    ----------
    function : callable
        The prior, as a Pyro function.
    updates : dict of callables
        By site, as for `mixzoo.MeanField`. Each takes the factors of the function's sites and of the parameter, which
        has the shape that the function was given.
    """

    function: Callable[[tuple[int, ...]], TorchDistribution]
    updates: Mapping[str, Callable[[Mapping[Any, Any]], Any]]

    def __call__(self, shape: tuple[int, ...]) -> TorchDistribution:
        return self.function(shape)


# By the names that ``priors=``, the command line and saved models know them by.
BY_NAME: dict[str, Callable[..., TorchDistribution]] = {
    "horseshoe": horseshoe,
    "logistic-normal": logistic_normal,
    "shared-variances": shared_variances,
    "shrunk-means": shrunk_means,
    "spike-and-slab": spike_and_slab,
}
