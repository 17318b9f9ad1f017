"""Checking a guide that is finished: is each factor at its optimum, given the others?"""

import torch

from mixzoo.derivation.analysis import analyse_site
from mixzoo.diagnostics.checking.findings import APPROXIMATE, FAILED, NOTABLE, PASSED, UNVERIFIED, Finding
from mixzoo.diagnostics.checking.fixed_points import MOST_HIDDEN
from mixzoo.diagnostics.checking.hand_updates import counted_entries
from mixzoo.diagnostics.checking.optimum import NEGLIGIBLE, differences, known_bound, shortfall
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.inference.given.drawn import DrawnGuide

CHECK = "optimal"

# In nats. Up to this cost an ascent may merely have stopped early.
NEARLY = 1e-3
# What the noise of SVI's last steps may cost a factor in nats, and more for each of its entries.
SVI_NOISE, SVI_NOISE_AN_ENTRY = 0.04, 0.01
# The spread of log p - log q below which a guide is the posterior, to float32's rounding.
EXACT = 1e-3


@torch.no_grad()
def check_finished(guide: DerivedGuide | DrawnGuide, is_trained: bool) -> list[Finding]:
    """``is_trained`` says that SVI made the guide, and SVI never comes to rest. Call it inside `isolated`."""
    if isinstance(guide, DerivedGuide):
        return [_check_factor(guide, name, is_trained) for name in guide.factors]
    if guide.log_weights.std() < EXACT:
        return [
            Finding(CHECK, "total", PASSED, "the guide is proportional to the posterior at all of its draws")
        ]
    return [Finding(CHECK, "total", UNVERIFIED, f"no factor's optimum can be derived, as {guide.obstacle}")]


def _check_factor(guide: DerivedGuide, name: str, is_trained: bool) -> Finding:
    site, factor = guide.recording.sites[name], guide.factors[name]
    best, cost, noise = shortfall(guide, name)
    passing, failing = NEGLIGIBLE, NEARLY
    if is_trained:
        passing = SVI_NOISE + SVI_NOISE_AN_ENTRY * site.shape.numel()
        failing = passing + NOTABLE
    contrast = f"{differences(name, factor, best, counted_entries(guide, name))}, which costs {cost:.2g} nats"

    if cost <= passing + noise and noise > max(passing, MOST_HIDDEN):
        status, detail = UNVERIFIED, f"near its optimum, but Monte Carlo error may hide {noise:.1g} nats"
    elif cost <= NEGLIGIBLE + noise:
        status, detail = PASSED, f"at its optimum given the others, to {NEGLIGIBLE + noise:.0e} nats"
    elif cost <= passing + noise:
        status, detail = PASSED, f"within SVI's noise of its optimum: {contrast}"
    elif title := known_bound(guide, name):
        status, detail = APPROXIMATE, f"at the optimum of {title}, which costs {cost:.2g} nats"
    elif cost <= failing + noise:
        status, detail = UNVERIFIED, f"{contrast}. Fit it further, to tell a slip from an early stop"
    else:
        status, detail = FAILED, contrast
    if guide.conjugacy[name].obstacle and not site.is_discrete:
        conjugate = analyse_site(guide.model, site, guide.typical_values()).family
        detail += (
            f". A {conjugate.name} would be better than any {type(factor).__name__}" if conjugate else ""
        )
    return Finding(CHECK, name, status, detail)
