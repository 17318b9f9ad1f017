"""What a check reports."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd
from torch import Tensor

PASSED, FAILED, APPROXIMATE, SKIPPED = "passed", "FAILED", "approximate", "skipped"
STANDARD_ERRORS = 4


class Finding(NamedTuple):
    """The outcome of one check on one factor.

    Attributes
    ----------
    check : {"derived", "rises", "stationary", "equals Pyro", "below evidence"}
        Which of the five checks this is.
    factor : str
        The factor, or the term of the bound, that was checked.
    status : {"passed", "FAILED", "approximate", "skipped"}
        "approximate" is for an update that is known not to be exact, and is no failure.
    detail : str
        What was measured.
    """

    check: str
    factor: str
    status: str
    detail: str


def status(passed: bool) -> str:
    return PASSED if passed else FAILED


@dataclass(frozen=True)
class GuideReport:
    """What `check_guide` found. It is true if nothing failed, so ``assert report, report`` is a test.

    Attributes
    ----------
    findings : list of Finding
        One for each line of the report.
    notes : list of str
        Which updates could not be set beside a derived one, and why.
    """

    findings: list[Finding]
    notes: list[str] = field(default_factory=list)

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.findings)

    @property
    def at_fault(self) -> list[str]:
        """The factors whose update or term is wrong, or "total" if only the whole bound shows a fault."""
        failed = list(dict.fromkeys(finding.factor for finding in self.findings if finding.status == FAILED))
        return [factor for factor in failed if factor != "total"] or failed

    def __bool__(self) -> bool:
        return not self.at_fault

    def __repr__(self) -> str:
        width = max(len(finding.factor) for finding in self.findings)
        lines = [
            f"{check:<14}  {factor:<{width}}  {status:<11}  {detail}"
            for check, factor, status, detail in self.findings
        ]
        ending = "No check failed." if self else f"At fault: {', '.join(self.at_fault)}."
        return "\n".join([*lines, *self.notes, ending])


def first_failures(rounds: list[list[Finding]]) -> list[Finding]:
    """Of several rounds of one check, the first in which something failed, or else the last."""
    return next((each for each in rounds if any(finding.status == FAILED for finding in each)), rounds[-1])


def against_pyro(name: str, value: float, draws: Tensor, bound: float, value_error: float = 0.0) -> Finding:
    """Whether a term of the bound is the mean of Pyro's draws of it. ``bound`` sets the size of rounding."""
    mean, error = float(draws.mean()), math.hypot(value_error, float(draws.std()) / math.sqrt(len(draws)))
    agrees = abs(value - mean) <= STANDARD_ERRORS * error + 1e-8 * (1 + abs(bound))
    return Finding("equals Pyro", name, status(agrees), f"{value:.3f} against {mean:.3f} +- {error:.3f}")
