"""The map from a table's cells to the numbers that a model sees, and back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mixzoo.data.sparse import log_stored_cells, with_cells


@dataclass(frozen=True)
class Units:
    """Each feature's origin and unit. Models and their priors live on ``(warp(x) - center) / scale``.

    The warp leaves a column as it is, unless the column has a knee, a floor or levels.
    """

    center: np.ndarray
    scale: np.ndarray
    # (features,): where it is above 0, the column is asinh(x / knee). That is a log of values well above the knee,
    # and has room for zero and negative ones.
    knee: np.ndarray | None = None
    # (features,): a cell at or below its column's floor is censored. It is -inf for a column without one.
    floor: np.ndarray | None = None
    # The sorted values of few-valued columns, by position. A cell becomes the position of the nearest.
    levels: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def identity(cls, n_features: int) -> "Units":
        return cls(np.zeros(n_features), np.ones(n_features))

    def take(self, columns: Any) -> "Units":
        """The units of some columns, given as a slice or by position."""
        kept = np.arange(len(self.scale))[columns].tolist() if self.levels else []
        return Units(
            self.center[columns],
            self.scale[columns],
            None if self.knee is None else self.knee[columns],
            None if self.floor is None else self.floor[columns],
            {new: self.levels[old] for new, old in enumerate(kept) if old in self.levels},
        )

    @cached_property
    def logged(self) -> np.ndarray:
        """The positions of the columns that have a knee."""
        return np.flatnonzero([] if self.knee is None else self.knee > 0)

    @cached_property
    def midpoints(self) -> np.ndarray:
        """Between the neighbouring levels of each few-valued column, shape (columns, any). Spare ones are inf."""
        midpoints = np.full((len(self.levels), max(map(len, self.levels.values())) - 1), np.inf)
        for own, levels in zip(midpoints, self.levels.values(), strict=True):
            own[: len(levels) - 1] = levels[:-1] / 2 + levels[1:] / 2
        return midpoints

    def warp(self, values: np.ndarray) -> np.ndarray:
        """The cells (..., features) before they are centred and scaled."""
        if self.floor is None and not len(self.logged) and not self.levels:
            return values
        warped = np.array(values, dtype=np.float64)
        if self.floor is not None:
            np.maximum(warped, self.floor, out=warped)
        if self.knee is not None:
            warped[..., self.logged] = np.arcsinh(warped[..., self.logged] / self.knee[self.logged])
        for column, levels in self.levels.items():
            cells = warped[..., column]
            nearest = np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, cells)
            warped[..., column] = np.where(np.isnan(cells), np.nan, nearest)
        return warped

    def scale_stored(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """A sparse table warped and scaled, but not centred. It needs units without floors or levels."""
        scaled = with_cells(matrix, matrix.data.astype(np.float64))
        if self.knee is not None:
            log_stored_cells(scaled, self.knee)
        scaled.data /= self.scale[scaled.indices]
        return scaled

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return (self.warp(values) - self.center) / self.scale

    def restore(self, standard: Tensor) -> Tensor:
        """Map (..., features) back to the units of the data. Values below a floor stay below it."""
        values = torch.tensor(self.center) + torch.tensor(self.scale) * standard
        if self.knee is not None:
            values[..., self.logged] = values[..., self.logged].sinh() * torch.tensor(self.knee[self.logged])
        for column, levels in self.levels.items():
            values[..., column] = torch.tensor(levels)[values[..., column].long().clamp(max=len(levels) - 1)]
        return values

    def record(self, standard: Tensor) -> Tensor:
        """Like `restore`, for simulated cells: one below its floor is recorded at the floor."""
        values = self.restore(standard)
        return values if self.floor is None else values.maximum(torch.tensor(self.floor))

    def slope(self, standard: Tensor) -> Tensor:
        """The derivative of `restore` at these values, shape (..., features)."""
        slope = torch.tensor(self.scale).expand_as(standard).clone()
        if self.knee is not None:
            warped = (torch.tensor(self.center) + slope * standard)[..., self.logged]
            slope[..., self.logged] *= warped.cosh() * torch.tensor(self.knee[self.logged])
        return slope

    def log_warp_slope(self, values: np.ndarray) -> np.ndarray:
        """The log Jacobian of the logs for each row, over its observed cells above their floors."""
        if self.knee is None:
            return np.zeros(len(values))
        cells = np.asarray(values[:, self.logged], dtype=np.float64)
        counted = cells > (-np.inf if self.floor is None else self.floor[self.logged])
        return -np.log(np.hypot(cells, self.knee[self.logged]), where=counted, out=np.zeros_like(cells)).sum(
            1
        )

    @cached_property
    def limit(self) -> np.ndarray | None:
        """The floors on the standardised scale, or None if no column has one."""
        if self.floor is None or not np.isfinite(self.floor).any():
            return None
        return np.where(np.isfinite(self.floor), self.standardise(self.floor), -np.inf)

    @cached_property
    def log_scale(self) -> Tensor:
        return torch.from_numpy(np.log(self.scale))
