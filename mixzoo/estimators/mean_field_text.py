"""What a `MeanField` says of itself: how each factor is updated, and any doubts about a fit."""

import numpy as np

from mixzoo.diagnostics.checking.findings import NOTABLE
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.steps import EXACT, QUASI_NEWTON, kind_of_step
from mixzoo.search.mean_field import MeanFieldResult

# Relative to the bound. A smaller fall, or a smaller difference from a hand-written bound, is rounding.
ROUNDING = 1e-6
# Of the terms that do not expand, as a loop may have thousands.
MOST_LISTED = 10


def factor_lines(guide: DerivedGuide) -> list[str]:
    """A line for each factor, and for each term that does not expand."""
    rows = [(name, f"param{list(value.shape) or ''}", "learned") for name, value in guide.constants.items()]
    for name, site in guide.recording.sites.items():
        if name == guide.sites_with(name)[0]:
            family = (
                "param"
                if site.is_param
                else "-".join(type(guide.factors[each]).__name__ for each in guide.sites_with(name))
            )
            reason = guide.approximate.get(name)
            how = method(guide, name) + (f": it {reason}" if reason else "")
            rows.append((guide.title(name), f"{family}{list(site.shape) or ''}", how))
    widths = [max(len(row[column]) for row in rows) for column in range(2)]
    return [f"  {name:<{widths[0]}}  {factor:<{widths[1]}}  {how}" for name, factor, how in rows] + [
        f"The term {name!r} is taken {guide.method_of(name)}, because of {guide.expansion.reasons[name]}."
        for name in list(guide.plan.terms)[:MOST_LISTED]
        if name in guide.expansion.reasons
    ]


def method(guide: DerivedGuide, name: str) -> str:
    if name in guide.hand_updates:
        return "your update"
    if name in guide.held:
        return "as fitted"
    if name in guide.blocks:
        return guide.blocks[name].method
    if guide.recording.sites[name].is_param:
        return "to be learned"
    if name in guide.approximate and name in guide.model.discrete:
        return f"{'Monte Carlo' if guide.uses_draws(name) else 'exact'} steps on one entry at a time"
    if name in guide.approximate:
        steps = {EXACT: "solving for all its means together", QUASI_NEWTON: "gradient steps"}
        return steps.get(kind_of_step(guide, name), "gradient steps along the natural gradient")
    return "a derived update" + (", from draws of its neighbours" if guide.uses_draws(name) else "")


def doubts_about(result: MeanFieldResult) -> list[str]:
    guide, doubts, rounding = result.guide, [], ROUNDING * (1 + abs(result.elbo))
    fall = -np.diff(result.history).min(initial=0.0)
    if fall > rounding and guide.hand_updates and not guide.approximate:
        doubts.append(
            f"The bound fell by {fall:.3g} in one iteration, so an update is wrong. Run check_guide."
        )
    if guide.hand_bound is not None:
        excess = guide.bound_by_hand() - result.elbo
        if not abs(excess) <= rounding + 6 * result.elbo_se:
            doubts.append(
                f"Your bound is {excess:+.4g} from the true one, which is in elbo_. Run check_guide."
            )
    if guide.misses_tails(DerivedGuide.bound):
        doubts.append("The bound rests on values too far out in a tail to compute, so elbo_ may be too high.")
    elif not result.history[-1] - result.elbo <= NOTABLE + 4 * result.elbo_se or result.elbo_se > NOTABLE:
        doubts.append(
            f"The bound is {result.history[-1]:.2f} on the draws that the factors were fitted to, and "
            f"{result.elbo:.2f} +- {result.elbo_se:.2g} on fresh ones. So the factors are not optimal, and elbo_ is "
            "rough."
        )
    if not result.converged and result.tol > 0:
        doubts.append(
            f"Coordinate ascent has not converged in {result.max_iter} iterations. Raise max_iter or tol."
        )
    return doubts
