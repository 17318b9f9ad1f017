"""The cost of broken constraints in HMRF k-means.

A broken must-link costs the squared distance of its rows. A broken cannot-link costs the squared diagonal of
the data's bounding box less that distance. Both are sums over the features, so a metric just weights them.

Both classes have the same four methods. `by_feature` is the whole cost, feature by feature. After
`start_sweep`, `by_cluster` is the cost as one row tries each cluster and the others stay, up to a constant
of that row, and `move` keeps it current when a row changes its cluster.
"""

import numpy as np

from mixzoo.classical.kmeans import cluster_means
from mixzoo.classical.linked.links import Links, group_sums, pair_graph


class PairPenalty:
    """The listed pairs, other than those between two labelled rows, which the labels already imply."""

    def __init__(self, X: np.ndarray, links: Links, n_clusters: int) -> None:
        pairs = np.vstack([links.must_link, links.cannot_link])
        is_new = (links.labels[pairs] < 0).any(axis=1)
        self.is_cannot = (np.arange(len(pairs)) >= len(links.must_link))[is_new]
        self.pairs = pairs[is_new]
        self.n_clusters = n_clusters
        gaps = np.square(X[self.pairs[:, 0]] - X[self.pairs[:, 1]])
        self.costs = np.where(self.is_cannot[:, None], np.square(np.ptp(X, axis=0)) - gaps, gaps)

    def by_feature(self, clusters: np.ndarray) -> np.ndarray:
        together = clusters[self.pairs[:, 0]] == clusters[self.pairs[:, 1]]
        return (together == self.is_cannot) @ self.costs

    def start_sweep(self, clusters: np.ndarray, metric: np.ndarray) -> None:
        cost_of_sharing = np.where(self.is_cannot, 1, -1) * (self.costs @ metric)
        self.graph = pair_graph(self.pairs, len(clusters), cost_of_sharing)
        self.table = self.graph @ np.eye(self.n_clusters)[clusters]

    def by_cluster(self, rows: np.ndarray) -> np.ndarray:
        return self.table[rows]

    def move(self, row: int, source: int, target: int) -> None:
        entries = slice(self.graph.indptr[row], self.graph.indptr[row + 1])
        partners, costs = self.graph.indices[entries], self.graph.data[entries]
        self.table[partners, source] -= costs
        self.table[partners, target] += costs


class LabelPenalty:
    """A must-link between each two rows of a class, and a cannot-link between rows of different classes.

    No pair is ever listed: summed squared distances follow from counts, sums and sums of squares.
    """

    def __init__(self, X: np.ndarray, links: Links, n_clusters: int) -> None:
        self.X, self.links, self.n_clusters = X, links, n_clusters
        self.squared_ranges = np.square(np.ptp(X, axis=0))
        self.points, self.classes = X[links.labelled], links.labels[links.labelled]
        self.within_classes = _pair_scatter(self.points, self.classes)

    def by_feature(self, clusters: np.ndarray) -> np.ndarray:
        clusters = clusters[self.links.labelled]
        cells = self.classes * self.n_clusters + clusters
        within_cells = _pair_scatter(self.points, cells)
        n_mixed_pairs = (np.square(np.bincount(clusters)).sum() - np.square(np.bincount(cells)).sum()) / 2
        split = self.within_classes - within_cells
        mixed = n_mixed_pairs * self.squared_ranges - (_pair_scatter(self.points, clusters) - within_cells)
        # Rounding can leave either difference just below 0.
        return np.maximum(split, 0) + np.maximum(mixed, 0)

    def start_sweep(self, clusters: np.ndarray, metric: np.ndarray) -> None:
        clusters = clusters[self.links.labelled]
        self.metric = metric
        self.counts = group_sums(np.eye(self.n_clusters)[clusters], self.classes, self.links.n_classes)
        self.sums = group_sums(self.points, clusters, self.n_clusters)
        self.squares = group_sums(np.square(self.points) @ metric, clusters, self.n_clusters)

    def by_cluster(self, rows: np.ndarray) -> np.ndarray:
        """Each labelled row in a cluster takes its distance off the cost: a classmate because the must-link
        then holds, and a stranger as the rebate on the broken cannot-link.
        """
        is_labelled = self.links.labels[rows] >= 0
        points, classes = self.X[rows[is_labelled]], self.links.labels[rows[is_labelled]]
        sizes = self.counts.sum(axis=0)
        lengths = np.square(points) @ self.metric
        distances = np.outer(lengths, sizes) - 2 * (points * self.metric) @ self.sums.T + self.squares
        n_strangers = sizes - self.counts[classes]
        costs = np.zeros((len(rows), self.n_clusters))
        costs[is_labelled] = n_strangers * (self.squared_ranges @ self.metric) - distances
        return costs

    def move(self, row: int, source: int, target: int) -> None:
        point, label = self.X[row], self.links.labels[row]
        if label >= 0:
            for cluster, sign in [(source, -1), (target, 1)]:
                self.counts[label, cluster] += sign
                self.sums[cluster] += sign * point
                self.squares[cluster] += sign * np.square(point) @ self.metric


def _pair_scatter(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each feature, the squared differences summed over all pairs of points that share a group."""
    sizes = np.bincount(groups)
    means = cluster_means(points, groups, np.zeros((len(sizes), points.shape[1])))
    return sizes[groups] @ np.square(points - means[groups])
