"""The piece of categorical columns that have one number of levels."""

from functools import cache, cached_property

import numpy as np
from torch import Tensor

from mixzoo.distributions.expectations import expected_log
from mixzoo.guides.emissions.base import Totals
from mixzoo.guides.emissions.discrete import Categorical
from mixzoo.inference.fused.arguments import array
from mixzoo.inference.fused.pieces import Chunk, Evaluated, Piece, scalar
from mixzoo.kernels.categorical import count_lines, sum_lines, table_lines

# A table that several columns share has at most this many lines, so that the tables stay in the cache.
MOST_LINES = 100


@cache
def _levels_of_lines(n_levels: int, span: int) -> np.ndarray:
    """Whether a table's line has each level in each of its columns, shape (lines, columns x levels)."""
    codes = np.indices((n_levels + 1,) * span).reshape(span, -1).T
    return (codes[..., None] == np.arange(n_levels)).reshape(len(codes), -1).astype(np.float64)


class CategoricalPiece(Piece[Categorical]):
    @property
    def row_work(self) -> int:
        return (len(self.columns) // self.span + 8) * self.n_components

    @cached_property
    def span(self) -> int:
        """The columns of one table."""
        span = 1
        while (self.emission.levels + 1) ** (span + 1) <= MOST_LINES and span < len(self.columns):
            span += 1
        return span

    @cached_property
    def tables(self) -> np.ndarray:
        return self._tables(expected_log(self.q["probabilities"]))

    def _tables(self, by_level: Tensor) -> np.ndarray:
        """From (components, columns, levels) to the stacked tables. Columns that only fill the last one add 0."""
        lanes = self.pad(by_level.permute(1, 2, 0))
        lanes = np.concatenate([lanes, np.zeros((-len(lanes) % self.span, *lanes.shape[1:]))])
        by_table = lanes.reshape(len(lanes) // self.span, -1, lanes.shape[-1])
        if self.span == 1:
            tables = np.concatenate([by_table, np.zeros_like(by_table[:, :1])], 1)
        else:
            tables = _levels_of_lines(self.emission.levels, self.span) @ by_table
        return array(tables.reshape(-1, lanes.shape[-1]))

    def _lines(self, chunk: Chunk) -> np.ndarray:
        filled = np.resize(self.columns, len(self.columns) + -len(self.columns) % self.span)
        return table_lines(chunk.values, array(filled), self.emission.levels, self.span)

    def _remembered_lines(self, chunk: Chunk) -> np.ndarray:
        """Reading the cells takes longer than all else."""
        if (memo := chunk.rows.memo) is None:
            return self._lines(chunk)
        key = "lines", chunk.rows.start, len(chunk.rows), self.emission.levels, self.columns.tobytes()
        if key not in memo:
            memo[key] = self._lines(chunk)
        return memo[key]

    def evaluate(self, chunk: Chunk) -> Evaluated:
        lines, n_levels = self._remembered_lines(chunk), self.emission.levels

        def totals(weight: np.ndarray) -> Totals:
            by_line = count_lines(lines, weight, len(self.tables)).reshape(
                lines.shape[1], -1, weight.shape[1]
            )
            counts = by_line[:, :-1] if self.span == 1 else _levels_of_lines(n_levels, self.span).T @ by_line
            by_level = self.unpad(counts.reshape(-1, n_levels, weight.shape[1])[: len(self.columns)])
            return Totals(by_level.permute(1, 2, 0).unbind(), scalar())

        return Evaluated(sum_lines(lines, self.tables), totals)

    def log_predictive(self, chunk: Chunk) -> Tensor:
        return self.unpad(sum_lines(self._lines(chunk), self._tables(self.q["probabilities"].mean.log())))
