"""Agreement between a clustering and the true classes, from their contingency table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix

__all__ = ["balanced_rand_index", "clustering_accuracy"]


def balanced_rand_index(truth: Any, found: Any) -> float:
    """The mean of two shares: same-class pairs kept together, and different-class pairs kept apart.

    This is equation 10 of Li, Ying and Campbell. It is 1 for the true partition and about 0.5 for an
    unrelated one, whatever the number of clusters.

    Parameters
    ----------
    truth, found : array-like of shape (rows,)
        The class and the cluster of each row, as any hashable values. Every row is scored and -1 is a label
        like any other, so leave out the rows whose class is unknown.

    Returns
    -------
    float
        Between 0 and 1. Where `truth` has only one kind of pair (one class, or one row in each class), the
        share of that kind alone. A single row has no pair to get wrong, and scores 1.
    """
    table = _contingency_table(truth, found)
    same_class = _count_pairs(table.sum(axis=1))
    different_class = _count_pairs(table.sum()) - same_class
    kept_together = _count_pairs(table.data)
    kept_apart = different_class - (_count_pairs(table.sum(axis=0)) - kept_together)
    kinds = [(kept_together, same_class), (kept_apart, different_class)]
    shares = [kept / pairs for kept, pairs in kinds if pairs]
    return sum(shares) / len(shares) if shares else 1.0


def clustering_accuracy(truth: Any, found: Any) -> float:
    """The share of rows that are right under the best one-to-one matching of clusters to classes.

    Parameters
    ----------
    truth, found : array-like of shape (rows,)
        As for `balanced_rand_index`.

    Returns
    -------
    float
        Above 0 and at most 1. The rows of a cluster or class left without a partner count as wrong.
    """
    table = _contingency_table(truth, found).toarray()
    classes, clusters = linear_sum_assignment(table, maximize=True)
    return float(table[classes, clusters].sum() / table.sum())


def _count_pairs(sizes: Any) -> int:
    sizes = np.asarray(sizes, dtype=np.int64)
    return int((sizes * (sizes - 1) // 2).sum())


def _contingency_table(truth: Any, found: Any) -> sparse.csr_array:
    classes, clusters = _encode("truth", truth), _encode("found", found)
    if len(classes) != len(clusters):
        raise ValueError(f"truth has {len(classes)} labels but found has {len(clusters)}.")
    return sparse.csr_array(contingency_matrix(classes, clusters, sparse=True))


def _encode(name: str, labels: Any) -> np.ndarray:
    # As objects, 1 and "1" in one list stay two labels.
    values = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(
            f"{name} must hold one label for each of one or more rows; got shape {values.shape}."
        )
    codes, _ = pd.factorize(values)
    missing = np.flatnonzero(codes < 0)
    if len(missing):
        raise ValueError(
            f"{name} has no label in row {missing[0]} ({len(missing)} in all). Score only the labelled rows."
        )
    return codes
