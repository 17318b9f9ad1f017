"""What a fused step needs of each group of features.

Arrays of shape (rows, components) have further columns that pad the components to whole registers. In a weight those
are 0, and in a log likelihood any finite number.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.chunks import FUSED_WORK, PLAIN_WORK
from mixzoo.data.rows import Rows
from mixzoo.distributions.joint import Factors
from mixzoo.guides.emissions.base import Emission, Totals
from mixzoo.inference.fused.arguments import array, doubles
from mixzoo.kernels.gaps import sum_over_gaps
from mixzoo.kernels.lanes import padded
from mixzoo.kernels.warps import number_levels, take_logs
from mixzoo.models.mixture import FeatureGroup

E = TypeVar("E", bound=Emission)


class Chunk:
    """Rows as the kernels take them: warped, but not yet centred or scaled."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @cached_property
    def _warped(self) -> tuple[np.ndarray, np.ndarray | float]:
        units, values = self.rows.units, doubles(self.rows.dense)
        if not len(units.logged) and not units.levels:
            return values, 0.0
        log_slope: np.ndarray | float = 0.0
        if units.knee is None:
            warped = values.copy()
        else:
            warped, log_slope = take_logs(values, doubles(units.knee))
        if units.levels:
            number_levels(warped, array(np.array(list(units.levels))), array(units.midpoints))
        return array(warped), log_slope

    @property
    def values(self) -> np.ndarray:
        return self._warped[0]

    @property
    def log_slope(self) -> np.ndarray | float:
        """As `Units.log_warp_slope`."""
        return self._warped[1]

    def total_log_jacobian(self, weight: np.ndarray) -> float:
        """The sum of `Rows.log_jacobian` under ``weight``, of shape (rows,)."""
        if self.rows.is_sparse:
            return float(weight @ self.rows.log_jacobian.numpy())
        log_scale = self.rows.units.log_scale.numpy()
        by_row = self.log_slope - log_scale.sum()
        if log_scale.any() and not self.rows.complete:
            by_row = by_row + sum_over_gaps(self.values, array(log_scale))
        return float((weight * by_row).sum())


class Evaluated(NamedTuple):
    log_likelihood: np.ndarray  # as `Emission.expected_log_likelihood`; the caller may overwrite it
    totals: Callable[[np.ndarray], Totals]  # as `Emission.totals`, given the weight


class Piece(Generic[E]):
    """One group's work on rows, under fixed factors. This base leaves it to the emission's own torch code."""

    def __init__(self, group: FeatureGroup[E], q: Factors, table: Rows, n_components: int) -> None:
        self.group, self.emission, self.q, self.n_components = group, group.emission, q, n_components
        self.columns = array(np.arange(table.n_features)[group.columns])
        self.center = array(table.units.center[group.columns])
        self.inverse_scale = array(1 / table.units.scale[group.columns])
        self.cells_per_row = table.cells_per_row

    @property
    def row_work(self) -> int:
        """What a row takes of the `FUSED_WORK` of a chunk."""
        return len(self.columns) * self.n_components * (FUSED_WORK // PLAIN_WORK)

    def table(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The first arguments of most kernels."""
        return chunk.values, self.columns, self.center, self.inverse_scale

    def evaluate(self, chunk: Chunk) -> Evaluated:
        cells = self.group.cells(chunk.rows)
        return Evaluated(
            self.pad(self.emission.expected_log_likelihood(self.q, *cells)),
            lambda weight: self.emission.totals(self.q, *cells, self.unpad(weight)),
        )

    def log_predictive(self, chunk: Chunk) -> Tensor:
        """As `Emission.log_predictive`, without padding."""
        return self.emission.log_predictive(self.q, *self.group.cells(chunk.rows))

    def pad(self, by_component: Tensor | np.ndarray) -> np.ndarray:
        """A copy whose last axis, of the components or of length 1, has the padded width."""
        whole = np.zeros((*by_component.shape[:-1], padded(self.n_components)))
        whole[..., : self.n_components] = (
            by_component.numpy() if isinstance(by_component, Tensor) else by_component
        )
        return whole

    def unpad(self, whole: np.ndarray) -> Tensor:
        return torch.from_numpy(whole[..., : self.n_components])


def scalar(value: float = 0.0) -> Tensor:
    return torch.from_numpy(np.array(value, dtype=np.float64))
