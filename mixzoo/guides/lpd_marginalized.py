"""Marginalized variational Bayes for latent process decomposition (Ying et al. 2008)."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Self

import pyro
import torch
from pyro import poutine
from pyro.distributions import Dirichlet
from torch import Tensor
from torch.nn.functional import one_hot

from mixzoo.data.rows import Rows
from mixzoo.distributions.concentration import fit_concentration
from mixzoo.distributions.poisson_binomial import expected_log_gamma
from mixzoo.guides.base import Local, PyroProgram
from mixzoo.guides.lpd import LPDGuide, LPDStatistics
from mixzoo.kernels.lpd import LEAST_FAILURE, LEAST_LOG_NONE, LEAST_SOME
from mixzoo.models.lpd import LPDModel

Function = Callable[[Tensor], Tensor]


def _expect(
    function: Function, curvature: Function, alpha: Tensor, mean: Tensor, variance: Tensor, none: Tensor
) -> Tensor:
    """E[function(alpha + n)] to second order, for a count n that is 0 with probability ``none``.

    With a small alpha the function is steep near 0, so n = 0 is taken exactly and only the rest is
    expanded, about its own mean (Teh, Kurihara and Welling 2008).
    """
    mean_if_some, some, spread = _unless_zero(mean, variance, none)
    at = alpha + mean_if_some
    return none * function(alpha) + some * function(at) + spread * curvature(at) / 2


def _unless_zero(mean: Tensor, variance: Tensor, none: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A count's mean unless it is 0, the chance that it is not, and its variance then times that chance."""
    some = 1 - none
    mean_if_some = (mean / some.clamp(min=LEAST_SOME)).clamp(min=1)
    return mean_if_some, some, (variance + mean**2 - some * mean_if_some**2).clamp(min=0)


