"""Factors of positive numbers and of positive-definite matrices."""

import math
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.distributions.families.base import FAR_OFF, START_COUNT, Family, Natural
from mixzoo.distributions.wishart import WishartRoot, log_diagonal

# No positive value is smaller, so that a model can still square it or its inverse.
LEAST_POSITIVE = 1e-150


def _gamma_points(shape: Tensor, rate: Tensor) -> Tensor:
    """Two values with the arithmetic and the geometric mean of a Gamma."""
    log_ratio = 2 * (shape.digamma() - shape.log())  # of the squares of the two means
    mean, above = shape / rate, 1 + (-log_ratio.expm1()).sqrt()
    return torch.stack([mean * above, (mean * log_ratio.exp() / above).clamp(min=LEAST_POSITIVE)])


def _gamma_probes(near: Tensor) -> Tensor:
    near = near.clamp(1e-100, 1e100)
    return torch.stack([near, 2 * near])


def _nearer_scale(power: Tensor, rate: Tensor, near: Tensor) -> Tensor | None:
    """Both coefficients are read accurately only where ``rate * x`` is about as large as ``power``."""
    near = near.clamp(1e-100, 1e100)
    ratio = ((1 + power.abs()) / (rate * near).abs()).nan_to_num(1.0).clamp(1e-16, 1e16)
    return near * ratio if (ratio.log().abs() > math.log(FAR_OFF)).any() else None


def _read_line(at: Tensor, values: Tensor) -> Natural:
    """The coefficients of ``values = power - rate * at``."""
    rate = (values[0] - values[1]) / (at[1] - at[0])
    return values[0] + rate * at[0], rate


@dataclass(frozen=True)
class GammaFamily(Family):
    """The log density is ``power * log(x) - rate * x``."""

    name = "Gamma"

    def around(self, value: Tensor, count: float = START_COUNT) -> TorchDistribution:
        return dist.Gamma(torch.full_like(value, count), count / value, validate_args=False)

    def points(self, factor: TorchDistribution) -> Tensor:
        return _gamma_points(factor.concentration, factor.rate)

    def probes(self, near: Tensor) -> Tensor:
        return _gamma_probes(near)

    def read(self, probes: Tensor, gradients: Tensor) -> Natural:
        return _read_line(probes, probes * gradients)

    def nearer(self, natural: Natural, near: Tensor) -> Tensor | None:
        return _nearer_scale(natural[0], natural[1], near)

    def log_kernel(self, natural: Natural, value: Tensor) -> Tensor:
        return natural[0] * value.log() - natural[1] * value

    def factor(self, natural: Natural) -> TorchDistribution:
        return dist.Gamma(natural[0] + 1, natural[1], validate_args=False)

    def natural(self, factor: TorchDistribution) -> Natural:
        return factor.concentration - 1, factor.rate

    def draw(self, factor: TorchDistribution) -> Tensor:
        return factor.sample().clamp(LEAST_POSITIVE, 1 / LEAST_POSITIVE)


class InverseGamma(dist.InverseGamma):
    """Pyro's, with the moments that an update may ask for."""

    @property
    def mean(self) -> Tensor:
        return self.rate / (self.concentration - 1).relu()

    @property
    def variance(self) -> Tensor:
        return self.mean.square() / (self.concentration - 2).relu()


