"""Sparse matrices, and the DataFrames of sparse columns that give them names."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixzoo.runtime.memory import check_memory

# A smaller table is made dense (32 MB), which opens every model to it. So is one of few columns.
MOST_DENSE_CELLS, MOST_DENSE_COLUMNS = 2**22, 200
# The stored cells that are logged at a time.
LOGGED_CELLS = 2**20


def is_worth_keeping_sparse(X: Any) -> bool:
    """Whether X is a large, wide and mostly empty sparse matrix or frame of real numbers."""
    if is_sparse_frame(X):
        n_stored = sum(column.array.npoints for _, column in X.items())
    elif sparse.issparse(X) and X.ndim == 2 and X.dtype.kind in "biuf":
        n_stored = X.nnz
    else:
        return False
    return math.prod(X.shape) > max(MOST_DENSE_CELLS, 2 * n_stored) and X.shape[1] > MOST_DENSE_COLUMNS


def to_dense(matrix: Any) -> np.ndarray:
    check_memory(math.prod(matrix.shape), "The dense form of X", "Keep fewer features, or pass a Dask array.")
    return matrix.toarray()


def dense_columns(table: Any, columns: Any) -> np.ndarray:
    """A few columns of a dense or a sparse table, as doubles."""
    some = table[:, columns]
    return np.asarray(some.toarray() if sparse.issparse(some) else some, dtype=np.float64)


def compact_floats(values: np.ndarray) -> np.ndarray:
    """As float32 where that loses nothing, as with counts, and otherwise as float64."""
    if values.dtype == np.float32:
        return values
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values) else np.asarray(values, dtype=np.float64)


def sparse_columns(matrix: Any) -> list[pd.arrays.SparseArray]:
    """The columns of a matrix, in which a cell that is not stored is 0."""
    by_column = sparse.csc_array(matrix)
    by_column.sum_duplicates()
    values, rows, starts = compact_floats(by_column.data), by_column.indices, by_column.indptr
    dtype, n_rows = pd.SparseDtype(values.dtype, 0.0), matrix.shape[0]
    columns = [(values[start:stop], rows[start:stop]) for start, stop in pairwise(starts)]
    # pandas' own conversion of a matrix would read a cell that is not stored as NaN.
    array = pd.arrays.SparseArray
    if hasattr(array, "from_indices"):
        return [array.from_indices(cells, places, n_rows, fill_value=0.0) for cells, places in columns]
    # Before that method, the only way is through a class that has no public name.
    index_type = type(array([0.0]).sp_index)
    return [array(cells, index_type(n_rows, places), dtype=dtype) for cells, places in columns]


def sparse_frame(matrix: Any, columns: Any, index: Any = None) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(sparse_columns(matrix))), index=index, copy=False)
    frame.columns = columns
    return frame


def is_sparse_frame(X: Any) -> bool:
    """Whether X is a DataFrame whose columns all leave their zeros out."""
    if not isinstance(X, pd.DataFrame) or not X.shape[1]:
        return False
    return all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in set(X.dtypes))


def frame_to_matrix(frame: pd.DataFrame, positions: np.ndarray | None = None) -> sparse.csr_array:
    """All of its rows, or those at these positions."""
    columns = [column.array for _, column in frame.items()]
    starts = np.cumsum([0, *(len(column.sp_values) for column in columns)])
    values = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    by_column = sparse.csc_array((values, rows, starts), shape=frame.shape)
    return (by_column if positions is None else by_column[positions]).tocsr()


def count_missing(frame: pd.DataFrame) -> int:
    if is_sparse_frame(frame):
        return sum(int(np.isnan(column.array.sp_values).sum()) for _, column in frame.items())
    return int(frame.isna().to_numpy().sum())


def as_rows_of_cells(X: Any, positions: np.ndarray | None = None) -> sparse.csr_array:
    """A sparse matrix or frame in the form that the kernels trust: floats in order, with no cell stored twice.

    With ``positions``, only those rows of a table that has been validated before.
    """
    if isinstance(X, pd.DataFrame):
        matrix = frame_to_matrix(X, positions)
    else:
        matrix = sparse.csr_array(X) if positions is None else sparse.csr_array(X)[positions]
    matrix.check_format(full_check=True)
    if matrix.dtype not in (np.float32, np.float64):
        matrix = matrix.astype(np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def with_cells(matrix: sparse.csr_array, cells: np.ndarray) -> sparse.csr_array:
    """The matrix with other values in its stored cells."""
    return sparse.csr_array((cells, matrix.indices, matrix.indptr), matrix.shape)


def row_range(matrix: sparse.csr_array, start: int, stop: int) -> sparse.csr_array:
    """SciPy's own slice would look at each cell's column."""
    starts = matrix.indptr[start : stop + 1]
    cells = slice(starts[0], starts[-1])
    return sparse.csr_array(
        (matrix.data[cells], matrix.indices[cells], starts - starts[0]), (len(starts) - 1, matrix.shape[1])
    )


def place_of(matrix: sparse.csr_array, cell: int) -> tuple[int, int]:
    """The row and the column of a stored cell."""
    return int(matrix.indptr.searchsorted(cell, "right")) - 1, int(matrix.indices[cell])


def principal_axes(matrix: sparse.csr_array, n_axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of the centred rows, shape (axes, features), and the variances along them. Nothing is made dense."""
    from sklearn.utils.extmath import randomized_svd

    # The centred rows' axes lie close to the span of the uncentred rows' and one more.
    span = randomized_svd(matrix, min(n_axes + 1, *matrix.shape), random_state=0)[2]
    scores = matrix @ span.T
    _, lengths, turn = np.linalg.svd(scores - scores.mean(0), full_matrices=False)
    kept = max(1, int((lengths[:n_axes] > 1e-8 * lengths[0]).sum()))
    axes = turn[:kept] @ span
    # A singular vector's sign is arbitrary, and would otherwise depend on the BLAS.
    signs = np.sign(axes[np.arange(kept), np.abs(axes).argmax(1)])
    return axes * signs[:, None], lengths[:kept] ** 2 / matrix.shape[0]


def log_stored_cells(matrix: sparse.csr_array, knee: np.ndarray) -> None:
    """Take asinh(x / knee) in the columns whose knee is above 0. In place, since a copy may take a gigabyte."""
    if not knee.any():
        return
    for start in range(0, matrix.nnz, LOGGED_CELLS):
        block = slice(start, start + LOGGED_CELLS)
        stored, own = matrix.data[block], knee[matrix.indices[block]]
        logged = own > 0
        stored[logged] = np.arcsinh(stored[logged] / own[logged])
