"""Sparse matrices, and the DataFrames of sparse columns that give them names."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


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
    # pandas has no public name for this class, and its own conversion would read a cell that is not stored as NaN.
    index_type = type(pd.arrays.SparseArray([0.0]).sp_index)
    dtype = pd.SparseDtype(values.dtype, 0.0)
    return [
        pd.arrays.SparseArray(values[start:stop], index_type(matrix.shape[0], rows[start:stop]), dtype=dtype)
        for start, stop in pairwise(starts)
    ]


def sparse_frame(matrix: Any, columns: Any, index: Any = None) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(sparse_columns(matrix))), index=index, copy=False)
    frame.columns = columns
    return frame


def is_sparse_frame(X: Any) -> bool:
    """Whether X is a DataFrame whose columns all leave their zeros out."""
    if not isinstance(X, pd.DataFrame) or not X.shape[1]:
        return False
    return all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in set(X.dtypes))


def frame_to_matrix(frame: pd.DataFrame) -> sparse.csr_array:
    columns = [column.array for _, column in frame.items()]
    starts = np.cumsum([0, *(len(column.sp_values) for column in columns)])
    values = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return sparse.csc_array((values, rows, starts), shape=frame.shape).tocsr()


def count_missing(frame: pd.DataFrame) -> int:
    if is_sparse_frame(frame):
        return sum(int(np.isnan(column.array.sp_values).sum()) for _, column in frame.items())
    return int(frame.isna().to_numpy().sum())
