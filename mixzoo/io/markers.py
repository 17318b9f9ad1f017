"""What each cluster is like: the features that mark it, and its profile."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixzoo.data.sparse import dense_columns, with_cells
from mixzoo.io.as_modelled import AsModelled
from mixzoo.io.assignments import cluster_names
from mixzoo.io.table import Table

MARKER_COLUMNS = [
    "cluster",
    "feature",
    "effect",
    "auc",
    "share_above_zero",
    "share_above_zero_elsewhere",
    "mean",
    "mean_elsewhere",
]


def markers(estimator: Any, table: Table, n: int = 100) -> pd.DataFrame:
    """The features that are highest in each cluster against the other rows, on the model's own scale.

    That scale has the model's logs, and counts as log(1 + count), with any size factors taken out. Each answer of a
    categorical column counts as a feature of 0 or 1. The clusters came from these same rows, so the figures describe
    them and are no test.

    Parameters
    ----------
    estimator : fitted estimator
        The fit to describe.
    table : Table
        The data of the fit.
    n : int, default=100
        The most features for each cluster.

    Returns
    -------
    DataFrame
        By ``cluster`` and falling ``effect``, which is the ``mean`` less the ``mean_elsewhere`` in pooled standard
        deviations. ``auc`` is the probability that a row of the cluster has a higher value than another row.
        ``share_above_zero`` and ``share_above_zero_elsewhere`` are of the cells as they were given. With one cluster
        there are no markers.
    """
    modelled, clusters = AsModelled.of(estimator, table.features), np.asarray(estimator.labels_)
    names, weights = cluster_names(estimator.classes_, estimator.membership_.shape[1]), _weights(estimator)
    effect, mean, mean_elsewhere = contrasts(modelled.cells, clusters, weights)
    frames = []
    for row, cluster in enumerate(np.unique(clusters)):
        best = np.argsort(-effect[row], kind="stable")[: min(n, np.isfinite(effect[row]).sum())]
        cells, given = (
            dense_columns(modelled.cells, best),
            dense_columns(modelled.values, modelled.origins[best]),
        )
        above_zero = np.where(modelled.scale.n_levels[modelled.origins[best]] > 0, cells, given) > 0
        own, others = (
            weights[:, None] * ~np.isnan(cells) * side[:, None]
            for side in (clusters == cluster, clusters != cluster)
        )
        columns = (
            names[cluster],
            np.array(modelled.titles, dtype=object)[best],
            effect[row, best],
            [_auc(*each) for each in zip(cells.T, own.T, others.T, strict=True)],
            (own * above_zero).sum(0) / own.sum(0),
            (others * above_zero).sum(0) / others.sum(0),
            mean[row, best],
            mean_elsewhere[row, best],
        )
        frames.append(pd.DataFrame(dict(zip(MARKER_COLUMNS, columns, strict=True))))
    return pd.concat(frames, ignore_index=True)


def effects(estimator: Any, X: Any) -> pd.DataFrame:
    """The effects of `markers`, shape (features, clusters that hold rows). One that is not defined is 0."""
    modelled, clusters = AsModelled.of(estimator, X), np.asarray(estimator.labels_)
    effect = contrasts(modelled.cells, clusters, _weights(estimator))[0]
    return pd.DataFrame(np.nan_to_num(effect).T, modelled.titles, np.unique(clusters))


def contrasts(
    cells: Any, clusters: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The effects, the means and the means elsewhere, each of shape (clusters that hold rows, features)."""
    # With 32-bit positions, as the table has. Otherwise SciPy would copy the table's to multiply the two.
    places = np.unique(clusters, return_inverse=True)[1], np.arange(len(clusters))
    member = sparse.csr_array((weights, tuple(each.astype(np.int32) for each in places)))
    origin, unit = 0.0, 1.0
    if not sparse.issparse(cells):
        # Squares then neither overflow nor lose the spread to a large offset.
        origin = np.nan_to_num(np.fmin.reduce(cells, 0))
        unit = np.fmax(np.fmax.reduce(cells, 0) - origin, 1e-300)
        cells = (cells - origin) / unit
    squares = with_cells(cells, cells.data**2) if sparse.issparse(cells) else cells**2
    sums = np.stack([*_count_and_total(member, cells), _count_and_total(member, squares)[1]])
    with np.errstate(divide="ignore", invalid="ignore"):
        (mean, square), (rest_mean, rest_square) = (
            each[1:] / np.where(each[0] > 1e-9, each[0], np.nan)
            for each in (sums, sums.sum(1, keepdims=True) - sums)
        )
        variance = (square - mean**2 + rest_square - rest_mean**2) / 2
    return (
        (mean - rest_mean) / np.sqrt(np.maximum(variance, 1e-8)),
        origin + unit * mean,
        origin + unit * rest_mean,
    )


