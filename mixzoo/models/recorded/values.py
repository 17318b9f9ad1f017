"""Values at which to run a model before anything is known of its posterior."""

import warnings
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to, transform_to

from mixzoo.distributions.families.positive import Wishart
from mixzoo.distributions.supports import kind_of_support
from mixzoo.models.recorded.sites import Site, loop_of, unwrap

PRIOR_DRAWS = 9
# A prior whose draws' logs lie further apart than this says nothing of the scale.
VAGUE_LOG_RANGE = 20.0
# So many steps of a loop take their values from their own priors. They may be the layers of a hierarchy.
SHALLOW = 3


def draw_quietly(distribution: Any, shape: tuple[int, ...] = ()) -> Tensor:
    if len(distribution.event_shape) < 2:
        return distribution.sample(shape)
    with warnings.catch_warnings():
        # torch's Wishart warns of singular draws that are not.
        warnings.filterwarnings("ignore", "Singular sample")
        return distribution.sample(shape)


def draw_under_vmap(distribution: Any) -> Tensor:
    """torch's own sampler of a Wishart writes into a tensor, which `torch.vmap` refuses."""
    own = unwrap(distribution).distribution
    if type(own) is dist.Wishart and own.shape() == distribution.shape():
        return Wishart(own.df, scale_tril=own.scale_tril, validate_args=False).rsample()
    return draw_quietly(distribution)


class Typical:
    """Chooses one run's values: near the middle of each prior, and well inside the support even if it is vague."""

    def __init__(self) -> None:
        self._values: dict[str, Tensor] = {}
        self._depths: dict[str, int] = {}
        self._step_sizes: dict[tuple[str, torch.Size], Tensor] = {}

    def __call__(self, site: Site, prior: Any) -> Tensor:
        if site.is_discrete or site.is_param:
            return prior.sample()
        before = site.follows if site.follows in self._values else None
        self._depths[site.name] = self._depths[before] + 1 if before else 0
        is_deep = (
            before and self._depths[site.name] > SHALLOW and site.support.check(self._values[before]).all()
        )
        self._values[site.name] = self._next_value(site, prior) if is_deep else _typical_value(site, prior)
        return self._values[site.name]

    def _next_value(self, site: Site, prior: Any) -> Tensor:
        """A step of a random walk. The model's own dynamics may explode at typical values of their parameters."""
        before, loop = self._values[site.follows or ""], (loop_of(site.name), site.shape)
        if kind_of_support(site.support) != "real":
            return before
        if loop not in self._step_sizes:
            self._step_sizes[loop] = prior_spreads(site, prior).clamp(max=1.0)
        return torch.normal(before, self._step_sizes[loop])


def _typical_value(site: Site, prior: Any) -> Tensor:
    draws, kind = draw_quietly(prior, (PRIOR_DRAWS,)), kind_of_support(site.support)
    if kind == "real":
        middle, spread = draws.median(0).values, draws.std(0)
        # Under a vague prior the draws' middle would lie far out. Zero is then as typical.
        middle = middle.where(middle.abs() > 2 * spread, 0.0)
        return middle + spread.clamp(max=1.0) * torch.randn_like(middle)
    if kind == "positive":
        logs = draws.clamp(1e-300, 1e300).log()
        informative = (logs.amax(0) - logs.amin(0) < VAGUE_LOG_RANGE) & (logs.mean(0).abs() < 100)
        return logs.mean(0).exp().where(informative, 1.0)
    if kind == "simplex":
        return (draws.mean(0) + 1 / site.shape[-1]) / 2
    if kind == "probability":
        return draws.mean(0).clamp(0.01, 0.99)
    transform = biject_to(site.support)
    return transform(transform.inv(draws).mean(0)) if kind == "other" else draws.mean(0)


def prior_spreads(site: Site, prior: Any) -> Tensor:
    """The standard deviations of a real site's entries, roughly. They are 1 for any other site."""
    if kind_of_support(site.support) != "real" or site.is_param:
        return torch.ones(site.shape, dtype=torch.float64)
    return draw_quietly(prior, (PRIOR_DRAWS,)).double().std(0).nan_to_num(1.0).clamp(1e-100, 1e100)


def scattered(site: Site, near: Tensor, n_values: int, spread: Any) -> Tensor:
    """Random values of the site, shape (values, ...). ``spread`` is in its unconstrained coordinates."""
    if site.levels is not None:
        return site.levels[torch.randint(len(site.levels), (n_values, *site.entry_shape))]
    if kind_of_support(site.support) == "simplex":
        # Near a corner, rounding would hide how the model depends on the small shares.
        return (spread * torch.randn(n_values, *near.shape, dtype=near.dtype)).softmax(-1)
    if kind_of_support(site.support) == "probability":
        return (spread * torch.randn(n_values, *near.shape, dtype=near.dtype)).sigmoid()
    if kind_of_support(site.support) == "positive definite":
        size, scale = near.shape[-1], near.diagonal(0, -2, -1).sqrt()
        mixing = torch.eye(size) + spread * torch.randn(n_values, *near.shape, dtype=near.dtype)
        return scale[..., None] * (mixing @ mixing.mT + torch.eye(size)) * scale[..., None, :] / 2
    transform = (transform_to if site.is_param else biject_to)(site.support)
    middle = transform.inv(near)
    return transform(middle + spread * torch.randn(n_values, *middle.shape, dtype=middle.dtype))
