"""What the weights, emissions and supervision of a mixture have in common."""

from abc import ABC, abstractmethod

import pyro
from pyro.distributions import TorchDistribution

from mixzoo.models.base import Parameters

__all__ = ["Factors", "Joint", "Part"]

# Distributions by name: a part's priors, or their variational posteriors.
Factors = dict[str, TorchDistribution]


class Joint(TorchDistribution):
    """A distribution over several sites, each given those before it."""

    @abstractmethod
    def sample_sites(self, prefix: str) -> Parameters: ...


class Part(ABC):
    """A piece of a model that owns some parameters."""

    @abstractmethod
    def priors(self, shape: tuple[int, int]) -> Factors:
        """The prior of each parameter. ``shape`` is (components, features)."""

    def sample(self, priors: Factors, prefix: str = "") -> Parameters:
        return sample_factors(priors, prefix)


def sample_factors(factors: Factors, prefix: str = "") -> Parameters:
    """Sample each distribution as one event, at the site ``prefix + name``."""
    values: Parameters = {}
    for name, factor in factors.items():
        if isinstance(factor, Joint):
            values |= factor.sample_sites(prefix)
        else:
            values[name] = pyro.sample(prefix + name, factor.to_event())
    return values
