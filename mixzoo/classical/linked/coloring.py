"""Cheap assignments of blocks to clusters in which no two cannot-linked blocks share a cluster.

This is graph colouring with costs. `costs` has shape (blocks, clusters), and is infinite where a block is
barred from a cluster. `conflicts` holds the cannot-linked pairs of blocks.
"""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from mixzoo.classical.linked.links import pair_graph

_SEARCH_SECONDS = 60
_INFEASIBLE = 2


def first_coloring(costs: np.ndarray, conflicts: np.ndarray) -> np.ndarray:
    """Give each block its cheapest open cluster, those with the fewest open clusters first."""
    graph = pair_graph(conflicts, len(costs))
    open_costs = costs.copy()
    n_open = np.isfinite(costs).sum(axis=1).astype(float)
    colors = np.empty(len(costs), dtype=np.int64)
    for _ in range(len(costs)):
        block = n_open.argmin()
        if n_open[block] == 0:
            return _search(costs, conflicts)
        colors[block] = color = open_costs[block].argmin()
        neighbors = graph.indices[graph.indptr[block] : graph.indptr[block + 1]]
        n_open[neighbors] -= np.isfinite(open_costs[neighbors, color])
        open_costs[neighbors, color] = n_open[block] = np.inf
    return colors


def improve_coloring(colors: np.ndarray, costs: np.ndarray, conflicts: np.ndarray) -> np.ndarray:
    """For each two clusters, swap them within every chain of cannot-links where that is cheaper.

    Such a swap (a Kempe change) breaks no constraint. It frees blocks that stand in each other's way, which
    moving one block at a time cannot, and with two clusters it finds the optimum.
    """
    colors = colors.copy()
    for first, second in combinations(range(costs.shape[1]), 2):
        involved = (colors == first) | (colors == second)
        blocks = np.flatnonzero(involved)
        swapped = first + second - colors[blocks]
        gains = costs[blocks, colors[blocks]] - costs[blocks, swapped]
        if (gains > 0).any():
            graph = pair_graph(conflicts[involved[conflicts].all(axis=1)], len(costs))
            chains = connected_components(graph, directed=False)[1][blocks]
            pays = np.bincount(chains, gains)[chains] > 0
            colors[blocks[pays]] = swapped[pays]
    return colors


def _search(costs: np.ndarray, conflicts: np.ndarray) -> np.ndarray:
    """A dead end of the greedy pass proves nothing, so let an integer program find a way or rule one out."""
    n_blocks, n_clusters = costs.shape
    allowed = np.isfinite(costs)
    guidance = np.where(allowed, costs - costs.min(axis=1, keepdims=True), 0)
    ends = sparse.csr_array(
        (np.ones(conflicts.size), (np.arange(conflicts.size) // 2, conflicts.ravel())),
        shape=(len(conflicts), n_blocks),
    )
    one_cluster_each = LinearConstraint(sparse.kron(sparse.eye(n_blocks), np.ones((1, n_clusters))), 1, 1)
    ends_apart = LinearConstraint(sparse.kron(ends, sparse.eye(n_clusters)), 0, 1)
    result = milp(
        guidance.ravel() / (guidance.max() or 1),
        constraints=[one_cluster_each, ends_apart],
        integrality=1,
        bounds=Bounds(0, allowed.ravel()),
        # Any valid assignment will do for a start.
        options={"mip_rel_gap": 1, "time_limit": _SEARCH_SECONDS},
    )
    if result.x is None:
        verdict = "exists" if result.status == _INFEASIBLE else f"was found in {_SEARCH_SECONDS} seconds"
        raise ValueError(
            f"No assignment to {n_clusters} clusters that keeps every cannot_link pair apart {verdict}. "
            "Raise n_components, or use HMRFKMeans, which may break a constraint at a cost."
        )
    return result.x.reshape(costs.shape).argmax(axis=1)
