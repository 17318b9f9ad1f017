"""The piece of an emission with a background, around that of its ordinary rows."""

import numpy as np
import torch
from torch import Tensor

from mixzoo.distributions.expectations import expected_log
from mixzoo.guides.emissions.background import WithBackground
from mixzoo.guides.emissions.base import Totals
from mixzoo.inference.fused.pieces import Chunk, Evaluated, Piece


class BackgroundPiece(Piece[WithBackground]):
    ordinary: Piece

    @property
    def row_work(self) -> int:
        return self.ordinary.row_work

    def evaluate(self, chunk: Chunk) -> Evaluated:
        ordinary, (log_share, log_stray_share) = (
            self.ordinary.evaluate(chunk),
            expected_log(self.q["stray_share"]),
        )
        log_background = self.emission.log_background(*self.group.cells(chunk.rows))
        as_ordinary = log_share + self.unpad(ordinary.log_likelihood)
        as_stray = (log_stray_share + log_background)[:, None]
        either = torch.logaddexp(as_ordinary, as_stray)

        def totals(weight: np.ndarray) -> Totals:
            log_kept, log_lost = as_ordinary - either, as_stray - either
            kept, lost = self.unpad(weight) * log_kept.exp(), self.unpad(weight) * log_lost.exp()
            sums, constant = ordinary.totals(self.pad(kept))
            constant = constant + (lost * (log_background[:, None] - log_lost) - kept * log_kept).sum()
            return Totals((torch.stack([kept.sum(), lost.sum()]), *sums), constant)

        return Evaluated(self.pad(either), totals)

    def log_predictive(self, chunk: Chunk) -> Tensor:
        log_shares, as_ordinary = self.q["stray_share"].mean.log(), self.ordinary.log_predictive(chunk)
        return torch.logaddexp(*self.emission.either(log_shares, as_ordinary, *self.group.cells(chunk.rows)))
