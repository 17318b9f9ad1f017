"""Factors of probabilities. The log density is the sum of ``power * log(share)`` over the shares."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.distributions.families.base import START_COUNT, Family, Natural

# The least geometric mean of a share, whose square must not underflow.
LEAST_SHARE = 1e-140
# A probability stays this far below 1, so that the log of its complement is finite.
LEAST_COMPLEMENT = 1e-15
# So that a mode has a logarithm.
LEAST_MODE = 1e-300


def _dirichlet_points(concentration: Tensor) -> Tensor:
    """Two points of the simplex with a Dirichlet's geometric means.

    The first point scales the first share up and all others down, and the second undoes both. Each must sum to 1,
    which is a quadratic equation for the scales.
    """
    means = (concentration.digamma() - concentration.sum(-1, keepdim=True).digamma()).exp()
    first, others = means.clamp(min=LEAST_SHARE).tensor_split([1], -1)
    rest = others.sum(-1, keepdim=True)
    root = ((1 - (first + rest) ** 2) * (1 - (first - rest) ** 2)).relu().sqrt()
    lead = first**2 - rest**2
    first_up, rest_up = (1 + lead + root) / (2 * first), (1 - lead + root) / (2 * rest)
    first_up, rest_up = first_up.clamp(min=1), rest_up.clamp(min=1)
    return torch.stack(
        [
            torch.cat([first * first_up, others / rest_up], -1),
            torch.cat([first / first_up, others * rest_up], -1),
        ]
    )


@dataclass(frozen=True)
class DirichletFamily(Family):
    name = "Dirichlet"

    def around(self, value: Tensor, count: float = START_COUNT) -> TorchDistribution:
        return dist.Dirichlet(count * value.shape[-1] * value, validate_args=False)

    def points(self, factor: TorchDistribution) -> Tensor:
        return _dirichlet_points(factor.concentration)

    def probes(self, near: Tensor) -> Tensor:
        size = near.shape[-1]
        tilted = near.new_full((size,), 0.5 / size)
        tilted[0] += 0.5
        return torch.stack([torch.full_like(near, 1 / size), tilted.expand_as(near)])

    def read(self, probes: Tensor, gradients: Tensor) -> Natural:
        # Only the gradient along the simplex means anything. For the shares' logits it is power - share * total.
        along = probes * (gradients - (probes * gradients).sum(-1, keepdim=True))
        total = (along[0] - along[1])[..., :1] / (probes[1] - probes[0])[..., :1]
        return (along[0] + probes[0] * total,)

    def log_kernel(self, natural: Natural, value: Tensor) -> Tensor:
        return natural[0] * value.log()

    def factor(self, natural: Natural) -> TorchDistribution:
        return dist.Dirichlet(natural[0] + 1, validate_args=False)

    def natural(self, factor: TorchDistribution) -> Natural:
        return (factor.concentration - 1,)

    def mode(self, natural: Natural) -> Tensor:
        return (natural[0] / natural[0].sum(-1, keepdim=True)).clamp(min=LEAST_MODE)


@dataclass(frozen=True)
class BetaFamily(Family):
    name = "Beta"

    def around(self, value: Tensor, count: float = START_COUNT) -> TorchDistribution:
        return dist.Beta(count * value, count * (1 - value), validate_args=False)

    def points(self, factor: TorchDistribution) -> Tensor:
        concentration = torch.stack([factor.concentration1, factor.concentration0], -1)
        return _dirichlet_points(concentration)[..., 0].clamp(max=1 - LEAST_COMPLEMENT)

    def probes(self, near: Tensor) -> Tensor:
        return torch.stack([torch.full_like(near, 0.25), torch.full_like(near, 0.75)])

    def read(self, probes: Tensor, gradients: Tensor) -> Natural:
        # For the logit, the gradient is power * (1 - x) - complement's power * x.
        low, high = gradients * probes * (1 - probes)
        return (3 * low - high) / 2, (low - 3 * high) / 2

    def log_kernel(self, natural: Natural, value: Tensor) -> Tensor:
        return natural[0] * value.log() + natural[1] * (-value).log1p()

    def factor(self, natural: Natural) -> TorchDistribution:
        return dist.Beta(natural[0] + 1, natural[1] + 1, validate_args=False)

    def natural(self, factor: TorchDistribution) -> Natural:
        return factor.concentration1 - 1, factor.concentration0 - 1

    def mode(self, natural: Natural) -> Tensor:
        return (natural[0] / (natural[0] + natural[1])).clamp(LEAST_MODE, 1 - LEAST_COMPLEMENT)

    def draw(self, factor: TorchDistribution) -> Tensor:
        return factor.sample().clamp(max=1 - LEAST_COMPLEMENT)
