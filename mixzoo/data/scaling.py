"""Measuring each feature's origin and unit, chunk by chunk."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from mixzoo.data.chunks import map_chunks
from mixzoo.data.rows import Rows
from mixzoo.data.sparse import place_of
from mixzoo.data.units import Units

FARTHEST = 1e100
# In widths of the bulk. For a Gaussian, two lie eight standard deviations from the mean.
REACH = 2.0
# With this many rows the reach is one width more.
FEW_ROWS = 20.0


def standard_units(values: Any) -> Units:
    """Each feature's mean and standard deviation over its observed cells. A constant feature has scale 1."""
    rows = Rows.unlabelled(values)
    if rows.is_sparse:
        return _sparse_units(rows)

    def extremes(chunk: Rows) -> np.ndarray:
        values = np.asarray(chunk.values, dtype=np.float64)
        return np.stack([-np.fmin.reduce(values, 0), np.fmax.reduce(values, 0)])

    negated_low, high = np.nan_to_num(reduce(np.fmax, map_chunks(extremes, rows, 4 * rows.n_features)))
    # Within the range, squares neither overflow nor lose the spread to a large offset.
    middle, reach = high / 2 - negated_low / 2, high / 2 + negated_low / 2
    varies = reach > 0
    reach = np.where(varies, reach, 1.0)

    def moments(chunk: Rows) -> np.ndarray:
        within = (chunk.values - middle) / reach
        missing = np.isnan(within)
        within[missing] = 0
        return np.stack([len(within) - missing.sum(0), within.sum(0), np.einsum("ng,ng->g", within, within)])

    count, total, square = reduce(np.add, map_chunks(moments, rows, 4 * rows.n_features))
    mean, mean_square = total / np.maximum(count, 1), square / np.maximum(count, 1)
    return Units(middle + reach * mean, np.where(varies, reach * np.sqrt(mean_square - mean**2), 1.0))


def _sparse_units(rows: Rows) -> Units:
    reach = max(float(rows.values.data.max(initial=0)), -float(rows.values.data.min(initial=0))) or 1.0

    def moments(chunk: Rows) -> np.ndarray:
        cells = chunk.values.data.astype(np.float64) / reach
        return np.stack(
            [np.bincount(chunk.values.indices, each, rows.n_features) for each in (cells, cells**2)]
        )

    mean, mean_square = reduce(np.add, map_chunks(moments, rows, rows.cells_per_row)) / len(rows)
    variance = mean_square - mean**2
    return Units(reach * mean, np.where(variance > 0, reach * np.sqrt(np.abs(variance)), 1.0))


def wild_cells(values: np.ndarray) -> np.ndarray:
    """Whether each cell lies far from the bulk of its column, shape (rows, features).

    The bulk is the middle nine tenths, and far is `REACH` times its width, or more where few rows make the width
    uncertain. A column whose bulk is one value has no wild cells.
    """
    ordered, count = np.sort(values, 0), (~np.isnan(values)).sum(0)
    last = np.maximum(count - 1, 0)
    margin = np.ceil(0.05 * last).astype(int)
    low, high = np.take_along_axis(ordered, np.stack([margin, last - margin]), 0)
    reach = (REACH + FEW_ROWS / np.maximum(count, 1)) * (high - low)
    return (high > low) & ((values < low - reach) | (values > high + reach))


def robust_units(sample: np.ndarray, units: Units, columns: np.ndarray) -> Units:
    """The units with those columns' measured again on a sample of rows, as warped and without their wild cells."""
    own, cells = units.take(columns), np.asarray(sample[:, columns], dtype=np.float64)
    warped = own.warp(cells)
    # Cells at a floor would make the bulk look narrow.
    wild = wild_cells(warped if own.floor is None else np.where(cells > own.floor, warped, np.nan))
    tamed = np.where(wild, np.nan, warped)
    measured, center, scale = standard_units(tamed), units.center.copy(), units.scale.copy()
    # A sample may miss the few cells in which a column varies.
    varies = np.fmax.reduce(tamed, 0) > np.fmin.reduce(tamed, 0)
    center[columns[varies]], scale[columns[varies]] = measured.center[varies], measured.scale[varies]
    return replace(units, center=center, scale=scale)


def check_reach(rows: Rows) -> None:
    """Refuse rows so far out that every density would overflow, and their memberships be NaN."""

    def check(chunk: Rows) -> None:
        with np.errstate(over="ignore"):
            cells = (
                chunk.units.scale_stored(chunk.values).data
                if chunk.is_sparse
                else chunk.units.standardise(chunk.values)
            )
        if (beyond := np.abs(cells) > FARTHEST).any():
            row = chunk.start + (
                place_of(chunk.values, int(beyond.argmax()))[0]
                if chunk.is_sparse
                else int(beyond.any(1).argmax())
            )
            raise ValueError(
                f"Row {row} of X lies more than {FARTHEST:g} standard deviations from the bulk of the data. "
                "Check its units."
            )

    list(map_chunks(check, rows, rows.cells_per_row))


def common_scale(units: Units, columns: Any = slice(None)) -> Units:
    """Give the columns one unit, as a spherical covariance needs."""
    scale = units.scale.copy()
    largest = scale[columns].max()
    scale[columns] = largest * np.sqrt(np.mean((scale[columns] / largest) ** 2))
    return replace(units, scale=scale)
