"""A mean-field guide for any recorded model, with a derived update for each site that has none by hand."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from operator import is_
from typing import Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.data.statistics import Statistics
from mixzoo.distributions.expectations import entropy
from mixzoo.distributions.families.base import START_COUNT
from mixzoo.distributions.families.lookup import family_of
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.supports import kind_of_support
from mixzoo.guides.base import Guide, Local
from mixzoo.guides.gradients import maximise_over_factor
from mixzoo.inference.derived import discrete
from mixzoo.inference.derived.analysis import Conjugacy, gradient_factor
from mixzoo.inference.derived.conditionals import optimal_factor
from mixzoo.inference.derived.hand import HandBound, HandUpdate, as_factor, call_with_factors
from mixzoo.inference.derived.monte_carlo import FixedDraws
from mixzoo.inference.derived.pairs import find_pairs
from mixzoo.inference.derived.quadrature import (
    REACHES,
    EachEntry,
    Grid,
    Plan,
    Points,
    has_grid,
    plan_expectations,
)
from mixzoo.inference.derived.rules import DRAWS, Rule, expected_entries, expected_sum
from mixzoo.inference.derived.sampling import sample_sites
from mixzoo.inference.draws import isolated
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.recording import Term
from mixzoo.models.recorded.sites import Site

# A bound that rests on draws is reported as the mean of this many estimates, each from fresh ones.
REPLICATES = 16
# In nats. If the bound moves by more when a grid goes this much further, the grid was too short.
TAIL_TOLERANCE, FURTHER = 1e-4, 1.25


class DerivedGuide(Guide[RecordedModel, Statistics]):
    """Every site has a factor, the discrete ones included, so there is no local step.

    A factor has the site's full shape, and no `to_event`.
    """

    def __init__(
        self,
        model: RecordedModel,
        conjugacy: dict[str, Conjugacy],
        seed: int,
        hand_updates: Mapping[str, HandUpdate] | None = None,
        hand_bound: HandBound | None = None,
    ) -> None:
        super().__init__(model)
        self.recording, self.conjugacy = model.recording, conjugacy
        self.hand_updates, self.hand_bound = dict(hand_updates or {}), hand_bound
        self.grid, self._plans = Grid(), dict[tuple, Plan]()
        self._plan: Plan | None = None
        self.pairs = {
            name: pairs
            for name in model.owners
            if conjugacy[name].obstacle and (pairs := find_pairs(self.recording, self.recording.sites[name]))
        }
        self.use_draws(seed, matched=True)
        self.factors = {
            name: self.factor_around(name, value) for name, value in self.recording.example.items()
        }

    def use_draws(self, seed: int, matched: bool) -> None:
        """Fix the random numbers of the sites whose expectations are not exact."""
        self.seed, sites = seed, self.recording.sites.values()
        self._draws = {site.name: FixedDraws(site, seed + at, matched) for at, site in enumerate(sites)}
        self._rules: dict[str, tuple[list[TorchDistribution], Rule]] = {}

    def copy(self) -> Self:
        twin = super().copy()
        twin.conjugacy, twin._rules = dict(self.conjugacy), {}  # noqa: SLF001
        return twin

    def set_family(self, name: str, factor: TorchDistribution, found: Conjugacy) -> None:
        """Give a site a factor that may be of another family, with what the tests found of the site in that."""
        self.factors[name], self.conjugacy[name], self._plan, self._rules = factor, found, None, {}

    def factor_around(self, name: str, value: Tensor) -> TorchDistribution:
        """A narrow factor at this value, or a uniform one for a discrete site."""
        site, family = self.recording.sites[name], self.conjugacy[name].family
        if site.levels is not None:
            return discrete.from_logits(
                site, torch.zeros(len(site.levels), site.entry_shape.numel()).double()
            )
        count = START_COUNT / self.recording.spread(name) ** 2
        return gradient_factor(site, value, count) if family is None else family.around(value, count)

    # Expectations

    @property
    def plan(self) -> Plan:
        """The terms, with stand-ins for the continuous sites that are not conjugate. Copies share what was found."""
        if self._plan is None:
            factors = {name: self.factors[name] for name in self.approximate if name not in self.model.owners}
            families = tuple((name, type(factor), factor.event_dim) for name, factor in factors.items())
            if families not in self._plans:
                with isolated(0), torch.no_grad():
                    self._plans[families] = plan_expectations(self.recording, factors)
            self._plan = self._plans[families]
        return self._plan

    def terms_with(self, name: str) -> list[Term]:
        return [self.plan.terms[term.name] for term in self.recording.terms_with(name)]

    def rule(self, name: str) -> Rule:
        """Of a site or a stand-in. It is kept until one of its factors is replaced."""
        stand_in = None if name in self.factors else self.plan.stand_ins[name]
        factors = [self.factors[site] for site in (stand_in.sites if stand_in else [name])]
        known = self._rules.get(name)
        if known is None or not all(map(is_, known[0], factors)):
            rule = stand_in.rule(name, self.factors, self.grid) if stand_in else self._site_rule(name)
            known = self._rules[name] = factors, rule
        return known[1]

    def _site_rule(self, name: str) -> Rule:
        site, factor, found = self.recording.sites[name], self.factors[name], self.conjugacy[name]
        if pairs := self.pairs.get(name):
            return Rule(pairs.values, name, masses=pairs.masses(discrete.probabilities(factor)))
        if found.obstacle:
            return Rule(self._draws[name].of(factor), DRAWS)
        if found.family is not None:
            return Rule(found.family.points(factor), name)
        return discrete.level_rule(site, discrete.probabilities(factor), self.model.owners[name])

    def rules_of(self, terms: Iterable[Term]) -> dict[str, Rule]:
        return {parent: self.rule(parent) for term in terms for parent in term.parents}

    def neighbours(self, name: str) -> set[str]:
        """The other sites that share a term with this one."""
        return {other for term in self.recording.terms_with(name) for other in term.parents} - {name}

    def is_exact(self, name: str) -> bool:
        """Whether the site's derived update needs neither draws nor a grid."""
        rules = self.rules_of(self.terms_with(name)).items()
        return not any(
            rule.axis == DRAWS or (rule.masses is not None and key not in self.pairs) for key, rule in rules
        )

    def uses_draws(self, name: str) -> bool:
        """Whether the site's derived update has a Monte Carlo error."""
        return any(rule.axis == DRAWS for rule in self.rules_of(self.terms_with(name)).values())

    def _on_grid(self, grid: Grid) -> Self:
        twin = self.copy()
        twin.grid = grid
        return twin

    def misses_tails(self, part: Callable[[Self], Tensor]) -> bool:
        """Whether a part of the bound changes when the grids go further out."""
        if all(isinstance(each, Points) for each in self.plan.stand_ins.values()):
            return False
        value, further = part(self), part(self._on_grid(self.grid._replace(reach=FURTHER * self.grid.reach)))
        return bool((value - further).abs() > TAIL_TOLERANCE + 1e-9 * value.abs())

    def reach_further(self, part: Callable[[Self], Tensor]) -> bool:
        """Lengthen the grids if that part of the bound needs it, and say whether they were."""
        if self.grid.reach == REACHES[-1] or not self.misses_tails(part):
            return False
        self.grid, self._rules = self.grid._replace(reach=REACHES[REACHES.index(self.grid.reach) + 1]), {}
        return True

    def typical_values(self) -> Parameters:
        """A value of each site where its factor has mass."""
        return {name: self.rule(name).values[0].detach() for name in self.factors}

    # The updates

    @property
    def order(self) -> list[str]:
        """Locations come first, since a scale that is fitted to a poor location is slow to recover."""

        def rank(site: Site) -> int:
            return 2 if site.is_discrete else int(kind_of_support(site.support) != "real")

        return [site.name for site in sorted(self.recording.sites.values(), key=rank)]

    def updates(self) -> dict[str, Callable[[Statistics], None]]:
        return {name: partial(self._update, name) for name in self.order}

    def _update(self, name: str, stats: Statistics) -> None:
        if name not in self.hand_updates:
            self.factors[name] = self.derived_update(name)
            return
        factor = self.hand_update(name)
        if type(factor) is not type(self.factors[name]):
            raise ValueError(
                f"The update of {name!r} returned a {type(factor).__name__} after a "
                f"{type(self.factors[name]).__name__}. A factor must keep its family."
            )
        self.factors[name] = factor

    def hand_update(self, name: str) -> TorchDistribution:
        given = call_with_factors(self.hand_updates[name], self.factors, f"the update of {name!r}")
        return as_factor(self.recording.sites[name], given, f"The result of the update of {name!r}")

    def derived_update(
        self, name: str, instead: Mapping[str, Rule] | None = None, in_turn: bool = True
    ) -> TorchDistribution:
        """The site's best factor given the others. No factor is changed.

        ``instead`` has rules in place of some neighbours' own. Entries that depend on each other are taken
        ``in_turn``, or else each given the old factors of the rest.
        """
        site, found, terms = self.recording.sites[name], self.conjugacy[name], self.terms_with(name)
        if found.family is None and not site.is_discrete:
            return self._gradient_steps(name, instead)
        rules = self.rules_of(terms) | dict(instead or {})
        if found.family is not None:
            return optimal_factor(name, found.family, self.rule(name).values[0], terms, rules)
        if pairs := self.pairs.get(name):
            rules[name] = Rule(pairs.values, None)
            parts = [
                expected_entries(term, rules, name).mean(1).reshape(len(pairs.values), -1) for term in terms
            ]
            totals, current = torch.cat(parts, 1).sum(1), discrete.probabilities(self.factors[name])
            return discrete.from_logits(site, pairs.updated_logits(totals, current, in_turn))
        if found.obstacle:
            return self._entry_by_entry(site, rules, in_turn)
        return discrete.from_logits(
            site, discrete.expected_logits(site, terms, rules, self.model.owners[name])
        )

    def _gradient_steps(self, name: str, instead: Mapping[str, Rule] | None) -> TorchDistribution:
        """Steps that have led to where the grids are too short are taken again, on longer ones."""
        while True:
            factor = maximise_over_factor(self, name, lambda: self.local_bound(name, instead))
            stepped = self.with_factors(self.factors | {name: factor})
            if not stepped.reach_further(lambda guide: guide.local_bound(name, instead)):
                return factor
            self.grid, self._rules = stepped.grid, {}

    def _entry_by_entry(self, site: Site, rules: dict[str, Rule], in_turn: bool) -> TorchDistribution:
        """Update a discrete site whose entries depend on each other, each given draws of the rest."""
        factor = self.factors[site.name]
        logits = discrete.probabilities(factor).log()
        for entry in range(logits.shape[1]):
            values = discrete.with_entry_at_each_level(site, self._draws[site.name].of(factor), entry)
            rules[site.name], logits[:, entry] = Rule(values, DRAWS), 0.0
            for term in self.terms_with(site.name):
                entries = expected_entries(term, rules, site.name).clamp(
                    min=discrete.LEAST_LOG_PROBABILITY * 1e9
                )
                logits[:, entry] += entries.mean(1).reshape(len(logits), -1).sum(1)
            if in_turn:
                factor = discrete.from_logits(site, logits)
        return discrete.from_logits(site, logits)

    @property
    def approximate(self) -> dict[str, str]:
        return {name: found.obstacle for name, found in self.conjugacy.items() if found.obstacle}

    # The bound

    def _entropy(self, name: str) -> Tensor:
        factor = self.factors[name]
        if self.recording.sites[name].is_discrete:
            return entropy(discrete.probabilities(factor))
        # At the same values as the terms, so that what rounding does to an extreme one cancels.
        if self.conjugacy[name].obstacle and (family := family_of(factor)):
            rule = Rule(family.points(factor), name)
        elif self.conjugacy[name].obstacle and has_grid(factor):
            rule = EachEntry((name,)).rule(name, self.factors, Grid(shift=self.grid.shift))
        else:
            rule = self.rule(name)
        at_values = factor.log_prob(rule.values).reshape(len(rule.values), -1).sum(1)
        return -(at_values.mean() if rule.masses is None else rule.masses @ at_values)

    def local_bound(
        self, name: str, instead: Mapping[str, Rule] | None = None, terms: list[Term] | None = None
    ) -> Tensor:
        """The part of the bound that depends on one factor: its entropy, and by default all of its terms."""
        terms = self.terms_with(name) if terms is None else terms
        return expected_sum(terms, self.rules_of(terms) | dict(instead or {})) + self._entropy(name)

    def bound(self, stats: Statistics | None = None) -> Tensor:
        """On the fixed draws, if a term needs any. `estimate_bound` is on fresh ones."""
        terms = list(self.plan.terms.values())
        return sum((self._entropy(name) for name in self.factors), expected_sum(terms, self.rules_of(terms)))

    def redrawn(self, replicate: int) -> Self:
        """The same guide with other random numbers, and with its grids shifted."""
        twin = self._on_grid(self.grid._replace(shift=(replicate + 0.5) / REPLICATES))
        twin.use_draws(self.seed + (replicate + 1) * len(self.factors), matched=False)
        return twin

    def estimate_bound(self, stats: Statistics | None = None) -> tuple[float, float]:
        """The bound and its standard error. On the draws that the factors were fitted to it would be too high."""
        if not self.approximate:
            return float(self.bound()), 0.0
        guide = self.copy()
        while guide.reach_further(DerivedGuide.bound):
            pass
        bounds = torch.stack([guide.redrawn(replicate).bound() for replicate in range(REPLICATES)])
        return float(bounds.mean()), float(bounds.std().nan_to_num(0.0)) / REPLICATES**0.5

    def bound_by_hand(self) -> float:
        assert self.hand_bound is not None
        value = torch.as_tensor(
            call_with_factors(self.hand_bound, self.factors, "the bound"), dtype=torch.float64
        )
        if value.numel() != 1:
            raise ValueError(f"The bound must be one number; got shape {tuple(value.shape)}.")
        return float(value)

    @property
    def n_observations(self) -> int:
        return self.recording.n_observations

    # The Pyro guide

    def draw(self, local: Local) -> None:
        sample_sites(self.recording.sites, self.factors)

    def with_factors(self, factors: Factors) -> Self:
        twin = self.copy()
        twin.factors = dict(factors)
        return twin
