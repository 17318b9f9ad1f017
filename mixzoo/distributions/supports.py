"""The supports of continuous sites, and a factor that can take any of them."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to, transform_to

from mixzoo.distributions.quadrature import expectation
from mixzoo.distributions.wishart import ROOT, log_diagonal


class _PositiveDefinite(type(constraints.positive_definite)):  # type: ignore[misc]
    pass


# torch's constraint, with the bijection that it lacks.
POSITIVE_DEFINITE = _PositiveDefinite()


class _SquareOfRoot(Transform):
    domain = ROOT
    codomain = POSITIVE_DEFINITE
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        return x @ x.mT

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.linalg.cholesky(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = x.shape[-1]
        return (log_diagonal(x) * torch.arange(size, 0, -1)).sum(-1) + size * math.log(2)


@biject_to.register(_PositiveDefinite)
@transform_to.register(_PositiveDefinite)
def _onto_positive_definite(_: Any) -> Transform:
    return dist.transforms.ComposeTransform([biject_to(ROOT), _SquareOfRoot()])


def base_support(support: Any) -> constraints.Constraint:
    """The support of one entry, vector or matrix, without the dimensions that `to_event` added."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return POSITIVE_DEFINITE if isinstance(support, type(constraints.positive_definite)) else support


def kind_of_support(support: Any) -> str:
    """One of "real", "positive", "probability", "simplex", "positive definite", "discrete" and "other"."""
    support = base_support(support)

    def is_at(end: str, value: float) -> bool:
        return hasattr(support, end) and bool((torch.as_tensor(getattr(support, end)) == value).all())

    if support.is_discrete:
        return "discrete"
    if support is POSITIVE_DEFINITE:
        return "positive definite"
    if isinstance(support, type(constraints.simplex)):
        return "simplex"
    if isinstance(support, type(constraints.real)):
        return "real"
    if is_at("lower_bound", 0) and not hasattr(support, "upper_bound"):
        return "positive"
    return "probability" if is_at("lower_bound", 0) and is_at("upper_bound", 1) else "other"


class TransformedNormal(dist.TransformedDistribution):
    """Independent normals, mapped onto a support by `torch.distributions.biject_to`."""

    arg_constraints: ClassVar = {"loc": constraints.real, "scale": constraints.positive}
    settings: ClassVar = ("domain",)

    def __init__(
        self, loc: Tensor, scale: Tensor, domain: constraints.Constraint, validate_args: bool = False
    ) -> None:
        self.loc, self.scale, self.domain = loc, scale, domain
        super().__init__(dist.Normal(loc, scale, validate_args=False), biject_to(domain), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self.domain

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TransformedNormal":
        shape = (*batch_shape, *self.loc.shape[len(self.batch_shape) :])
        return TransformedNormal(self.loc.expand(shape), self.scale.expand(shape), self.domain)

    @property
    def mean(self) -> Tensor:
        return self._moment(1)

    @property
    def variance(self) -> Tensor:
        return self._moment(2) - self._moment(1) ** 2

    def _moment(self, order: int) -> Tensor:
        if self.event_shape:
            raise NotImplementedError(
                "A transformed normal over vectors has no closed-form moments: sample it."
            )
        return expectation(self.base_dist, lambda value: self.transforms[0](value) ** order)
