"""A synthetic study of the claims of Guerra et al. (2014), whose own figures are not at hand."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import scale

from mixzoo.datasets import SubspaceData, make_subspace_clusters
from mixzoo.estimators.bayesian_mixture import BayesianMixture
from mixzoo.estimators.gaussian_mixture import GaussianMixture
from mixzoo.estimators.kmeans import ConstrainedKMeans
from mixzoo.estimators.sesproc import SeSProC
from mixzoo.papers.plots import legend_below, panels
from mixzoo.papers.results import Finding, Plot
from mixzoo.papers.study import Paper, Record, Study
from mixzoo.report.style import FAINT, colour

N_CLUSTERS = 6
# Each changes the defaults of `make_subspace_clusters`.
CASES: dict[str, dict[str, Any]] = {
    "base": {},
    "5% labelled": {"labelled": 0.05},
    "no labels": {"n_hidden": 6},
    "4 hidden": {"n_hidden": 4},
    "separation 2": {"separation": 2.0},
    "separation 1": {"separation": 1.0},
    "spread 0.1, no separation": {"separation": 0.0, "spread": 0.1},
    "3 of 25 relevant": {"n_relevant": 3},
    "10 of 100 relevant": {"n_features": 100, "n_relevant": 10},
    "10 of 200 relevant": {"n_features": 200, "n_relevant": 10},
}


QUICK_CASES = ("base", "separation 1", "spread 0.1, no separation")


def fit_rivals(X: np.ndarray, y: np.ndarray, n_clusters: int, seed: int) -> dict[str, Any]:
    rivals: dict[str, Any] = {
        "SeSProC": SeSProC(),
        "shared, AIC": SeSProC(irrelevant="shared", criterion="aic"),
        "shared, VB": SeSProC(method="vb", irrelevant="shared"),
        "BayesianMixture": BayesianMixture(),
        "diagonal, told K": GaussianMixture(n_clusters, "diag", n_init=5),
        "k-means, told K": ConstrainedKMeans(n_clusters),
    }
    return {name: rival.set_params(random_state=seed).fit(scale(X), y) for name, rival in rivals.items()}


def _relevance_auc(fitted: SeSProC, data: SubspaceData) -> float:
    """Over the true clusters that a found one is matched to."""
    true, found = linear_sum_assignment(contingency_matrix(data.clusters, fitted.labels_), maximize=True)
    relevance = fitted.relevance_[np.unique(fitted.labels_)[found]]
    return float(roc_auc_score(data.relevant[true].ravel(), relevance.ravel()))


def _score_methods(case: str, seed: int) -> Iterator[Record]:
    data = make_subspace_clusters(n_clusters=N_CLUSTERS, random_state=seed, **CASES[case])
    free = data.y < 0
    for method, fitted in fit_rivals(data.X, data.y, N_CLUSTERS, seed).items():
        yield {
            "data": case,
            "method": method,
            "seed": seed,
            "score": adjusted_rand_score(data.clusters[free], fitted.labels_[free]),
            "clusters": len(np.unique(fitted.labels_)),
            "relevance AUC": _relevance_auc(fitted, data) if isinstance(fitted, SeSProC) else np.nan,
        }


def synthetic(study: Study) -> Iterator[Finding]:
    seeds = study.seeds(10)
    trials = study.run(
        "Synthetic study", _score_methods, product(QUICK_CASES if study.quick else CASES, seeds)
    )
    rows = [
        (
            case,
            own["clusters"].mean(),
            f"{(own['clusters'] == N_CLUSTERS).sum()} of {len(own)}",
            own["score"].mean(),
            own["score"].std(),
            own["relevance AUC"].mean(),
        )
        for case, own in trials[trials["method"] == "SeSProC"].groupby("data", sort=False)
    ]
    yield Finding(
        "Hidden clusters and their subspaces",
        f"SeSProC over {len(seeds)} draws. The base case has 600 rows, 25 features and {N_CLUSTERS} clusters of 6 "
        "relevant features; two clusters are hidden and 20% of the others labelled. Each line changes one thing. ARI "
        "is the adjusted Rand index on the unlabelled rows. The paper's figures are not at hand, so none is compared.",
        pd.DataFrame(
            rows, columns=["case", "clusters found", "exactly 6 in", "ARI", "its sd", "relevance AUC"]
        ),
        decimals=2,
    )
    means = trials.pivot_table("score", "data", "method", sort=False)
    caption = "The mean adjusted Rand index, with one standard deviation either side."
    yield Finding(
        "Against other methods",
        "The mean ARI on the same draws. 'Shared' is SeSProC with one irrelevant Gaussian for all components.",
        means.rename_axis("case").reset_index(),
        [Plot("methods", caption, 1.2 + 0.5 * len(means), partial(_draw, trials))],
        decimals=2,
    )


def _draw(trials: pd.DataFrame, figure: Figure) -> None:
    cases = list(trials["data"].unique())
    (ax,), at = panels(figure, [""]), np.arange(len(cases))
    for index, (method, own) in enumerate(trials.groupby("method", sort=False)):
        scores = own.groupby("data", sort=False)["score"]
        lane = at + 0.13 * (index - 2.5)
        ax.errorbar(
            scores.mean(),
            lane,
            xerr=scores.std().fillna(0),
            fmt="o",
            markersize=3.5,
            linewidth=1,
            color=colour(index),
            label=method,
        )
    ax.hlines(at[1:] - 0.5, -0.05, 1.05, color=FAINT)
    ax.set_yticks(at, cases)
    ax.set(xlim=(-0.05, 1.05), ylim=(len(cases) - 0.5, -0.5), xlabel="adjusted Rand index")
    legend_below(figure, 3)


PAPER = Paper("Guerra et al. (2014)", ("synthetic",), (synthetic,), ("methods",))
