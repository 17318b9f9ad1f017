"""How far other seeds on other rows find the same clusters (Hennig 2007)."""

from typing import NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

from mixzoo.runtime.progress import counted, task
from mixzoo.search.constants import LEAST_ROUND_GAIN, MOST_REPEAT_WORK, REPEAT_SHARE, REPEATS
from mixzoo.search.unlabelled.components import Candidate, ComponentSearch
from mixzoo.search.unlabelled.valleys import join_components


class Stability(NamedTuple):
    # (clusters,): the mean Jaccard index of a cluster and its best match in a repeat. NaN if no sampled row is in it.
    by_cluster: np.ndarray
    agreement: float  # the mean adjusted Rand index of the clustering and a repeat's


def repeat_search(
    components: ComponentSearch, candidate: Candidate, n_repeats: int | None, joins: bool
) -> tuple[Candidate, list[np.ndarray]]:
    """Each repeat's cluster for every row of the sample, and the candidate, which a repeat may have improved."""
    quick = components.stand_in(candidate.design, candidate.search, candidate.state)
    if n_repeats is None:
        work = candidate.state.membership.numel() * quick.rows.n_features**2
        n_repeats = REPEATS if work <= MOST_REPEAT_WORK else 2
    if not quick.has_structure:
        return candidate, [np.zeros(len(quick.rows), dtype=int)] * n_repeats

    clusterings, proposals = [], []
    with task("Repeating the search", n_repeats) as report:
        for number in counted(range(n_repeats), report):
            rng = components.runner.rng(components.runner.n_init + number)
            some = np.sort(
                rng.permutation(quick.searched)[: int(np.ceil(REPEAT_SHARE * len(quick.searched)))]
            )
            found = components.explore(quick.family, quick.rows.take(some), rng, rounds=1)
            membership, fit = quick.memberships(found), found.fit
            leader = (
                join_components(fit.guide, fit.stats.sizes, quick.rows)
                if joins
                else np.arange(len(found.occupied))
            )
            leader = leader[found.occupied]
            clusterings.append((membership.numpy() @ (leader[:, None] == np.unique(leader))).argmax(1))
            proposals.append(membership)

    # Only a repeat that does better on the stand-in is worth a fit of the model itself.
    moves = components.moves(quick.family, quick.rows.take(quick.searched))
    to_beat = moves.score(moves.adopt(candidate.state.membership[quick.searched]))
    best = max((moves.adopt(each[quick.searched]) for each in proposals), key=moves.score)
    if moves.score(best) > to_beat + LEAST_ROUND_GAIN:
        candidate = candidate.or_with(components.judged(candidate.search, quick.memberships(best)))
    return candidate, clusterings


def measure_stability(labels: np.ndarray, n_clusters: int, clusterings: list[np.ndarray]) -> Stability:
    """``labels`` are the fit's clusters of the sampled rows."""
    matches = []
    for other in clusterings:
        shared = contingency_matrix(labels, other)
        matches.append((shared / (shared.sum(1, keepdims=True) + shared.sum(0) - shared)).max(1))
    by_cluster = np.full(n_clusters, np.nan)
    by_cluster[np.unique(labels)] = np.mean(matches, 0)
    return Stability(
        by_cluster, float(np.mean([adjusted_rand_score(labels, other) for other in clusterings]))
    )
