"""`compare`: the hand derivation beside SVI and the samplers."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from mixzoo.diagnostics.comparing.export import recorded_to_arviz, to_arviz
from mixzoo.diagnostics.comparing.methods import LINEAR_RESPONSE, METHODS, Methods
from mixzoo.diagnostics.comparing.samplers import Effort
from mixzoo.diagnostics.comparing.table import Findings, compare_methods
from mixzoo.diagnostics.comparing.text import table_as_text
from mixzoo.diagnostics.evidence.estimates import Evidence
from mixzoo.estimators.base import ZooEstimator, check_zoo_estimator
from mixzoo.estimators.functions.guides import OwnGuide, prepare, refuse_data
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.inputs.validation import check_choice, check_count, check_positive
from mixzoo.estimators.mean_field import MeanField
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.svi import Schedule
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.tape import quoted
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.progress import show_progress
from mixzoo.runtime.threads import serial_libraries
from mixzoo.search.result import Result
from mixzoo.search.reuse import fitted_guide

LINE_WIDTH = 100


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. Printing it gives the verdict, the table and the notes.

    Attributes
    ----------
    outcome : {"holds", "fails", "unverified"}
        Of the derivation. The last means that nothing failed, but something is ``untested``.
    untested : list of str
        What could not be decided, each with the reason.
    verdict : str
        The outcome in words, how far the bound is below the evidence, where the posterior is furthest off, and how
        long each method took.
    table : DataFrame
        One row a method; NaN where a column does not apply to it.

        - ``bound``, ``bound_se``: the ELBO in the units of X, and its Monte Carlo standard error.
        - ``evidence``, ``evidence_se``, ``gap``: the model's log evidence, and how far the bound lies below it.
          Without an ``evidence_se`` the estimate is not trusted, and both are lower limits.
        - ``pareto_k``: below 0.7, the guide is good enough for importance sampling.
        - ``seconds``: from the shared start to the method's result.
        - ``agreement``: adjusted Rand index between its clustering and the closed form's.
        - ``mean_error``: root mean square error of its posterior means, in the reference's standard deviations.
        - ``spread_ratio``: median ratio of its posterior standard deviations to the reference's.
        - ``worst_spread``: the one of those ratios that is furthest from 1.
        - ``r_hat``, ``ess``, ``divergences``: the worst over the global parameters, and the count.
        - ``climb``, ``climb_se``: what SVI gains when it starts at the closed form's optimum.
        - ``reference``: 1 for the sampler that the others are measured against.
    reference : str or None
        That sampler's name.
    evidence : Evidence or None
    posteriors : dict
        Each method's ArviZ object, in the units of X and with the components aligned. Linear response has none.
    curves : dict
        For each variational method, a Series of its bound by the seconds that it had run.
    estimator : estimator, MeanField, Approximation or Guide
        The fitted clone or copy.
    notes : list of str
        What a reader of the table has to know.
    """

    table: pd.DataFrame
    posteriors: dict[str, Any]
    estimator: Any
    notes: list[str]
    verdict: str = ""
    reference: str | None = None
    evidence: Evidence | None = None
    curves: dict[str, pd.Series] = field(default_factory=dict)
    outcome: str = "unverified"
    untested: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        table = table_as_text(self.table).rename_axis(columns="method").to_string()
        notes = "\n".join(textwrap.fill(note, LINE_WIDTH) for note in self.notes)
        return "\n\n".join(filter(None, [textwrap.fill(self.verdict, LINE_WIDTH), table, notes]))


