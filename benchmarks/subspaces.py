"""When SeSProC wins: simulated subspace clusters, and real tables with a class hidden.

python -m benchmarks.subspaces
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from benchmarks.protocol import SEVEN, accuracy, datasets, markdown, split
from mixzoo import BayesianMixture, ConstrainedKMeans, GaussianMixture, SeSProC
from mixzoo.datasets import make_subspace_clusters

SEEDS = range(3)

CASES = {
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


def cluster(X: np.ndarray, y: np.ndarray, size: int, seed: int) -> dict[str, np.ndarray]:
    """The diagonal mixture and k-means are told the true number of clusters; the others are not."""
    rivals = {
        "SeSProC": SeSProC(),
        "shared, AIC": SeSProC(irrelevant="shared", criterion="aic"),
        "shared, VB": SeSProC(method="vb", irrelevant="shared"),
        "BayesianMixture": BayesianMixture(),
        "diagonal, told K": GaussianMixture(size, "diag", n_init=5),
        "k-means, told K": ConstrainedKMeans(size),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {
            name: rival.set_params(random_state=seed).fit(scale(X), y).labels_
            for name, rival in rivals.items()
        }


def simulated(case: str, seed: int) -> dict[str, float]:
    X, y, truth, _ = make_subspace_clusters(random_state=seed, **CASES[case])
    return {
        name: adjusted_rand_score(truth[y < 0], found[y < 0])
        for name, found in cluster(X, y, 6, seed).items()
    }


def real(X: np.ndarray, truth: np.ndarray, seed: int) -> dict[str, float]:
    y, truth = split(truth, 0.2, seed, hide=True)
    return {name: accuracy(found, y, truth) for name, found in cluster(X, y, truth.max() + 1, seed).items()}


def report(title: str, jobs: dict[str, list]) -> None:
    results = pd.DataFrame(
        Parallel(-1)(job for group in jobs.values() for job in group), np.repeat(list(jobs), len(SEEDS))
    )
    print(markdown(results.groupby(level=0, sort=False).mean().rename_axis(title), 2), end="\n\n", flush=True)


def main() -> None:
    report("ARI", {case: [delayed(simulated)(case, seed) for seed in SEEDS] for case in CASES})
    report(
        "Accuracy",
        {name: [delayed(real)(X, truth, seed) for seed in SEEDS] for name, X, truth in datasets(SEVEN)},
    )


if __name__ == "__main__":
    main()
