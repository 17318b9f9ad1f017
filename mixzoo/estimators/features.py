"""What a fit says of each feature: how it sets a cluster apart, and its hyperparameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pyro.distributions import Categorical

from mixzoo.guides.hierarchy import with_indicators
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.models.hierarchy.model import ZooModel
from mixzoo.search.result import Result
from mixzoo.search.reuse import no_rows, predictive_guide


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


def hyperparameters_by_feature(result: Result) -> pd.DataFrame:
    """One row for each feature that has a hyperparameter of its own, and the posterior mean of each in a column."""
    names, columns = np.array(result.space.names(result.header.names), dtype=object), dict[str, pd.Series]()
    if isinstance(result.family, MixtureFamily):
        model: ZooModel = predictive_guide(result).model
        features = {group.prefix: names[group.columns] for group in result.family.feature_groups}
    else:
        of_features = {key: prior for key, prior in result.family.modelled.items() if key != "proportions"}
        model, features = replace(result.family, modelled=of_features).model(no_rows(result)), {"": names}
    factors = with_indicators(result.factors)
    for prior in model.prior_models.values():
        for name in prior.hyper_sites:
            site, factor = prior.prefix + name, factors[prior.prefix + name]
            if prior.dims[name] != (prior.prefix + "feature",):
                continue
            if isinstance(factor, Categorical):
                means = {f"{site}={level}": each for level, each in enumerate(factor.probs.T)}
            else:
                means = {site: factor.mean}
            own = features[prior.prefix]
            columns |= {title: pd.Series(each.numpy(), own) for title, each in means.items()}
    return pd.DataFrame(columns).rename_axis("feature")
