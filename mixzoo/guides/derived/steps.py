"""Updates without a closed form: along the natural gradient where that can be had. And those of a `pyro.param`.

A param takes the mode of its conditional where that is of a known family, and otherwise L-BFGS steps.
"""

from collections.abc import Callable

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import LogNormal, Normal

from mixzoo.derivation.algebra import Conditional, event_dim_of
from mixzoo.derivation.coupling import times_blocks
from mixzoo.derivation.expression import VALUE
from mixzoo.derivation.points.quadrature import is_normal
from mixzoo.derivation.points.rules import Rule, expected_sum, pieces
from mixzoo.derivation.predictors import Predictor
from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.doubles import unbroadcast
from mixzoo.distributions.families.lookup import candidate_families, family_of
from mixzoo.distributions.point import Point
from mixzoo.distributions.supports import TransformedNormal
from mixzoo.guides.derived.expectations import Expectations, Instead
from mixzoo.guides.gradients import maximise_over_factor
from mixzoo.models.recorded.recording import Term

EXACT, THROUGH_PREDICTORS, EACH_ENTRY, QUASI_NEWTON = (
    "exact",
    "through predictors",
    "each entry",
    "quasi-Newton",
)

# A step is halved at most this often. Relative to the bound, a smaller gain is rounding.
MOST_HALVINGS, ROUNDING = 8, 1e-13
# An entry takes at most this many steps in one update. None divides its precision by more than this, and none moves a
# transformed normal further than this.
MOST_STEPS, MOST_WIDENING, LONGEST_STEP = 8, 4.0, 2.0
# In nats. If the last of them had more than this to gain, quasi-Newton steps take their place.
NEARLY_SETTLED = 1e-4


def kind_of_step(guide: Expectations, name: str) -> str:
    factor, terms = guide.factors[name], guide.plan.expanded_with[name]
    if guide.uses_draws(name):
        return QUASI_NEWTON
    stand_ins = [
        guide.plan.stand_ins.get(parent) for term in guide.terms_with(name) for parent in term.parents
    ]
    through = [isinstance(each, Predictor) for each in stand_ins if each is not None and name in each.sites]
    if is_normal(factor) and all(through) and all(term.statistics[name][0] == [VALUE] for term in terms):
        return THROUGH_PREDICTORS if through else EXACT
    is_scalar = isinstance(factor, Normal | LogNormal | TransformedNormal) and not factor.event_shape
    if is_scalar and not any(through) and not any(guide.expansion.couples(term, name) for term in terms):
        return EACH_ENTRY
    return QUASI_NEWTON


def improved_factor(guide: Expectations, name: str, instead: Instead) -> TorchDistribution:
    """A factor with a bound that is no lower. Steps that led to where the grids are too short are taken again."""
    kind = kind_of_step(guide, name)
    if kind in (EXACT, THROUGH_PREDICTORS):
        factor = _newton_step(guide, name, instead)
    else:
        factor = _steps_of_each_entry(guide, name, instead) if kind == EACH_ENTRY else None
    if factor is None or guide.reach_further_for(name, factor, instead):
        return quasi_newton_steps(guide, name, instead)
    return factor


def best_value(guide: Expectations, name: str, instead: Instead | None) -> TorchDistribution:
    """The M-step of a `pyro.param`: its conditional's mode if that is of a known family, or else gradient steps."""
    site, terms = guide.recording.sites[name], guide.plan.expanded_with[name]
    if not terms and not guide.terms_with(name):
        return guide.factors[name]
    for family in () if guide.terms_with(name) else candidate_families(site.support, site.shape):
        if all(guide.expansion.suits(term, name, family) for term in terms):
            value = family.mode(guide.conditional(name, instead).natural(family)).expand(site.shape)
            # An entry of which the data say nothing stays where it is.
            value = value.where(value.isfinite(), guide.factors[name].v)
            if site.support.check(value).all():
                return Point(value, site.support)
            break
    return quasi_newton_steps(guide, name, instead)


def quasi_newton_steps(guide: Expectations, name: str, instead: Instead | None = None) -> TorchDistribution:
    while True:
        factor = maximise_over_factor(guide, name, lambda: guide.local_bound(name, instead))
        if not guide.reach_further_for(name, factor, instead):
            return factor


def _damped(
    guide: Expectations,
    name: str,
    instead: Instead,
    bound: float,
    step: Callable[[float], TorchDistribution],
) -> tuple[TorchDistribution, float] | None:
    """The longest of a step, its half and so on that does not lower the bound, and the bound there."""
    for halvings in range(MOST_HALVINGS):
        factor = step(0.5**halvings)
        reached = float(guide.with_factor(name, factor).local_bound(name, instead))
        if reached >= bound - ROUNDING * (1 + abs(bound)) and reached < torch.inf:
            return factor, reached
    return None


