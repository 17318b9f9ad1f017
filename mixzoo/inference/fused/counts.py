"""The pieces of counts in a sparse table. Their work grows with the stored cells, and not with the zeros."""

from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mixzoo.distributions.expectations import expected_log
from mixzoo.guides.emissions.base import Emission, Totals
from mixzoo.guides.emissions.discrete import Multinomial, Poisson
from mixzoo.inference.fused.arguments import array, doubles
from mixzoo.inference.fused.pieces import Chunk, Evaluated, Piece, scalar
from mixzoo.kernels.counts import log_factorials

E = TypeVar("E", bound=Emission)


class SparsePiece(Piece[E]):
    """It covers all columns of the table."""

    @property
    def row_work(self) -> int:
        """A chunk has about four million stored cells, since it returns sums for all features."""
        return 2 * self.cells_per_row + self.n_components


def stored_cells(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arrays of a matrix, in the one type for which the kernels are compiled."""
    return (
        array(matrix.indptr.astype(np.int64)),
        array(matrix.indices.astype(np.int32, copy=False)),
        doubles(matrix.data),
    )


class _Linear(SparsePiece[E]):
    """An emission whose log likelihood is linear in the counts, so that a step is two sparse products."""

    def counts(self, chunk: Chunk) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix, and each row's sum of log(count!)."""
        given = chunk.rows.values
        matrix = sparse.csr_array(
            (given.data.astype(np.float64, copy=False), given.indices, given.indptr), given.shape
        )
        return matrix, log_factorials(array(matrix.indptr.astype(np.int64)), array(matrix.data))

    def total(self, matrix: sparse.csr_array, weight: np.ndarray) -> Tensor:
        return torch.from_numpy(matrix.T @ weight[:, : self.n_components]).T


class MultinomialPiece(_Linear[Multinomial]):
    @cached_property
    def log_frequencies(self) -> np.ndarray:
        return array(self.emission.coefficients(self.q)[0].T)

    def _log_orderings(self, matrix: sparse.csr_array, log_factorials: np.ndarray) -> np.ndarray:
        return torch.from_numpy(matrix.sum(1) + 1).lgamma().numpy() - log_factorials

    def evaluate(self, chunk: Chunk) -> Evaluated:
        matrix, log_factorials = self.counts(chunk)

        def totals(weight: np.ndarray) -> Totals:
            constant = (self._log_orderings(matrix, log_factorials) @ weight).sum()
            return Totals((self.total(matrix, weight),), scalar(constant))

        return Evaluated(self.pad(matrix @ self.log_frequencies), totals)

    def log_predictive(self, chunk: Chunk) -> Tensor:
        matrix, log_factorials = self.counts(chunk)
        words = matrix @ self.q["frequencies"].mean.log().T.numpy()
        return torch.from_numpy(words + self._log_orderings(matrix, log_factorials)[:, None])


class PoissonPiece(_Linear[Poisson]):
    @cached_property
    def log_rates(self) -> np.ndarray:
        return array(expected_log(self.q["rate"]).T)

    def evaluate(self, chunk: Chunk) -> Evaluated:
        matrix, log_factorials = self.counts(chunk)

        def totals(weight: np.ndarray) -> Totals:
            total = self.total(matrix, weight)
            count = self.unpad(weight.sum(0))[:, None].expand_as(total)
            return Totals((count, total), scalar(-(log_factorials @ weight).sum()))

        return Evaluated(self.pad(matrix @ self.log_rates - self.q["rate"].mean.sum(1).numpy()), totals)

    def log_predictive(self, chunk: Chunk) -> Tensor:
        (matrix, log_factorials), rate = self.counts(chunk), self.q["rate"].mean
        return torch.from_numpy(matrix @ rate.log().T.numpy() - log_factorials[:, None]) - rate.sum(1)
