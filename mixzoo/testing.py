"""Checking a hand derivation against Pyro, autograd and the evidence."""

from typing import Any

import torch
from sklearn.base import clone

from mixzoo.diagnostics.checking.findings import Finding, GuideReport
from mixzoo.diagnostics.checking.finished import check_finished
from mixzoo.diagnostics.checking.guides import run_checks
from mixzoo.diagnostics.checking.hand_updates import check_mean_field, check_total, right_updates
from mixzoo.diagnostics.evidence.bracket import Bracket
from mixzoo.estimators.approximation import Approximation
from mixzoo.estimators.base import ZooEstimator
from mixzoo.estimators.functions.evidence import bracket_evidence
from mixzoo.estimators.functions.guides import refuse_data
from mixzoo.estimators.mean_field import MeanField
from mixzoo.guides.base import Guide
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.threads import serial_libraries
from mixzoo.search.mean_field import near_optimum

__all__ = ["Bracket", "Finding", "GuideReport", "bracket_evidence", "check_guide"]


def check_guide(
    guide: Any, X: Any = None, y: Any = None, *, n_draws: int = 10_000, seed: int = 0, **fit_options: Any
) -> GuideReport:
    """Check a derivation, factor by factor. The guide itself is left as it was.

    The report's ``outcome`` is "holds", "fails" or "unverified", and ``untested`` says what could not be decided.

    - **derived**: each update equals the one that is read off the Pyro model, parameter by parameter. So does a
      `MeanField`'s hand-written bound. Where there is no exact update, yours is repeated until it settles, and set
      beside the numerical optimum.
    - **optimal**: each factor of an `Approximation` is the best of its family, given the others.
    - **rises**: no single update lowers the bound.
    - **stationary**: after its update, the bound's gradient for that factor vanishes.
    - **equals Pyro**: each term of the bound, and the total, lie within 4 standard errors of Pyro's estimate.
    - **below evidence**: the converged bound does not exceed the exact evidence, where that can be enumerated.

    A `MeanField` and an `Approximation` have a derived bound, so they need only the first or the second check, and
    the total of "equals Pyro". An update that a `Guide` declares in ``approximate`` only has its cost measured.

    A bound that Pyro's draws can test only to a nat or worse is unverified. Discrete entries that depend on each
    other may be updated all at once or in their order, and any other scheme is judged by where it settles. The
    update of a `pyro.param` must maximise the bound.

    Parameters
    ----------
    guide : MeanField, Approximation, Guide or estimator
        Use a handful of rows: Pyro's estimate is then sharp, and the evidence within reach.
    X, y
        With an estimator, the data to fit a clone of it to.
    n_draws : int, default=10000
        Draws for Pyro's estimate of the bound.
    seed : int, default=0
        Of the random start and the draws.
    **fit_options
        Passed on to the estimator's ``fit``.
    """
    if isinstance(guide, MeanField):
        refuse_data("check_guide", X=X, y=y, **fit_options)
        setup = guide.setup()
        with serial_libraries(), isolated(seed), torch.no_grad():
            return check_mean_field(near_optimum(setup), n_draws)
    if isinstance(guide, Approximation):
        refuse_data("check_guide", X=X, y=y, **fit_options)
        with serial_libraries(), isolated(seed), torch.no_grad():
            findings = check_finished(guide.scored, guide.is_trained)
            if isinstance(guide.scored, DerivedGuide):
                findings.append(check_total(guide.scored, n_draws))
                return GuideReport(findings, right_updates(guide.scored, findings))
            return GuideReport(findings)
    if isinstance(guide, ZooEstimator):
        if X is None:
            raise ValueError("To check an estimator's guide, pass data too: check_guide(estimator, X, y).")
        estimator = clone(guide).set_params(max_iter=2, tol=0, random_state=seed)
        guide = estimator.fit_guide(X, y, **fit_options).fit.guide
    if not isinstance(guide, Guide):
        raise TypeError(
            "check_guide needs a MeanField, a Guide, one of mixzoo's model-based estimators, or any other guide as "
            f"Approximation(model, guide); got {guide!r}."
        )
    return run_checks(guide, n_draws, seed)
