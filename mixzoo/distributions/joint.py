"""Distributions by name, and those that span several sample sites."""

from abc import abstractmethod
from collections.abc import Callable

import pyro
from pyro.distributions import TorchDistribution
from torch import Tensor

# Values of the continuous sites. Leading dimensions, left of the model's plates, index draws.
Parameters = dict[str, Tensor]

# Distributions by name: a part's priors, or their variational posteriors.
Factors = dict[str, TorchDistribution]


class Joint(TorchDistribution):
    """A distribution over several sites, each given those before it."""

    @abstractmethod
    def sample_sites(self, prefix: str) -> Parameters: ...


class Sampled(Joint):
    """Sites that a function samples. It returns their values, by their names without any prefix."""

    def __init__(self, function: Callable[[], Parameters]) -> None:
        self.function = function

    def sample_sites(self, prefix: str) -> Parameters:
        return self.function()


def sample_factors(factors: Factors, prefix: str = "") -> Parameters:
    """Sample each distribution as one event, at the site ``prefix + name``."""
    values: Parameters = {}
    for name, factor in factors.items():
        if isinstance(factor, Joint):
            values |= factor.sample_sites(prefix)
        else:
            values[name] = pyro.sample(prefix + name, factor.to_event())
    return values
