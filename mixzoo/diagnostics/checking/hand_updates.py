"""Checking the updates and the bound that a user gave to `MeanField`."""

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.derivation.discrete import probabilities
from mixzoo.diagnostics.checking.explaining import right_update
from mixzoo.diagnostics.checking.findings import (
    FAILED,
    NOTABLE,
    PASSED,
    STANDARD_ERRORS,
    UNVERIFIED,
    Finding,
    GuideReport,
    against_pyro,
    status,
    worst_round,
)
from mixzoo.diagnostics.checking.fixed_points import check_fixed_point, fixed_point
from mixzoo.diagnostics.checking.joint_factors import JointFactors
from mixzoo.diagnostics.checking.optimum import NEGLIGIBLE, differences, shortfall
from mixzoo.diagnostics.checking.parameters import CHECK, MATRIX_FORMS, TOLERANCE, set_beside
from mixzoo.diagnostics.checking.states import states_around
from mixzoo.distributions.chains import InvalidFactorError
from mixzoo.guides.derived.guide import REPLICATES, DerivedGuide
from mixzoo.guides.derived.hand import as_factor
from mixzoo.inference.draws import site_log_ratios
from mixzoo.models.recorded.sites import unwrap

# The states at which each update is tested, beside the guide's own. A fixed point is sought at only the first of them.
OTHER_STATES = 3
# For float32 data, of which an update may use sums that were taken beforehand.
SHORT_TOLERANCE = 1e-4
# Probabilities this close to 0, to 1 or to each other would be the same under many a wrong update.
UNINFORMATIVE = 0.01


def check_mean_field(guide: DerivedGuide, n_draws: int) -> GuideReport:
    """The checks of `check_guide`, for a guide near its optimum. Call it inside `isolated`."""
    derived = [
        repr(guide.title(name))
        for name in guide.factors
        if name == guide.sites_with(name)[0] and name not in guide.hand_updates
    ]
    findings = [*check_hand_work(guide), check_total(guide, n_draws)]
    notes = [f"There is no hand update to check for {', '.join(derived)}."] if derived else []
    return GuideReport(findings, notes + right_updates(guide, findings))


@torch.no_grad()
def right_updates(guide: DerivedGuide, findings: list[Finding]) -> list[str]:
    """The equation of each site that failed, beside its hand update or else its finished factor."""
    notes, by_title = [], {guide.title(name): name for name in guide.order}
    for name in dict.fromkeys(
        by_title[each.factor] for each in findings if each.status == FAILED and each.factor in by_title
    ):
        # At an optimum, two terms may happen to be equal or 0.
        *_, state = states_around(guide, 1 if name in guide.hand_updates else 0)
        try:
            given = state.hand_update(name) if name in guide.hand_updates else guide.factors[name]
        except (InvalidFactorError, torch.linalg.LinAlgError):
            given = None
        notes.append(right_update(state, name, given))
    return notes


def check_total(guide: DerivedGuide, n_draws: int) -> Finding:
    """Whether the derived bound is Pyro's ELBO: the terms are Pyro's at the factors, and their mean is the bound."""
    guide.recording.check_against_pyro(guide.typical_values())
    if reason := guide.recording.unchecked:
        return Finding("equals Pyro", "total", UNVERIFIED, reason)
    bound, error = guide.estimate_bound()
    draws = torch.stack(list(site_log_ratios(guide.model, guide, n_draws).values())).sum(0)
    return against_pyro("total", bound, draws, bound, error)


@torch.no_grad()
def check_hand_work(guide: DerivedGuide) -> list[Finding]:
    """No state owes anything to a hand update, so that a wrong one does not spoil the others' checks."""
    if not guide.hand_updates and guide.hand_bound is None:
        return []
    states, findings = list(states_around(guide, OTHER_STATES)), []
    joint_factors = JointFactors(states[-1])
    for name in guide.order:
        if name in guide.hand_updates:
            title = guide.title(name)
            try:
                own = [each._replace(factor=title) for each in _check_update(states, name)]
            except (InvalidFactorError, torch.linalg.LinAlgError) as error:
                own = [Finding(CHECK, title, FAILED, f"`{title}` gets no valid factor. {error}".rstrip("."))]
            if own[0].status == FAILED and (key := joint_factors.assumed_by(name)):
                hint = (
                    f"That is right for a joint factor, which this guide does not have: pass joint=[{key!r}]"
                )
                own[0] = own[0]._replace(detail=f"{own[0].detail}. {hint}")
            findings += own
    if guide.hand_bound is not None:
        findings += worst_round([[_check_bound(state)] for state in states])
    return findings


def _tolerance(guide: DerivedGuide) -> float:
    return SHORT_TOLERANCE if guide.recording.met_short_data else TOLERANCE


