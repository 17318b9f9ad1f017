"""The columns of a dense or sparse matrix, for formats that store one."""

from typing import Any

import numpy as np
from scipy import sparse

from mixzoo.data.sparse import sparse_columns
from mixzoo.io.parsing.cells import as_text
from mixzoo.io.parsing.grid import Column, Role, as_cell, column_from
from mixzoo.io.parsing.options import Layout
from mixzoo.runtime.memory import memory_limit

# The dense matrix, its float64 columns and the frame that joins them exist at the same time.
_DENSE_COPIES = 3
# Unless the user says otherwise, a sparse matrix of more cells than this (1 GB as float64) stays sparse.
_MOST_DENSE_CELLS = 2**27
# Each column costs about a kilobyte, however few cells it has.
_MOST_SPARSE_COLUMNS = 10**6


def stays_sparse(matrix: Any, layout: Layout) -> bool:
    """For the formats that store dense and sparse matrices alike. Transposing needs dense columns."""
    if not sparse.issparse(matrix) or layout.transpose:
        return False
    return matrix.shape[0] * matrix.shape[1] > _MOST_DENSE_CELLS if layout.sparse is None else layout.sparse


def matrix_columns(matrix: Any, names: Any, *, keep_sparse: bool, role: Role = Role.UNSTATED) -> list[Column]:
    if matrix.ndim not in {1, 2} or matrix.dtype.kind == "c":
        raise ValueError(f"Expected real rows and columns, but the array is {matrix.dtype} {matrix.shape}.")
    n_columns = matrix.shape[1] if matrix.ndim == 2 else 1
    if sparse.issparse(matrix) and n_columns > _MOST_SPARSE_COLUMNS:
        raise ValueError(
            f"The matrix has {n_columns:,} columns, and a table at most a million. Keep fewer features."
        )
    if names is None:
        names = [""] * n_columns
    if np.shape(names) != (n_columns,):
        raise ValueError(f"There are {np.size(names)} feature names for {n_columns} columns.")
    if sparse.issparse(matrix):
        if keep_sparse:
            pairs = zip(names, sparse_columns(matrix), strict=True)
            return [Column(as_text(as_cell(name)), cells, Role.MEASURED) for name, cells in pairs]
        _refuse_oversized(*matrix.shape)
        matrix = matrix.toarray()
    vectors = matrix.T if matrix.ndim == 2 else [matrix]
    return [column_from(name, vector, role) for name, vector in zip(names, vectors, strict=True)]


def _refuse_oversized(n_rows: int, n_columns: int) -> None:
    """Where memory is overcommitted, too large a matrix gets the process killed instead of a MemoryError."""
    needed = _DENSE_COPIES * 8 * n_rows * n_columns
    if needed > memory_limit():
        raise ValueError(
            f"Making this sparse {n_rows} x {n_columns} matrix dense needs about {needed / 1e9:.0f} GB, "
            "more than this machine has. Keep fewer features or rows."
        )
