"""Whether a derivation holds, fails or is unverified, and why, in plain sentences."""

from typing import NamedTuple

from mixzoo.diagnostics.checking.findings import (
    APPROXIMATE,
    FAILED,
    NOTABLE,
    STANDARD_ERRORS,
    UNSEEN,
    Finding,
    outcome_of,
    untested_in,
)
from mixzoo.diagnostics.comparing.methods import Methods
from mixzoo.diagnostics.comparing.run import Run

# Fewer steps of SVI than this, if the user fixes them, may end before a gain shows.
LEAST_TESTING_STEPS = 100
# In nats. Beside a larger error of Pyro's estimate, a missing term of the bound could go unseen.
ROUGHEST_BOUND = 2.0


class Verdict(NamedTuple):
    outcome: str
    untested: list[str]
    text: str


class _Case:
    """What speaks for the derivation, what against it, and what is open. Each is a clause."""

    def __init__(self) -> None:
        self.passed: list[str] = []
        self.failed: list[str] = []
        self.untested: list[str] = []


def judge_derivation(runner: Methods, runs: dict[str, Run]) -> Verdict:
    case = _Case()
    if "cavi" not in runs:
        case.untested.append("the closed form was not among the methods")
    elif "pyro_bound" not in runs["cavi"].figures:
        case.untested.append("its objective belongs to no fixed model, so it cannot be checked")
    else:
        has_settled = "svi" in runs and bool(runs["svi"].figures["climb_settled"])
        findings = runner.check(with_gradients=has_settled)
        failures = [each for each in findings if each.status == FAILED]
        # A derived update says what is wrong, so it is told first. A gradient only says where.
        case.failed += [each.detail for each in failures if each.check in ("derived", "optimal")]
        _weigh_bound(case, runner, runs["cavi"].figures)
        _weigh_updates(case, runner, runs, findings)
        case.failed += [f"the update of `{each.factor}` does not reach its optimum" for each in failures]

    outcome, name = outcome_of(bool(case.failed), case.untested), "derivation"
    if runner.subject.is_finished:
        name = "approximation"
    if case.failed:
        text = f"The {name} does not hold: {case.failed[0]}. Run check_guide on a few rows."
    elif case.untested:
        text = " ".join(
            [f"The {name} is unverified: {'; '.join(case.untested)}.", *map(_sentence, case.passed)]
        )
    else:
        text = " ".join([f"The {name} holds.", *map(_sentence, case.passed)])
    return Verdict(outcome, case.untested, text)


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def _weigh_bound(case: _Case, runner: Methods, cavi: dict[str, float]) -> None:
    excess, error = cavi["bound"] - cavi["pyro_bound"], cavi["pyro_bound_se"] + cavi["bound_se"]
    # A guide for the training rows has its local factors converged anew, which can gain a little.
    slack = NOTABLE if excess < 0 else 1e-6 * abs(cavi["bound"]) + UNSEEN / runner.n_draws
    recording = getattr(runner.guide.model, "recording", None)
    if not abs(excess) <= STANDARD_ERRORS * error + slack:
        case.failed.append(
            f"its bound is {excess:+.2f} +- {cavi['pyro_bound_se']:.2f} nats from Pyro's ELBO for the same guide"
        )
    elif recording is not None and recording.unchecked:
        case.untested.append(recording.unchecked)
    elif error > ROUGHEST_BOUND:
        case.untested.append(
            f"Pyro's ELBO is known only to {error:.1f} nats, which is too rough to test the bound"
        )
    else:
        case.passed.append("its bound agrees with Pyro's ELBO")


def _weigh_updates(case: _Case, runner: Methods, runs: dict[str, Run], findings: list[Finding]) -> None:
    case.untested += untested_in(findings)
    is_derived = runner.subject.check is not None
    approximate = [] if is_derived else list(runner.guide.approximate)
    if is_derived and findings:
        known = [f"`{each.factor}` {each.detail}" for each in findings if each.status == APPROXIMATE]
        if not untested_in(findings):
            subject = "factor is at its optimum" if runner.subject.is_finished else "hand update is right"
            case.passed.append(f"every {subject}" + (f", except that {' and '.join(known)}" if known else ""))
    if "svi" not in runs:
        if not (is_derived and findings):
            case.untested.append("add svi to the methods to test the updates too")
        return

    svi, steps = runs["svi"].figures, runner.schedule.steps
    change = f"{svi['climb']:+z.2f} +- {svi['climb_se']:.2f} nats"
    if svi["climb"] > NOTABLE + STANDARD_ERRORS / 2 * svi["climb_se"]:
        climbs = f"SVI climbs from the closed form's optimum ({change})"
        if any(each.status == FAILED for each in findings):
            case.failed.append(f"{climbs}. An update is wrong")
        elif is_derived and any(each.status == APPROXIMATE for each in findings):
            case.passed.append(f"{climbs}, as it may from an approximation")
        elif approximate:
            case.untested.append(
                f"{climbs}, which the approximate updates of {' and '.join(map(repr, approximate))} may cost"
            )
        else:
            case.untested.append(f"{climbs}, so the ascent stopped early or at a saddle point: lower tol")
    elif not svi["climb_settled"] or svi["climb"] < -2 * NOTABLE - STANDARD_ERRORS * svi["climb_se"]:
        if not (is_derived and findings):
            case.untested.append(
                f"SVI from its optimum did not settle ({change}), so the updates are untested"
            )
    elif steps is not None and steps < LEAST_TESTING_STEPS:
        if approximate or not findings:
            case.untested.append(f"{steps} steps of SVI are too few to test the updates")
    else:
        case.passed.append(f"SVI gains nothing when it starts from the optimum ({change})")
