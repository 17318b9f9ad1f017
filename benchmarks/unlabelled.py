"""BayesianMixture's default without labels, beside plain recipes.

python -m benchmarks.unlabelled [DATASET ...]

Besides the built-in sets it reads NAME.csv.gz in the folders expression, tables and measurements of MIXZOO_DATA.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import skew
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from benchmarks.protocol import SEVEN, datasets, in_folder, markdown
from mixzoo import BayesianMixture

SEEDS = range(100, 103)


def collections() -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Each set's group, name, features and classes."""
    for name, X, truth in datasets(SEVEN):
        yield "built in, tuning", name, X, truth
    for folder in ("expression", "tables", "measurements"):
        for half, name, X, truth in in_folder(folder):
            yield f"{folder}, {half}", name, X, truth


def by_silhouette(points: np.ndarray, seed: int) -> np.ndarray:
    clusterings = (KMeans(size, n_init=10, random_state=seed).fit_predict(points) for size in range(2, 11))
    return max(clusterings, key=lambda labels: silhouette_score(points, labels))


def by_bic(points: np.ndarray, seed: int) -> np.ndarray:
    settings = product(range(1, 13), ("full", "tied", "diag"))
    fits = (
        GaussianMixture(size, covariance_type=kind, random_state=seed).fit(points) for size, kind in settings
    )
    return min(fits, key=lambda fit: fit.bic(points)).predict(points)


def recipes(X: np.ndarray, seed: int, is_expression: bool) -> dict[str, np.ndarray]:
    """For expression: logs if skewed, standardised genes and then samples, and ten principal components."""
    if not is_expression:
        points = scale(np.where(np.isnan(X), np.nanmedian(X, 0), X))
        return {"k-means": by_silhouette(points, seed), "BIC": by_bic(points, seed)}
    if X.min() > 0 and np.median(skew(X)) > 0.5:
        X = np.log(X)
    return {"k-means": by_silhouette(PCA(10, random_state=seed).fit_transform(scale(scale(X), axis=1)), seed)}


def trial(group: str, X: np.ndarray, truth: np.ndarray, seed: int) -> dict[str, float]:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These clusters are unstable")
        fitted = BayesianMixture(random_state=seed).fit(X)
    seconds = time.perf_counter() - began
    others = {} if group.startswith("built in") else recipes(X, seed, group.startswith("expression"))
    return {
        "seconds": seconds,
        "clusters": len(np.unique(fitted.labels_)),
        "agreement": fitted.agreement_,
        "ARI": adjusted_rand_score(truth, fitted.labels_),
    } | {name: adjusted_rand_score(truth, labels) for name, labels in others.items()}


def main() -> None:
    # The first fit compiles or loads the kernels.
    BayesianMixture(random_state=0).fit(np.random.default_rng(0).normal(size=(50, 3)))
    rows = {}
    for group, name, X, truth in collections():
        if name in sys.argv[1:] or not sys.argv[1:]:
            trials = pd.DataFrame([trial(group, X, truth, seed) for seed in SEEDS])
            rows[group, name] = {"classes": len(np.unique(truth)), **trials.mean()}
            print(name, trials.round(3).to_dict("list"), file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).T.rename_axis(["group", "data"])
    print(markdown(table, 2))
    print(markdown(table.groupby("group")[table.columns.intersection(["ARI", "k-means", "BIC"])].mean()))


if __name__ == "__main__":
    main()