def profiles(estimator: Any, table: Table) -> pd.DataFrame:
    """Each cluster's mean of each numeric feature, and its probability of each answer.

    Rows count by their membership. Means are in the units of X, and those of counts with size factors are for a row of
    the typical depth.

    Parameters
    ----------
    estimator : fitted estimator
        The fit to describe.
    table : Table
        The data of the fit.

    Returns
    -------
    DataFrame
        A line with the ``cluster``, ``feature`` and ``mean`` for each numeric feature, and one with the ``answer`` and
        its ``probability`` for each answer of a categorical or few-valued one.
    """
    modelled = AsModelled.of(estimator, table.features)
    names, held = (
        cluster_names(estimator.classes_, estimator.membership_.shape[1]),
        np.unique(estimator.labels_),
    )
    member = np.asarray(estimator.membership_)[:, held].T * _weights(estimator)
    means, categories = (
        _means(member, modelled.scale.at_typical_depth(modelled.values)),
        modelled.columns.categories,
    )
    levels = getattr(getattr(getattr(estimator.result_, "space", None), "units", None), "levels", {})

    lines: list[tuple[str, Any]] = []
    figures = []
    for at, name in enumerate(modelled.names):
        if at not in categories:
            lines.append((name, None))
            figures.append(means[:, at : at + 1])
        if at in categories or len(levels.get(at, ())) > 1:
            cells = dense_columns(modelled.values, [at])
            codes = np.arange(len(categories[at])) if at in categories else levels[at]
            lines += [(name, answer) for answer in categories.get(at) or [f"{code:g}" for code in codes]]
            figures.append(_means(member, np.where(np.isnan(cells), np.nan, cells == codes)))
    features, answers = (
        np.tile(np.array(each, dtype=object), len(held)) for each in zip(*lines, strict=True)
    )
    values, is_mean = np.hstack(figures).ravel(), pd.isna(answers)
    return pd.DataFrame(
        {
            "cluster": np.repeat(np.array(names, dtype=object)[held], len(lines)),
            "feature": features,
            "answer": answers,
            "mean": np.where(is_mean, values, np.nan),
            "probability": np.where(is_mean, np.nan, values),
        }
    )


def _weights(estimator: Any) -> np.ndarray:
    frequencies = getattr(getattr(estimator.result_, "row_facts", None), "frequencies", None)
    return np.ones(len(estimator.labels_)) if frequencies is None else frequencies


def _count_and_total(member: Any, cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of the observed cells under the weights ``member``, which has the shape (clusters, rows)."""
    if sparse.issparse(cells):
        total = member @ cells
        total = total.toarray() if sparse.issparse(total) else total
        return np.broadcast_to(member.sum(1)[:, None], total.shape), total
    return member @ (~np.isnan(cells)).astype(np.float64), member @ np.nan_to_num(cells)


def _means(member: np.ndarray, cells: Any) -> np.ndarray:
    count, total = _count_and_total(member, cells)
    return total / np.where(count > 1e-9, count, np.nan)


def _auc(cells: np.ndarray, own: np.ndarray, others: np.ndarray) -> float:
    """From the rows' weights within the cluster and outside it. A tie counts a half."""
    cells = np.nan_to_num(cells)
    rank = np.unique(cells).searchsorted(cells)
    at_rank = np.bincount(rank, others)
    return float(own @ (at_rank.cumsum() - at_rank / 2)[rank] / (own.sum() * others.sum()))
