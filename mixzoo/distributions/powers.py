"""The prior that one on a positive number implies for a negative power of it, as a scale's does for a precision."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.supports import base_support, kind_of_support


def power_of(prior: TorchDistribution, power: float) -> TorchDistribution:
    if power == 1:
        return prior
    if power == -1 and isinstance(prior, dist.InverseGamma):
        return dist.Gamma(prior.concentration, prior.rate)
    if power == -1 and isinstance(prior, dist.Gamma):
        return dist.InverseGamma(prior.concentration, prior.rate)
    return InversePower(prior, power)


class InversePower(TorchDistribution):
    """Unlike a `TransformedDistribution`, it knows where its support ends."""

    arg_constraints: ClassVar = {}

    def __init__(self, base: TorchDistribution, power: float) -> None:
        self.base, self.power = base, power
        super().__init__(base.batch_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        own: Any = base_support(self.base.support)
        if kind_of_support(own) == "positive":
            return constraints.positive
        least = tensor(getattr(own, "upper_bound", math.inf)) ** self.power
        most = tensor(own.lower_bound) ** self.power
        return (
            constraints.greater_than(least) if torch.isinf(most).all() else constraints.interval(least, most)
        )

    def expand(self, batch_shape: Any, _instance: Any = None) -> "InversePower":
        return InversePower(self.base.expand(batch_shape), self.power)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.sample(sample_shape) ** self.power

    def log_prob(self, value: Tensor) -> Tensor:
        log_slope = (1 / self.power - 1) * value.log() - math.log(-self.power)
        return self.base.log_prob(value ** (1 / self.power)) + log_slope
