"""Hierarchical clustering from the bottom up."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import linkage

from mixzoo.classical.checks import as_rows
from mixzoo.classical.distances import distances_between, distances_within
from mixzoo.classical.groups import check_kind, stand_ins

_SCIPY_METHODS = {"max": "complete", "min": "single", "average": "average"}


def agglomerative(X: ArrayLike, kind: str = "average", *, p: float = 2) -> np.ndarray:
    """Start with each row alone, and merge the two closest groups until one is left.

    Parameters
    ----------
    X : array-like of shape (rows, features)
        The table.
    kind : {"max", "min", "average", "mean", "representative"}
        As for `group_distance`. Under the last two, a merge can be lower than the one before it.
    p : float
        The order of the Minkowski distance.

    Returns
    -------
    ndarray of shape (rows - 1, 4)
        A SciPy linkage matrix: for each merge, its two groups, their distance and their joint size.
    """
    check_kind(kind, p)
    X = as_rows("X", X, min_rows=2)
    if kind in _SCIPY_METHODS:
        return linkage(distances_within(X, p), _SCIPY_METHODS[kind])
    if kind == "mean" and p == 2:
        return linkage(distances_within(X, p), "centroid")
    return _merge_by_stand_in(X, kind, p)


def _merge_by_stand_in(X: np.ndarray, kind: str, p: float) -> np.ndarray:
    """Each group lives in the slot of its first row, where one point stands in for it."""
    n_rows = len(X)
    slots, nodes, points = np.arange(n_rows), np.arange(n_rows), X.copy()
    in_use = np.ones(n_rows, dtype=bool)
    distances = distances_between(X, X, p)
    np.fill_diagonal(distances, np.inf)
    merges = []
    for node in range(n_rows, 2 * n_rows - 1):
        kept, freed = divmod(int(distances.argmin()), n_rows)
        slots[slots == freed] = kept
        members = X[slots == kept]
        merges.append([*sorted(nodes[[kept, freed]]), distances[kept, freed], len(members)])
        nodes[kept], points[kept], in_use[freed] = node, stand_ins(members, kind, p)[0], False
        to_others = np.where(in_use, distances_between(points[[kept]], points, p)[0], np.inf)
        distances[kept] = distances[:, kept] = to_others
        distances[freed] = distances[:, freed] = distances[kept, kept] = np.inf
    return np.array(merges)
