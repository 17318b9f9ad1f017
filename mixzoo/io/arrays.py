"""Formats that store typed values: Parquet, NumPy and AnnData."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixzoo.estimators.memory import memory_limit
from mixzoo.io.grid import Column, Grid, Role, column_from, grid_from_frame
from mixzoo.io.messages import listing
from mixzoo.io.names import is_placeholder
from mixzoo.io.optional import import_reader, reading_as

# The dense matrix, its float64 columns and the frame that joins them exist at the same time.
_DENSE_COPIES = 3


def read_parquet(path: Path) -> Grid:
    """Read a file, or a folder of parts in the order of their numbers."""
    datasets = import_reader("pyarrow.dataset", "Parquet")
    parts = parquet_parts(path)
    with reading_as("Parquet"):
        dataset = datasets.dataset(parts, partitioning="hive", partition_base_dir=path.as_posix())
        frame = dataset.to_table().to_pandas()
    # Arrow restores categories of text, but not those of numbers.
    stored = (dataset.schema.pandas_metadata or {}).get("columns", [])
    categorical = {column["name"] for column in stored if column["pandas_type"] == "categorical"}
    grid = grid_from_frame(frame.astype(dict.fromkeys(categorical.intersection(frame), "category")))
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        grid.columns[:0] = [
            column_from(name, frame.index.get_level_values(level).to_series(), Role.ROW_NAMES)
            for level, name in enumerate(frame.index.names)
        ]
    elif grid.columns and is_placeholder(grid.columns[0].name):
        grid.columns[0].role = Role.ROW_NAMES
    return grid


def parquet_parts(path: Path) -> list[str]:
    datasets = import_reader("pyarrow.dataset", "Parquet")
    with reading_as("Parquet"):
        # Sorted as text, part.10 would come before part.2.
        parts = sorted(datasets.dataset(path).files, key=_natural_order)
    if not parts:
        raise ValueError("The folder holds no Parquet files.")
    return parts


def _natural_order(name: str) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def read_numpy(path: Path, sheet: str | int | None) -> Grid:
    """Read an npy or npz file. An archive's vectors with one entry a row can serve as labels or IDs."""
    with path.open("rb") as file, reading_as("NumPy"):
        stored = np.load(file, allow_pickle=False)
        arrays = {"X": stored} if isinstance(stored, np.ndarray) else dict(stored)
        if {"format", "shape", "data"} <= arrays.keys():
            arrays = {"X": sparse.load_npz(path)}
    matrices = [name for name, array in arrays.items() if array.ndim == 2] or list(arrays)
    key = sheet or ("X" if "X" in matrices else matrices[0] if len(matrices) == 1 else None)
    if key not in arrays:
        raise ValueError(f"The file has the arrays {listing(arrays)}. Choose the data with --sheet.")
    matrix = arrays.pop(str(key))
    if matrix.dtype.names and matrix.ndim == 1:
        columns = [column_from(name, matrix[name]) for name in matrix.dtype.names]
    else:
        columns = _matrix_columns(matrix, arrays.pop("feature_names", None))
    grid = Grid(columns, range(1, matrix.shape[0] + 1))
    for name, array in arrays.items():
        if array.shape in {(matrix.shape[0],), (matrix.shape[0], 1)}:
            role = Role.ROW_NAMES if name in {"id", "ids"} else Role.ANNOTATION
            grid.columns.append(column_from(name, array.ravel(), role))
        else:
            grid.left_out[name] = "an array that is not one value a row"
    return grid


def read_anndata(path: Path, layer: str | int | None) -> Grid:
    """Read X, or a layer, of an h5ad file. The columns of ``obs`` can serve as labels or IDs."""
    anndata = import_reader("anndata", "h5ad")
    with reading_as("h5ad"), warnings.catch_warnings():
        # Repeated names get a warning of our own, which says what becomes of them.
        warnings.filterwarnings("ignore", message=".*names are not unique")
        stored = anndata.read_h5ad(path)
    matrices = {"X": stored.X, **stored.layers}
    matrix = matrices.get(str(layer or "X"))
    if matrix is None:
        present = [name for name, matrix in matrices.items() if matrix is not None]
        raise ValueError(
            f"There is no matrix {layer or 'X'!r}. Pass --sheet with one of: {listing(present)}."
        )
    columns = [
        column_from(stored.obs_names.name, stored.obs_names.to_series(), Role.ROW_NAMES),
        *_matrix_columns(matrix, stored.var_names),
        *(column_from(name, values, Role.ANNOTATION) for name, values in stored.obs.items()),
    ]
    return Grid(columns, range(1, stored.n_obs + 1))


def _matrix_columns(matrix: Any, names: Any) -> list[Column]:
    if sparse.issparse(matrix):
        _refuse_oversized(*matrix.shape)
        matrix = matrix.toarray()
    if matrix.ndim not in {1, 2} or matrix.dtype.kind == "c":
        raise ValueError(f"Expected real rows and columns, but the array is {matrix.dtype} {matrix.shape}.")
    vectors = matrix.T if matrix.ndim == 2 else [matrix]
    if names is None:
        names = [""] * len(vectors)
    if np.shape(names) != (len(vectors),):
        raise ValueError(f"There are {np.size(names)} feature names for {len(vectors)} columns.")
    return [column_from(name, vector) for name, vector in zip(names, vectors, strict=True)]


def _refuse_oversized(n_rows: int, n_columns: int) -> None:
    """Where memory is overcommitted, too large a matrix gets the process killed instead of a MemoryError."""
    needed = _DENSE_COPIES * 8 * n_rows * n_columns
    if needed > memory_limit():
        raise ValueError(
            f"Reading this sparse {n_rows} x {n_columns} matrix needs about {needed / 1e9:.0f} GB, "
            "more than this machine has. Keep fewer features or rows."
        )
