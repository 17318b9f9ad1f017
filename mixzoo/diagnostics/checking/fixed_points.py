"""Judging a hand update that has no exact one to equal, by where it settles when it is repeated."""

from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.derivation.analysis import analyse_site
from mixzoo.derivation.points.quadrature import is_normal
from mixzoo.derivation.points.rules import Rule, expected_sum
from mixzoo.diagnostics.checking.findings import APPROXIMATE, FAILED, NOTABLE, PASSED, UNVERIFIED, Finding
from mixzoo.diagnostics.checking.optimum import NEGLIGIBLE, best_factor, differences, known_bound, shortfall
from mixzoo.diagnostics.checking.parameters import CHECK, distance
from mixzoo.diagnostics.checking.states import disturbed
from mixzoo.distributions.arguments import arguments, map_parameters
from mixzoo.distributions.chains import InvalidFactorError
from mixzoo.distributions.families.lookup import family_of
from mixzoo.guides.derived.guide import DerivedGuide

# An update has settled once it moves its factor by less than this. It is repeated at most this often.
SETTLED, MOST_REPEATS = 1e-7, 1000
# An update that oscillates has the same fixed points if only a share of each step is taken.
SHARES_OF_A_STEP = (1.0, 0.3)
# The largest cost in nats that Monte Carlo error may hide in an update that passes.
MOST_HIDDEN = 1e-3
# Of the slope of a local approximation, in nats for each standard deviation.
SLOPE_TOLERANCE = 1e-3


def fixed_point(guide: DerivedGuide, name: str) -> DerivedGuide | None:
    """The guide after the hand update has settled, from near the present factor. None if it does not."""
    start = {site: disturbed(guide, site) for site in guide.sites_with(name)}
    for share in SHARES_OF_A_STEP:
        twin = guide.with_factors(guide.factors | start)
        try:
            for _ in range(MOST_REPEATS):
                after = twin.hand_factors(name)
                has_settled = all(
                    distance(twin.factors[site], factor) < SETTLED for site, factor in after.items()
                )
                for site, factor in after.items():
                    twin.factors[site] = (
                        factor if has_settled or share == 1 else _between(twin.factors[site], factor, share)
                    )
                if has_settled:
                    return twin
        except (InvalidFactorError, torch.linalg.LinAlgError):
            continue
    return None


def _between(before: TorchDistribution, after: TorchDistribution, share: float) -> TorchDistribution:
    ends = arguments(after)
    return map_parameters(before, lambda name, value, domain: value.lerp(ends[name], share))


def check_fixed_point(guide: DerivedGuide, name: str) -> Finding:
    """For a continuous site that is not conjugate in the family of its hand update."""

    def finding(status: str, detail: str) -> Finding:
        return Finding(CHECK, name, status, detail)

    guide = guide.with_factors(guide.factors | {name: best_factor(guide, name)})
    settled = fixed_point(guide, name)
    if settled is None:
        if _is_local_approximation(guide, name):
            return finding(UNVERIFIED, "it has the model's slope, but does not settle when it is repeated")
        return finding(
            FAILED, f"the update of `{name}` does not settle when it is repeated, even from its optimum"
        )
    factor = settled.factors[name]
    best, cost, noise = shortfall(settled, name)
    if cost <= NEGLIGIBLE + noise:
        if noise > MOST_HIDDEN:
            return finding(
                UNVERIFIED, f"it settles near the optimum, but Monte Carlo error may hide {noise:.1g} nats"
            )
        return finding(PASSED, f"settles at the numerical optimum, to {NEGLIGIBLE + noise:.0e} nats")
    if title := known_bound(settled, name):
        return finding(APPROXIMATE, f"settles at the optimum of {title}, which costs {cost:.2g} nats")
    conjugate = analyse_site(guide.model, guide.recording.sites[name], guide.typical_values()).family
    if conjugate is not None and not (is_normal(factor) and conjugate.name.endswith("Normal")):
        return finding(FAILED, f"`{name}` is {type(factor).__name__} and should be {conjugate.name}")
    contrast = f"{differences(name, factor, best)} where it settles, which costs {cost:.2g} nats"
    if conjugate is None and not guide.conjugacy[name].is_normal_as_a_whole:
        if family_of(factor) is None and cost <= NOTABLE:
            return finding(UNVERIFIED, f"{contrast}. That may be an approximation, or a mistake")
        if _is_local_approximation(settled, name):
            return finding(
                UNVERIFIED,
                f"{contrast}. It has the model's slope, so it is a local approximation such as Laplace's, "
                "or else a variance is missing from it",
            )
    return finding(FAILED, contrast)


def _is_local_approximation(guide: DerivedGuide, name: str) -> bool:
    """Whether the update, given a factor that is all at one point, returns one with the model's slope there.

    Every update that replaces a term by an expansion or a touching bound does. One that seeks the mode by itself
    returns a factor with that slope at its own mean.
    """
    family = family_of(guide.factors[name])
    if family is None:
        return False
    spread, point = guide.factors[name].variance.sqrt(), disturbed(guide, name).mean
    count = 1e12 / min(1.0, float(spread.min())) ** 2
    narrow = family.around(point, count)
    try:
        result = guide.with_factors(guide.factors | {name: narrow}).hand_update(name)
    except (InvalidFactorError, torch.linalg.LinAlgError):
        return False
    terms = [guide.recording.terms[term.name] for term in guide.terms_with(name)]
    rules: dict[str, Any] = guide.rules_of(terms)

    def misfit(at: Tensor) -> float:
        with torch.enable_grad():
            at = at.clone().requires_grad_()
            expanded = guide.with_factor(name, family.around(at, count)).expected_expanded(name)
            gap = expanded + expected_sum(terms, rules | {name: Rule(at, None)}) - result.log_prob(at).sum()
            return float((torch.autograd.grad(gap, at)[0] * spread).abs().nan_to_num(torch.inf).max())

    return min(misfit(point), misfit(result.mean)) < SLOPE_TOLERANCE
