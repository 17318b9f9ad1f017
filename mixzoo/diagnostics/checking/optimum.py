"""How far a factor falls short of the best one of its family, and whether a known bound explains it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.derivation.predictors import Predictor
from mixzoo.diagnostics.checking.findings import FAILED
from mixzoo.diagnostics.checking.parameters import distance, set_beside
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.steps import quasi_newton_steps
from mixzoo.guides.gradients import maximise_over_factor

# In nats. A factor that costs less is within about 0.005 standard deviations of the optimum.
NEGLIGIBLE = 1e-5
# Gradient steps are repeated until they move a factor by less than this, and at most this often.
STILL, MOST_ROUNDS = 1e-4, 20


class Shortfall(NamedTuple):
    best: TorchDistribution
    cost: float  # in nats of the bound
    noise: float  # a cost that the error of the expectations could explain


def bound_with(guide: DerivedGuide, name: str, factor: TorchDistribution) -> float:
    """The part of the bound that depends on a site, with this factor for it."""
    twin = guide.with_factors(guide.factors | {name: factor})
    while twin.reach_further(lambda each: each.local_bound(name)):
        pass
    return float(twin.local_bound(name).nan_to_num(-torch.inf, -torch.inf, -torch.inf))


def _repeated(
    guide: DerivedGuide, name: str, step: Callable[[DerivedGuide], TorchDistribution]
) -> TorchDistribution:
    guide = guide.copy()
    for _ in range(MOST_ROUNDS):
        before, guide.factors[name] = guide.factors[name], step(guide)
        if distance(before, guide.factors[name]) < STILL:
            break
    return guide.factors[name]


def best_factor(guide: DerivedGuide, name: str) -> TorchDistribution:
    """The optimum that the derived updates reach from the site's present factor."""
    reached = _repeated(guide, name, lambda each: each.derived_update(name))
    if guide.recording.sites[name].is_discrete or not guide.conjugacy[name].obstacle:
        return reached
    # Natural-gradient steps may creep where the factor is far from the posterior's shape.
    return quasi_newton_steps(guide.with_factors(guide.factors | {name: reached}), name)


def shortfall(guide: DerivedGuide, name: str) -> Shortfall:
    """Of the site's present factor."""
    best = best_factor(guide, name)
    highest, noise = bound_with(guide, name, best), 0.0
    if not guide.is_exact(name):
        at_best = guide.with_factors(guide.factors | {name: best})
        others = [best_factor(at_best.redrawn(replicate), name) for replicate in (0, 3)]
        noise = 4 * max(abs(highest - bound_with(guide, name, other)) for other in others)
    return Shortfall(
        best, max(0.0, highest - bound_with(guide, name, guide.factors[name])), noise + 1e-12 * abs(highest)
    )


def differences(
    name: str, factor: TorchDistribution, best: TorchDistribution, counted: Tensor | None = None
) -> str:
    """The parameters in which a factor is furthest from the best one, with what they should be."""
    tolerance = min(distance(best, factor), 1.0) / 3 + 1e-15
    found = set_beside(name, factor, [best], tolerance, counted=counted)
    return (
        "; ".join(each.detail for each in found if each.status == FAILED) or f"`{name}` is not at its optimum"
    )


# Two lower bounds on E[-log(2 cosh(x / 2))], which is what a logistic likelihood has beside a linear term.


def _jaakkola_jordan(mean: Tensor, variance: Tensor) -> Tensor:
    half = (mean**2 + variance).clamp(min=1e-300).sqrt() / 2
    return -torch.logaddexp(half, -half)


def _boehning(mean: Tensor, variance: Tensor) -> Tensor:
    return -torch.logaddexp(mean / 2, -mean / 2) - variance / 8


KNOWN_BOUNDS = {"Jaakkola and Jordan's bound": _jaakkola_jordan, "Böhning's bound": _boehning}


class _Logistic(NamedTuple):
    """A term that is ``slope * x - trials * log(2 cosh(x / 2))`` in each entry x of a predictor."""

    predictor: Predictor
    slope: Tensor
    trials: Tensor


def _as_logistic(guide: DerivedGuide, term_name: str) -> _Logistic | None:
    term = guide.plan.terms[term_name]
    predictor = guide.plan.stand_ins.get(term.parents[0]) if len(term.parents) == 1 else None
    if not isinstance(predictor, Predictor):
        return None

    def derivative(at: float) -> Tensor:
        with torch.enable_grad():
            logits = torch.full_like(guide.predictor_moments(predictor)[0], at).requires_grad_()
            return torch.autograd.grad(term.program(logits).sum(), logits)[0]

    def bend(at: float) -> Tensor:
        return torch.tensor(at / 2, dtype=torch.float64).tanh() / 2

    slope, trials = (derivative(1) + derivative(-1)) / 2, (derivative(-1) - derivative(1)) / (2 * bend(1))
    fits = all(derivative(at).allclose(slope - trials * bend(at), 1e-8, 1e-8) for at in (-5, 3))
    return _Logistic(predictor, slope, trials) if fits else None


def known_bound(guide: DerivedGuide, name: str, tolerance: float = NEGLIGIBLE) -> str | None:
    """The name of a bound on the site's logistic terms of which its present factor is the optimum, if any."""
    terms = guide.terms_with(name)
    logistic = {term.name: found for term in terms if (found := _as_logistic(guide, term.name))}
    others = [term for term in terms if term.name not in logistic]
    for title, lower in KNOWN_BOUNDS.items() if logistic else ():

        def objective(twin: DerivedGuide, lower: Callable[[Tensor, Tensor], Tensor] = lower) -> Tensor:
            total = twin.local_bound(name, terms=others)
            for predictor, slope, trials in logistic.values():
                mean, variance = twin.predictor_moments(predictor)
                total = total + (slope * mean + trials * lower(mean, variance)).sum()
            return total

        best = _repeated(guide, name, lambda twin: maximise_over_factor(twin, name, lambda: objective(twin)))
        if objective(guide.with_factors(guide.factors | {name: best})) - objective(guide) <= tolerance:
            return title
    return None
