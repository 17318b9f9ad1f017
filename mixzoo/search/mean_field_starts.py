"""The starts of a derived guide. Each breaks the symmetry among a discrete site's levels in its own way.

The kinds are: one entry for each level, as in k-means++; typical values of the prior; discrete sites held fixed
while the others settle; and the ends of short Gibbs chains. One start is enough if all sites are continuous, and
conjugate but for links and for HalfNormal, HalfCauchy or LogNormal priors.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.derivation import discrete
from mixzoo.distributions.families.base import START_COUNT
from mixzoo.distributions.families.lookup import family_of
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.supports import kind_of_support
from mixzoo.guides.derived.assignments import own_logits
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.steps import EXACT, THROUGH_PREDICTORS, kind_of_step
from mixzoo.inference.gibbs.derived import Chains, DerivedSampler
from mixzoo.models.recorded.ownership import each_level
from mixzoo.models.recorded.sites import Site, loop_of
from mixzoo.search.constants import (
    MEAN_FIELD_CHAINS,
    MEAN_FIELD_CHAINS_CELLS,
    MEAN_FIELD_HELD_ROUNDS,
    MEAN_FIELD_MORE_SEEDED_STARTS,
    MEAN_FIELD_SAMPLED_STARTS,
    MEAN_FIELD_SHUFFLED_STARTS,
    MEAN_FIELD_SWEEPS,
)


class Start(NamedTuple):
    seeded: bool = False  # whether each level is first given one entry, as k-means++ gives each cluster a row
    held: tuple[str, ...] = ()  # discrete sites that stay as they start while the others settle
    level: int | None = None  # of all their entries; without one, each entry has a random level
    sampled: bool = False  # whether it is where a chain of the Gibbs sampler ended


def _held_starts(guide: DerivedGuide, given: Factors) -> list[Start]:
    """An indicator that is off hides its effect from the data, and so stays off. Hence each is tried both ways."""
    kinds: dict[str, list[str]] = {}
    for name, site in guide.recording.sites.items():
        if site.levels is not None and len(site.levels) == 2 and name not in given and not site.is_chain:
            # The sites of a loop go together.
            kinds.setdefault(loop_of(name), []).append(name)
    return [Start(True, tuple(names), level) for level in (1, 0) for names in kinds.values()]


def planned_starts(guide: DerivedGuide, given: Factors) -> list[Start]:
    """The default ones. That which is not seeded is for discrete sites whose levels are nothing like clusters."""

    def has_other_optima(name: str) -> bool:
        """Beyond those of a conjugate model: coupled normals have none, nor do links and the usual priors of scales."""
        if guide.recording.sites[name].prior.__name__ in ("HalfNormal", "HalfCauchy", "LogNormal"):
            return any(term.name != name for term in guide.terms_with(name))
        is_linked = all(term.name in guide.expansion.links for term in guide.terms_with(name))
        return not (is_linked and kind_of_step(guide, name) in (EXACT, THROUGH_PREDICTORS))

    discrete_sites, sampled = set(guide.model.discrete), [Start(sampled=True)] * MEAN_FIELD_SAMPLED_STARTS
    if guide.held:
        return [Start()]
    if given.keys() == guide.factors.keys() or not (
        discrete_sites or any(map(has_other_optima, guide.approximate))
    ):
        return [Start(seeded=True)]
    if not discrete_sites:
        return [Start(), *sampled[:2]]
    first = [Start(seeded=True), Start(), *_held_starts(guide, given)]
    if discrete_sites & guide.approximate.keys():
        return sampled + first
    if any(
        guide.neighbours(name) & discrete_sites or len(guide.sites_with(name)) > 1 for name in discrete_sites
    ):
        return first + sampled
    # Seeds follow the largest differences among the rows, even those that other sites would explain, as of a batch.
    shuffled = Start(held=tuple(name for name in guide.model.discrete if name not in given))
    return (
        first + [Start(seeded=True)] * MEAN_FIELD_MORE_SEEDED_STARTS + [shuffled] * MEAN_FIELD_SHUFFLED_STARTS
    )


def started_guides(unfitted: DerivedGuide, given: Factors, n_starts: int | None) -> Iterator[DerivedGuide]:
    """Copies of the guide, from the planned starts in turn. The ``given`` factors stay as they are."""
    planned = planned_starts(unfitted, given)
    starts = list(itertools.islice(itertools.cycle(planned), n_starts or len(planned)))
    draws = _sampled_draws(unfitted, sum(start.sampled for start in starts))
    for start in starts:
        values = next(draws, None) if start.sampled else None
        yield random_start(unfitted, given, start) if values is None else _around(unfitted, given, values)


def _sampled_draws(guide: DerivedGuide, n_draws: int) -> Iterator[Parameters]:
    """The most probable ends of some short chains from typical values.

    Where discrete entries depend on each other, factors drift to equal probabilities and stay there. Draws cannot.
    """
    if not n_draws:
        return
    recording = guide.recording
    n_chains = max(n_draws, min(MEAN_FIELD_CHAINS, MEAN_FIELD_CHAINS_CELLS // guide.model.work_per_draw))
    typical = [recording.typical_values() for _ in range(n_chains)]
    chains = Chains({name: torch.stack([each[name] for each in typical]) for name in recording.sites})
    sampler = DerivedSampler(guide)
    for _ in range(MEAN_FIELD_SWEEPS):
        sampler.sweep(chains, 1.0)
    log_joint = guide.model.log_joint(chains.values).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    for chain in log_joint.argsort(descending=True)[: log_joint.isfinite().sum()]:
        yield {name: values[chain] for name, values in chains.values.items()}


def _around(unfitted: DerivedGuide, given: Factors, values: Parameters) -> DerivedGuide:
    """A copy with narrow factors at these values."""
    guide = unfitted.copy()
    for name in values.keys() - given.keys():
        site = guide.recording.sites[name]
        if site.levels is not None:
            matches = each_level(site) == values[name]
            guide.factors[name] = _certain(
                site, matches.reshape(len(site.levels), site.entry_shape.numel(), -1).all(-1)
            )
        elif name in guide.blocks or site.is_param:
            guide.factors[name] = guide.factor_around(name, values[name])
        elif family := family_of(guide.factors[name]):
            guide.factors[name] = family.around(values[name], START_COUNT / guide.recording.spread(name) ** 2)
        elif name not in guide.hand_updates:
            guide.factors[name] = guide.factor_around(name, values[name])
    return guide


def _certain(site: Site, is_at_level: Tensor) -> TorchDistribution:
    return discrete.from_logits(site, is_at_level.double().log())


def random_start(unfitted: DerivedGuide, given: Factors, start: Start) -> DerivedGuide:
    """A copy with its continuous factors at random typical values, and then its discrete ones fitted to those."""
    sites = {name: site for name, site in unfitted.recording.sites.items() if name not in given}
    values = unfitted.recording.typical_values()
    if start.level is not None:
        values |= {name: each_level(sites[name])[start.level] for name in start.held}
    # A discrete site starts uniform, unless it is held, or its entries depend on each other and would stay so.
    uniform = set(unfitted.model.discrete) - {*start.held, *unfitted.approximate, *unfitted.plan.joined}
    guide = _around(unfitted, given, {name: value for name, value in values.items() if name not in uniform})
    held = set(start.held)
    moving = dict.fromkeys(
        name for name in guide.order if name in sites and held.isdisjoint(guide.sites_with(name))
    )
    for name, site in sites.items():
        # A chain's first values are no draws of its prior, so it is fitted first too.
        if (site.is_discrete or site.is_chain) and name in moving:
            if start.seeded and name in uniform:
                _seed_levels(guide, site, given)
            guide.factors |= guide.derived_factors(name)
    for name in list(moving) * (MEAN_FIELD_HELD_ROUNDS if start.held else 0):
        guide.factors |= guide.derived_factors(name)
    return guide


def _seed_levels(guide: DerivedGuide, site: Site, given: Factors) -> None:
    """Fit the site's continuous neighbours to one entry for each level, each far from those before it."""
    assert site.levels is not None
    n_levels, size = len(site.levels), site.entry_shape.numel()
    eligible = torch.ones(size, dtype=torch.float64)
    if site.mask is not None:
        eligible = site.mask.expand(site.entry_shape).flatten().double()
    if eligible.sum() < n_levels:
        return
    neighbours = guide.neighbours(site.name) - given.keys()
    # One entry would give a scale that has no prior a value of 0.
    moving = [
        name
        for name in guide.order
        if name in neighbours
        and not (each := guide.recording.sites[name]).is_discrete
        and not (each.is_param and kind_of_support(each.support) != "real")
    ]
    weights, distance = (
        torch.zeros((n_levels, size), dtype=torch.float64),
        torch.ones(size, dtype=torch.float64),
    )
    for level in range(n_levels):
        if level:
            best = own_logits(guide, site.name, whole=True)[:level].amax(0)
            distance = (best[eligible > 0].max() - best).nan_to_num(0.0).clamp(0, 1e100) + 1e-12
        entry = int(torch.multinomial(distance * eligible, 1))
        weights[level, entry], eligible[entry] = 1.0, 0.0
        for name in moving:
            if not guide.conjugacy[name].obstacle or level == n_levels - 1:
                guide.factors |= guide.derived_factors(name, {site.name: weights.clone()})
