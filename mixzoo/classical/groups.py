"""Distances from a point to a group of rows, and between two groups."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import squareform

from mixzoo.classical.checks import as_rows, as_vector, check_order
from mixzoo.classical.distances import distances_between, distances_within

GROUP_DISTANCES = ("max", "min", "average", "mean", "representative")


def representative(group: ArrayLike, *, p: float = 2) -> int:
    """The position of the row with the least summed distance to the others (the medoid); the first on a tie.

    Parameters
    ----------
    group : array-like of shape (rows, features)
        The group's points.
    p : float
        The order of the Minkowski distance.
    """
    check_order(p)
    return _medoid(as_rows("group", group), p)


def group_distance(first: ArrayLike, second: ArrayLike, kind: str = "average", *, p: float = 2) -> float:
    """The distance between two groups of rows.

    Parameters
    ----------
    first, second : array-like of shape (rows, features)
        The two to compare.
    kind : {"max", "min", "average", "mean", "representative"}
        The largest, smallest or average distance between a row of each group; or the distance between the
        groups' means, or between their representatives.
    p : float
        The order of the Minkowski distance.
    """
    check_kind(kind, p)
    first = as_rows("first", first)
    second = as_rows("second", second, n_features=first.shape[1])
    return separation(stand_ins(first, kind, p), stand_ins(second, kind, p), kind, p)


def point_to_group_distance(
    point: ArrayLike, group: ArrayLike, kind: str = "average", *, p: float = 2
) -> float:
    """The `group_distance` between a group and the group that holds `point` alone.

    Parameters
    ----------
    point : array-like of shape (features,)
        Its coordinates.
    group : array-like of shape (rows, features)
        The group's points.
    kind, p
        As in `group_distance`.
    """
    group = as_rows("group", group)
    return group_distance(as_vector("point", point, group.shape[1])[None], group, kind, p=p)


def check_kind(kind: str, p: float) -> None:
    if kind not in GROUP_DISTANCES:
        raise ValueError(f"kind must be one of {', '.join(map(repr, GROUP_DISTANCES))}; got {kind!r}.")
    check_order(p)


def stand_ins(group: np.ndarray, kind: str, p: float) -> np.ndarray:
    """The points from which distances to a group are measured: its mean, its medoid, or all its rows."""
    if kind == "mean":
        return group.mean(axis=0, keepdims=True)
    if kind == "representative":
        return group[[_medoid(group, p)]]
    return group


def separation(first: np.ndarray, second: np.ndarray, kind: str, p: float) -> float:
    """The distance between two groups, given their `stand_ins`."""
    distances = distances_between(first, second, p)
    if kind == "max":
        return float(distances.max())
    return float(distances.min() if kind == "min" else distances.mean())


def _medoid(group: np.ndarray, p: float) -> int:
    sums = squareform(distances_within(group, p)).sum(axis=1)
    # Equal sums, added in different orders, differ in their last digits.
    return int(np.isclose(sums, sums.min(), rtol=1e-12, atol=0).argmax())
