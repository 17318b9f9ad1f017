"""Simulated data with known answers."""

from typing import Any, NamedTuple

import numpy as np

__all__ = ["SubspaceData", "make_subspace_clusters"]


class SubspaceData(NamedTuple):
    """A simulated table, and the truth behind it.

    Attributes
    ----------
    X : ndarray of shape (rows, features)
        The table.
    y : ndarray of shape (rows,)
        The cluster where the row is labelled, and otherwise -1.
    clusters : ndarray of shape (rows,)
        Every row's cluster. The hidden ones have the highest numbers.
    relevant : ndarray of shape (clusters, features)
        Whether the feature is in the cluster's subspace.
    """

    X: np.ndarray
    y: np.ndarray
    clusters: np.ndarray
    relevant: np.ndarray


def make_subspace_clusters(
    n_samples: int = 600,
    n_features: int = 25,
    n_clusters: int = 6,
    *,
    n_relevant: int = 6,
    n_hidden: int = 2,
    labelled: float = 0.2,
    separation: float = 3.0,
    spread: float = 0.5,
    random_state: Any = None,
) -> SubspaceData:
    """Clusters of equal size that each differ from a standard normal background in a few features.

    Parameters
    ----------
    n_samples, n_features, n_clusters : int
        The table's rows, columns and clusters.
    n_relevant : int, default=6
        Features in each cluster's subspace. They are drawn independently, so subspaces may overlap.
    n_hidden : int, default=2
        Clusters with no labelled row.
    labelled : float, default=0.2
        The share of each other cluster that is labelled, rounded up.
    separation : float, default=3.0
        A relevant mean lies between half this and this far from 0, on either side.
    spread : float, default=0.5
        The standard deviation of a relevant feature.
    random_state : int or Generator, optional
        The same number gives the same table.
    """
    if not (0 <= n_hidden <= n_clusters <= n_samples and n_clusters > 0):
        raise ValueError(
            "The sizes must satisfy 0 <= n_hidden <= n_clusters <= n_samples, with at least one cluster."
        )
    if not 0 <= n_relevant <= n_features:
        raise ValueError(f"n_relevant must lie between 0 and n_features={n_features}; got {n_relevant}.")
    if not 0 <= labelled <= 1:
        raise ValueError(f"labelled must lie between 0 and 1; got {labelled}.")
    rng, shape = np.random.default_rng(random_state), (n_clusters, n_features)
    relevant = rng.permuted(np.broadcast_to(np.arange(n_features) < n_relevant, shape), axis=1)
    means = relevant * rng.choice([-separation, separation], shape) * rng.uniform(0.5, 1, shape)
    clusters = rng.permutation(np.arange(n_samples) % n_clusters)
    y = np.full(n_samples, -1)
    for cluster in range(n_clusters - n_hidden):
        members = np.flatnonzero(clusters == cluster)
        y[members[: int(np.ceil(labelled * len(members)))]] = cluster
    return SubspaceData(
        rng.normal(means[clusters], np.where(relevant, spread, 1.0)[clusters]), y, clusters, relevant
    )
