"""A table's cells on the scale on which a model compares rows, with each row's size taken out where it has one."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from mixzoo.data.columns import COUNT_KINDS
from mixzoo.data.space import Space
from mixzoo.data.sparse import log_stored_cells, with_cells

# In a row's size, a column whose mean count is above this weighs no more than any other.
TELLING_COUNT = 5.0


def column_means(cells: np.ndarray) -> np.ndarray:
    """Over the observed cells, and 0 for a column without any."""
    return np.nansum(cells, 0) / np.maximum((~np.isnan(cells)).sum(0), 1)


@dataclass(frozen=True)
class ModelScale:
    """Each array has an entry for each column. In ``values`` a category is its code, and a missing cell NaN."""

    n_levels: np.ndarray  # 0 unless the column is categorical
    is_count: np.ndarray
    knee: np.ndarray  # as in `Units`
    has_size: np.ndarray  # whether a row's size factor multiplies the column

    @classmethod
    def of(cls, space: Space, size_factors: bool) -> Self:
        """``size_factors`` says whether the logged columns have them."""
        kinds = np.array(space.columns.kinds)
        n_levels, knee = np.zeros(len(kinds), dtype=int), np.zeros(len(kinds))
        n_levels[list(space.columns.categories)] = list(map(len, space.columns.categories.values()))
        knee[list(space.knees)] = list(space.knees.values())
        has_size = np.isin(kinds, ["negative_binomial", "multinomial"]) | (size_factors & (knee > 0))
        return cls(n_levels, np.isin(kinds, COUNT_KINDS), knee, has_size)

    def take(self, columns: np.ndarray) -> "ModelScale":
        return ModelScale(*(each[columns] for each in vars(self).values()))

    @property
    def is_real(self) -> np.ndarray:
        return ~self.is_count & (self.n_levels == 0)

    def _logged(self, values: np.ndarray) -> np.ndarray:
        cells, logged = np.array(values, dtype=np.float64), self.knee > 0
        cells[:, logged] = np.arcsinh(cells[:, logged] / self.knee[logged])
        return cells

    def typical_row(self, values: Any) -> np.ndarray:
        """What the rows' sizes are measured against."""
        if sparse.issparse(values):
            # SciPy's own mean would copy the matrix.
            return np.ones(values.shape[0]) @ values / values.shape[0]
        return column_means(self._logged(values))

    def count_sizes(self, values: Any, typical: np.ndarray) -> np.ndarray:
        """Each row's depth over the typical row's, in its observed counts. It is 1 without size factors."""
        weight = (self.is_count & self.has_size) / (np.abs(typical) + TELLING_COUNT)
        if not weight @ typical > 0:
            return np.ones(values.shape[0])
        if sparse.issparse(values):
            return values @ weight / (typical @ weight)
        return np.nan_to_num(values) @ weight / np.maximum(~np.isnan(values) @ (typical * weight), 1e-300)

    def real_cells(self, values: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """The real-valued columns."""
        cells, sized = self._logged(values), self.has_size & self.is_real
        cells[:, sized] -= column_means((cells[:, sized] - typical[sized]).T)[:, None]
        return cells[:, self.is_real]

    def indicators(self, values: np.ndarray) -> np.ndarray:
        """A column for each level of each categorical column."""
        columns = np.repeat(np.arange(len(self.n_levels)), self.n_levels)
        levels = np.arange(len(columns)) - np.repeat(self.n_levels.cumsum() - self.n_levels, self.n_levels)
        return np.where(np.isnan(values[:, columns]), np.nan, values[:, columns] == levels)

    def at_typical_depth(self, values: Any) -> Any:
        """The values with the counts divided by their rows' sizes. A sparse table stays sparse."""
        sizes = self.count_sizes(values, self.typical_row(values))
        sizes = np.where(sizes > 0, sizes, 1.0)
        if sparse.issparse(values):
            cells = np.repeat(1 / sizes, np.diff(values.indptr))
            cells *= values.data
            return with_cells(values, cells)
        return values / np.where(self.is_count & self.has_size, sizes[:, None], 1.0)

    def compared(self, values: Any) -> Any:
        """The numeric columns in their order, counts as log(1 + count / size), and then the `indicators`."""
        cells = self.at_typical_depth(values)
        if sparse.issparse(cells):
            log_stored_cells(cells, self.knee)
            if self.is_count.all():
                np.log1p(cells.data, out=cells.data)
            return cells
        cells[:, self.is_real] = self.real_cells(values, self.typical_row(values))
        cells[:, self.is_count] = np.log1p(cells[:, self.is_count])
        return np.hstack([cells[:, self.n_levels == 0], self.indicators(values)])
