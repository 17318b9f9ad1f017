"""k-means under constraints that may be broken at a cost, with a learned diagonal metric."""

from collections.abc import Iterator, Sequence

import numpy as np

from mixzoo.classical.kmeans import squared_distances
from mixzoo.classical.linked.centers import State, feature_variances, move_centers
from mixzoo.classical.linked.links import Links
from mixzoo.classical.linked.penalties import LabelPenalty, PairPenalty

# Without it, a feature that is constant within every cluster would get an infinite weight.
METRIC_RIDGE = 1e-6


def hmrf_kmeans(
    X: np.ndarray, links: Links, centers: np.ndarray, metric: np.ndarray, *, weight: float, learn_metric: bool
) -> Iterator[State]:
    """Yield the first assignment, then one state an iteration, without end. The cost never rises.

    The cost is ``metric @ (scatter + weight * penalties)``, where both hold one sum a feature. A learned
    metric adds ``rows * sum(METRIC_RIDGE * variance * metric - log(metric))``.
    """
    n_rows = len(X)
    penalties = PairPenalty(X, links, len(centers)), LabelPenalty(X, links, len(centers))
    ridge = n_rows * METRIC_RIDGE * feature_variances(X)
    is_constrained = links.labels >= 0
    is_constrained[links.must_link] = is_constrained[links.cannot_link] = True
    constrained = np.flatnonzero(is_constrained)

    # Single moves cannot carry a tied group across, so each block starts in one piece.
    nearest = squared_distances(links.block_means(X), centers, metric).argmin(axis=1)
    clusters = np.where(links.block_labels >= 0, links.block_labels, nearest)[links.blocks]
    while True:
        distances = squared_distances(X, centers, metric)
        clusters = np.where(is_constrained, clusters, distances.argmin(axis=1))
        for penalty in penalties:
            penalty.start_sweep(clusters, metric)
        _conditional_modes(clusters, constrained, distances, penalties, weight)

        broken = weight * sum(penalty.by_feature(clusters) for penalty in penalties)
        distortion = float(distances[np.arange(n_rows), clusters].sum())
        cost = distortion + metric @ broken
        if learn_metric:
            cost += metric @ ridge - n_rows * np.log(metric).sum()
        state = State(clusters, centers, metric, distortion, float(cost))
        yield state

        centers = move_centers(X, np.ones(n_rows), clusters, state, movable=~is_constrained)
        if learn_metric:
            metric = n_rows / (np.square(X - centers[clusters]).sum(axis=0) + broken + ridge)


def _conditional_modes(
    clusters: np.ndarray,
    rows: np.ndarray,
    distances: np.ndarray,
    penalties: Sequence[PairPenalty | LabelPenalty],
    weight: float,
) -> None:
    """Move one of `rows` at a time to its cheapest cluster, in place, until none gains by moving."""

    def best_moves(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        costs = distances[rows] + weight * sum(penalty.by_cluster(rows) for penalty in penalties)
        return costs.argmin(axis=1), costs[np.arange(len(rows)), clusters[rows]] - costs.min(axis=1)

    # A gain within rounding error could be undone by the next, for ever.
    largest = sum(np.abs(penalty.by_cluster(rows)).max(initial=0) for penalty in penalties)
    least_gain = 1e-12 * (distances.max() + weight * largest)
    moved = True
    while moved:
        moved = False
        # One pass over all rows finds the few that need a turn of their own. The largest gain goes first,
        # so that of two rows in conflict the one with less to lose gives way.
        _, gains = best_moves(rows)
        for row in rows[np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > least_gain)]]:
            (target,), (gain,) = best_moves(np.array([row]))
            if gain > least_gain:
                for penalty in penalties:
                    penalty.move(row, clusters[row], target)
                clusters[row], moved = target, True
