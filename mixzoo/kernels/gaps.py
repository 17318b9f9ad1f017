"""What missing cells add to the step of correlated Gaussians, beyond that on rows with 0 in their gaps.

Take a row x with 0 in its gaps M, and a component with mean m and precision P. The gaps' conditional mean z solves
P[M, M] z = g, where g = (P m - P x)[M]. Filling it in lowers the squared distance by g'z. The sweep operator
(Goodnight 1979) turns the matrix [[P[M, M], g], [g', 0]] into [[-covariance, z], [z', -g'z]], and its pivots multiply
to the determinant. So a row costs the cube of its gaps, and not of its features.

Components lie in the lanes of the registers: the last axis of every array is the padded components.
"""

import math

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.lanes import WIDTH, aligned_zeros, fetch, repeat, spread, store
from mixzoo.kernels.simd import log

LOG_2PI = math.log(2 * math.pi)


@kernel
def condition_on_observed(
    values: np.ndarray,
    columns: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    precision: np.ndarray,
    pull: np.ndarray,
    n_missing: np.ndarray,
    log_density: np.ndarray,
    log_volume: np.ndarray,
    swept: np.ndarray,
) -> None:
    """Add g'z / 2 to ``log_density``, and write `Gaps.log_volume` to ``log_volume``. Both are (rows, components).

    ``precision`` is (features, features, components), and ``pull`` is P m. ``swept`` gets the lower triangles of the
    swept matrices end to end, for each row that has gaps and each register of components.
    """
    n_features, width = pull.shape
    x, gaps = np.zeros(n_features), np.zeros(n_features, np.intp)
    column, pivots, at = aligned_zeros(n_features + 1, WIDTH), aligned_zeros(1, n_features * WIDTH)[0], 0
    for row in range(len(values)):
        if not n_missing[row]:
            continue
        size = _read_row(values[row], columns, center, inverse_scale, x, gaps)
        for k in range(0, width, WIDTH):
            for i in range(size):
                line, g = gaps[i] * n_features * width + k, fetch(pull, gaps[i] * width + k)
                for j in range(n_features):
                    g -= fetch(precision, line + j * width) * repeat(x, j)
                store(swept, at + _entry(size, i), g)
                for j in range(i + 1):
                    store(swept, at + _entry(i, j), fetch(precision, line + gaps[j] * width))
            corner, own = at + _entry(size, size), row * width + k
            store(swept, corner, spread(0.0))
            _sweep(swept, at, size, column, pivots)
            store(log_density, own, fetch(log_density, own) - spread(0.5) * fetch(swept, corner))

            for lane in range(size * WIDTH):
                pivots[lane] = log(pivots[lane])
            total = spread(size * LOG_2PI)
            for i in range(size):
                total -= fetch(pivots, i * WIDTH)
            store(log_volume, own, spread(0.5) * total)
            at = corner + WIDTH


@kernel
def gap_sums(
    values: np.ndarray,
    columns: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    n_missing: np.ndarray,
    swept: np.ndarray,
    weight: np.ndarray,
    gap_weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What the gaps add to the sum of the rows, and a matrix that with its transpose they add to that of the squares.

    The gaps' means count by ``weight`` and their covariance by ``gap_weight``, both (rows, components).
    """
    n_features, width = len(columns), weight.shape[1]
    total, half = aligned_zeros(n_features, width), aligned_zeros(n_features**2, width)
    x, gaps, at = np.zeros(n_features), np.zeros(n_features, np.intp), 0
    for row in range(len(values)):
        if not n_missing[row]:
            continue
        size = _read_row(values[row], columns, center, inverse_scale, x, gaps)
        for k in range(0, width, WIDTH):
            share, gap_share = fetch(weight, row * width + k), fetch(gap_weight, row * width + k)
            for i in range(size):
                weighted, line = share * fetch(swept, at + _entry(size, i)), gaps[i] * n_features * width + k
                store(total, gaps[i] * width + k, fetch(total, gaps[i] * width + k) + weighted)
                for j in range(n_features):
                    store(half, line + j * width, fetch(half, line + j * width) + weighted * repeat(x, j))
                for j in range(i + 1):
                    moment = weighted * fetch(swept, at + _entry(size, j))
                    moment -= gap_share * fetch(swept, at + _entry(i, j))
                    own = line + gaps[j] * width
                    store(half, own, fetch(half, own) + moment * spread(0.5 if i == j else 1.0))
            at += _entry(size + 1, 0)
    return total, half.reshape(n_features, n_features, width)


@kernel
def sum_over_gaps(values: np.ndarray, by_column: np.ndarray) -> np.ndarray:
    """For each row, the sum of ``by_column`` over the columns that it lacks."""
    sums = np.zeros(len(values))
    for row in range(len(values)):
        cells, total = values[row], 0.0
        for i in range(len(cells)):
            total += by_column[i] * (cells[i] != cells[i])
        sums[row] = total
    return sums


@kernel
def _entry(i: int, j: int) -> int:
    """The position in a lower triangle."""
    return (((i * (i + 1)) >> 1) + j) * WIDTH


@kernel
def _read_row(
    cells: np.ndarray,
    columns: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    x: np.ndarray,
    gaps: np.ndarray,
) -> int:
    """Standardise a row into ``x``, list its ``gaps``, and return their number."""
    size = 0
    for i in range(len(columns)):
        cell = cells[np.uintp(columns[i])]
        x[i] = (cell - center[i]) * inverse_scale[i]
        gaps[np.uintp(size)] = i
        size += cell != cell
    for i in range(size):
        x[np.uintp(gaps[i])] = 0.0
    return size


@kernel
def _sweep(matrix: np.ndarray, at: int, size: int, column: np.ndarray, pivots: np.ndarray) -> None:
    """Sweep the first ``size`` pivots of the lower triangle of size + 1 lines that starts at ``at``."""
    for pivot in range(size):
        for i in range(size + 1):
            store(column, i * WIDTH, fetch(matrix, at + _entry(max(i, pivot), min(i, pivot))))
        store(pivots, pivot * WIDTH, fetch(column, pivot * WIDTH))
        inverse = spread(1.0) / fetch(column, pivot * WIDTH)
        # The pivot's own line and column are spoilt here, and then written anew.
        for i in range(size + 1):
            ratio, line = fetch(column, i * WIDTH) * inverse, at + _entry(i, 0)
            for j in range(i + 1):
                store(
                    matrix,
                    line + j * WIDTH,
                    fetch(matrix, line + j * WIDTH) - ratio * fetch(column, j * WIDTH),
                )
        for i in range(size + 1):
            store(matrix, at + _entry(max(i, pivot), min(i, pivot)), fetch(column, i * WIDTH) * inverse)
        store(matrix, at + _entry(pivot, pivot), spread(0.0) - inverse)
