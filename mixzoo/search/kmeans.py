"""The restarts of k-means with labels and links, and their result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from mixzoo.classical.linked.centers import State, feature_variances
from mixzoo.classical.linked.links import Links
from mixzoo.data.header import Header

# As a share of the data's own spread. It keeps the density finite when every row sits on a centre.
LEAST_VARIANCE = 1e-12


class Start(NamedTuple):
    centers: np.ndarray  # (clusters, features), among the centred rows
    metric: np.ndarray  # (features,)


# Takes centred rows, the links, a generator and any start, and yields the states of one run.
Algorithm = Callable[[np.ndarray, Links, np.random.RandomState, Start | None], Iterator[State]]


@dataclass(frozen=True)
class KMeansResult:
    header: Header
    labels: np.ndarray  # (rows,)
    centers: np.ndarray  # (clusters, features)
    metric: np.ndarray  # (features,): each one's weight in the squared distance
    variances: np.ndarray  # (features,): within a cluster
    inertia: float
    history: np.ndarray  # minus the cost, after each iteration
    converged: bool


class _Run(NamedTuple):
    state: State
    costs: list[float]
    converged: bool


def fit_kmeans(
    algorithm: Algorithm,
    header: Header,
    X: np.ndarray,
    links: Links,
    random: np.random.RandomState,
    earlier: KMeansResult | None,
    *,
    n_init: int,
    max_iter: int,
    tol: float,
) -> KMeansResult:
    # Sums of squares lose their digits far from the origin. The median leaves a constant exactly 0.
    origin = np.median(X, axis=0)
    X = X - origin
    start = None if earlier is None else Start(earlier.centers - origin, earlier.metric)
    runs = (_run(algorithm(X, links, random, start), max_iter, tol) for _ in range(n_init))
    state, costs, converged = min(runs, key=lambda run: run.state.cost)

    order = _classes_first(state.labels, links, len(state.centers))
    least_spread = LEAST_VARIANCE * np.mean(state.metric * feature_variances(X))
    return KMeansResult(
        header,
        labels=np.argsort(order)[state.labels],
        centers=state.centers[order] + origin,
        metric=state.metric,
        variances=max(state.distortion / X.size, least_spread) / state.metric,
        inertia=state.distortion,
        history=-np.array(costs),
        converged=converged,
    )


def _run(states: Iterator[State], max_iter: int, tol: float) -> _Run:
    state, costs = next(states), []
    for following in islice(states, max_iter):
        # Against the distortion, since a cost with a log-determinant in it has no natural zero.
        converged = bool(state.cost - following.cost <= tol * following.distortion)
        state = following
        costs.append(state.cost)
        if converged and tol > 0:
            break
    return _Run(state, costs, converged)


def _classes_first(clusters: np.ndarray, links: Links, n_clusters: int) -> np.ndarray:
    """An order of the clusters that gives as many labelled rows as possible the number of their class."""
    counts = np.zeros((links.n_classes, n_clusters))
    np.add.at(counts, (links.labels[links.labelled], clusters[links.labelled]), 1)
    _, matched = linear_sum_assignment(counts, maximize=True)
    return np.concatenate([matched, np.setdiff1d(np.arange(n_clusters), matched)])
