"""From the settings ``log`` and ``censored`` to each column's knee and floor."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from mixzoo.estimators.inputs.columns import position_of
from mixzoo.search.preparing.columns import knees, piled_floors


def column_names(X: Any, n_features: int) -> list[Any]:
    """The labels by which settings may name the columns. Positions serve for any table."""
    return list(X.columns if hasattr(X, "columns") else range(n_features))


def read_knees(setting: Any, sample: np.ndarray, real: np.ndarray, names: list[Any]) -> np.ndarray | None:
    """``setting`` is True for all the columns ``real``, or a list of some. None and False ask for no log."""
    if setting is None or isinstance(setting, bool | np.bool_):
        at = real if setting else real[:0]
    elif isinstance(setting, str) or not np.iterable(setting):
        raise ValueError(f"log must be None, True, False or a list of columns; got {setting!r}.")
    else:
        at = _positions("log", setting, real, names)
    if not len(at):
        return None
    knee, cells = np.zeros(sample.shape[1]), np.asarray(sample[:, at], dtype=np.float64)
    knee[at] = knees(cells)
    for position in at[(knee[at] == 0) & (np.fmax.reduce(cells, 0) > np.fmin.reduce(cells, 0))]:
        raise ValueError(
            f"Column {names[position]!r} cannot be logged, as too much of its range is negative. "
            "Give log a list of the other columns."
        )
    return knee


def read_floors(setting: Any, sample: np.ndarray, real: np.ndarray, names: list[Any]) -> np.ndarray | None:
    """``setting`` is True to find the floors of the columns ``real``, one floor for them all, or a dict by column."""
    floor = np.full(sample.shape[1], -np.inf)
    if setting is None or isinstance(setting, bool | np.bool_):
        if setting and len(real):
            floor[real] = piled_floors(np.asarray(sample[:, real], dtype=np.float64))
    else:
        given = list(setting.values()) if isinstance(setting, Mapping) else [setting]
        if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in given):
            raise ValueError(
                f"censored must be None, True, False, a finite floor, or a dict of floors by column; got {setting!r}."
            )
        floor[_positions("censored", setting, real, names) if isinstance(setting, Mapping) else real] = given
    return floor if np.isfinite(floor).any() else None


def _positions(setting: str, keys: Any, real: np.ndarray, names: list[Any]) -> np.ndarray:
    positions = np.array([position_of(setting, key, names) for key in keys], dtype=int)
    for position in np.setdiff1d(positions, real):
        raise ValueError(f"{setting} names the column {names[position]!r}, which is not real-valued.")
    return positions
