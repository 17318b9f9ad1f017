"""Which rows an experiment gets, and which of them keep their labels."""

import numpy as np

from mixzoo.papers.study import Data


def label_each_class(truth: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Labels for a share of each class, and unless the share is 0 for at least one row of it."""
    y = np.full(len(truth), -1)
    for label in range(truth.max() + 1 if share else 0):
        members = np.flatnonzero(truth == label)
        y[rng.choice(members, max(1, round(share * len(members))), replace=False)] = label
    return y


def leukemia_subset(data: Data, rng: np.random.Generator) -> Data:
    """As both papers on LPD have it: 15 rows of each subtype, and the 500 genes of largest variance."""
    members = [
        rng.permutation(np.flatnonzero(data.truth == label))[:15] for label in range(len(data.classes))
    ]
    data = data.take(np.concatenate(members))
    return data._replace(X=data.X[:, np.argsort(-data.X.var(0), kind="stable")[:500]])