@dataclass(frozen=True)
class InverseGammaFamily(GammaFamily):
    """The log density is ``power * log(1 / x) - rate / x``."""

    name = "InverseGamma"

    def around(self, value: Tensor, count: float = START_COUNT) -> TorchDistribution:
        return InverseGamma(torch.full_like(value, count), count * value, validate_args=False)

    def points(self, factor: TorchDistribution) -> Tensor:
        return 1 / super().points(factor)

    def probes(self, near: Tensor) -> Tensor:
        return 1 / _gamma_probes(1 / near)

    def read(self, probes: Tensor, gradients: Tensor) -> Natural:
        return _read_line(1 / probes, -probes * gradients)

    def nearer(self, natural: Natural, near: Tensor) -> Tensor | None:
        inverse = super().nearer(natural, 1 / near)
        return None if inverse is None else 1 / inverse

    def log_kernel(self, natural: Natural, value: Tensor) -> Tensor:
        return super().log_kernel(natural, 1 / value)

    def factor(self, natural: Natural) -> TorchDistribution:
        return InverseGamma(natural[0] - 1, natural[1], validate_args=False)

    def natural(self, factor: TorchDistribution) -> Natural:
        return factor.concentration + 1, factor.rate

    def mode(self, natural: Natural) -> Tensor:
        return natural[1] / natural[0]


class Wishart(dist.Wishart):
    """Pyro's, without the sampler that takes every sound draw for a singular one."""

    def rsample(self, sample_shape: Any = (), max_try_correction: Any = None) -> Tensor:
        covariance = self.precision_matrix / self.df[..., None, None]
        root = WishartRoot(self.df, covariance).rsample(sample_shape)
        return root @ root.mT

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Wishart":
        scale_tril = self.scale_tril.expand(*batch_shape, -1, -1)
        return Wishart(self.df.expand(batch_shape), scale_tril=scale_tril, validate_args=False)


def wishart_spread(df: Tensor, size: int) -> Tensor:
    """Two multiples of a Wishart's mean that have its expected log determinant, shape (2, ..., 1, 1)."""
    halves = (df[..., None] - torch.arange(size)) / 2
    log_ratio = 2 * (halves.digamma().mean(-1) - (df / 2).log())
    above = 1 + (-log_ratio.expm1()).sqrt()
    return torch.stack([above, (log_ratio.exp() / above).clamp(min=LEAST_POSITIVE)])[..., None, None]


@dataclass(frozen=True)
class WishartFamily(Family):
    """The log density is ``power * log|X| - trace(rate X)``."""

    name = "Wishart"

    def around(self, value: Tensor, count: float = START_COUNT) -> TorchDistribution:
        df = value.new_full(value.shape[:-2], count + value.shape[-1])
        return Wishart(df, value / df[..., None, None], validate_args=False)

    def points(self, factor: TorchDistribution) -> Tensor:
        return wishart_spread(factor.df, factor.event_shape[-1]) * factor.mean

    def probes(self, near: Tensor) -> Tensor:
        # Diagonal ones are well conditioned, however nearly singular the value is.
        diagonal = near.diagonal(0, -2, -1).diag_embed()
        return torch.stack([diagonal, 2 * diagonal])

    def read(self, probes: Tensor, gradients: Tensor) -> Natural:
        gradients, diagonal = (gradients + gradients.mT) / 2, probes[0].diagonal(0, -2, -1)
        power = 2 * ((gradients[0] - gradients[1]).diagonal(0, -2, -1) * diagonal).mean(-1)
        return power, (power[..., None] / diagonal).diag_embed() - gradients[0]

    def nearer(self, natural: Natural, near: Tensor) -> Tensor | None:
        diagonal = _nearer_scale(
            natural[0][..., None], natural[1].diagonal(0, -2, -1), near.diagonal(0, -2, -1)
        )
        return None if diagonal is None else diagonal.diag_embed()

    def log_kernel(self, natural: Natural, value: Tensor) -> Tensor:
        power, rate = natural
        return 2 * power * log_diagonal(torch.linalg.cholesky(value)).sum(-1) - (rate * value).sum((-2, -1))

    def factor(self, natural: Natural) -> TorchDistribution:
        power, rate = natural
        return Wishart(2 * power + rate.shape[-1] + 1, precision_matrix=2 * rate, validate_args=False)

    def natural(self, factor: TorchDistribution) -> Natural:
        return (factor.df - factor.event_shape[-1] - 1) / 2, factor.precision_matrix / 2
