"""SeSProC beside other methods on real tables with a class hidden.

python -m benchmarks.subspaces
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.protocol import SEVEN, accuracy, datasets, markdown, split
from mixzoo.papers.guerra import fit_rivals

SEEDS = range(3)


def trial(X: np.ndarray, truth: np.ndarray, seed: int) -> dict[str, float]:
    y, truth = split(truth, 0.2, seed, hide=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = fit_rivals(X, y, truth.max() + 1, seed)
    return {name: accuracy(fitted.labels_, y, truth) for name, fitted in fits.items()}


if __name__ == "__main__":
    means = {
        name: pd.DataFrame(Parallel(-1)(delayed(trial)(X, truth, seed) for seed in SEEDS)).mean()
        for name, X, truth in datasets(SEVEN)
    }
    print(markdown(pd.DataFrame(means).T.rename_axis("Accuracy"), 2))
