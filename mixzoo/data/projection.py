"""Principal components, which stand in for the Gaussian columns of a wide table."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from mixzoo.data.scaling import standard_units
from mixzoo.data.sparse import principal_axes
from mixzoo.data.units import Units

# Keeps the density finite where the basis explains the rows wholly.
LEAST_RESIDUAL = 1e-3


@dataclass(frozen=True)
class Projection:
    """Standardised rows are ``scores @ basis`` plus spherical noise outside the basis."""

    units: Units
    basis: np.ndarray  # (components, features), orthonormal
    spread: float  # the root mean variance of the scores
    residual: np.ndarray  # (features,): the variance that the basis leaves

    @classmethod
    def fit(cls, values: np.ndarray, units: Units, n_components: int, farthest: float = np.inf) -> Self:
        """Cells are clipped at ``farthest`` standard deviations."""
        standard = np.nan_to_num(units.standardise(values)).clip(-farthest, farthest)
        n_components = min(n_components, *standard.shape)
        if min(standard.shape) <= 1000:
            _, lengths, basis = np.linalg.svd(standard, full_matrices=False)
        else:
            _, lengths, basis = randomized_svd(standard, n_components, random_state=0)
        kept = max(1, int((lengths[:n_components] > 1e-8 * lengths[0]).sum()))
        # A singular vector's sign is arbitrary, and would otherwise depend on the BLAS.
        basis = basis[:kept] * np.sign(basis[np.arange(kept), np.abs(basis[:kept]).argmax(1)])[:, None]
        left = (standard - standard @ basis.T @ basis) * ~np.isnan(values)
        spread = float(np.sqrt((lengths[:kept] ** 2).mean() / len(values))) or 1.0
        return cls(units, basis, spread, (left**2).sum(0) / np.maximum((~np.isnan(values)).sum(0), 1))

    @classmethod
    def fit_sparse(cls, matrix: sparse.csr_array, knee: np.ndarray | None, n_components: int) -> Self:
        """All columns get one unit. In its own, a column that is seldom filled would be mostly noise."""
        warped = replace(Units.identity(matrix.shape[1]), knee=knee).scale_stored(matrix)
        own = standard_units(warped)
        variances = np.where(own.center != 0, own.scale, 0.0) ** 2
        unit = np.sqrt(variances.mean()) or 1.0
        basis, along = principal_axes(warped / unit, n_components)
        residual = np.maximum(variances / unit**2 - along @ basis**2, 0.0)
        units = Units(own.center, np.full(matrix.shape[1], unit), knee)
        return cls(units, basis, float(np.sqrt(along.mean())) or 1.0, residual)

    @property
    def noise(self) -> float:
        n_components, n_features = self.basis.shape
        return max(self.residual.sum() / max(n_features - n_components, 1), LEAST_RESIDUAL)

    def scores(self, values: np.ndarray) -> np.ndarray:
        """A row with gaps gets the scores that fit its observed cells best; one with none observed stays missing."""
        if sparse.issparse(values):
            return self.units.scale_stored(values) @ self.basis.T - self.basis @ (
                self.units.center / self.units.scale
            )
        standard = self.units.standardise(values)
        missing = np.isnan(standard)
        scores = np.where(missing, 0, standard) @ self.basis.T
        for row in np.flatnonzero(missing.any(1)):
            unseen = self.basis[:, missing[row]]
            # The scores' own spread is the prior that holds what the observed cells leave open.
            gram = np.eye(len(unseen)) - unseen @ unseen.T * (self.spread**2 / (self.spread**2 + self.noise))
            scores[row] = np.nan if missing[row].all() else np.linalg.solve(gram, scores[row])
        return scores

    def log_residual_density(self, values: np.ndarray) -> np.ndarray:
        """What completes the scores' log density to one of the observed cells, in the units of the data."""
        left = self.units.standardise(values) - self.scores(values) @ self.basis
        observed = ~np.isnan(values)
        dimensions = np.maximum(observed.sum(1) - len(self.basis), 0)
        normal = -(np.nansum(left**2, 1) / self.noise + dimensions * np.log(2 * np.pi * self.noise)) / 2
        return normal - observed @ np.log(self.units.scale) + self.units.log_warp_slope(values)

    def sample(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Rows with these scores and residual noise, in the units of the data."""
        standard = scores @ self.basis
        noise = rng.normal(0, np.sqrt(self.noise), standard.shape)
        standard += noise - noise @ self.basis.T @ self.basis
        return self.units.restore(torch.from_numpy(standard)).numpy()

    def variances(self, covariances: np.ndarray) -> np.ndarray:
        """Each standardised feature's variance under the scores' covariances (..., components, components)."""
        return ((covariances @ self.basis) * self.basis).sum(-2) + self.residual
