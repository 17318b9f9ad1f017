"""A factor for each site of a recorded model, and the expectations and the bound under those factors."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from operator import is_
from typing import Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.data.statistics import Statistics
from mixzoo.derivation import discrete
from mixzoo.derivation.algebra import MOST_CANCELLATION, Algebra, Conditional
from mixzoo.derivation.analysis import Conjugacy, gradient_factor
from mixzoo.derivation.blocks.lookup import blocks_of
from mixzoo.derivation.evaluation import Moments
from mixzoo.derivation.expansion import expansion_of
from mixzoo.derivation.expression import INDICATOR
from mixzoo.derivation.moments import entropy, relative_precision, statistic_shape
from mixzoo.derivation.plan import Plan, make_plan
from mixzoo.derivation.points.monte_carlo import FixedDraws
from mixzoo.derivation.points.quadrature import (
    HERMITE_NODES,
    REACHES,
    EachEntry,
    Grid,
    Points,
    has_grid,
    is_normal,
    normal_rule,
)
from mixzoo.derivation.points.rules import DRAWS, Rule, expected_sum
from mixzoo.derivation.predictors import Predictor
from mixzoo.distributions.families.base import START_COUNT
from mixzoo.distributions.families.lookup import family_of
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.point import Point
from mixzoo.guides.base import Guide
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.ownership import each_level
from mixzoo.models.recorded.recording import Term
from mixzoo.models.recorded.sites import Site
from mixzoo.runtime.isolation import isolated

# For some discrete sites, weights of shape (levels, entries) in place of their probabilities.
Instead = Mapping[str, Tensor]

# In nats. If the bound moves by more when a grid goes this much further, the grid was too short.
TAIL_TOLERANCE, FURTHER = 1e-4, 1.25


class Expectations(Guide[RecordedModel, Statistics]):
    """Every site has a factor, the discrete ones included, so there is no local step.

    A factor has the site's full shape, and no `to_event`. Those of a block's sites make up its joint factor.
    """

    def __init__(self, model: RecordedModel, conjugacy: dict[str, Conjugacy], seed: int) -> None:
        super().__init__(model)
        self.recording, self.conjugacy = model.recording, conjugacy
        self.expansion, self.grid = expansion_of(model), Grid()
        self.blocks = blocks_of(model)
        # The sites whose factors stay as they are, and cost the bound nothing: the global ones, for new rows.
        self.held: frozenset[str] = frozenset()
        # The terms that the updates see and the bound leaves out: a message from rows that another guide scores.
        self.uncounted: frozenset[str] = frozenset()
        self._plans: dict[tuple, tuple[Plan, Algebra]] = {}
        self._plan: Plan | None = None
        self._far: frozenset[str] = frozenset()
        self._limit = MOST_CANCELLATION * self.recording.n_observations
        self.use_draws(seed, matched=True)
        self.factors = {
            name: self.factor_around(name, value) for name, value in self.recording.example.items()
        }

    def use_draws(self, seed: int, matched: bool) -> None:
        """Fix the random numbers of the sites whose expectations are not exact."""
        self.seed, sites = seed, self.recording.sites.values()
        self.draws = {site.name: FixedDraws(site, seed + at, matched) for at, site in enumerate(sites)}
        self._rules: dict[str, tuple[list[TorchDistribution], Rule]] = {}

    def copy(self) -> Self:
        twin = super().copy()
        twin.conjugacy, twin._rules = dict(self.conjugacy), {}  # noqa: SLF001
        return twin

    def set_family(self, name: str, factor: TorchDistribution, found: Conjugacy) -> None:
        """Give a site a factor that may be of another family, with what the tests found of the site in that."""
        self.factors[name], self.conjugacy[name], self._plan, self._rules = factor, found, None, {}
        self._watch_rounding(name)

    def _watch_rounding(self, name: str) -> None:
        """Only a normal factor can be centred. Another that lies as far from 0 has its squares taken at points."""
        factor = self.factors[name]
        if (
            name in self._far
            or name in self.model.discrete
            or not self.conjugacy[name].obstacle
            or is_normal(factor)
        ):
            return
        if relative_precision(factor) > 100 * self._limit:
            self._far, self._plan, self._rules = self._far | {name}, None, {}

    def factor_around(self, name: str, value: Tensor) -> TorchDistribution:
        """A narrow factor at this value, or a uniform one for a discrete site."""
        site, family = self.recording.sites[name], self.conjugacy[name].family
        if site.levels is not None:
            return discrete.from_logits(
                site, torch.zeros(len(site.levels), site.entry_shape.numel()).double()
            )
        if site.is_param:
            return Point(value, site.support)
        count = START_COUNT / self.recording.spread(name) ** 2
        if name in self.blocks:
            return self.blocks[name].around(name, value, count)
        return gradient_factor(site, value, count) if family is None else family.around(value, count)

    @property
    def plan(self) -> Plan:
        """Copies of the guide share the plan and the algebra for each choice of families."""
        if self._plan is None:
            families = (
                (type(each), each.event_dim, self.conjugacy[name]) for name, each in self.factors.items()
            )
            key = (*families, self._far)
            if key not in self._plans:
                event_dims = {
                    name: getattr(each, "state_dim", each.event_dim) for name, each in self.factors.items()
                }
                with isolated(0), torch.no_grad():
                    plan = make_plan(
                        self.model, self.expansion, self.conjugacy, self.factors, self._far, self.blocks
                    )
                self._plans[key] = (
                    plan,
                    Algebra(self.recording.sites | self.blocks.reshaped_sites, event_dims),
                )
            self._plan, self.algebra = self._plans[key]
        return self._plan

    def moments(
        self, sites: Iterable[str], instead: Instead | None = None, given: Mapping[str, Tensor] | None = None
    ) -> Moments:
        """The expected statistics, for `algebra`. That is first replaced if these sites need new origins."""
        assert self.plan is not None
        normal = (name for name in sites if is_normal(self.factors[name]))
        # A factor that is being differentiated may be a trial far from all the others.
        distances = (
            self.algebra.distance(name, self.factors[name])
            for name in normal
            if not self.factors[name].loc.requires_grad
        )
        if any(self._limit < each < torch.inf for each in distances):
            every = {
                name: each
                for name, each in self.factors.items()
                if is_normal(each) and not each.loc.requires_grad
            }
            self.algebra = self.algebra.centred_on(every, self._limit)
        weights = {
            name: each.reshape(statistic_shape(self.recording.sites[name], INDICATOR))
            for name, each in (instead or {}).items()
        }
        return self.algebra.under(self.factors, weights | dict(given or {}))

    def conditional(self, name: str, instead: Instead | None = None) -> Conditional:
        """The site's messages from its expanded terms."""
        moments = self.moments(self.neighbours(name), instead)
        return Conditional(self.algebra, name, self.plan.expanded_with[name], moments)

    def predictor_moments(self, predictor: Predictor) -> tuple[Tensor, Tensor]:
        moments = self.moments(predictor.sites)
        return predictor.moments(self.algebra, moments)

    def terms_with(self, name: str) -> list[Term]:
        """The site's terms that are taken at points."""
        terms = self.plan.terms
        return [terms[term.name] for term in self.recording.terms_with(name) if term.name in terms]

    def rule(self, name: str) -> Rule:
        """Of a site or a stand-in. It is kept until one of its factors is replaced."""
        stand_in = None if name in self.factors else self.plan.stand_ins[name]
        factors = [self.factors[site] for site in (stand_in.sites if stand_in else [name])]
        known = self._rules.get(name)
        if known is None or not all(map(is_, known[0], factors)):
            if isinstance(stand_in, Predictor):
                mean, variance = self.predictor_moments(stand_in)
                scale = variance.sqrt()
                rule = normal_rule(name, mean, scale, *self.grid.nodes_for(stand_in, scale))
            else:
                rule = stand_in.rule(name, self.factors, self.grid) if stand_in else self._site_rule(name)
            known = self._rules[name] = factors, rule
        return known[1]

    def _site_rule(self, name: str) -> Rule:
        site, factor, found = self.recording.sites[name], self.factors[name], self.conjugacy[name]
        if pairs := self.plan.joined.get(name):
            return Rule(pairs.values, name, masses=pairs.masses(discrete.probabilities(factor)))
        if site.is_discrete and name not in self.plan.joined:
            return self._level_rule(name, discrete.probabilities(factor))
        if site.is_param:
            return Rule(factor.v[None], name)
        if found.family is not None:
            return Rule(found.family.points(factor), name)
        return Rule(self.draws[name].of(factor), DRAWS)

    def _level_rule(self, name: str, weights: Tensor) -> Rule:
        return discrete.level_rule(
            self.recording.sites[name], weights, self.model.owners(name, self.terms_with(name))
        )

    def rules_of(self, terms: Iterable[Term], instead: Instead | None = None) -> dict[str, Rule]:
        instead = instead or {}
        return {
            name: self._level_rule(name, instead[name]) if name in instead else self.rule(name)
            for term in terms
            for name in term.parents
        }

    def neighbours(self, name: str) -> set[str]:
        """The other sites that share a term with this one."""
        return {other for term in self.recording.terms_with(name) for other in term.parents} - {name}

    def is_exact(self, name: str) -> bool:
        """Whether the site's derived update needs neither draws nor a grid."""
        rules = self.rules_of(self.terms_with(name)).items()
        return not any(
            rule.axis == DRAWS or (rule.masses is not None and key not in self.plan.joined)
            for key, rule in rules
        )

    def uses_draws(self, name: str) -> bool:
        """Whether the site's derived update has a Monte Carlo error."""
        return any(rule.axis == DRAWS for rule in self.rules_of(self.terms_with(name)).values())

    def method_of(self, name: str) -> str:
        """How the expectation of a term that does not expand is taken, in words."""
        term = self.plan.terms[name]
        if any(rule.axis == DRAWS for rule in self.rules_of([term]).values()):
            return "from draws"
        kinds = {type(self.plan.stand_ins.get(parent)) for parent in term.parents}
        if Predictor in kinds:
            return "by quadrature over its linear predictor"
        return "by quadrature" if EachEntry in kinds else "exactly, at points"

    def _on_grid(self, grid: Grid) -> Self:
        twin = self.copy()
        twin.grid = grid
        return twin

    def _is_on_grid(self, name: str) -> bool:
        stand_in = self.plan.stand_ins[name]
        if isinstance(stand_in, Predictor) and stand_in.is_smooth:
            return len(self.rule(name).values) > HERMITE_NODES[-1][1]
        return not isinstance(stand_in, Points)

    def misses_tails(self, part: Callable[[Self], Tensor]) -> bool:
        """Whether a part of the bound changes when the grids go further out."""
        if not any(map(self._is_on_grid, self.plan.stand_ins)):
            return False
        value, further = part(self), part(self._on_grid(self.grid._replace(reach=FURTHER * self.grid.reach)))
        return bool((value - further).abs() > TAIL_TOLERANCE + 1e-9 * value.abs())

    def reach_further(self, part: Callable[[Self], Tensor]) -> bool:
        """Lengthen the grids if that part of the bound needs it, and say whether they were."""
        if self.grid.reach == REACHES[-1] or not self.misses_tails(part):
            return False
        self.grid, self._rules = self.grid._replace(reach=REACHES[REACHES.index(self.grid.reach) + 1]), {}
        return True

    def reach_further_for(self, name: str, factor: TorchDistribution, instead: Instead | None = None) -> bool:
        """The same for a site's part of the bound, with this factor for it."""
        stepped = self.with_factor(name, factor)
        if not self.terms_with(name) or not stepped.reach_further(
            lambda guide: guide.local_bound(name, instead)
        ):
            return False
        self.grid, self._rules = stepped.grid, {}
        return True

    def typical_values(self) -> Parameters:
        """A value of each site where its factor has mass."""

        def value(site: Site, factor: TorchDistribution) -> Tensor:
            if site.is_discrete:
                return each_level(site)[0]
            if site.is_param or site.name in self.blocks:
                return factor.mean.reshape(-1, *site.shape)[0]
            family = family_of(factor)
            return (self.draws[site.name].of(factor) if family is None else family.points(factor))[0].detach()

        return {name: value(site, self.factors[name]) for name, site in self.recording.sites.items()}

    @property
    def approximate(self) -> dict[str, str]:
        return {name: found.obstacle for name, found in self.conjugacy.items() if found.obstacle}

    # The bound

    def _entropy(self, name: str) -> Tensor:
        factor = self.factors[name]
        if self.recording.sites[name].is_discrete:
            return discrete.discrete_entropy(factor)
        if (name not in self.plan.terms or isinstance(factor, Point)) and (
            exact := entropy(factor)
        ) is not None:
            return exact
        # At the same values as the terms, so that what rounding does to an extreme one cancels.
        if self.conjugacy[name].obstacle and (family := family_of(factor)):
            rule = Rule(family.points(factor), name)
        elif self.conjugacy[name].obstacle and has_grid(factor):
            rule = EachEntry((name,)).rule(name, self.factors, Grid(shift=self.grid.shift))
        else:
            rule = self.rule(name)
        at_values = factor.log_prob(rule.values).reshape(len(rule.values), -1).sum(1)
        return -(at_values.mean() if rule.masses is None else rule.masses @ at_values)

    def expected_expanded(self, name: str, instead: Instead | None = None) -> Tensor:
        """The expectation of a site's expanded terms."""
        moments = self.moments([name, *self.neighbours(name)], instead)
        return self.algebra.total(self.plan.expanded_with[name], moments)

    def local_bound(
        self, name: str, instead: Instead | None = None, terms: list[Term] | None = None
    ) -> Tensor:
        """The part of the bound that depends on one factor. ``terms`` replaces those that are taken at points."""
        terms = self.terms_with(name) if terms is None else terms
        at_points = expected_sum(terms, self.rules_of(terms, instead))
        return self.expected_expanded(name, instead) + at_points + self._entropy(name)

    def bound(self, stats: Statistics | None = None) -> Tensor:
        """On the fixed draws, if a term needs any. `estimate_bound` is on fresh ones."""
        terms, expanded, moments = (
            list(self.plan.terms.values()),
            self.plan.expanded,
            self.moments(self.factors),
        )
        if self.held or self.uncounted:
            counted = {
                name for name, term in self.recording.terms.items() if term.site not in self.held
            } - self.uncounted
            terms = [term for term in terms if term.name in counted]
            expanded = tuple(term for term in expanded if term.name in counted)
        expected = self.algebra.total(expanded, moments) + expected_sum(terms, self.rules_of(terms))
        joint = (
            block.further_entropy(self.factors)
            for block in self.blocks.distinct
            if block.site.name not in self.held
        )
        return (
            expected + sum(joint) + sum(self._entropy(name) for name in self.factors if name not in self.held)
        )

    def with_factor(self, name: str, factor: TorchDistribution) -> Self:
        return self.trying({name: factor})

    def trying(self, factors: Mapping[str, TorchDistribution]) -> Self:
        """With some other factors. It shares what it computes, since a step that is tried is often taken."""
        twin = copy(self)
        twin.factors = {**self.factors, **factors}
        return twin

    def with_factors(self, factors: Factors) -> Self:
        twin = self.copy()
        twin.factors = dict(factors)
        return twin
