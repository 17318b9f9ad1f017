"""The Wishart distribution in Cholesky form, and the conjugate priors of a Gaussian.

Pyro has no bijection onto positive-definite matrices, so NUTS cannot run on a Wishart site. Here the site
is the lower triangular root L of the precision L L'.
"""

import math
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.distributions.transforms import LowerCholeskyTransform

from mixzoo.models.base import Parameters
from mixzoo.models.parts import Joint

__all__ = ["NormalGamma", "NormalWishart", "WishartRoot"]


class _Root(type(constraints.lower_cholesky)):  # type: ignore[misc]
    pass


ROOT = _Root()


class _RootTransform(Transform):
    """From the log diagonal, followed by the entries below it."""

    domain = constraints.real_vector
    codomain = ROOT
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        size = self.forward_shape(x.shape)[-1]
        rows, columns = torch.tril_indices(size, size, -1)
        below = x.new_zeros((*x.shape[:-1], size * size)).index_copy(-1, rows * size + columns, x[..., size:])
        return below.unflatten(-1, (size, size)) + x[..., :size].exp().diag_embed()

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1)
        return torch.cat([log_diagonal(y), y[..., rows, columns]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., : y.shape[-1]].sum(-1)

    def forward_shape(self, shape: Any) -> Any:
        size = math.isqrt(2 * int(shape[-1]))
        return torch.Size((*shape[:-1], size, size))

    def inverse_shape(self, shape: Any) -> Any:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


biject_to.register(_Root, lambda _: _RootTransform())
transform_to.register(_Root, lambda _: LowerCholeskyTransform())


def log_diagonal(root: Tensor) -> Tensor:
    return root.diagonal(dim1=-2, dim2=-1).log()


@cache
def _falling_halves(size: int) -> Tensor:
    return torch.from_numpy(-0.5 * np.arange(size))


class WishartRoot(TorchDistribution):
    """The root of a Wishart precision whose mean is the inverse of ``covariance``."""

    support = ROOT
    has_rsample = True

    def __init__(self, df: Tensor, covariance: Tensor, validate_args: bool = False) -> None:
        self.df, self.covariance, self.size = df, covariance, covariance.shape[-1]
        super().__init__(df.shape, covariance.shape[-2:], validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {"df": constraints.greater_than(self.size - 1), "covariance": constraints.positive_definite}

    @cached_property
    def _covariance_root(self) -> Tensor:
        return torch.linalg.cholesky(self.covariance)

    @cached_property
    def precision(self) -> Tensor:
        """E[L L']"""
        return torch.cholesky_inverse(self._covariance_root)

    @cached_property
    def scatter(self) -> Tensor:
        """The inverse of the Wishart's scale matrix."""
        return self.df[..., None, None] * self.covariance

    @cached_property
    def _half_dfs(self) -> Tensor:
        return torch.add(_falling_halves(self.size), self.df.unsqueeze(-1), alpha=0.5)

    @cached_property
    def _log_det_rate(self) -> Tensor:
        """log |df covariance / 2|"""
        return (self._covariance_root.diagonal(0, -2, -1).square() * self._half_dfs[..., :1]).log().sum(-1)

    @cached_property
    def expected_log_det(self) -> Tensor:
        return self._half_dfs.digamma().sum(-1) - self._log_det_rate

    @cached_property
    def log_normaliser(self) -> Tensor:
        log_pi = self.size * (self.size - 1) / 4 * math.log(math.pi)
        return torch.addcmul(
            self._half_dfs.lgamma().sum(-1) + log_pi, self.df, self._log_det_rate, value=-0.5
        )

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Bartlett's decomposition."""
        diagonal = dist.Gamma(self._half_dfs, 0.5).rsample(sample_shape).sqrt()
        below = torch.randn(*diagonal.shape, self.size, dtype=diagonal.dtype).tril(-1)
        return torch.linalg.cholesky(self.precision / self.df[..., None, None]) @ (
            below + diagonal.diag_embed()
        )

    def log_prob(self, value: Tensor) -> Tensor:
        trace = self.df * ((self.covariance @ value) * value).sum((-1, -2))
        # The powers of the diagonal include the Jacobian of L -> L L'.
        powers = ((2 * self._half_dfs - 1) * log_diagonal(value)).sum(-1) + self.size * math.log(2)
        return powers - trace / 2 - self.log_normaliser


class NormalWishart(Joint):
    """precision ~ Wishart, and mean ~ Normal(loc, inverse(mean_precision * precision)).

    ``loc`` is (components, features) and ``mean_precision`` (components,). ``df`` and ``covariance`` have
    one entry for each component, or a single one that all share.
    """

    def __init__(
        self, loc: Tensor, mean_precision: Tensor, df: Tensor, covariance: Tensor, validate_args: bool = False
    ) -> None:
        self.loc, self.mean_precision, self.df, self.covariance = loc, mean_precision, df, covariance
        self.wishart = WishartRoot(df, covariance)
        super().__init__(validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {
            "loc": constraints.real,
            "mean_precision": constraints.positive,
            **self.wishart.arg_constraints,
        }

    def sample_sites(self, prefix: str) -> Parameters:
        root = pyro.sample(prefix + "precision_root", self.wishart.to_event())
        mean = pyro.sample(
            prefix + "mean",
            NormalWithRoot(self.loc, root * self.mean_precision.sqrt()[:, None, None]).to_event(1),
        )
        return {"precision_root": root, "mean": mean}


class NormalWithRoot(TorchDistribution):
    """A multivariate normal given the lower root of its precision, which needs no decomposition."""

    arg_constraints: ClassVar = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, root: Tensor) -> None:
        self.loc, self.root = loc, root
        super().__init__(
            torch.broadcast_shapes(loc.shape[:-1], root.shape[:-2]), loc.shape[-1:], validate_args=False
        )

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(*self._extended_shape(sample_shape), 1, dtype=self.loc.dtype)
        return self.loc + torch.linalg.solve_triangular(self.root.mT, noise, upper=True)[..., 0]

    def log_prob(self, value: Tensor) -> Tensor:
        whitened = torch.einsum("...i,...ij->...j", value - self.loc, self.root)
        constant = self.loc.shape[-1] * math.log(2 * math.pi) / 2
        return log_diagonal(self.root).sum(-1) - whitened.square().sum(-1) / 2 - constant


class NormalGamma(Joint):
    """precision ~ Gamma(df / 2, df * noise / 2), and mean ~ Normal(loc, 1 / (mean_precision * precision)).

    ``loc`` and ``mean_precision`` are (components, features). So are the others, or (components, 1) where the
    features share a precision.
    """

    arg_constraints: ClassVar = {
        "loc": constraints.real,
        "mean_precision": constraints.positive,
        "df": constraints.positive,
        "noise": constraints.positive,
    }

    def __init__(
        self, loc: Tensor, mean_precision: Tensor, df: Tensor, noise: Tensor, validate_args: bool = False
    ) -> None:
        self.loc, self.mean_precision, self.df, self.noise = loc, mean_precision, df, noise
        shape = df * 0.5
        self.gamma = dist.Gamma(shape, shape * noise, validate_args=False)
        super().__init__(validate_args=False)

    def sample_sites(self, prefix: str) -> Parameters:
        precision = pyro.sample(prefix + "precision", self.gamma.to_event(2))
        mean = pyro.sample(
            prefix + "mean", dist.Normal(self.loc, (self.mean_precision * precision).rsqrt()).to_event(2)
        )
        return {"precision": precision, "mean": mean}
