"""The rows in two dimensions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from sklearn.utils.extmath import randomized_svd

from mixzoo.data import tables
from mixzoo.data.labels import UNLABELLED, encode_labels
from mixzoo.data.sparse import as_rows_of_cells, is_worth_keeping_sparse, principal_axes, with_cells
from mixzoo.estimators.inputs.validation import feature_names, in_fitted_order
from mixzoo.report.style import INK, add_legend, colour, literal, names_of_clusters, prepare

MOST_POINTS = 5000
LEAST_POINTS_A_CLUSTER = 30
# The first two are found more exactly among several.
SPARSE_AXES = 10
MARKERS = "osD"


def plot_projection(estimator: Any, X: Any, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """Scatter the rows of the fit on their first two principal components, coloured by cluster.

    Features are standardised, categories become indicators, and a missing cell takes its column's mean.
    One or two numeric features are drawn as they are, without the rows that lack them. Of a large table
    about 5,000 rows are drawn, with some from every cluster. Discovered clusters are triangles, if there are
    also known ones. Where a fit has found outlying rows or noise columns, those are left out, and where it has logged
    columns or counts, the components are of their logs. The columns of a large sparse table are not standardised.

    Parameters
    ----------
    estimator : fitted estimator
        The fit to describe.
    X : array-like of shape (rows, features)
        The data of the fit.
    y : array-like of shape (rows,), optional
        The labels of the fit. Labelled rows then get a dark ring.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    names, rng = names_of_clusters(estimator), np.random.default_rng(0)
    table = in_fitted_order(estimator, tables.as_table(X))
    if (n_rows := tables.count_rows(table)) != len(estimator.labels_):
        raise ValueError(f"X has {n_rows} rows, but the fit had {len(estimator.labels_)}. Pass its data.")
    rows = _thin(estimator.labels_, rng)
    if (outlying := getattr(estimator, "outlying_rows_", None)) is not None and len(outlying) < len(rows):
        rows = np.setdiff1d(rows, outlying)
    clusters, labelled = estimator.labels_[rows], encode_labels(y, n_rows)[1][rows] != UNLABELLED
    if is_worth_keeping_sparse(table):
        points, titles = _sparse_coordinates(as_rows_of_cells(table)[rows])
    else:
        points, titles = _coordinates(_as_modelled(estimator, as_frame(estimator, table).iloc[rows]))

    ax = prepare(ax, 5)
    present = np.unique(clusters)
    if len(titles) == 1:
        lanes = np.searchsorted(present, clusters) + rng.uniform(-0.3, 0.3, len(rows))
        points, titles = np.column_stack([points, -lanes]), [*titles, "Cluster"]
        ax.set_yticks(-np.arange(len(present)), [literal(names[cluster]) for cluster in present])
    area, handles = float(np.clip(20_000 / len(rows), 7, 36)), []
    for cluster in present:
        inside = (clusters == cluster) & np.isfinite(points).all(1)
        new = 0 < len(estimator.classes_) <= cluster
        marker = "^" if new else MARKERS[cluster // 10 % len(MARKERS)]
        ax.scatter(
            points[inside, 0],
            points[inside, 1],
            s=area * (1.3 if new else 1),
            marker=marker,
            color=colour(cluster),
            edgecolors=np.where(labelled[inside], INK, "white").tolist(),
            linewidths=(np.where(labelled[inside], 1, 0.4) * area / 36).tolist(),
            alpha=0.88,
            rasterized=len(rows) > 1500,
        )
        handles.append(Line2D([], [], color=colour(cluster), marker=marker, linestyle=""))
    entries = [names[cluster] for cluster in present]
    if labelled.any():
        handles.append(Line2D([], [], color=INK, marker="o", markerfacecolor="none", linestyle=""))
        entries.append("(labelled)")
    add_legend(ax, handles, entries)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    return ax


def as_frame(estimator: Any, X: Any) -> pd.DataFrame:
    frame = tables.as_frame(
        tables.without_sparse(in_fitted_order(estimator, tables.as_table(X)))
    ).infer_objects()
    return frame.set_axis(feature_names(estimator), axis="columns")


def _as_modelled(estimator: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Without the noise columns, and with logs where the fit has them. Two features stay as they are."""
    chosen = getattr(estimator, "chosen_", {})
    frame = frame.drop(columns=chosen.get("noise_columns", []))
    if not chosen or frame.shape[1] <= 2:
        return frame
    space, names = estimator.result_.space, np.array(feature_names(estimator))
    knees = dict.fromkeys(names[space.columns.where("negative_binomial")], 1.0)
    knees |= {names[at]: knee for at, knee in space.knees.items()}
    return (
        pd.DataFrame(
            {
                name: np.arcsinh(cells.astype(float) / knees[name]) if name in knees else cells
                for name, cells in frame.items()
            }
        )
        if knees
        else frame
    )


def _thin(clusters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positions of the rows to draw."""
    share = np.maximum(MOST_POINTS / len(clusters), LEAST_POINTS_A_CLUSTER / np.bincount(clusters)[clusters])
    return np.flatnonzero(rng.random(len(clusters)) < share)


def _coordinates(frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """One or two coordinates for each row, and their titles."""
    if frame.shape[1] <= 2 and all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return frame.to_numpy(dtype=float, na_value=np.nan), [literal(name) for name in frame]
    scores = _standardise(frame)
    rank = min(2, *scores.shape)
    left, singular, _ = randomized_svd(scores, rank, random_state=0)
    shares = singular**2 / max(np.square(scores).sum(), np.finfo(float).tiny)
    kept = 2 if rank == 2 and shares[1] > 1e-12 else 1
    titles = [f"Principal component {at + 1} ({shares[at]:.0%} of variance)" for at in range(kept)]
    return (left * singular)[:, :kept], titles


def _sparse_coordinates(matrix: Any) -> tuple[np.ndarray, list[str]]:
    """Principal components of the cells as they are, or of counts' logs at the median total of a row."""
    cells = np.nan_to_num(matrix.data.astype(np.float64))
    if ((cells >= 0) & (cells == cells.round())).all():
        totals = np.maximum(with_cells(matrix, cells).sum(1), 1)
        cells = np.log1p(cells * np.repeat(np.median(totals) / totals, np.diff(matrix.indptr)))
    matrix = with_cells(matrix, cells)
    axes, variances = principal_axes(matrix, SPARSE_AXES)
    shares = variances / max(
        cells @ cells / matrix.shape[0] - np.square(matrix.mean(0)).sum(), np.finfo(float).tiny
    )
    titles = [
        f"Principal component {at + 1} ({share:.1%} of variance)" for at, share in enumerate(shares[:2])
    ]
    points = matrix @ axes[:2].T
    return points - points.mean(0), titles


def _standardise(frame: pd.DataFrame) -> np.ndarray:
    numeric = frame.select_dtypes(["number", "bool"]).astype(float)
    parts = [(numeric - numeric.mean()) / numeric.std().where(numeric.max() > numeric.min())]
    for name in frame.columns.difference(numeric.columns, sort=False):
        indicators = pd.get_dummies(frame[name], dtype=float).where(frame[name].notna(), axis=0)
        # One scale for all levels, so that a category weighs as much as a number and rare levels do not rule.
        parts.append((indicators - indicators.mean()) / (np.sqrt(indicators.var().sum()) or np.nan))
    return np.nan_to_num(np.hstack(parts))
