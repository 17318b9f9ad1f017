"""BayesianMixture's default without labels, beside a plain recipe for expression tables.

python -m benchmarks.unlabelled [DATASET ...]

Besides the built-in sets it reads expression/NAME.csv.gz and tables/NAME.csv.gz in the MIXZOO_DATA folder.
"""

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import skew
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.preprocessing import scale

from benchmarks.protocol import SEVEN, datasets, in_folder, markdown
from mixzoo import BayesianMixture

SEEDS = range(100, 103)


def collections() -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Each set's group, name, features and classes."""
    for name, X, truth in datasets(SEVEN):
        yield "built in, tuning", name, X, truth
    for folder in ("expression", "tables"):
        for half, name, X, truth in in_folder(folder):
            yield f"{folder}, {half}", name, X, truth


def recipe(X: np.ndarray, seed: int) -> np.ndarray:
    """Logs if skewed, standardised genes and then samples, ten principal components, and k-means by silhouette."""
    if X.min() > 0 and np.median(skew(X)) > 0.5:
        X = np.log(X)
    scores = PCA(10, random_state=seed).fit_transform(scale(scale(X), axis=1))
    clusterings = (KMeans(size, n_init=10, random_state=seed).fit_predict(scores) for size in range(2, 11))
    return max(clusterings, key=lambda labels: silhouette_score(scores, labels))


def trial(X: np.ndarray, truth: np.ndarray, seed: int, with_recipe: bool) -> dict[str, float]:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These clusters are unstable")
        fitted = BayesianMixture(random_state=seed).fit(X)
    return {
        "seconds": time.perf_counter() - began,
        "clusters": len(np.unique(fitted.labels_)),
        "agreement": fitted.agreement_,
        "ARI": adjusted_rand_score(truth, fitted.labels_),
        "recipe": adjusted_rand_score(truth, recipe(X, seed)) if with_recipe else np.nan,
    }


def main() -> None:
    # The first fit compiles or loads the kernels.
    BayesianMixture(random_state=0).fit(np.random.default_rng(0).normal(size=(50, 3)))
    rows = {}
    for group, name, X, truth in collections():
        if name in sys.argv[1:] or not sys.argv[1:]:
            trials = pd.DataFrame([trial(X, truth, seed, group.startswith("expression")) for seed in SEEDS])
            rows[group, name] = {"classes": len(np.unique(truth)), **trials.mean()}
            print(name, trials.round(3).to_dict("list"), file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).T.rename_axis(["group", "data"])
    print(markdown(table, 2))
    print(markdown(table.groupby("group")[["ARI", "recipe"]].mean()))


if __name__ == "__main__":
    main()
