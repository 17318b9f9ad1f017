"""Clustering by cutting the longest edges of the minimum spanning tree."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import squareform
from scipy.stats import rankdata

from mixzoo.classical.checks import as_rows, check_order, check_whole
from mixzoo.classical.distances import distances_within
from mixzoo.classical.linked.links import pair_graph


def spanning_tree(X: ArrayLike, *, p: float = 2) -> tuple[np.ndarray, np.ndarray]:
    """The shortest set of edges that connects all rows.

    Parameters
    ----------
    X : array-like of shape (rows, features)
        The table.
    p : float
        The order of the Minkowski distance.

    Returns
    -------
    edges : ndarray of shape (rows - 1, 2)
        Pairs of row positions, the shortest edge first.
    lengths : ndarray of shape (rows - 1,)
    """
    check_order(p)
    distances = distances_within(as_rows("X", X), p)
    # SciPy reads a distance near 0 as no edge at all. Ranks start at 1 and give the same tree.
    tree = minimum_spanning_tree(squareform(rankdata(distances))).tocoo()
    edges = np.sort(np.column_stack([tree.row, tree.col]), axis=1)[np.argsort(tree.data, kind="stable")]
    return edges.astype(np.int64), squareform(distances)[edges[:, 0], edges[:, 1]]


def spanning_tree_clusters(X: ArrayLike, n_clusters: int, *, p: float = 2) -> np.ndarray:
    """The pieces left when the `spanning_tree` loses its ``n_clusters - 1`` longest edges.

    Parameters
    ----------
    X : array-like of shape (rows, features)
        The table.
    n_clusters : int
        How many clusters to leave.
    p : float, default=2
        The order of the Minkowski distance.

    Returns
    -------
    ndarray of shape (rows,)
        Cluster numbers from 0, in order of first appearance.
    """
    edges, _ = spanning_tree(X, p=p)
    n_rows = len(edges) + 1
    check_whole("n_clusters", n_clusters, high=n_rows)
    forest = pair_graph(edges[: n_rows - n_clusters], n_rows)
    return connected_components(forest, directed=False)[1].astype(np.int64)
