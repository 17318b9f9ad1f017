"""A table of new rows, brought into the columns and the values that a fit can take."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from mixzoo.data.chunks import join, map_chunks
from mixzoo.data.columns import COUNT_KINDS
from mixzoo.data.header import are_too_few
from mixzoo.data.labels import UNLABELLED, encode_labels
from mixzoo.data.rows import Rows
from mixzoo.data.space import Space
from mixzoo.data.sparse import as_rows_of_cells, frame_to_matrix, is_sparse_frame, with_cells
from mixzoo.data.tables import as_table, is_frame, is_lazy, take_rows, without_sparse
from mixzoo.diagnostics.typicality.causes import looks_like_a_code
from mixzoo.estimators.inputs.validation import check_features, in_fitted_order, without_extra_columns

# The cells of a sparse table that are made dense at a time, to hold the gaps of absent columns.
DENSE_CELLS = 2**22


class UnlikeTrainingWarning(UserWarning):
    """New rows differ from the training rows in a way that makes their predictions doubtful."""


def in_fitted_columns(estimator: Any, X: Any) -> Iterator[Any]:
    """The table in blocks of rows, with a column of missing cells for each that it lacks. Mostly there is one block."""
    check_is_fitted(estimator)
    X, space = without_extra_columns(estimator, X), estimator.result_.space
    fitted = pd.Index(getattr(estimator, "feature_names_in_", []), dtype=object)
    if (
        not is_frame(X)
        or not X.columns.is_unique
        or not X.columns.isin(fitted).any()
        or len(X.columns) == len(fitted)
    ):
        yield X
        return
    absent = fitted.difference(X.columns, sort=False)
    listed = ", ".join(map(repr, absent[:3])) + (", ..." if len(absent) > 3 else "")
    lack = f"X lacks {len(absent):,} of the fit's {len(fitted):,} columns ({listed})"
    if are_too_few(len(X.columns), len(fitted)):
        raise ValueError(
            f"{lack}, so too few remain to predict from. Check the columns' names, or fit again on those."
        )
    warnings.warn(f"{lack}. Their cells are taken as missing.", UnlikeTrainingWarning, stacklevel=4)

    # A word that was not counted adds nothing to a multinomial's log likelihood, as one with a count of 0.
    words = fitted[space.columns.where("multinomial")].intersection(absent)

    def filled(frame: pd.DataFrame) -> pd.DataFrame:
        whole = without_sparse(frame).reindex(columns=fitted)
        return whole.fillna(dict.fromkeys(words, 0.0)) if len(words) else whole

    if not isinstance(X, pd.DataFrame):
        yield X.map_partitions(filled, meta=filled(X._meta))
    elif is_sparse_frame(X) and space.takes_sparse:
        matrix, size = frame_to_matrix(X), max(1, DENSE_CELLS // len(fitted))
        for start in range(0, len(X), size):
            yield filled(pd.DataFrame(matrix[start : start + size].toarray(), columns=X.columns))
    else:
        yield filled(X)


def read_cells(estimator: Any, X: Any) -> np.ndarray:
    """New rows as numbers, in the columns of the training table."""
    check_is_fitted(estimator)
    space = estimator.result_.space
    table = space.columns.encode(in_fitted_order(estimator, as_table(X)))
    return check_features(estimator, table, takes_sparse=space.takes_sparse)


def rows_at(estimator: Any, X: Any, positions: np.ndarray) -> Any:
    """Some rows of the training table as numbers, in memory. A sparse table's stay sparse."""
    if (sparse.issparse(X) or is_sparse_frame(X)) and not estimator.result_.space.columns.categories:
        return as_rows_of_cells(in_fitted_order(estimator, X), positions)
    values: Any = read_cells(estimator, take_rows(X, positions))
    return values.compute() if is_lazy(values) else values


def in_fitted_classes(y: Any, n_rows: int, known: np.ndarray, is_warm: bool) -> np.ndarray:
    """Each row's label as a position among the fit's ``known`` classes."""
    classes, labels = encode_labels(y, n_rows)
    position = {label: index for index, label in enumerate(known.tolist())}
    if unknown := [label for label in classes.tolist() if label not in position]:
        afresh = ", without warm_start," if is_warm else ""
        raise ValueError(
            f"y has labels that the fit did not see: {unknown}. Fit again{afresh} to include them."
        )
    return np.array([*(position[label] for label in classes.tolist()), UNLABELLED])[labels]


@dataclass(frozen=True)
class Repairs:
    """Cells that a fit cannot take as they are: counts that are none, and codes in few-valued columns."""

    counts: np.ndarray  # the positions of the columns of counts
    levels: dict[int, np.ndarray]  # as in `Units`, for the columns that vary

    @classmethod
    def of(cls, space: Space) -> "Repairs":
        levels = {at: values for at, values in space.units.levels.items() if len(values) > 1}
        return cls(np.flatnonzero(np.isin(space.columns.kinds, COUNT_KINDS)), levels)

    def rows_without_counts(self, rows: Rows) -> np.ndarray:
        """Whether each row has a fraction or a negative number where counts belong."""
        if not len(self.counts):
            return np.zeros(len(rows), dtype=bool)
        return join(map_chunks(self._without_counts, rows, rows.cells_per_row), rows)

    def _without_counts(self, chunk: Rows) -> np.ndarray:
        cells = chunk.values.data if chunk.is_sparse else chunk.values[:, self.counts]
        wrong = (cells < 0) | (np.abs(cells - cells.round()) > 0)
        return with_cells(chunk.values, wrong).sum(1) > 0 if chunk.is_sparse else np.asarray(wrong.any(1))

    def codes(self, rows: Rows) -> list[tuple[int, float]]:
        """The positions of the few-valued columns that hold a code, each with that code."""
        by_chunk = map_chunks(self._codes, rows, len(self.levels)) if self.levels else []
        return sorted({code for codes in by_chunk for code in codes})

    def _codes(self, chunk: Rows) -> list[tuple[int, float]]:
        found = []
        for at, levels in self.levels.items():
            values, width = np.unique(chunk.values[:, at]), levels[-1] - levels[0]
            beyond = np.maximum(levels[0] - values, values - levels[-1])
            for value, distance in zip(values[beyond > 0], beyond[beyond > 0], strict=True):
                steps = distance / np.diff(levels).min()
                if distance > 3 * width or (steps >= 2 and looks_like_a_code(value)):
                    found.append((at, float(value)))
        return found

    def applied(self, rows: Rows, codes: list[tuple[int, float]]) -> Rows:
        """With the nearest count in place of any other value, and with those codes as missing cells."""

        def repaired(values: np.ndarray) -> np.ndarray:
            cells = np.array(values, dtype=np.float64)
            cells[:, self.counts] = cells[:, self.counts].round().clip(min=0)
            for at, code in codes:
                cells[cells[:, at] == code, at] = np.nan
            return cells

        if rows.is_sparse:
            return Rows.unlabelled(with_cells(rows.values, rows.values.data.round().clip(min=0)))
        if rows.lazy:
            return Rows.unlabelled(rows.values.map_blocks(repaired, meta=np.empty((0, 0))))
        return Rows.unlabelled(
            join(map_chunks(lambda chunk: repaired(chunk.values), rows, rows.n_features), rows)
        )
