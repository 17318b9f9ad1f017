"""`compare_priors`: several priors side by side on one table."""

import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

from mixzoo.diagnostics.evidence.annealing import NoEstimateError
from mixzoo.estimators.base import ZooEstimator, check_zoo_estimator
from mixzoo.estimators.functions.comparison import LINE_WIDTH
from mixzoo.estimators.functions.evidence import evidence as estimate_evidence
from mixzoo.estimators.functions.selection import held_out_scores
from mixzoo.estimators.inputs.arguments import read_labelled_table
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.inputs.validation import check_count
from mixzoo.runtime.jobs import in_parallel
from mixzoo.runtime.progress import counted, show_progress, task

# On a table of more cells, annealing would use up its time and still not be trusted.
MOST_CELLS_FOR_EVIDENCE = 1000
# What the search may choose differently under another prior.
_OF_THE_MODEL = ("emission", "covariance_type", "principal_components", "logged_columns", "background")


@dataclass(frozen=True)
class PriorComparison:
    """What `compare_priors` found. Printing it gives the table and the notes.

    Attributes
    ----------
    table : DataFrame
        One row for each set of priors, the estimator's own first. NaN where a figure cannot be had.

        - ``bound``: ``elbo_``. It is looser under some priors than others, so small differences say little.
        - ``evidence``, ``evidence_se``: only where the estimate can be trusted.
        - ``held_out``: the mean log density of a row under a fit to the other folds.
        - ``held_out_se``: the standard error, over rows, of its difference from the first's.
        - ``clusters``: how many hold a row.
        - ``agreement``: the adjusted Rand index of its clustering and the first's.
        - ``moved``: the share of rows that are in another cluster than in the first, with the clusters matched.
    estimators : dict
        Each one's fit to all rows.
    notes : list of str
        Why a figure is missing, and where more than the prior differs.
    """

    table: pd.DataFrame
    estimators: dict[str, ZooEstimator]
    notes: list[str]

    def __repr__(self) -> str:
        notes = "\n".join(textwrap.fill(note, LINE_WIDTH) for note in self.notes)
        return "\n\n".join(filter(None, [self.table.round(3).to_string(na_rep="-"), notes]))


def compare_priors(
    estimator: ZooEstimator,
    X: Any,
    y: Any = None,
    *,
    priors: Mapping[str, Mapping[str, Any]],
    evidence: bool | int | None = None,
    folds: int = 5,
    n_jobs: int | None = None,
    progress: bool = True,
) -> PriorComparison:
    """Fit clones of the estimator under its own priors and under each of some others, with one seed for all.

    Parameters
    ----------
    estimator : LPD, BayesianMixture or SeSProC
        It is cloned, and is not changed. Its row of the table is called "default".
    X, y
        As for ``fit``.
    priors : dict of dicts
        A name for each row, with what the estimator is to get as ``priors=``.
    evidence : bool or int, optional
        Whether to estimate the evidence, or with how many annealing steps. By default it is, up to 1,000 cells.
    folds : int, default=5
        For the held-out score. With 0 there is none.
    n_jobs : int, optional
        Priors that are fitted at once, through joblib.
    progress : bool, default=True
        Show progress on standard error.
    """
    check_zoo_estimator(estimator, "compare_priors")
    if "priors" not in estimator.get_params():
        raise ValueError(f"{type(estimator).__name__} takes no priors.")
    if not (
        isinstance(priors, Mapping) and priors and all(isinstance(each, Mapping) for each in priors.values())
    ):
        raise ValueError(
            f"priors must name each set, as in {{'sparse': {{'mean': spike_and_slab}}}}; got {priors!r}."
        )
    if "default" in priors:
        raise ValueError("The estimator's own priors are called 'default'. Give the others another name.")
    check_count("folds", folds, 2 if folds else 0)
    check_count("evidence", int(evidence or 0), 0)
    seed, (X, y) = draw_seed(estimator.random_state), read_labelled_table(X, y)
    first = clone(estimator).set_params(random_state=seed)
    candidates = {"default": first} | {
        name: clone(first).set_params(priors=each) for name, each in priors.items()
    }

    def each(description: str, function: Any, items: Mapping[str, ZooEstimator]) -> dict[str, Any]:
        with show_progress(progress), task(description, len(items)) as report:
            return dict(
                zip(
                    items,
                    counted(in_parallel(map(delayed(function), items.values()), n_jobs), report),
                    strict=True,
                )
            )

    fits = each("Fitting each prior", lambda candidate: candidate.fit(X, y), candidates)
    table = pd.DataFrame(
        {"bound": [fit.elbo_ for fit in fits.values()]}, pd.Index(list(fits), name="priors"), dtype=float
    )
    notes = [f"{name} has no bound: {fit.why_no_elbo_}." for name, fit in fits.items() if fit.why_no_elbo_]

    table["evidence"] = table["evidence_se"] = np.nan
    if (
        evidence is None
        and len(fits["default"].labels_) * fits["default"].n_features_in_ > MOST_CELLS_FOR_EVIDENCE
    ):
        notes.append("The evidence of so large a table is slow to estimate. Pass evidence=True to try.")
    elif evidence is None or evidence:
        steps, bounded = (
            None if isinstance(evidence, bool) else evidence,
            {name: fit for name, fit in fits.items() if not fit.why_no_elbo_},
        )
        for name, found in each(
            "Estimating the evidence", lambda fit: _evidence(fit, X, y, steps), bounded
        ).items():
            if isinstance(found, str):
                notes.append(f"{name} has no evidence: {found}.")
            else:
                table.loc[name, ["evidence", "evidence_se"]] = found

    table["held_out"] = table["held_out_se"] = np.nan
    if folds:
        scores = np.array(
            list(
                each(
                    "Scoring held-out rows", lambda fit: held_out_scores(fit, X, y, folds, seed), fits
                ).values()
            )
        )
        table["held_out"] = scores.mean(1)
        table["held_out_se"] = (scores - scores[0]).std(1, ddof=1) / np.sqrt(scores.shape[1])

    reference = fits["default"].labels_
    table["clusters"] = [len(np.unique(fit.labels_)) for fit in fits.values()]
    table["agreement"] = [adjusted_rand_score(reference, fit.labels_) for fit in fits.values()]
    table["moved"] = [_moved(reference, fit.labels_) for fit in fits.values()]
    return PriorComparison(table, fits, notes + _other_models(fits))


def _evidence(fitted: ZooEstimator, X: Any, y: Any, n_steps: int | None) -> tuple[float, float] | str:
    """The estimate and its error, or why there is none."""
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = estimate_evidence(fitted, X, y, n_steps=n_steps, progress=False)
    except NoEstimateError as reason:
        return str(reason).removeprefix("The evidence cannot be annealed: ").removesuffix(".")
    if found.doubt:
        return f"an estimate of {found.value:.1f} is only a lower limit, as {found.doubt}"
    return found.value, found.standard_error


def _moved(reference: np.ndarray, labels: np.ndarray) -> float:
    shared = contingency_matrix(reference, labels)
    return 1 - shared[linear_sum_assignment(shared, maximize=True)].sum() / len(labels)


def _other_models(fits: Mapping[str, ZooEstimator]) -> list[str]:
    first, notes = fits["default"].result_.chosen, []
    for name, fit in fits.items():
        if changed := [key for key in _OF_THE_MODEL if fit.result_.chosen.get(key) != first.get(key)]:
            notes.append(
                f"{name} also differs from default in {' and '.join(changed)}. Set that to compare priors alone."
            )
    return notes
