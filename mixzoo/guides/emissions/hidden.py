"""Closed-form updates of correlated Gaussian features of which a row shows only limits.

Each hidden cell has a truncated Gaussian factor for each component. It enters the Gaussian's sums through its mean and
variance, and the global step is the Gaussian's.
"""

import torch
from torch import Tensor

from mixzoo.distributions.hidden import HiddenCells, infer_hidden_cells
from mixzoo.distributions.joint import Factors
from mixzoo.guides.emissions.base import StandIn, Totals
from mixzoo.guides.emissions.gaussian.full import FullCovariance, quadratic
from mixzoo.guides.emissions.wrapper import Wrapper
from mixzoo.guides.parts import computed_once_a_step
from mixzoo.models.emissions.hidden import HiddenGaussianModel


class HiddenGaussian(HiddenGaussianModel, Wrapper):
    no_sampler = "it has no move for censored or ordinal cells"
    # The hidden cells' first values come from the prior, which knows nothing of the components.
    settling_rounds = 2

    inner: FullCovariance

    @computed_once_a_step
    def hidden_cells(self, q: Factors, x: Tensor, observed: Tensor) -> HiddenCells:
        _, precision, mean = self.inner.expectations(q)
        return infer_hidden_cells(mean, precision, self.limits(x, observed))

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        (constant, precision, mean), cells = self.inner.expectations(q), self.hidden_cells(q, x, observed)
        blur = (cells.variance * precision.diagonal(0, -2, -1)).sum(-1)
        return constant - (quadratic(cells.filled - mean, precision) + blur) / 2 + cells.entropy

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        cells = self.hidden_cells(q, x, observed)
        weighted = weight[..., None] * cells.filled
        variances = torch.einsum("nk,nki->ki", weight, cells.variance).diag_embed()
        square = torch.einsum("nki,nkj->kij", weighted, cells.filled) + variances
        return Totals(
            (weight.sum(0), weighted.sum(0), self.inner.pool(square)), (weight * cells.entropy).sum()
        )

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """`log_likelihood` at the posterior means."""
        return self.without_floor().log_likelihood(self.point(q), x, observed)

    @property
    def stand_in_needs_a_fit(self) -> bool:
        return True

    def stand_in(self, x: Tensor, observed: Tensor, fitted: tuple[Factors, Tensor] | None) -> StandIn:
        """The table as it might have been had every cell been exact."""
        assert fitted is not None
        q, component = fitted
        cells = self.hidden_cells(q, x, observed)
        drawn = cells.factor.sample().where(cells.variance > 0, cells.filled)
        return StandIn(drawn[torch.arange(len(x)), component], self.inner)
