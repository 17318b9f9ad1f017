"""NumPy's npy and npz files, and SciPy's sparse npz."""

from pathlib import Path

import numpy as np
from scipy import sparse

from mixzoo.io.formats.matrices import matrix_columns, stays_sparse
from mixzoo.io.formats.optional import reading_as
from mixzoo.io.parsing.grid import Grid, Role, column_from
from mixzoo.io.parsing.messages import listing
from mixzoo.io.parsing.options import Layout


def read_numpy(path: Path, layout: Layout) -> Grid:
    """Read an npy or npz file. An archive's vectors with one entry a row can serve as labels or IDs."""
    with path.open("rb") as file, reading_as("NumPy"):
        stored = np.load(file, allow_pickle=False)
        arrays = {"X": stored} if isinstance(stored, np.ndarray) else dict(stored)
        if {"format", "shape", "data"} <= arrays.keys():
            arrays = {"X": sparse.load_npz(path)}
    matrices = [name for name, array in arrays.items() if array.ndim == 2] or list(arrays)
    key = layout.sheet or ("X" if "X" in matrices else matrices[0] if len(matrices) == 1 else None)
    if key not in arrays:
        raise ValueError(f"The file has the arrays {listing(arrays)}. Choose the data with --sheet.")
    matrix = arrays.pop(str(key))
    if matrix.dtype.names and matrix.ndim == 1:
        columns = [column_from(name, matrix[name]) for name in matrix.dtype.names]
    else:
        columns = matrix_columns(
            matrix, arrays.pop("feature_names", None), keep_sparse=stays_sparse(matrix, layout)
        )
    grid = Grid(columns, range(1, matrix.shape[0] + 1))
    for name, array in arrays.items():
        if array.shape in {(matrix.shape[0],), (matrix.shape[0], 1)}:
            role = Role.ROW_NAMES if name in {"id", "ids"} else Role.ANNOTATION
            grid.columns.append(column_from(name, array.ravel(), role))
        else:
            grid.left_out[name] = "an array that is not one value a row"
    return grid
