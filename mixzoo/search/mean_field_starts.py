"""The starts of a derived guide. Each breaks the symmetry among a discrete site's levels in its own way."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import torch

from mixzoo.distributions.families.base import START_COUNT
from mixzoo.distributions.families.lookup import family_of
from mixzoo.distributions.joint import Factors
from mixzoo.inference.derived import discrete
from mixzoo.inference.derived.guide import DerivedGuide
from mixzoo.models.recorded.sites import Site
from mixzoo.search.constants import (
    MEAN_FIELD_COUPLED_STARTS,
    MEAN_FIELD_HELD_ROUNDS,
    MEAN_FIELD_NUMERICAL_STARTS,
    MEAN_FIELD_STARTS,
)


class Start(NamedTuple):
    seeded: bool  # whether each level is first given one entry, as k-means++ gives each cluster a row
    held: tuple[str, ...] = ()  # sites with two levels, which stay at one while the others settle
    level: int = 0


def _held_starts(guide: DerivedGuide, given: Factors) -> list[Start]:
    """An indicator that is off hides its effect from the data, and so stays off. Hence each is tried both ways."""
    kinds: dict[str, list[str]] = {}
    for name, site in guide.recording.sites.items():
        if site.levels is not None and len(site.levels) == 2 and name not in given:
            # The sites of a loop go together.
            kinds.setdefault(re.sub(r"\d+", "", name), []).append(name)
    return [Start(True, tuple(names), level) for level in (1, 0) for names in kinds.values()]


def default_n_starts(guide: DerivedGuide, given: Factors) -> int:
    if given.keys() == guide.factors.keys():
        return 1
    if not guide.model.owners:
        return MEAN_FIELD_NUMERICAL_STARTS if guide.approximate else 1
    is_coupled = bool(guide.approximate.keys() & guide.model.owners.keys())
    return (MEAN_FIELD_COUPLED_STARTS if is_coupled else MEAN_FIELD_STARTS) + len(_held_starts(guide, given))


def starts(guide: DerivedGuide, given: Factors) -> Iterator[Start]:
    """Without end. The one that is not seeded is for discrete sites whose levels are nothing like clusters."""
    held = _held_starts(guide, given)
    first, later = [Start(True), Start(False), *held], [Start(True)] * 3
    return itertools.cycle(first + later + [start for start in held if start.level])


def random_start(unfitted: DerivedGuide, given: Factors, start: Start) -> DerivedGuide:
    """A copy with its continuous factors at random typical values, and then its discrete ones fitted to those.

    The ``given`` factors stay as they are.
    """
    guide = unfitted.copy()
    sites = {name: site for name, site in guide.recording.sites.items() if name not in given}
    for name, value in guide.recording.typical_values().items():
        if name in sites and not sites[name].is_discrete:
            if family := family_of(guide.factors[name]):
                guide.factors[name] = family.around(value, START_COUNT / guide.recording.spread(name) ** 2)
            elif name not in guide.hand_updates:
                guide.factors[name] = guide.factor_around(name, value)
    free = [site for name, site in sites.items() if site.is_discrete and name not in start.held]
    for name in start.held:
        _assign(guide, sites[name], torch.full((sites[name].entry_shape.numel(),), start.level))
    for site in free:
        if guide.conjugacy[site.name].obstacle or site.entry_shape.numel() == 1:
            # Among uniform neighbours, an entry that depends on others of its kind would stay uniform too.
            _assign(guide, site, torch.randint(len(site.levels), (site.entry_shape.numel(),)))  # type: ignore[arg-type]
    for site in free:
        if start.seeded and not guide.conjugacy[site.name].obstacle:
            _seed_levels(guide, site, given)
        for _ in range(MEAN_FIELD_HELD_ROUNDS if site.name in guide.pairs else 1):
            guide.factors[site.name] = guide.derived_update(site.name)
    for name in guide.order * (MEAN_FIELD_HELD_ROUNDS if start.held else 0):
        if name in sites and name not in start.held:
            guide.factors[name] = guide.derived_update(name)
    return guide


def _assign(guide: DerivedGuide, site: Site, levels: torch.Tensor) -> None:
    assert site.levels is not None
    guide.factors[site.name] = discrete.from_logits(
        site, torch.eye(len(site.levels)).double()[levels].T.log()
    )


def _seed_levels(guide: DerivedGuide, site: Site, given: Factors) -> None:
    """Fit the site's continuous neighbours to one entry for each level, each far from those before it."""
    assert site.levels is not None
    n_levels, size, owners = len(site.levels), site.entry_shape.numel(), guide.model.owners[site.name]
    eligible = torch.ones(size, dtype=torch.float64)
    if site.mask is not None:
        eligible = site.mask.expand(site.entry_shape).flatten().double()
    if eligible.sum() < n_levels:
        return
    neighbours = guide.neighbours(site.name) - given.keys()
    moving = [
        name for name in guide.order if name in neighbours and not guide.recording.sites[name].is_discrete
    ]
    weights, distance = (
        torch.zeros((n_levels, size), dtype=torch.float64),
        torch.ones(size, dtype=torch.float64),
    )
    for level in range(n_levels):
        if level:
            terms = guide.terms_with(site.name)
            best = discrete.expected_logits(site, terms, guide.rules_of(terms), owners)[:level].amax(0)
            distance = (best[eligible > 0].max() - best).nan_to_num(0.0).clamp(0, 1e100) + 1e-12
        entry = int(torch.multinomial(distance * eligible, 1))
        weights[level, entry], eligible[entry] = 1.0, 0.0
        for name in moving:
            if not guide.conjugacy[name].obstacle or level == n_levels - 1:
                seeds = {site.name: discrete.level_rule(site, weights, owners)}
                guide.factors[name] = guide.derived_update(name, seeds)
