"""Hierarchical clustering from the top down."""

import heapq

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import squareform

from mixzoo.classical.checks import as_rows, check_order
from mixzoo.classical.distances import distances_within


def divisive(X: ArrayLike, *, p: float = 2) -> np.ndarray:
    """Start with one group, and split the widest group until each row is alone.

    A split starts a splinter group with the row that is on average farthest from the rest. While some row
    is on average nearer to the splinter than to the rest, the one with the largest margin moves over.

    Parameters
    ----------
    X : array-like of shape (rows, features)
        The table.
    p : float
        The order of the Minkowski distance.

    Returns
    -------
    ndarray of shape (rows - 1, 4)
        A SciPy linkage matrix, so the first split comes last. A height is the diameter of the group split.
    """
    check_order(p)
    distances = squareform(distances_within(as_rows("X", X, min_rows=2), p))
    n_rows = len(distances)
    linkage = np.empty((n_rows - 1, 4))
    # A group's node number is known only once it is split, so it carries the cell that awaits that number.
    widest_first: list[tuple[float, list[int], tuple[int, int] | None]] = [
        (-distances.max(), list(range(n_rows)), None)
    ]
    for merge in reversed(range(n_rows - 1)):
        negated_diameter, group, cell = heapq.heappop(widest_first)
        if cell is not None:
            linkage[cell] = n_rows + merge
        linkage[merge, 2:] = -negated_diameter, len(group)
        splinter = _splinter(distances[np.ix_(group, group)])
        for side, part in enumerate([np.compress(splinter, group), np.compress(~splinter, group)]):
            if len(part) == 1:
                linkage[merge, side] = part[0]
            else:
                heapq.heappush(
                    widest_first, (-distances[np.ix_(part, part)].max(), part.tolist(), (merge, side))
                )
    linkage[:, :2].sort(axis=1)
    return linkage


def _splinter(distances: np.ndarray) -> np.ndarray:
    n_rows = len(distances)
    to_all = distances.sum(axis=1)
    founder = to_all.argmax()
    splinter = np.arange(n_rows) == founder
    to_splinter = distances[founder].copy()
    for size in range(1, n_rows - 1):
        margins = (to_all - to_splinter) / (n_rows - size - 1) - to_splinter / size
        margins[splinter] = -np.inf
        mover = margins.argmax()
        if margins[mover] <= 0:
            break
        splinter[mover] = True
        to_splinter += distances[mover]
    return splinter
