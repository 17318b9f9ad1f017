"""The table of a fit as numbers, on the scale on which its model compares rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mixzoo.data.columns import Columns
from mixzoo.data.model_scale import ModelScale
from mixzoo.data.space import Space
from mixzoo.data.sparse import as_rows_of_cells, is_worth_keeping_sparse, with_cells
from mixzoo.data.tables import as_table, count_rows, is_lazy, take_rows, without_sparse
from mixzoo.data.units import Units
from mixzoo.estimators.inputs.validation import feature_names, in_fitted_order


@dataclass(frozen=True)
class AsModelled:
    values: Any  # (rows, columns) in the units of X, dense or sparse, with each category as its code
    scale: ModelScale
    columns: Columns
    names: list[str]

    @classmethod
    def of(cls, estimator: Any, X: Any, rows: np.ndarray | None = None) -> Self:
        """Of the fit's whole table, or of its rows at these rising positions."""
        check_is_fitted(estimator)
        table, names = in_fitted_order(estimator, as_table(X)), feature_names(estimator)
        if (n_rows := count_rows(table)) != len(estimator.labels_):
            raise ValueError(f"X has {n_rows} rows, but the fit had {len(estimator.labels_)}. Pass its data.")
        table = table if rows is None else take_rows(table, rows)
        table = table.compute() if is_lazy(table) else table
        # k-means takes the columns as they are.
        space = getattr(estimator.result_, "space", None) or Space.standardised(Units.identity(len(names)))
        scale = ModelScale.of(space, bool(getattr(estimator, "chosen_", {}).get("size_factors")))
        is_uniform = len(set(space.columns.kinds)) == 1 and (scale.is_count.all() or not scale.has_size.any())
        if is_worth_keeping_sparse(table) and is_uniform and not space.columns.categories:
            matrix = as_rows_of_cells(table)
            if not np.isnan(matrix.data).any():
                return cls(
                    with_cells(matrix, matrix.data.astype(np.float64, copy=False)),
                    scale,
                    space.columns,
                    names,
                )
        values = np.ma.filled(np.ma.asarray(_as_floats(space.columns.encode(without_sparse(table)))), np.nan)
        return cls(values, scale, space.columns, names)

    @cached_property
    def cells(self) -> Any:
        """As in `ModelScale.compared`."""
        return self.scale.compared(self.values)

    @cached_property
    def titles(self) -> list[str]:
        """Of the columns of ``cells``."""
        categories = dict(sorted(self.columns.categories.items()))
        numeric = [name for at, name in enumerate(self.names) if at not in categories]
        return numeric + [
            f"{self.names[at]}={level}" for at, levels in categories.items() for level in levels
        ]

    @cached_property
    def origins(self) -> np.ndarray:
        """The table's column from which each column of ``cells`` comes."""
        n_levels = self.scale.n_levels
        return np.concatenate([np.flatnonzero(n_levels == 0), np.repeat(np.arange(len(n_levels)), n_levels)])


def _as_floats(table: Any) -> np.ndarray:
    if hasattr(table, "iloc"):
        return table.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.asanyarray(table, dtype=np.float64)
