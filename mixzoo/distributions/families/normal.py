"""Normal factors. The natural parameters are a centre, the gradient there, and the precision."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution, constraints
from scipy.linalg import helmert
from torch import Tensor

from mixzoo.distributions.families.base import FAR_OFF, START_COUNT, Family, Natural


def _nearer_centre(centre: Tensor, slope: Tensor, precision: Tensor) -> Tensor | None:
    """If the mode is far away, the probes' gradients differ only in their last digits."""
    step = 1 + centre.abs()
    way = (slope / torch.maximum(precision.abs(), 1e-15 * slope.abs() / step)).nan_to_num(0.0, 0.0, 0.0)
    return centre + way if (way.abs() > FAR_OFF * step).any() else None


@dataclass(frozen=True)
class NormalFamily(Family):
    """Each entry is independent of the others."""

    name = "Normal"

    def around(self, value: Tensor, count: float = START_COUNT) -> TorchDistribution:
        return dist.Normal(value, torch.full_like(value, count**-0.5), validate_args=False)

    def points(self, factor: TorchDistribution) -> Tensor:
        return torch.stack([factor.loc + factor.scale, factor.loc - factor.scale])

    def probes(self, near: Tensor) -> Tensor:
        return torch.stack([near, near + 1 + near.abs()])

    def read(self, probes: Tensor, gradients: Tensor) -> Natural:
        return probes[0], gradients[0], (gradients[0] - gradients[1]) / (probes[1] - probes[0])

    def nearer(self, natural: Natural, near: Tensor) -> Tensor | None:
        return _nearer_centre(*natural)

    def log_kernel(self, natural: Natural, value: Tensor) -> Tensor:
        centre, slope, precision = natural
        return (value - centre) * (slope - precision * (value - centre) / 2)

    def factor(self, natural: Natural) -> TorchDistribution:
        centre, slope, precision = natural
        return dist.Normal(centre + slope / precision, precision.rsqrt(), validate_args=False)

    def natural(self, factor: TorchDistribution) -> Natural:
        return torch.zeros_like(factor.loc), factor.loc / factor.variance, 1 / factor.variance


class ShapedNormal(TorchDistribution):
    """A multivariate normal over a matrix or a larger array. ``scale_tril`` is of its entries, row by row."""

    arg_constraints: ClassVar = {"loc": constraints.real, "scale_tril": constraints.lower_cholesky}
    has_rsample = True

    def __init__(self, loc: Tensor, scale_tril: Tensor, validate_args: bool = False) -> None:
        self.loc, self.scale_tril, batch_dim = loc, scale_tril, scale_tril.dim() - 2
        self.flat = dist.MultivariateNormal(
            loc.flatten(batch_dim), scale_tril=scale_tril, validate_args=False
        )
        super().__init__(loc.shape[:batch_dim], loc.shape[batch_dim:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.flat.variance.reshape(self.loc.shape)

    @property
    def covariance_matrix(self) -> Tensor:
        return self.flat.covariance_matrix

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.flat.rsample(sample_shape).unflatten(-1, self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.flat.log_prob(value.flatten(-self.event_dim))


@cache
def simplex_corners(size: int) -> Tensor:
    """The fewest points with mean 0 and the identity as their covariance, shape (size + 1, size)."""
    return torch.from_numpy(helmert(size + 1).T * math.sqrt(size + 1))


def times_vectors(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Symmetric matrices, each times its vector. One that all share takes a single multiplication."""
    if matrices.shape[:-2].numel() == 1:
        return vectors @ matrices.reshape(matrices.shape[-2:])
    return (matrices @ vectors[..., None])[..., 0]


def normal_values(factor: TorchDistribution, noise: Tensor) -> Tensor:
    """A multivariate normal's values for standard ones, of shape (values, ..., entries of an event)."""
    offsets = torch.einsum("...ij,n...j->n...i", factor.scale_tril, noise)
    return factor.loc + offsets.unflatten(-1, factor.event_shape)


@dataclass(frozen=True)
class MultivariateNormalFamily(Family):
    """The entries along the last ``event_dim`` dimensions are correlated."""

    name = "MultivariateNormal"
    event_dim: int = 1

    def _flat(self, value: Tensor) -> Tensor:
        return value.flatten(-self.event_dim)

    def _build(self, loc: Tensor, scale_tril: Tensor) -> TorchDistribution:
        kind = dist.MultivariateNormal if self.event_dim == 1 else ShapedNormal
        return kind(loc, scale_tril=scale_tril, validate_args=False)

    def around(self, value: Tensor, count: float = START_COUNT) -> TorchDistribution:
        return self._build(value, torch.full_like(self._flat(value), count**-0.5).diag_embed())

    def points(self, factor: TorchDistribution) -> Tensor:
        offsets = factor.scale_tril @ simplex_corners(factor.event_shape.numel()).T
        return factor.loc + offsets.movedim(-1, 0).unflatten(-1, factor.event_shape)

    def probes(self, near: Tensor) -> Tensor:
        steps = (1 + self._flat(near).abs()).diag_embed().movedim(-1, 0)
        return torch.cat([near[None], near + steps.reshape(-1, *near.shape)])

    def read(self, probes: Tensor, gradients: Tensor) -> Natural:
        slopes, steps = self._flat(gradients), self._flat(probes[1:] - probes[0]).sum(0)
        precision = (slopes[0] - slopes[1:]).movedim(0, -1) / steps[..., None, :]
        return probes[0], slopes[0], (precision + precision.mT) / 2

    def nearer(self, natural: Natural, near: Tensor) -> Tensor | None:
        centre, slope, precision = natural
        return _nearer_centre(
            centre, slope.reshape(near.shape), precision.diagonal(0, -2, -1).reshape(near.shape)
        )

    def log_kernel(self, natural: Natural, value: Tensor) -> Tensor:
        centre, slope, precision = natural
        offset = self._flat(value - centre)
        return offset * (slope - torch.einsum("...ij,...j->...i", precision, offset) / 2)

    def factor(self, natural: Natural) -> TorchDistribution:
        centre, slope, precision = natural
        # With its rows and columns reversed, the precision's root is the inverse of the covariance's.
        reversed_root, failed = torch.linalg.cholesky_ex(precision.flip(-2, -1))
        identity = torch.eye(precision.shape[-1], dtype=precision.dtype)
        root = torch.linalg.solve_triangular(reversed_root.flip(-2, -1).mT, identity, upper=False)
        root = root.where(failed[..., None, None] == 0, torch.nan)
        step = times_vectors(root @ root.mT, slope).reshape(centre.shape)
        return self._build(centre + step, root if self.event_dim == 1 else root.expand(*slope.shape, -1))

    def natural(self, factor: TorchDistribution) -> Natural:
        if isinstance(factor, dist.Normal):
            precision = self._flat(1 / factor.variance).diag_embed()
        else:
            precision = torch.cholesky_inverse(factor.scale_tril)
        return torch.zeros_like(factor.loc), times_vectors(precision, self._flat(factor.loc)), precision
