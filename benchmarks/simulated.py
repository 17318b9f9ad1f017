"""Simulated tables of the kinds that the speed benchmarks need."""

import numpy as np
from scipy import sparse


def with_gaps(X: np.ndarray, share: float) -> np.ndarray:
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


def answers(
    n_rows: int, n_features: int, n_levels: int, n_classes: int, classes: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Categorical columns from overlapping latent classes, and each row's class."""
    rng = np.random.default_rng(0)
    classes = rng.integers(n_classes, size=n_rows) if classes is None else classes
    bounds = rng.dirichlet(np.full(n_levels, 4.0), (n_classes, n_features)).cumsum(-1)[..., :-1]
    return (bounds[classes] < rng.random((n_rows, n_features, 1))).sum(-1).astype(np.float64), classes


def sparse_counts(
    n_rows: int, n_features: int, filled: float, n_types: int, seed: int = 0
) -> tuple[sparse.csr_array, np.ndarray]:
    """Counts like those of single cells, and each row's type.

    Rows differ in their depth, and the types in their frequency. Each type raises 2% of the features about fourfold,
    and the 500 commonest features are overdispersed.
    """
    rng = np.random.default_rng(seed)
    is_marker = rng.random((n_types, n_features)) < 0.02
    means = np.exp(rng.normal(0, 1.8, n_features) + is_marker * rng.normal(1.4, 0.3, is_marker.shape))
    scales = np.geomspace(1e-5, 10, 400)
    means *= np.interp(filled, [-np.expm1(-scale * means[0]).mean() for scale in scales], scales)
    common = np.argsort(-means.mean(0))[:500]
    types = rng.choice(n_types, n_rows, p=(shares := np.linspace(1, 5, n_types)) / shares.sum())
    depth = np.exp(rng.normal(0, 0.4, n_rows))

    blocks = []
    for start in range(0, n_rows, 5000):
        own, size = types[start : start + 5000], depth[start : start + 5000]
        rows, columns = [], []
        for kind in range(n_types):
            # Poisson counts are a Poisson number of reads, each of which picks its feature.
            rare, members = means[kind].copy(), np.flatnonzero(own == kind)
            rare[common] = 0
            rows.append(np.repeat(members, rng.poisson(size[members] * rare.sum())))
            columns.append(
                rng.permutation(
                    np.repeat(np.arange(n_features), rng.multinomial(len(rows[-1]), rare / (rare.sum() or 1)))
                )
            )
        dense = rng.poisson(rng.gamma(4, size[:, None] * means[:, common][own] / 4))
        at = np.nonzero(dense)
        reads = np.concatenate([np.ones(sum(map(len, rows))), dense[at]]).astype(np.float32)
        places = tuple(
            np.concatenate(each).astype(np.int32) for each in ([*rows, at[0]], [*columns, common[at[1]]])
        )
        blocks.append(sparse.csr_array((reads, places), (len(own), n_features)))
    return sparse.vstack(blocks, "csr"), types
