"""Cutting and drawing the tree that a linkage matrix describes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import dendrogram, is_valid_linkage
from scipy.sparse.csgraph import connected_components

from mixzoo.classical.checks import as_rows, check_whole
from mixzoo.classical.linked.links import pair_graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cut(linkage: ArrayLike, n_clusters: int) -> np.ndarray:
    """The partition at the moment when `n_clusters` groups are left.

    This follows the order of the merges, not their heights, so tied and inverted heights still give exactly
    `n_clusters` groups.

    Parameters
    ----------
    linkage : array-like of shape (rows - 1, 4)
        A tree, from `agglomerative` or `divisive`.
    n_clusters : int
        How many clusters to leave.

    Returns
    -------
    ndarray of shape (rows,)
        Cluster numbers from 0, in order of first appearance.
    """
    linkage = _as_linkage(linkage)
    n_rows = len(linkage) + 1
    check_whole("n_clusters", n_clusters, high=n_rows)
    children = linkage[: n_rows - n_clusters, :2].ravel()
    parents = n_rows + np.arange(len(children)) // 2
    forest = pair_graph(np.column_stack([children, parents]), 2 * n_rows - 1)
    return connected_components(forest, directed=False)[1][:n_rows].astype(np.int64)


def plot_dendrogram(
    linkage: ArrayLike, names: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a linkage matrix as a tree, and return the axes.

    Parameters
    ----------
    linkage : array-like of shape (rows - 1, 4)
        A tree, from `agglomerative` or `divisive`.
    names : sequence of str, optional
        One name a row; by default its position.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.
    """
    linkage = _as_linkage(linkage)
    if names is not None and len(names) != len(linkage) + 1:
        raise ValueError(f"The tree has {len(linkage) + 1} rows but names has {len(names)} entries.")
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    # One colour, because SciPy's default colours suggest a cut that nobody chose.
    dendrogram(linkage, labels=None if names is None else list(names), ax=ax, color_threshold=0)
    ax.set_ylabel("distance")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _as_linkage(linkage: ArrayLike) -> np.ndarray:
    linkage = as_rows("linkage", linkage)
    is_valid_linkage(linkage, throw=True, name="linkage")
    return linkage
