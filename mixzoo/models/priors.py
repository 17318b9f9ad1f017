"""Building priors in float64, whatever torch's default dtype."""

from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

__all__ = ["gamma", "normal", "tensor"]


def tensor(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64)


def normal(mean: Any, scale: Any) -> TorchDistribution:
    return dist.Normal(tensor(mean), tensor(scale))


def gamma(shape: Any, rate: Any) -> TorchDistribution:
    return dist.Gamma(tensor(shape), tensor(rate))
