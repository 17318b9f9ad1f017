"""How far each model's bound and posterior are from the truth, and how well that truth is known.

python -m benchmarks.bounds [SECTION ...]
"""

import sys
import warnings
from typing import Any

import pandas as pd

from benchmarks.protocol import datasets, markdown, split
from mixzoo import LPD, BayesianMixture, SeSProC, compare, evidence
from mixzoo.testing import bracket_evidence

FINITE = {"n_components": 3, "weights": "dirichlet", "search": False}

# Each model, and whether it sees the labels.
MODELS = {
    "LPD, marginalized": (LPD(3, alpha=0.1), False),
    "LPD, vb": (LPD(3, "vb", alpha=0.1), False),
    "BayesianMixture, defaults": (BayesianMixture(), False),
    "BayesianMixture, tied, Potts": (
        BayesianMixture(covariance_type="tied", supervision="hmrf", potential="potts", **FINITE),
        True,
    ),
    "SeSProC, vb": (SeSProC(3, "vb"), True),
}


# The default's full covariances, and the other families at the same size.
BRACKETED = {
    "LPD": (LPD(3, alpha="bound"), False),
    "BayesianMixture, defaults": (BayesianMixture(), False),
    "BayesianMixture, diagonal": (BayesianMixture(covariance_type="diag", **FINITE), True),
    "SeSProC, vb": (SeSProC(3, "vb"), True),
}


def show(rows: dict[str, dict[str, Any]]) -> None:
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Model")
    print(markdown(table, 2).replace("nan", "-"), flush=True)


def iris() -> None:
    """The closed form against Gibbs sampling and the annealed evidence."""
    ((_, X, truth),) = datasets(["iris"])
    y, rows = split(truth, 0.2, 0, False)[0], {}
    for name, (estimator, labelled) in MODELS.items():
        result = compare(estimator, X, y if labelled else None, ("cavi", "gibbs"), random_state=0)
        cavi, gibbs = result.table.loc["cavi"], result.table.loc["gibbs"]
        rows[name] = {
            **cavi[["bound", "evidence", "evidence_se", "gap", "mean_error", "spread_ratio", "seconds"]],
            "Gibbs seconds": gibbs["seconds"],
            "r_hat": f"{gibbs['r_hat']:.3f}",
            "ess": f"{gibbs['ess']:.0f}",
        }
    show(rows)


def brackets() -> None:
    """The evidence from both sides, on tables of wine's size that are simulated from each model's priors."""
    ((_, X, truth),) = datasets(["wine"])
    y, rows = split(truth, 0.2, 0, False)[0], {}
    for name, (estimator, labelled) in BRACKETED.items():
        labels = y if labelled else None
        found = bracket_evidence(estimator.set_params(random_state=0).fit(X, labels), X, labels)
        rows[name] = {
            "lower": found.lower,
            "estimate": found.estimate.value,
            "upper": found.upper,
            "width": found.width,
            "trusted": "no" if found.estimate.doubt else "yes",
            "steps": f"{found.n_steps:,}",
        }
    show(rows)


def seeds() -> None:
    """The demo's evidence under five seeds."""
    ((_, X, _),) = datasets(["wine"])
    fitted = LPD(3, random_state=0).fit(X)
    for seed in range(5):
        print(evidence(fitted, X, random_state=seed), flush=True)


SECTIONS = {section.__name__: section for section in (iris, brackets, seeds)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
