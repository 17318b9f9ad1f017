"""What a fit found and what it doubts, for the summary and the report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import pandas as pd

import mixzoo
from mixzoo.data.labels import UNLABELLED, encode_labels
from mixzoo.data.sparse import count_missing
from mixzoo.data.tables import take_rows
from mixzoo.io.assignments import cluster_names
from mixzoo.io.table import Table


def are_new(estimator: Any) -> np.ndarray:
    """Whether each cluster is no known class, and is more likely than not to be no part of one."""
    is_new = np.arange(estimator.membership_.shape[1]) >= len(estimator.classes_)
    if (probabilities := getattr(estimator, "new_class_probabilities_", None)) is not None:
        is_new[len(estimator.classes_) :] = probabilities >= 0.5
    return is_new


def cluster_sizes(estimator: Any, table: Table) -> pd.DataFrame:
    """One row a cluster: its name, whether it is ``new``, its ``rows``, and how many are ``labelled``.

    ``confidence`` is the mean over its unlabelled rows, and NaN where it has none. A fit that measured the clusters'
    ``stability`` has that too, and one that discovered a class has its ``probability_new``. Below a half, the
    cluster does not count as ``new``.

    Parameters
    ----------
    estimator : fitted estimator
        The fit to describe.
    table : Table
        The data of the fit.
    """
    measured = {}
    if (stability := getattr(estimator, "stability_", None)) is not None:
        measured["stability"] = stability
    if (new := getattr(estimator, "new_class_probabilities_", None)) is not None and len(new):
        measured["probability_new"] = np.concatenate([np.full(len(estimator.classes_), np.nan), new])
    clusters, size = estimator.labels_, estimator.membership_.shape[1]
    free = encode_labels(table.labels, len(clusters))[1] == UNLABELLED
    confidence = pd.Series(estimator.membership_[free, clusters[free]]).groupby(clusters[free]).mean()
    return pd.DataFrame(
        {
            "cluster": cluster_names(estimator.classes_, size),
            "new": are_new(estimator),
            "rows": np.bincount(clusters, minlength=size),
            "labelled": np.bincount(clusters[~free], minlength=size),
            "confidence": confidence.reindex(range(size)).to_numpy(),
            **measured,
        }
    )


def describe_accuracy(estimator: Any) -> str | None:
    """A sentence on the cross-validated accuracy, or None if the fit did not measure it."""
    if (accuracy := getattr(estimator, "cv_accuracy_", None)) is None:
        return None
    from scipy.stats import binomtest

    rows = estimator.cv_rows_
    low, high = binomtest(round(accuracy * rows), rows).proportion_ci(method="wilson")
    return f"Cross-validated accuracy: {accuracy:.0%} of {rows:,} labelled rows (95% interval {low:.0%} to {high:.0%})."


def describe_alternatives(estimator: Any) -> str | None:
    """A sentence on other numbers of clusters, or None if the fit found none that is nearly as well supported."""
    if (alternatives := getattr(estimator, "alternatives_", None)) is None or alternatives.empty:
        return None
    described = []
    for other in alternatives.itertuples():
        reasons = [] if math.isnan(other.shortfall) else [f"{other.shortfall:.1f} nats behind"]
        reasons += [f"found by {other.repeats:.0%} of the repeats"] if other.repeats else []
        described.append(f"{other.n_clusters} ({', '.join(reasons)})")
    return f"Other numbers of clusters are nearly as well supported: {'; '.join(described)}."


def disagreements(estimator: Any, table: Table) -> pd.DataFrame:
    """The labelled rows that ``predict_proba``, which sees no label, puts in another cluster.

    Parameters
    ----------
    estimator : fitted estimator
        The fit to describe.
    table : Table
        The data of the fit.

    Returns
    -------
    DataFrame
        ``id``, ``label``, ``label_probability``, and the ``suggested`` cluster with its
        ``suggested_probability``. The least probable label comes first.
    """
    labels = encode_labels(table.labels, len(table.features))[1]
    rows = np.flatnonzero(labels != UNLABELLED)
    size = estimator.membership_.shape[1]
    with catch_warnings():
        # These are training rows, which lie nearer to their classes than new ones would.
        filterwarnings("ignore", "These rows are unlike")
        shares = (
            estimator.predict_proba(take_rows(table.features, rows)) if len(rows) else np.empty((0, size))
        )
    names = np.array(cluster_names(estimator.classes_, size), dtype=object)
    checked = pd.DataFrame(
        {
            "id": rows + 1 if table.ids is None else table.ids[rows],
            "label": names[labels[rows]],
            "label_probability": shares[np.arange(len(rows)), labels[rows]],
            "suggested": names[shares.argmax(1)],
            "suggested_probability": shares.max(1),
        }
    )
    doubted = checked[checked["suggested_probability"] > checked["label_probability"]]
    return doubted.sort_values("label_probability", kind="stable", ignore_index=True)


def outliers(estimator: Any, table: Table) -> tuple[list[Any], pd.DataFrame] | None:
    """The IDs of the outlying rows, and the outlying cells with ``id`` for their row. None if the fit did not look."""
    rows, cells = getattr(estimator, "outlying_rows_", None), getattr(estimator, "outlying_cells_", None)
    if rows is None or cells is None:
        return None
    ids = np.arange(1, len(table.features) + 1) if table.ids is None else np.asarray(table.ids)
    return ids[rows].tolist(), cells.assign(row=ids[cells["row"]]).rename(columns={"row": "id"})


def _doubts(estimator: Any, table: Table) -> dict[str, Any]:
    """The entries of a summary that only a search has."""
    doubts: dict[str, Any] = {}
    if (accuracy := getattr(estimator, "cv_accuracy_", None)) is not None:
        doubts["cross_validation"] = {
            "accuracy": accuracy,
            "rows": estimator.cv_rows_,
            "temperature": estimator.temperature_,
        }
    if reason := getattr(estimator, "why_no_discovery_", None):
        doubts["why_no_discovery"] = reason
    if (tried := getattr(estimator, "models_tried_", None)) is not None:
        doubts["models_tried"] = tried.to_dict("records")
    if (agreement := getattr(estimator, "agreement_", None)) is not None:
        doubts["agreement"] = agreement
    if (alternatives := getattr(estimator, "alternatives_", None)) is not None:
        doubts["alternatives"] = alternatives.to_dict("records")
    if (found := outliers(estimator, table)) is not None:
        doubts["outlying_rows"], doubts["outlying_cells"] = found[0], found[1].to_dict("records")
    return doubts


def summarise(
    estimator: Any, table: Table, *, source: str = "", warnings: Sequence[str] = ()
) -> dict[str, Any]:
    """What was read, fitted and found, in the types of strict JSON: None stands for NaN and infinity.

    ``data`` has the ``source``, ``rows``, ``features``, ``categorical``, ``missing_cells`` and ``left_out``.
    ``clusters`` and ``disagreements`` have the columns of `cluster_sizes` and `disagreements`. ``cross_validation``
    has the ``accuracy`` on held-out labelled ``rows``, and the ``temperature``. ``models_tried`` has each ``model``
    with its ``n_components``, ``bound`` and whether it was ``chosen``. ``alternatives`` has each ``n_clusters``
    with its ``shortfall`` and ``repeats``, and ``outlying_cells`` each one's ``id``, ``feature``, ``value`` and
    ``deviation``.

    Parameters
    ----------
    estimator : fitted estimator
        The fit to describe.
    table : Table
        The data of the fit.
    source : str, optional
        Where the table came from, such as its file's name.
    warnings : sequence of str, optional
        Messages to record.
    """
    return _plain(
        {
            "version": mixzoo.__version__,
            "data": {
                "source": source,
                "rows": len(table.features),
                "features": list(table.features),
                "categorical": table.categorical,
                "missing_cells": count_missing(table.features),
                "left_out": table.left_out,
            },
            "model": type(estimator).__name__,
            "settings": estimator.get_params(deep=False),
            "chosen": getattr(estimator, "chosen_", {}),
            "elbo": estimator.elbo_,
            "why_no_elbo": why_no_elbo(estimator),
            "iterations": estimator.n_iter_,
            "converged": estimator.converged_,
            "clusters": cluster_sizes(estimator, table).to_dict("records"),
            "disagreements": disagreements(estimator, table).to_dict("records"),
            **_doubts(estimator, table),
            "warnings": list(warnings),
        }
    )


def why_no_elbo(estimator: Any) -> str | None:
    return getattr(estimator, "why_no_elbo_", "k-means minimises distances and has no prior")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else repr(value)
