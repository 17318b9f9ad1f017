"""Clustering in one pass over the rows."""

import numpy as np
from numpy.typing import ArrayLike

from mixzoo.classical.checks import as_rows, check_real, check_whole
from mixzoo.classical.groups import check_kind, separation, stand_ins


def sequential_clusters(
    X: ArrayLike, threshold: float, kind: str = "mean", *, max_clusters: int | None = None, p: float = 2
) -> np.ndarray:
    """Put each row in turn into the nearest cluster, or into a new one if none is within `threshold`.

    No row is ever moved, so the result depends on the order of the rows.

    Parameters
    ----------
    X : array-like of shape (rows, features)
        The table.
    threshold : float
        The largest distance at which a row joins a cluster.
    kind : {"max", "min", "average", "mean", "representative"}
        As for `point_to_group_distance`.
    max_clusters : int, optional
        Once there are this many clusters, each row joins the nearest, however far it is.
    p : float
        The order of the Minkowski distance.

    Returns
    -------
    ndarray of shape (rows,)
        Cluster numbers from 0, in order of first appearance.
    """
    check_kind(kind, p)
    check_real("threshold", threshold)
    if max_clusters is not None:
        check_whole("max_clusters", max_clusters)
    X = as_rows("X", X)
    labels = np.full(len(X), -1, dtype=np.int64)
    labels[0], clusters = 0, [X[:1]]
    for row in range(1, len(X)):
        distances = [separation(X[[row]], cluster, kind, p) for cluster in clusters]
        if min(distances) > threshold and len(clusters) != max_clusters:
            labels[row] = len(clusters)
            clusters.append(X[[row]])
        else:
            labels[row] = nearest = int(np.argmin(distances))
            clusters[nearest] = stand_ins(X[labels == nearest], kind, p)
    return labels
