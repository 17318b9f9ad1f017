"""Lloyd's k-means with every step kept. For real work use scikit-learn's, which keeps only the last."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from mixzoo.classical.checks import as_rows, check_whole


class KMeansStep(NamedTuple):
    """One pass of k-means.

    Attributes
    ----------
    labels : ndarray of shape (rows,)
        The nearest of the centres that the pass began with.
    centers : ndarray of shape (clusters, features)
        The means of those clusters.
    inertia : float
        The summed squared distance of the rows to these means.
    """

    labels: np.ndarray
    centers: np.ndarray
    inertia: float


def kmeans_steps(X: ArrayLike, centers: ArrayLike, *, max_iter: int = 300) -> list[KMeansStep]:
    """Assign rows to the nearest centre and move centres to their means, until no centre moves.

    Parameters
    ----------
    X : array-like of shape (rows, features)
        The table.
    centers : array-like of shape (clusters, features)
        Where to start. A centre that attracts no row stays where it is.
    max_iter : int
        Stopping here gives a ConvergenceWarning.

    Returns
    -------
    list of KMeansStep
        One a pass, including the last, which moves nothing.
    """
    check_whole("max_iter", max_iter)
    X = as_rows("X", X)
    centers = as_rows("centers", centers, n_features=X.shape[1])
    steps = []
    for labels, means, settled in islice(lloyd(X, centers, partial(nearest_center, X)), max_iter):
        steps.append(KMeansStep(labels, means, float(np.square(X - means[labels]).sum())))
        if settled:
            return steps
    warnings.warn(
        f"The centres still moved after max_iter={max_iter} passes.", ConvergenceWarning, stacklevel=2
    )
    return steps


def lloyd(
    X: np.ndarray, centers: np.ndarray, assign: Callable[[np.ndarray], np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Yield each pass's labels, their means, and whether it is the last, in which no centre moved.

    ``assign`` gives each row's cluster for some centres. The centre of an empty cluster stays where it is.
    """
    settled = False
    while not settled:
        labels = assign(centers)
        previous, centers = centers, cluster_means(X, labels, centers)
        settled = np.array_equal(centers, previous)
        yield labels, centers, settled


def nearest_center(X: np.ndarray, centers: np.ndarray) -> np.ndarray:
    return squared_distances(X, centers).argmin(axis=1)


def squared_distances(X: np.ndarray, centers: np.ndarray, metric: np.ndarray | None = None) -> np.ndarray:
    """Shape (rows, clusters). `metric` holds one weight a feature."""
    return cdist(X, centers, "sqeuclidean", w=metric)


def cluster_means(X: np.ndarray, labels: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """The mean of each cluster, or its previous centre if it is empty."""
    members = np.eye(len(previous))[labels]
    sizes = members.sum(0)[:, None]
    return np.divide(members.T @ X, sizes, out=previous.copy(), where=sizes > 0)
