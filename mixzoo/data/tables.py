"""The kinds of table that users pass as X."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixzoo.data.sparse import frame_to_matrix, is_sparse_frame, sparse_frame, to_dense


def is_lazy(X: Any) -> bool:
    """Whether X is a Dask collection. The class is asked, since a DataFrame has an attribute for each column."""
    return hasattr(type(X), "dask")


def is_tensor(X: Any) -> bool:
    return hasattr(type(X), "detach")


def is_frame(X: Any) -> bool:
    """Whether X is a DataFrame of pandas or of Dask."""
    return isinstance(X, pd.DataFrame) or (is_lazy(X) and hasattr(type(X), "columns"))


def is_anndata(X: Any) -> bool:
    return _is_instance(X, "anndata", "AnnData")


def _is_instance(X: Any, module: str, name: str) -> bool:
    """Without importing the module: nobody has one of its objects before it is imported."""
    return module in sys.modules and isinstance(X, getattr(sys.modules[module], name))


def as_table(X: Any) -> Any:
    """An AnnData, Polars frame or Arrow table as a pandas DataFrame, a tensor as an array, and the rest as it is."""
    if is_anndata(X):
        return _from_anndata(X)
    if _is_instance(X, "polars", "LazyFrame"):
        X = X.collect()
    if _is_instance(X, "polars", "DataFrame"):
        return pd.DataFrame({column.name: _from_polars(column) for column in X.get_columns()})
    if _is_instance(X, "pyarrow", "Table"):
        return X.to_pandas()
    return X.detach().cpu().to_dense().double().numpy() if is_tensor(X) else X


def has_row_names(X: Any) -> bool:
    """Whether X, as the user gave it, has an index that a Series can be aligned with."""
    return is_frame(X) or is_anndata(X)


def _from_anndata(adata: Any) -> pd.DataFrame:
    if adata.X is None:
        raise ValueError("This AnnData has no X. Pass one of its layers, as adata.to_df(layer).")
    matrix = adata.to_memory().X if adata.isbacked or is_lazy(adata.X) else adata.X
    names = pd.Index(adata.var_names, dtype=object)
    if not names.is_unique:
        raise ValueError("The AnnData's var_names repeat. Call adata.var_names_make_unique() first.")
    if sparse.issparse(matrix):
        return sparse_frame(matrix, names, adata.obs_names)
    return pd.DataFrame(np.asarray(matrix), adata.obs_names, names, copy=False)


def _from_polars(column: Any) -> pd.Series:
    """Polars' own conversion would need pyarrow."""
    polars = sys.modules["polars"]
    if column.dtype.is_numeric():
        return pd.Series((column.cast(polars.Float64) if column.dtype.is_decimal() else column).to_numpy())
    if column.dtype == polars.Boolean:
        return pd.Series(column.to_list(), dtype="boolean")
    return pd.Series(
        column.to_list(), dtype="category" if column.dtype in (polars.Categorical, polars.Enum) else None
    )


def as_frame(X: Any) -> pd.DataFrame:
    """A table in memory as a DataFrame."""
    X = as_table(X)
    return pd.DataFrame(X.toarray() if sparse.issparse(X) else X)


def without_sparse(X: Any) -> Any:
    """A sparse matrix or frame made dense, and any other table as it is."""
    if is_sparse_frame(X):
        return pd.DataFrame(to_dense(frame_to_matrix(X)), X.index, X.columns, copy=False)
    return to_dense(X) if sparse.issparse(X) else X


def count_rows(X: Any) -> int:
    if is_lazy(X):
        return len(X) if is_frame(X) else len(_with_known_sizes(X))
    shape = X.shape if hasattr(X, "shape") else np.shape(np.asarray(X, dtype=object))
    if not shape:
        raise ValueError(f"X must be a table of rows; got {X!r}.")
    return shape[0]


def take_rows(X: Any, positions: np.ndarray) -> Any:
    """These rows, in a table of the same kind. The positions must not fall."""
    if is_sparse_frame(X):
        return sparse_frame(frame_to_matrix(X, positions), X.columns, X.index[positions])
    if isinstance(X, pd.DataFrame):
        return X.iloc[positions]
    if is_frame(X):
        return _take_from_partitions(X, positions)
    if is_lazy(X):
        return _with_known_sizes(X)[positions]
    if sparse.issparse(X):
        return X.tocsr()[positions]
    return [X[row] for row in positions] if isinstance(X, list | tuple) else np.asanyarray(X)[positions]


def _with_known_sizes(array: Any) -> Any:
    return array.compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _take_from_partitions(frame: Any, positions: np.ndarray) -> Any:
    ends = np.cumsum(frame.map_partitions(len).compute().to_numpy())
    starts = [0, *ends[:-1]]
    pieces = np.split(positions, np.searchsorted(positions, ends[:-1]))

    def take(part: pd.DataFrame, partition_info: dict[str, Any]) -> pd.DataFrame:
        number = partition_info["number"]
        return part.iloc[pieces[number] - starts[number]]

    return frame.map_partitions(take, meta=frame._meta, clear_divisions=True)
