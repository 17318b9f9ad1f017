"""The factors at which updates are tested. A slip can hide at an optimum, where a mean is 0 or two shares are equal."""

from collections.abc import Iterator
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import transform_to

from mixzoo.derivation import discrete
from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.chains import DiscreteChain
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.gradients import unit_of

# How far a parameter other than a location moves, on a log scale.
LOG_STEP = 0.3


def shifted(factor: TorchDistribution) -> TorchDistribution:
    """The factor with its location, if it has one, moved by about a standard deviation."""

    def shift(name: str, value: Tensor, domain: Any) -> Tensor:
        return value + unit_of(factor, name) * torch.randn_like(value) if name == "loc" else value

    return map_parameters(factor, shift)


def disturbed(guide: DerivedGuide, name: str) -> TorchDistribution:
    """A site's factor with every parameter moved. A discrete site's probabilities are drawn afresh."""
    factor, site = guide.factors[name], guide.recording.sites[name]
    if isinstance(factor, DiscreteChain):
        return DiscreteChain(torch.randn_like(factor.start), torch.randn_like(factor.transitions))
    if site.is_discrete:
        return discrete.from_logits(site, torch.randn_like(discrete.probabilities(factor)))

    def stretch(name: str, value: Tensor, domain: Any) -> Tensor:
        if name in ("loc", "gains"):
            return value
        if name in ("scale_tril", "noise_tril"):
            return value * (LOG_STEP * torch.randn_like(value[..., :1, :])).exp()
        transform = transform_to(constraints.positive if constraints.is_dependent(domain) else domain)
        return transform(transform.inv(value) + LOG_STEP * torch.randn_like(value))

    return shifted(map_parameters(factor, stretch))


def states_around(guide: DerivedGuide, n_others: int) -> Iterator[DerivedGuide]:
    """A copy of the guide, and others away from it.

    A right update may rely on the form of the others' results, such as a covariance that all rows share. So only
    locations and probabilities are moved freely, and the rest comes from updates given disturbed neighbours.
    """
    yield guide.copy()
    for _ in range(n_others):
        away, state = (
            guide.with_factors({name: disturbed(guide, name) for name in guide.factors}),
            guide.copy(),
        )
        for name, site in guide.recording.sites.items():
            is_free = site.is_discrete or site.is_param
            state.factors[name] = disturbed(guide, name) if is_free else shifted(away.derived_update(name))
        yield state
