"""Which features set a cluster apart."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def rank_features(
    weights: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    clusters: np.ndarray,
    names: Sequence[str],
    n: int,
) -> pd.DataFrame:
    """Each cluster's ``n`` features of largest effect, from the moments (components, features) of a mixture."""
    weights = np.maximum(weights, 1e-12)

    def pooled(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = weights[members] / weights[members].sum()
        mean = share @ means[members]
        return mean, share @ (variances[members] + (means[members] - mean) ** 2)

    records = []
    for cluster in np.unique(clusters):
        inside = clusters == cluster
        mean, variance = pooled(inside)
        rest_mean, rest_variance = pooled(inside if inside.all() else ~inside)
        effect = (mean - rest_mean) / np.sqrt(np.maximum((variance + rest_variance) / 2, 1e-300))
        for column in np.argsort(-np.abs(effect), kind="stable")[:n]:
            records.append((int(cluster), names[column], effect[column], mean[column], rest_mean[column]))
    return pd.DataFrame(records, columns=["cluster", "feature", "effect", "mean", "mean_elsewhere"])