def compare(
    estimator: ZooEstimator | OwnGuide | Sequence[MeanField] | Mapping[str, MeanField],
    X: Any = None,
    y: Any = None,
    methods: Sequence[str] = METHODS,
    *,
    evidence: bool | int | None = None,
    svi_steps: int | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    max_tree_depth: int | None = None,
    time_limit: float = 60.0,
    summarise: Sequence[str] | None = None,
    n_jobs: int | None = -1,
    random_state: Any = None,
    progress: bool = True,
    **fit_options: Any,
) -> Comparison:
    """Fit a clone of the estimator, then run other kinds of inference on the very same model.

    Parameters
    ----------
    estimator : LPD, BayesianMixture, GaussianMixture, SeSProC, MeanField, Approximation or Guide
        A guide is copied and fitted, unless it is a `MeanField` that is fitted already. An `Approximation` stays as
        it is, and takes the place of the closed form. A list or dict of MeanFields sets several factorisations of
        one model side by side. The methods run on the first, and each other one adds a row for its closed form.
    X, y
        As for the estimator's ``fit``. A guide's model holds its own data.
    methods : sequence of str
        "cavi" is the closed form. "svi" optimises the same family, once from the same start and once from the
        closed form's optimum. "svi_auto" (`AutoNormal`) and "nuts" work with the assignments summed out. "gibbs"
        needs conjugate priors. "linear_response", which is not run by default, corrects a `MeanField`'s spreads.
    evidence : bool or int, optional
        Whether to estimate the evidence, or with how many annealing steps. By default it goes with the samplers.
    svi_steps : int, optional
        By default SVI runs until it has converged.
    chains : int, default=4
        For each sampler.
    warmup, draws : int, optional
        By default each sampler runs until it has converged. Giving either fixes the effort, and the other is then
        60 or 200. NUTS takes its mass matrix from the guide, and adapts it from 300 warm-up steps on.
    max_tree_depth : int, optional
        For NUTS: by default 7, or 5 with a fixed effort.
    time_limit : float, default=60
        The seconds for each method that is left to converge, its diagnostics included. A sampler always ends its
        first round.
    summarise : sequence of str, optional
        For your own model: the sites, deterministic ones included, by which the samplers are judged and the methods
        compared. By default all continuous ones. Leave out those that can be relabelled or rotated.
    n_jobs : int, default=-1
        NUTS chains that run at once, through joblib.
    random_state : optional
        Defaults to the estimator's.
    progress : bool, default=True
        Show progress on standard error.
    **fit_options
        Passed on to ``fit``.

    Warns
    -----
    ConvergenceWarning
        If a sampler's R-hat exceeds 1.05, its effective sample size is below 100, or it diverged; if the samplers
        disagree; and if the evidence estimate cannot be trusted.
    """
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for method in methods or [""]:
        check_choice("Each of methods", method, (*METHODS, LINEAR_RESPONSE))
    check_count("chains", chains)
    for name, value in {
        "svi_steps": svi_steps,
        "warmup": warmup,
        "draws": draws,
        "max_tree_depth": max_tree_depth,
    }.items():
        if value is not None:
            check_count(name, value, 8 if name == "draws" else 1)
    check_count("evidence", int(evidence or 0), 0)
    check_positive("time_limit", time_limit)
    effort = Effort(chains, warmup, draws, max_tree_depth, n_jobs, time_limit)
    request = _Request(methods, evidence, Schedule(svi_steps, seconds=time_limit), effort, random_state)
    with show_progress(progress), serial_libraries():
        if isinstance(estimator, OwnGuide | list | tuple | Mapping):
            refuse_data("compare", X=X, y=y, **fit_options)
            first, *others = _labelled(estimator, methods)
            fitted, found, posteriors, notes = _compare_guide(first[1], dict(others), request, summarise)
        else:
            check_zoo_estimator(estimator, "compare")
            if X is None or summarise is not None:
                raise ValueError("With an estimator, compare needs its data X, and takes no summarise.")
            fitted, found, posteriors, notes = _compare_estimator(
                cast(ZooEstimator, estimator), X, y, request, fit_options
            )

    for doubt in found.doubts:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
    curves = {
        name: pd.Series(run.curve[1], pd.Index(run.curve[0], name="seconds"), name="bound")
        for name, run in found.runs.items()
        if run.curve is not None
    }
    return Comparison(
        found.table,
        posteriors,
        fitted,
        found.notes + notes + found.doubts,
        found.verdict.text,
        found.reference,
        found.evidence,
        curves,
        found.verdict.outcome,
        found.verdict.untested,
    )


class _Request(NamedTuple):
    methods: list[str]
    evidence: bool | int | None
    schedule: Schedule
    effort: Effort
    random_state: Any


class _Compared(NamedTuple):
    fitted: Any
    found: Findings
    posteriors: dict[str, Any]
    notes: list[str]


