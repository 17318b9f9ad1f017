"""Input checks for the functions of this package, which are called without an estimator in front."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array, check_scalar

# Leaves room to square a difference and add up the squares in float64.
LARGEST_VALUE = 1e100


def check_magnitude(name: str, values: np.ndarray) -> None:
    if max(values.max(), -values.min()) > LARGEST_VALUE:
        raise ValueError(f"{name} has values beyond {LARGEST_VALUE:g}, too large for distances. Rescale it.")


def as_rows(name: str, values: ArrayLike, *, min_rows: int = 1, n_features: int | None = None) -> np.ndarray:
    rows = check_array(values, dtype=np.float64, input_name=name, ensure_min_samples=min_rows)
    if n_features is not None and rows.shape[1] != n_features:
        raise ValueError(f"{name} has {rows.shape[1]} features where {n_features} are expected.")
    check_magnitude(name, rows)
    return rows


def as_vector(name: str, values: ArrayLike, n_features: int | None = None) -> np.ndarray:
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must be a vector; got shape {np.shape(values)}.")
    return as_rows(name, [np.asarray(values)], n_features=n_features)[0]


def check_whole(name: str, value: Any, low: int = 1, high: int | None = None) -> None:
    check_scalar(value, name, Integral, min_val=low, max_val=high)


def check_real(name: str, value: Any, low: float = 0, high: float | None = None) -> None:
    check_scalar(value, name, Real, min_val=low, max_val=high)
    if np.isnan(float(value)):
        raise ValueError(f"{name} must be a number; got NaN.")


def check_order(p: float) -> None:
    """Below 1 the Minkowski formula breaks the triangle inequality."""
    check_real("p", p, low=1)
