"""AnnData's h5ad files."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from mixzoo.io.formats.matrices import matrix_columns, stays_sparse
from mixzoo.io.formats.optional import import_reader, reading_as
from mixzoo.io.parsing.grid import Grid, Role, column_from
from mixzoo.io.parsing.messages import listing
from mixzoo.io.parsing.options import Layout


def open_anndata(path: Path) -> Any:
    anndata = import_reader("anndata", "h5ad")
    with reading_as("h5ad"), warnings.catch_warnings():
        # Repeated names get a warning of our own, which says what becomes of them.
        warnings.filterwarnings("ignore", message=".*names are not unique")
        return anndata.read_h5ad(path)


def read_anndata(path: Path, layout: Layout) -> Grid:
    """Read X, a layer, raw or an entry of obsm. The columns of ``obs`` can serve as labels or IDs."""
    stored = open_anndata(path)
    matrices, wanted = _matrices(stored), str(layout.sheet or "X")
    found = [key for key in (f"layers/{wanted}", wanted, f"obsm/{wanted}") if key in matrices]
    if not found:
        present = [key.removeprefix("layers/") for key in matrices]
        raise ValueError(
            f"There is no matrix {wanted!r}. Pass --sheet with one of: {listing(present, most=20)}."
        )
    matrix, names = matrices[found[0]]
    if isinstance(matrix, pd.DataFrame):
        features = [column_from(name, values) for name, values in matrix.items()]
    else:
        features = matrix_columns(matrix, names, keep_sparse=stays_sparse(matrix, layout), role=Role.MEASURED)
    columns = [
        column_from(stored.obs_names.name, stored.obs_names.to_series(), Role.ROW_NAMES),
        *features,
        *(column_from(name, values, Role.ANNOTATION) for name, values in stored.obs.items()),
    ]
    return Grid(columns, range(1, stored.n_obs + 1))


def _matrices(stored: Any) -> dict[str, tuple[Any, Any]]:
    """Each matrix with one row an observation, and the names of its columns."""
    matrices = {} if stored.X is None else {"X": (stored.X, stored.var_names)}
    matrices |= {f"layers/{name}": (layer, stored.var_names) for name, layer in stored.layers.items() if name}
    if stored.raw is not None:
        matrices["raw"] = stored.raw.X, stored.raw.var_names
    for name, matrix in stored.obsm.items():
        width = matrix.shape[1] if matrix.ndim > 1 else 1
        matrices[f"obsm/{name}"] = matrix, [f"{name}_{number}" for number in range(1, width + 1)]
    return matrices
