"""The parameters that can take a prior, and how a user's view of one maps to the model's site."""

import math
from dataclasses import dataclass, replace
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.families.positive import Wishart
from mixzoo.distributions.joint import Factors, Joint
from mixzoo.distributions.supports import kind_of_support
from mixzoo.distributions.wishart import WishartRoot, log_diagonal


class Form:
    """A bijection from the values that a prior is of to those of the site. This base is the identity."""

    def to_site(self, value: Tensor) -> Tensor:
        return value

    def from_site(self, value: Tensor) -> Tensor:
        return value

    def log_jacobian(self, value: Tensor) -> Tensor | float:
        """What the site's log density gains at its values (draws, ...), shape (draws,)."""
        return 0.0

    def factor_to_site(self, factor: Any) -> TorchDistribution:
        return factor

    def factor_from_site(self, factor: Any) -> TorchDistribution:
        return factor


class Transposed(Form):
    """LPD has the features first. Its factors are entry by entry."""

    def to_site(self, value: Tensor) -> Tensor:
        return value.mT

    def factor_to_site(self, factor: Any) -> TorchDistribution:
        return map_parameters(factor, lambda _, value, domain: value.mT)

    from_site, factor_from_site = to_site, factor_to_site


@dataclass(frozen=True)
class InPairs(Form):
    """A probability, which the site holds at this position beside its complement."""

    position: int

    def _paired(self, own: Tensor, other: Tensor) -> Tensor:
        return torch.stack([other, own] if self.position else [own, other], -1)

    def to_site(self, value: Tensor) -> Tensor:
        return self._paired(value, 1 - value)

    def from_site(self, value: Tensor) -> Tensor:
        return value[..., self.position]

    def factor_to_site(self, factor: Any) -> TorchDistribution:
        return dist.Dirichlet(self._paired(factor.concentration1, factor.concentration0), validate_args=False)

    def factor_from_site(self, factor: Any) -> TorchDistribution:
        own, other = (factor.concentration[..., at] for at in (self.position, 1 - self.position))
        return dist.Beta(own, other, validate_args=False)


class AsRoot(Form):
    """A precision matrix, of which the site holds the lower root."""

    def to_site(self, value: Tensor) -> Tensor:
        return torch.linalg.cholesky(value)

    def from_site(self, value: Tensor) -> Tensor:
        return value @ value.mT

    def log_jacobian(self, value: Tensor) -> Tensor:
        powers = torch.arange(value.shape[-1], 0, -1)
        return (powers * log_diagonal(value) + math.log(2)).flatten(1).sum(1)

    def factor_to_site(self, factor: Any) -> TorchDistribution:
        return WishartRoot(factor.df, factor.precision_matrix / factor.df[..., None, None])

    def factor_from_site(self, factor: Any) -> TorchDistribution:
        return Wishart(factor.df, precision_matrix=factor.scatter, validate_args=False)


@dataclass(frozen=True)
class Target:
    """A parameter that can take a prior."""

    site: str  # without any prefix
    own_prior: TorchDistribution  # of the site
    form: Form = Form()  # noqa: RUF009
    power: float = 1.0  # the prior may be of a scale or a variance, and the site holds this power of it
    is_correlated: bool = False  # whether the likelihood joins the entries along the last dimension
    dims: tuple[str | None, ...] = ("component", "feature")

    @property
    def name(self) -> str:
        """Of the parameter, within the prior's own model."""
        return self.site.removesuffix("_root")

    @property
    def like(self) -> TorchDistribution:
        """The part's own prior, over the values that a user's is of."""
        return self.form.factor_from_site(self.own_prior)


def plain_targets(priors: Factors) -> dict[str, Target]:
    """One for each site that has a prior to itself. A precision's prior may also be given for its scale or variance."""
    targets = {}
    for name, prior in priors.items():
        if isinstance(prior, WishartRoot):
            targets[name.removesuffix("_root")] = Target(name, prior, AsRoot())
        elif (
            not isinstance(prior, Joint | dist.VonMises)
            and (kind := kind_of_support(prior.support)) != "other"
        ):
            targets[name] = Target(name, prior)
            if name.endswith("precision") and kind == "positive":
                stem = name.removesuffix("precision")
                targets[stem + "scale"] = replace(targets[name], power=-2.0)
                targets[stem + "variance"] = replace(targets[name], power=-1.0)
    return targets
