"""Bound, evidence, gap, spread against NUTS and time, for every model on iris.

python -m benchmarks.bounds
"""

import warnings

import pandas as pd

from benchmarks.protocol import datasets, markdown, split
from mixzoo import LPD, BayesianMixture, GaussianMixture, SeSProC, compare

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
    "GaussianMixture": (GaussianMixture(3), True),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ((_, X, truth),) = datasets(["iris"])
    y, rows = split(truth, 0.2, 0, False)[0], {}
    for name, (estimator, labelled) in MODELS.items():
        result = compare(
            estimator,
            X,
            y if labelled else None,
            ("cavi", "nuts"),
            chains=2,
            random_state=0,
        )
        cavi, nuts = result.table.loc["cavi"], result.table.loc["nuts"]
        rows[name] = {
            **cavi[["bound", "evidence", "evidence_se", "gap"]],
            "trusted": "-"
            if pd.isna(cavi["gap"])
            else "no"
            if any("trusted" in note for note in result.notes)
            else "yes",
            **cavi[["spread_ratio", "seconds"]],
            "NUTS seconds": nuts["seconds"],
            "r_hat": nuts["r_hat"],
        }
    print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Model"), 2).replace("nan", "-"))