def _check_update(states: list[DerivedGuide], name: str) -> list[Finding]:
    guide = states[0]
    if guide.recording.sites[name].is_param:
        return worst_round([[_check_param(state, name)] for state in states])
    if name in guide.blocks and guide.blocks[name].is_coupled:
        return _check_coupled_entries(states, name)
    if not guide.conjugacy[name].obstacle:
        return worst_round([_check_one_step(state, name) for state in states])
    if guide.recording.sites[name].is_discrete:
        return _check_coupled_entries(states, name)
    return worst_round(
        [[check_fixed_point(state, name)] for state in states[: 2 if guide.neighbours(name) else 1]]
    )


def _derived(guide: DerivedGuide, name: str, in_turn: bool) -> list[TorchDistribution]:
    """The derived update, or several estimates of it."""
    guides = [guide] if guide.is_exact(name) else map(guide.redrawn, range(REPLICATES))
    return [each.derived_update(name, in_turn=in_turn) for each in guides]


def counted_entries(guide: DerivedGuide, name: str) -> Tensor | None:
    site = guide.recording.sites[name]
    return None if site.mask is None else site.mask.expand(site.entry_shape)


def _check_param(guide: DerivedGuide, name: str) -> Finding:
    value = guide.hand_update(name)
    best, cost, noise = shortfall(guide.with_factors(guide.factors | {name: value}), name)
    if cost <= NEGLIGIBLE + noise:
        return Finding(CHECK, name, PASSED, f"maximises the bound, to {NEGLIGIBLE + noise:.0e} nats")
    return Finding(CHECK, name, FAILED, f"{differences(name, value, best)}, which costs {cost:.2g} nats")


def _check_block(guide: DerivedGuide, name: str, in_turn: bool) -> list[Finding]:
    block, derived = guide.blocks[name], guide.derived_factors(name, in_turn=in_turn)
    right, findings = block.comparable(derived, derived), []
    for part, by_hand in block.comparable(guide.hand_factors(name), derived).items():
        counted = counted_entries(guide, part) if part in block.sites[1:] else None
        findings += set_beside(part, by_hand, [right[part]], _tolerance(guide), counted=counted)
    return [each for each in findings if each.status == FAILED] or findings[:1]


def _check_one_step(guide: DerivedGuide, name: str, in_turn: bool = False) -> list[Finding]:
    if name in guide.blocks:
        return _check_block(guide, name, in_turn)
    given = guide.by_hand(name)
    by_hand = as_factor(guide.recording.sites[name], given, f"The result of the update of {name!r}")
    # The matrix is reported in the form in which the user wrote it.
    written = vars(unwrap(given).distribution)
    form = next((form for form in MATRIX_FORMS if form in written), "covariance_matrix")
    derived = _derived(guide, name, in_turn)
    return set_beside(name, by_hand, derived, _tolerance(guide), form, counted_entries(guide, name))


def _check_coupled_entries(states: list[DerivedGuide], name: str) -> list[Finding]:
    """The entries may be updated all at once or in their order. Any other scheme is judged by its fixed point."""
    schemes = [[_check_one_step(state, name, in_turn) for state in states] for in_turn in (False, True)]
    for rounds in schemes:
        if (findings := worst_round(rounds))[0].status != FAILED:
            return findings
    at_rest = []
    for state in states:
        if (settled := fixed_point(state, name)) is None:
            return findings
        (*_, found) = _check_one_step(settled, name)
        if found.status == FAILED:
            return [found._replace(detail=f"{found.detail} where it settles")]
        at_rest.append((found, probabilities(settled.factors[settled.sites_with(name)[-1]])))
    for found, shares in at_rest:
        is_open = (shares - shares.round()).abs().max() > UNINFORMATIVE
        if found.status == PASSED and is_open and (shares - shares[:, :1]).abs().max() > UNINFORMATIVE:
            return [found._replace(detail="settles where the derived update does")]
    detail = f"it settles where the derived update does, but that says little here. In one step, {findings[0].detail}"
    return [Finding(CHECK, name, UNVERIFIED, detail)]


def _check_bound(guide: DerivedGuide) -> Finding:
    given, (right, error) = guide.bound_by_hand(), guide.estimate_bound()
    # The error is itself estimated from few replicates, so it gets more room than usual.
    noise = 2 * STANDARD_ERRORS * error
    agrees = abs(given - right) <= noise + _tolerance(guide) / 100 * (1 + abs(right))
    value = f"{right:.4f}" + (f" +- {error:.2g}" if error > 1e-5 else "")
    if agrees and noise > NOTABLE:
        return Finding(CHECK, "bound", UNVERIFIED, f"the derived bound, {value}, is too rough to test it")
    detail = (
        f"equals the derived bound, {value}" if agrees else f"`bound` is {given:.4f} and should be {value}"
    )
    return Finding(CHECK, "bound", status(agrees), detail)
