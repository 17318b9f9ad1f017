"""BayesianMixture's defaults on raw features, beside logistic regression and label spreading.

python -m benchmarks.defaults [DATASET ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale
from sklearn.semi_supervised import LabelSpreading

from benchmarks.protocol import SEVEN, accuracy, datasets, markdown, split
from mixzoo import BayesianMixture

SEEDS = range(1000, 1010)


def trial(X: np.ndarray, truth: np.ndarray, seed: int, hide: bool) -> dict[str, float]:
    y, truth = split(truth, 0.2, seed, hide)
    standard = scale(X)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn")
        found = {
            "mixzoo": BayesianMixture(random_state=seed).fit(X, y).labels_,
            "logistic": LogisticRegression(max_iter=1000).fit(standard[y >= 0], y[y >= 0]).predict(standard),
            "spreading": LabelSpreading(kernel="knn").fit(standard, y).transduction_,
        }
    return {("hidden: " if hide else "") + name: accuracy(labels, y, truth) for name, labels in found.items()}


def main() -> None:
    rows = {}
    for name, X, truth in datasets(sys.argv[1:] or SEVEN):
        jobs = [delayed(trial)(X, truth, seed, hide) for hide in (False, True) for seed in SEEDS]
        rows[name] = pd.DataFrame(Parallel(-1)(jobs)).mean()
        print(name, rows[name].round(3).tolist(), file=sys.stderr)
    table = pd.DataFrame(rows).T.rename_axis("data")
    for prefix in ("", "hidden: "):
        better = table[[prefix + "logistic", prefix + "spreading"]].max(axis=1)
        print(
            f"Mean {prefix}mixzoo {table[prefix + 'mixzoo'].mean():.3f}, better baseline {better.mean():.3f}"
        )
    print(markdown(table))


if __name__ == "__main__":
    main()
