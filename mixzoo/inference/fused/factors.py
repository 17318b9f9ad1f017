"""The piece of common factors. Kernels read the cells, and the emission's own code does the rest."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mixzoo.guides.emissions.base import Totals
from mixzoo.guides.emissions.factors import CommonFactors, FeatureSums
from mixzoo.inference.fused.arguments import array
from mixzoo.inference.fused.pieces import Chunk, Evaluated, Piece
from mixzoo.kernels.factors import project_features, project_rows
from mixzoo.models.emissions.factor_rows import CellTerms, cell_constant, gram, infer_scores
from mixzoo.models.emissions.student import without_scale


class FactorPiece(Piece[CommonFactors]):
    """For complete rows without censored cells."""

    @property
    def row_work(self) -> int:
        """Each chunk returns sums for all features, so chunks are long."""
        return len(self.columns) // 2 + self.n_components * (self.emission.n_factors + 2) * 8

    @cached_property
    def of_features(self) -> tuple[np.ndarray, np.ndarray, Tensor, Tensor]:
        """The weights of a row's cells and of their squares, and the `CellTerms` that all rows share."""
        features, everywhere = (
            self.emission.feature_terms(self.q),
            torch.ones((1, len(self.columns)), dtype=torch.bool),
        )
        weights = array(features.coefficients * features.precision[:, None])
        return (
            weights,
            array(features.precision),
            gram(features, everywhere),
            cell_constant(features, everywhere),
        )

    def evaluate(self, chunk: Chunk) -> Evaluated:
        emission, size = self.emission, len(self.columns)
        values = chunk.values if size == chunk.rows.n_features else array(chunk.values.take(self.columns, 1))
        weights, precision, products, constant = self.of_features
        pull, square = map(
            torch.from_numpy, project_rows(values, self.center, self.inverse_scale, weights, precision)
        )
        cells = CellTerms(products, pull, square, constant, square.new_full((len(square), 1), size))
        scores = infer_scores(cells, emission.score_terms(self.q))

        def totals(padded_weight: np.ndarray) -> Totals:
            weight = self.unpad(padded_weight)
            moments = emission.score_moments(scores, weight)
            inputs, scale = array(moments.weighted.sum(1)), array(moments.weighted[..., 0].sum(1))
            cross, squares = map(
                torch.from_numpy, project_features(values, self.center, self.inverse_scale, inputs, scale)
            )
            features = FeatureSums(
                weight.sum().expand(size), squares, cross, moments.second.sum(0, keepdim=True)
            )
            return Totals((*features, *moments.totals.sums), moments.totals.constant)

        return Evaluated(self.pad(without_scale(scores.terms, emission.tail_df)), totals)

    def log_predictive(self, chunk: Chunk) -> Tensor:
        return self.unpad(self.evaluate(chunk).log_likelihood)