class MarginalizedLPD(LPDGuide):
    """The proportions follow their exact conditional given the assignments, so they need no factor.

    The cells of a block then depend on each other, and the guide has to remember their responsibilities.
    """

    state = ("factors", "stored")

    def __init__(
        self, model: LPDModel, learn_concentration: bool = True, paper_expansion: bool = False
    ) -> None:
        super().__init__(model, learn_concentration)
        self.paper_expansion = paper_expansion
        # Stored with the features innermost, as the fused sweep reads them; 0 in the missing cells.
        shape = (len(model.rows), model.n_components, model.rows.n_features)
        self.stored = torch.zeros(shape, dtype=torch.float64)
        # Mean and variance of each block's count for each process, and the log chance that it is 0.
        self.counts = torch.zeros((model.n_blocks, 3, model.n_components), dtype=torch.float64)

    @property
    def weight(self) -> Tensor:
        """The stored responsibilities, shape (rows, features, processes)."""
        return self.stored.mT

    def copy(self) -> Self:
        twin = super().copy()
        twin.stored = self.stored.clone()
        return twin

    @property
    def approximate(self) -> dict[str, str]:
        reason = "expands an expectation over the counts to second order"
        return super().approximate | {"process": reason, "concentration": reason}

    def responsibilities(self, rows: Rows) -> Local:
        return {
            "process": self.weight[rows.span].where(rows.observed[..., None], 1 / self.model.n_components)
        }

    def local_step(self, rows: Rows) -> LPDStatistics:
        """Equation 17, for all cells at once."""
        own, counts = self.weight[rows.span], self.counts[self.model.block[rows.span], :, None]
        mean = (counts[:, 0] - own).clamp(min=0)
        variance = (counts[:, 1] - own * (1 - own)).clamp(min=0)
        alpha = self.concentration
        if self.paper_expansion:
            log_weights = (alpha + mean).log() - variance / (2 * (alpha + mean) ** 2)  # equation 11
        else:
            none = (counts[:, 2].exp() / (1 - own).clamp(min=LEAST_FAILURE)).clamp(max=1)
            log_weights = _expect(torch.log, lambda at: -1 / at**2, alpha, mean, variance, none)
        logits = log_weights + self.expected_log_density(rows)
        self.weight[rows.span] = logits.softmax(-1) * rows.observed[..., None]
        return super().local_step(rows)

    def row_counts(self, weight: Tensor) -> Tensor:
        log_none = (1 - weight).clamp(min=LEAST_FAILURE).log().sum(1).clamp(min=LEAST_LOG_NONE)
        return torch.stack([weight.sum(1), (weight * (1 - weight)).sum(1), log_none], 1)

    def assigned(self, rows: Rows, membership: Tensor) -> LPDStatistics:
        self.weight[rows.span] = membership[:, None] * rows.observed[..., None]
        one_cell = self.row_counts(membership[:, None])
        return replace(
            super().assigned(rows, membership), row_counts=one_cell * rows.observed.sum(1)[:, None, None]
        )

    def adopt(self, other: LPDGuide, rows: Rows) -> LPDStatistics:
        """Take over another guide's responsibilities for these rows."""
        self.weight[rows.span] = other.responsibilities(rows)["process"] * rows.observed[..., None]
        return super().local_step(rows)

    def after_sweep(self, stats: LPDStatistics) -> None:
        self.counts = self.model.block_totals(stats.row_counts)

    def _block_totals(self) -> Tensor:
        """The sum of alpha plus the number of observed cells, shape (blocks,)."""
        return self.concentration.sum() + self.counts[:, 0].sum(-1)

    def best_concentration(self, stats: LPDStatistics) -> Tensor:
        mean, variance, log_none = self.counts.unbind(1)
        return fit_concentration(self.concentration, *_unless_zero(mean, variance, log_none.exp()))

    def _log_normalisers(self) -> Tensor:
        """The terms of log p(z) in equation 16 that do not depend on z."""
        alpha = self.concentration
        return (
            self.model.n_blocks * (alpha.sum().lgamma() - alpha.lgamma().sum())
            - self._block_totals().lgamma().sum()
        )

    def block_log_prior(self, stats: LPDStatistics) -> Tensor:
        """To second order."""
        mean, variance, log_none = self.counts.unbind(1)
        return _expect(
            torch.lgamma, lambda at: at.polygamma(1), self.concentration, mean, variance, log_none.exp()
        ).sum(-1)

    def take_blocks(self, other: Self, blocks: Tensor) -> None:
        rows = blocks[self.model.block]
        self.stored[rows] = other.stored[rows]
        self.counts = other.counts.where(blocks[:, None, None], self.counts)

    def objective(self, stats: LPDStatistics) -> Tensor:
        """A second-order estimate of the bound. It costs nothing per cell, and is itself no bound."""
        return (
            self.bound_given_assignments(stats) + self._log_normalisers() + self.block_log_prior(stats).sum()
        )

    def expected_log_assignments(self, weight: Tensor) -> Tensor:
        """E[log p(z)], exactly."""
        rows, alpha, cells = self.model.rows, self.concentration, weight.mT
        labels = torch.tensor(rows.labels)
        total = self._log_normalisers() + expected_log_gamma(
            alpha, cells[labels < 0] if rows.n_classes else cells
        )
        for label in range(rows.n_classes):
            total = total + expected_log_gamma(alpha, cells[labels == label].transpose(0, 1).flatten(1)[None])
        return total

    def bound(self, stats: LPDStatistics) -> Tensor:
        """Equation 6."""
        return self.bound_given_assignments(stats) + self.expected_log_assignments(self.weight)

    def bound_given(self, local: Local) -> Tensor:
        twin = copy(self)
        twin.stored = (local["process"] * self.model.rows.observed[..., None]).mT
        return LPDGuide.bound_given(twin, local)

    def paper_estimate(self, stats: LPDStatistics) -> Tensor:
        """The free energy as equation 19 approximates it. It can exceed `bound`, and the evidence."""
        alpha = self.concentration
        total = self._log_normalisers() + self.model.n_blocks * alpha.lgamma().sum()
        for block in range(self.model.n_blocks):
            weight = self.weight[self.model.block == block].flatten(0, 1)
            mean, variance = (term.sum(0) - term.cumsum(0) for term in (weight, weight * (1 - weight)))
            total = total + (weight * ((alpha + mean).log() - variance / (2 * (alpha + mean) ** 2))).sum()
        return self.bound_given_assignments(stats) + total

    def draw(self, local: Local) -> None:
        model = self.model
        taken = one_hot(self.draw_processes(local), model.n_components) * model.rows.observed[..., None]
        counts = model.block_totals(taken.sum(-2, keepdim=True).movedim(-3, 0)).movedim(0, -3)
        with model.blocks():
            pyro.sample("proportions", Dirichlet(self.concentration + counts))

    def enumerable(self, local: Local) -> tuple[PyroProgram, PyroProgram]:
        """Pyro cannot enumerate coupled cells, so their prior is swapped for its exact expectation."""
        model, size = self.fitted_model(), self.model.n_components
        uniform = self.concentration.new_full((model.n_blocks, 1, size), 1 / size)
        weight = local["process"] * model.rows.observed[..., None]

        def collapsed() -> None:
            poutine.block(poutine.condition(model, {"proportions": uniform}), hide=["proportions"])()
            uniform_prior = model.rows.observed.sum() * uniform[0, 0, 0].log()
            pyro.factor("assignments", self.expected_log_assignments(weight) - uniform_prior)

        def guide() -> None:
            self.draw_processes(local)

        return collapsed, guide
