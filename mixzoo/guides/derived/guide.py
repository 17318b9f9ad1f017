"""A mean-field guide for any recorded model, with a derived update for each site that has none by hand."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution

from mixzoo.data.statistics import Statistics
from mixzoo.derivation.algebra import Conditional
from mixzoo.derivation.analysis import Conjugacy
from mixzoo.derivation.moments import entropy
from mixzoo.derivation.points.conditionals import expected_factor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.supports import kind_of_support
from mixzoo.guides.base import Local
from mixzoo.guides.derived.assignments import updated_assignments
from mixzoo.guides.derived.expectations import Expectations, Instead
from mixzoo.guides.derived.hand import HandBound, HandUpdate, as_factor, call_with_factors
from mixzoo.guides.derived.sampling import sample_own_sites, sample_sites
from mixzoo.guides.derived.steps import best_value, improved_factor
from mixzoo.guides.derived.views import FactorView
from mixzoo.models.recorded.doubles import InDoubles
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.sites import Site

# A bound that rests on draws is reported as the mean of this many estimates, each from fresh ones.
REPLICATES = 16


class DerivedGuide(Expectations):
    def __init__(
        self,
        model: RecordedModel,
        conjugacy: dict[str, Conjugacy],
        seed: int,
        hand_bound: HandBound | None = None,
    ) -> None:
        super().__init__(model, conjugacy, seed)
        self.hand_updates: dict[str, HandUpdate] = {}
        self.hand_bound = hand_bound
        # The values of the `pyro.param`s that the recording has as constants, for hand updates.
        self.constants: Parameters = {}

    # The updates

    @property
    def order(self) -> list[str]:
        """The sites that have an update. A block's is that of its first site.

        Locations come first, since a scale that is fitted to a poor location is slow to recover.
        """

        def rank(site: Site) -> int:
            if site.is_param:
                return 3
            return 2 if site.is_discrete else int(kind_of_support(site.support) != "real")

        sites = [site for name, site in self.recording.sites.items() if name not in self.held]
        return [site.name for site in sorted(sites, key=rank) if site.name == self.sites_with(site.name)[0]]

    def sites_with(self, name: str) -> tuple[str, ...]:
        """The sites that share this one's factor, and itself."""
        return self.blocks[name].sites if name in self.blocks else (name,)

    def title(self, name: str) -> str:
        """What the user calls the site's factor."""
        return self.blocks[name].title if name in self.blocks else name

    @property
    def view(self) -> FactorView:
        return FactorView(self.recording.sites, self.blocks, self.factors, self.constants)

    def updates(self) -> dict[str, Callable[[Statistics], None]]:
        return {name: partial(self.update, name) for name in self.order}

    def update(self, name: str, stats: Statistics | None = None) -> None:
        is_by_hand = name in self.hand_updates
        factors = self.hand_factors(name) if is_by_hand else self.derived_factors(name)
        if is_by_hand and type(factors[name]) is not type(self.factors[name]):
            raise ValueError(
                f"The update of {name!r} returned a {type(factors[name]).__name__} after a "
                f"{type(self.factors[name]).__name__}. A factor must keep its family."
            )
        self.factors |= factors
        self._watch_rounding(name)

    def read(self, name: str, given: Any, what: str) -> Factors:
        """What a user gave for a site or for its block, as each site's factor."""
        if name in self.blocks:
            with InDoubles():
                return self.blocks[name].read(given, what, partial(as_factor, what=what))
        return {name: as_factor(self.recording.sites[name], given, what)}

    def by_hand(self, name: str) -> Any:
        """What the site's hand update returns."""
        return call_with_factors(self.hand_updates[name], self.view, f"the update of {self.title(name)!r}")

    def hand_factors(self, name: str) -> Factors:
        return self.read(name, self.by_hand(name), f"The result of the update of {self.title(name)!r}")

    def hand_update(self, name: str) -> TorchDistribution:
        return self.hand_factors(name)[name]

    def derived_factors(self, name: str, instead: Instead | None = None, in_turn: bool = True) -> Factors:
        """The `derived_update` of the site, or of all the sites of its block."""
        if name not in self.blocks:
            return {name: self.derived_update(name, instead, in_turn)}

        def conditionals(site: str, others: Mapping[str, TorchDistribution]) -> Conditional:
            return (self.trying(others) if others else self).conditional(site, instead)

        # Every site of the block is centred before any of its messages is taken.
        self.moments([each for site in self.sites_with(name) for each in (site, *self.neighbours(site))])
        return self.blocks[name].updated(conditionals, self.factors, in_turn)

    def derived_update(
        self, name: str, instead: Instead | None = None, in_turn: bool = True
    ) -> TorchDistribution:
        """The site's best factor given the others, or a step towards it. No factor is changed.

        Entries of a discrete site that depend on each other are taken ``in_turn``, or else each given the old factors
        of the rest.
        """
        if name in self.blocks:
            return self.derived_factors(name, instead, in_turn)[name]
        if self.recording.sites[name].is_param:
            return best_value(self, name, instead)
        if self.recording.sites[name].is_discrete:
            return updated_assignments(self, name, in_turn)
        family, terms = self.conjugacy[name].family, self.terms_with(name)
        if family is None:
            return improved_factor(self, name, instead or {})
        known = self.conditional(name, instead).natural(family)
        near = self.rule(name).values[0] if terms else self.recording.example[name]
        return expected_factor(name, family, known, near, terms, self.rules_of(terms, instead))

    # The reported bound

    def redrawn(self, replicate: int) -> Self:
        """The same guide with other random numbers, and with its grids shifted."""
        twin = self._on_grid(self.grid._replace(shift=(replicate + 0.5) / REPLICATES))
        twin.use_draws(self.seed + (replicate + 1) * len(self.factors), matched=False)
        return twin

    def estimate_bound(self, stats: Statistics | None = None) -> tuple[float, float]:
        """The bound and its standard error. On the draws that the factors were fitted to it would be too high."""
        if not self.approximate or not (self.plan.terms or any(map(self._needs_grid, self.approximate))):
            return float(self.bound()), 0.0
        guide = self.copy()
        while guide.reach_further(DerivedGuide.bound):
            pass
        estimates = [guide.redrawn(replicate).bound() for replicate in range(2)]
        if estimates[0] != estimates[1]:
            estimates += [guide.redrawn(replicate).bound() for replicate in range(2, REPLICATES)]
        bounds = torch.stack(estimates)
        return float(bounds.mean()), float(bounds.std().nan_to_num(0.0)) / len(bounds) ** 0.5

    def _needs_grid(self, name: str) -> bool:
        return not self.recording.sites[name].is_discrete and entropy(self.factors[name]) is None

    def bound_by_hand(self) -> float:
        assert self.hand_bound is not None
        value = torch.as_tensor(
            call_with_factors(self.hand_bound, self.view, "the bound"), dtype=torch.float64
        )
        if value.numel() != 1:
            raise ValueError(f"The bound must be one number; got shape {tuple(value.shape)}.")
        return float(value)

    @property
    def n_observations(self) -> int:
        return self.recording.n_observations

    # The Pyro guide

    def draw(self, local: Local) -> None:
        sample_sites(self.recording.sites, self.factors, self.blocks)

    def draw_for_function(self) -> Parameters:
        """The same for the user's own function, whose sites are not joined."""
        return sample_own_sites(self.recording.sites, self.factors, self.blocks)