def _as_quadratic(
    guide: Expectations, term: Term, instead: Instead
) -> tuple[Predictor, float, dict[str, Tensor]]:
    """A term's predictor, the term's expectation, and the coefficients of the quadratic that stands for it."""
    stand_ins = [guide.plan.stand_ins.get(parent) for parent in term.parents]
    (predictor,) = (each for each in stand_ins if isinstance(each, Predictor))
    mean, variance = guide.predictor_moments(predictor)
    rules, scale = guide.rules_of([term], instead), variance.sqrt()
    nodes, masses = guide.grid.nodes_for(predictor, scale)
    value, by_mean, by_scale = 0.0, torch.zeros(mean.shape).double(), torch.zeros(mean.shape).double()
    for at in pieces(term, len(nodes)):
        values = rules[predictor.name].values[at].detach().requires_grad_()
        with torch.enable_grad():
            part = expected_sum(
                [term], rules | {predictor.name: Rule(values, predictor.name, masses=masses[at])}
            )
            (slopes,) = torch.autograd.grad(part, values)
        value += float(part.detach())
        by_mean, by_scale = by_mean + slopes.sum(0), by_scale + torch.tensordot(nodes[at], slopes, 1)
    # Where the predictor does not vary, no site reaches it.
    by_variance = (by_scale / (2 * scale)).where(variance > 1e-290, 0.0)
    return predictor, value, predictor.coefficients(mean, by_mean, by_variance)


def _newton_step(guide: Expectations, name: str, instead: Instead) -> TorchDistribution | None:
    """The message of the quadratics that stand for the predictors' terms."""
    old, terms = guide.factors[name], guide.terms_with(name)
    family, expanded, given, at_points = (
        family_of(old),
        guide.plan.expanded_with[name],
        dict[str, Tensor](),
        0.0,
    )
    assert family is not None
    for term in terms:
        predictor, value, coefficients = _as_quadratic(guide, term, instead)
        expanded, at_points, given = (*expanded, predictor.quadratic), at_points + value, given | coefficients

    moments = guide.moments([name, *guide.neighbours(name)], instead, given)
    conditional, event_dim = Conditional(guide.algebra, name, expanded, moments), event_dim_of(family)
    is_coupled = any(term.statistics[name][1] > event_dim for term in expanded)
    centre, slope, precision = (conditional.natural_at_joint_mode if is_coupled else conditional.natural)(
        family
    )
    if not terms:
        return family.factor((centre, slope, precision))
    slope = slope - times_blocks(precision, old.mean - centre, event_dim).reshape(slope.shape)
    before = torch.cholesky_inverse(unbroadcast(old.scale_tril)) if event_dim else old.scale**-2

    def step(share: float) -> TorchDistribution:
        return family.factor((old.mean, share * slope, share * precision + (1 - share) * before))

    found = _damped(guide, name, instead, at_points + float(guide.local_bound(name, instead, terms=[])), step)
    return found and found[0]


def _steps_of_each_entry(guide: Expectations, name: str, instead: Instead) -> TorchDistribution | None:
    """For independent normals, perhaps transformed. None if the steps do not settle."""
    factor = guide.factors[name]
    longest = torch.inf if is_normal(factor) else LONGEST_STEP

    def with_moments(mean: Tensor, variance: Tensor) -> TorchDistribution:
        return map_parameters(factor, lambda own, value, domain: mean if own == "loc" else variance.sqrt())

    for _ in range(MOST_STEPS):
        mean, variance = factor.loc.clone().requires_grad_(), factor.scale.square().requires_grad_()
        with torch.enable_grad():
            value = guide.with_factor(name, with_moments(mean, variance)).local_bound(name, instead)
            by_mean, by_variance = torch.autograd.grad(value, [mean, variance])
        bound, mean, before = float(value.detach()), mean.detach(), 1 / variance.detach()
        precision = torch.maximum(before - 2 * by_variance, before / MOST_WIDENING)

        def step(share: float) -> TorchDistribution:
            damped = before.lerp(precision, share)  # noqa: B023
            return with_moments(mean + share * (by_mean / precision).clamp(-longest, longest), 1 / damped)  # noqa: B023

        gain = float((by_mean**2 / precision / 2 + (precision / before).log() ** 2 / 4).sum())
        if gain < ROUNDING * (1 + abs(bound)):
            return step(1.0)
        if (found := _damped(guide, name, instead, bound, step)) is None:
            return None
        factor = found[0]
    return factor if gain < NEARLY_SETTLED else None
