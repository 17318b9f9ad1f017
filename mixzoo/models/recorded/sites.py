"""Reading a Pyro function's sites from its trace, and refusing those that cannot be fitted.

Of a continuous site, only real entries that affect nothing may be masked.
"""

import math
import re
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, OneHotCategorical, VonMises

from mixzoo.distributions.arguments import without_validation
from mixzoo.distributions.supports import base_support, kind_of_support
from mixzoo.models.recorded.tape import UnsupportedModelError

# The discrete distributions, and the class of each one's factor.
DISCRETE = {
    Bernoulli: dist.Bernoulli,
    Categorical: dist.Categorical,
    OneHotCategorical: dist.OneHotCategorical,
}

IMPROPER = (
    "has a masked or improper prior, so there is no evidence to bound. Give it a proper prior; "
    "for missing values, put poutine.mask on the observed site in place of obs_mask"
)


class Unscored(TorchDistribution):
    """Gives a site its shape, its support and a value, and adds nothing to the density."""

    arg_constraints: ClassVar = {}

    def __init__(self, value: Tensor, support: constraints.Constraint, event_dim: int) -> None:
        self.value, self.entry_support, n_batch = value, support, value.dim() - event_dim
        super().__init__(value.shape[:n_batch], value.shape[n_batch:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        extra_dim = self.event_dim - self.entry_support.event_dim
        return constraints.independent(self.entry_support, extra_dim) if extra_dim else self.entry_support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.value.expand(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros(value.shape[: value.dim() - self.event_dim], dtype=torch.float64)


class Plate(NamedTuple):
    name: str
    size: int
    dim: int


@dataclass(frozen=True, eq=False)
class Site:
    """A latent site. Its *entries* are the numbers, vectors or matrices that ``support`` is of."""

    name: str
    batch_shape: torch.Size
    event_shape: torch.Size
    plates: tuple[Plate, ...]
    support: constraints.Constraint
    prior: type  # the class of its distribution, without wrappers
    levels: Tensor | None = (
        None  # of a discrete site: the values that an entry can take, along the first axis
    )
    mask: Tensor | None = None  # false for the *idle* entries: those that are masked, and affect nothing
    follows: str | None = None  # the site of an earlier step of its loop on which its prior depends
    # Of a site that stands for several of the model's. A chain has its steps along the first dimension. Members that
    # are not a whole step have their entries one after another along the last.
    members: tuple["Site", ...] = ()
    is_chain: bool = False

    @property
    def shape(self) -> torch.Size:
        return self.batch_shape + self.event_shape

    @property
    def entry_shape(self) -> torch.Size:
        return self.shape[: len(self.shape) - self.support.event_dim]

    @property
    def is_discrete(self) -> bool:
        return self.levels is not None

    @property
    def is_param(self) -> bool:
        """Whether it stands for a `pyro.param`."""
        return self.prior is Unscored

    def level_numbers(self, value: Tensor) -> Tensor:
        """Of a discrete site's value, which may be one-hot."""
        return value.argmax(-1) if self.entry_shape != self.shape else value.long()

    def has_values_of(self, other: "Site") -> bool:
        """Whether it has the other's shape, and any levels of the same number and type."""
        own, others = (
            None if each is None else (each.shape, each.dtype) for each in (self.levels, other.levels)
        )
        return (self.shape, own) == (other.shape, others)

    def mask_of(self, n_dims: int) -> Tensor:
        """The mask over only so many of the first dimensions. It is the same along the others."""
        assert self.mask is not None
        return self.mask.reshape(self.mask.shape[: self.mask.dim() + n_dims - len(self.entry_shape)])

    def idle_log_prob(self, value: Tensor) -> Tensor:
        """Of each entry, under the prior that the idle ones get: a uniform one, or a standard normal.

        They integrate to 1 under any prior, and under one without parents they cost the bound nothing.
        """
        if self.levels is not None:
            return torch.tensor(-math.log(len(self.levels)), dtype=torch.float64)
        return -(value.square() + math.log(2 * math.pi)) / 2


class Unwrapped(NamedTuple):
    """A site's distribution without `to_event`, `expand` and masks."""

    distribution: Any
    mask: Tensor | None  # broadcasts to its log probabilities
    extra_dim: int  # the dimensions of those log probabilities that `to_event` would have summed


def unwrap(distribution: Any, mask: Any = None) -> Unwrapped:
    outer = distribution
    masks = [] if mask is None else [(mask, len(outer.event_shape))]
    while isinstance(distribution, Independent | ExpandedDistribution | MaskedDistribution):
        if isinstance(distribution, MaskedDistribution):
            masks.append((vars(distribution)["_mask"], len(distribution.event_shape)))
        distribution = distribution.base_dist
    total = None
    for each, event_dim in masks:
        each = torch.as_tensor(each)
        each = each.reshape(each.shape + (1,) * (event_dim - len(distribution.event_shape)))
        total = each if total is None else total & each
    return Unwrapped(
        without_validation(distribution), total, len(outer.event_shape) - len(distribution.event_shape)
    )


def loop_of(name: str) -> str:
    """What the names of a loop's sites have in common: "state_*" of "state_12"."""
    return re.sub(r"\d+", "*", name)


def shown_name(pattern: str) -> str:
    """What a loop's sites are called together, beside a subscript for the step: "state" of "state_*"."""
    return re.sub(r"[\W_]*\*", "", loop_of(pattern.partition(" to ")[0])).strip("_[]") or pattern


def leading_for(site: Site, other: Site, value: Tensor) -> tuple[int, ...]:
    """The dimensions of draws that Pyro has put before another site's value, with the padding that this site needs."""
    leading = value.shape[: value.dim() - len(other.shape)]
    n_dims = len(leading) + len(other.batch_shape) - len(site.batch_shape)
    return (*leading, *[1] * n_dims)[:n_dims] if leading else ()


def plates_of(node: dict[str, Any]) -> tuple[Plate, ...]:
    frames = [frame for frame in node["cond_indep_stack"] if frame.vectorized]
    return tuple(Plate(frame.name, frame.size, frame.dim) for frame in frames)


def latent_site(node: dict[str, Any]) -> Site:
    name, (prior, mask, _) = node["name"], unwrap(node["fn"], node["mask"])
    is_discrete = isinstance(prior, tuple(DISCRETE))
    if isinstance(prior, dist.Delta):
        reason = "is a Delta. Compute it as a plain tensor, or record it with pyro.deterministic"
    elif isinstance(prior, VonMises):
        reason = "is an angle, for which there is no factor"
    elif prior.support.is_discrete and not is_discrete:
        reason = f"is a {type(prior).__name__}. A discrete latent site must be Bernoulli or Categorical"
    elif isinstance(prior, dist.ImproperUniform) or (
        mask is not None and kind_of_support(prior.support) not in ("real", "discrete") and not mask.all()
    ):
        reason = IMPROPER
    elif not (torch.as_tensor(node["scale"]) == 1).all():
        reason = "is under poutine.scale, so its prior is no distribution. Scale the observed sites alone"
    else:
        levels = prior.enumerate_support(expand=False) if is_discrete else None
        return Site(
            name,
            torch.Size(node["fn"].batch_shape),
            torch.Size(node["fn"].event_shape),
            plates_of(node),
            base_support(prior.support),
            type(prior),
            None if levels is None else levels.reshape(len(levels), *prior.event_shape),
        )
    raise UnsupportedModelError(f"The latent site {name!r} {reason}.")


def checked_observation(node: dict[str, Any]) -> Any:
    """An observed value, with any masked NaN replaced, since it would spoil every gradient."""
    name, value, (likelihood, mask, _) = node["name"], node["value"], unwrap(node["fn"], node["mask"])
    if not isinstance(value, Tensor):
        raise UnsupportedModelError(f"obs= of {name!r} must be a tensor; got a {type(value).__name__}.")
    if isinstance(likelihood, dist.Unit):
        return value
    fits = ~value.isnan()
    for _ in range(len(likelihood.event_shape)):
        fits = fits.all(-1)
    cause = "NaN. To leave missing values out, put the site under poutine.mask"
    if fits.all() and not constraints.is_dependent(likelihood.support):
        support = likelihood.support
        # A limit that is a parameter is the likelihood's to enforce.
        if not any(isinstance(end, Tensor) for end in vars(base_support(support)).values()):
            fits, cause = support.check(value), f"outside the support of a {type(likelihood).__name__}"
    if fits.all():
        return value
    if n_bad := int((~fits if mask is None else ~fits & mask).sum()):
        raise UnsupportedModelError(f"{n_bad} of the values observed at {name!r} are {cause}.")
    valid = value[fits][0] if fits.any() else torch.ones_like(value)
    return value.where(fits.reshape(fits.shape + (1,) * len(likelihood.event_shape)), valid)


def latent_mask(node: dict[str, Any], site: Site) -> Tensor | None:
    """A site's mask, broadcasting to its entries. None if it hides nothing. A discrete one's is `poutine.mask`'s."""
    if site.is_discrete and node["mask"] is not None:
        mask = torch.as_tensor(node["mask"])[(..., *[None] * unwrap(node["fn"]).extra_dim)]
    else:
        prior, found, _ = unwrap(node["fn"], node["mask"])
        if site.is_discrete or found is None:
            return None
        mask = found[(..., *[None] * len(prior.event_shape))]
    return None if mask.all() else mask


def tensors_of(distribution: Any, prefix: str = "") -> dict[str, Tensor]:
    """The tensors that a distribution holds, by their paths, such as "loc" and "base_dist.rate"."""
    found = {}
    for name, value in vars(distribution).items():
        if isinstance(value, Tensor):
            found[prefix + name] = value
        elif isinstance(value, Distribution):
            found |= tensors_of(value, f"{prefix}{name}.")
    return found