def _compare_estimator(
    estimator: ZooEstimator, X: Any, y: Any, request: _Request, fit_options: dict[str, Any]
) -> _Compared:
    if fit_options.get("sample_weight") is not None:
        raise ValueError(
            "compare takes no sample_weight, as a sampler draws for each copy of a row. Repeat the rows."
        )
    fitted = clone(estimator)
    if fitted.random_state is None:
        fitted.set_params(random_state=request.random_state)
    result, fit, restart, converge = fitted.fit_guide(X, y, **fit_options)
    seed = result.seed if request.random_state is None else draw_seed(request.random_state)
    guide = fitted_guide(result, fit.guide.model.rows)
    runner = Methods(guide, restart, converge, request.schedule, request.effort, seed)
    found = compare_methods(runner, request.methods, request.evidence)
    projected, coordinates = result.space.projection is not None, _coordinates(result)
    with isolated(seed):
        posteriors = {name: to_arviz(run, coordinates, not projected) for name, run in found.runs.items()}

    notes = []
    if projected:
        notes.append(
            "The figures are not about X: the model is of principal components, not of X itself. Those were fitted "
            "to all rows, so the posteriors have no log_likelihood for cross-validation."
        )
    elif result.row_facts.row_weights is not None:
        notes.append(
            "Unlabelled rows count for less, so ArviZ's loo, which takes them out in full, is pessimistic."
        )
    return _Compared(fitted, found, posteriors, notes)


def _labelled(guides: Any, methods: list[str]) -> list[tuple[str, Any]]:
    if isinstance(guides, OwnGuide):
        return [("", guides)]
    given = list(guides.values() if isinstance(guides, Mapping) else guides)
    if not given or not all(isinstance(each, MeanField) for each in given):
        raise TypeError(f"Several factorisations must each be a MeanField; got {guides!r}.")
    if "cavi" not in methods:
        raise ValueError('Factorisations are compared by their closed forms, so methods must have "cavi".')
    labels = (
        list(map(str, guides)) if isinstance(guides, Mapping) else [f"joint={each.joint!r}" for each in given]
    )
    if len(set(labels[1:])) < len(labels) - 1:
        raise ValueError("Two of the guides have the same joint. Give them names, in a dict.")
    return list(zip(labels, given, strict=True))


def _runner(guide: OwnGuide, request: _Request, summarise: Sequence[str] | None) -> tuple[OwnGuide, Methods]:
    fitted, (fit, restart, converge), seed, subject = prepare(guide, request.random_state)
    runner = Methods(fit.guide, restart, converge, request.schedule, request.effort, seed, subject)
    model = runner.guide.model
    if summarise is not None:
        if not isinstance(model, RecordedModel):
            raise ValueError("This model names its own variables, so compare takes no summarise with it.")
        names = [summarise] if isinstance(summarise, str) else list(summarise)
        for name in names or [""]:
            check_choice("Each of summarise", name, model.variable_names)
        runner.guide.model = model = copy(model)
        model.summarised = names
    return fitted, runner


def _compare_guide(
    guide: OwnGuide, others: dict[str, MeanField], request: _Request, summarise: Sequence[str] | None
) -> _Compared:
    (fitted, runner), notes = _runner(guide, request, summarise), []
    model, beside = (
        runner.guide.model,
        {label: _runner(each, request, summarise)[1] for label, each in others.items()},
    )
    for label, each in beside.items():
        if each.guide.model.recording.fingerprints != model.recording.fingerprints:
            has_params = cast(DerivedGuide, each.guide).constants
            cause = "other learned params" if has_params else "another model or other data"
            raise ValueError(
                f"The guide {label!r} has {cause} than the first, so their bounds have no evidence in common."
                + " Build it on the first one's model_, which has those as constants." * bool(has_params)
            )
    if getattr(runner.guide, "constants", None):
        notes.append(
            "Every method has the model's params at their learned values, and the ascent is timed from its optimum."
        )
    found = compare_methods(runner, request.methods, request.evidence, beside)
    with isolated(runner.seed):
        if isinstance(model, RecordedModel):
            posteriors = {
                name: recorded_to_arviz(run) for name, run in found.runs.items() if name != LINEAR_RESPONSE
            }
            if left_out := model.without_pointwise():
                notes.append(
                    f"The posteriors have no log_likelihood for {quoted(left_out)}, which is scaled, masked, or has "
                    "a discrete site that cannot be summed out one observation at a time."
                )
        else:
            features = {"feature": [str(position) for position in range(model.rows.n_features)]}
            posteriors = {name: to_arviz(run, features) for name, run in found.runs.items()}
    return _Compared(fitted, found, posteriors, notes)


def _coordinates(result: Result) -> dict[str, Any]:
    """The names along the dimensions of the model's variables."""
    names = np.array(result.space.names(result.header.names))
    coordinates = {"feature": names.tolist()}
    if isinstance(result.family, MixtureFamily):
        for group in result.family.feature_groups:
            for dim in ("feature", "other_feature"):
                coordinates[group.prefix + dim] = names[group.columns].tolist()
    return coordinates
