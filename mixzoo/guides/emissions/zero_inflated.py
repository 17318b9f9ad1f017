"""Closed-form updates of zero-inflated counts.

In each component a zero has a Bernoulli factor for whether it was dropped. Given those, both priors are conjugate.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import pyro
import torch
from pyro.distributions import Bernoulli, Beta
from torch import Tensor

from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.guides.emissions.averaged import AveragedCells
from mixzoo.guides.emissions.base import Emission, Totals
from mixzoo.guides.emissions.counts import shapes_by_moments
from mixzoo.models.emissions.zero_inflated import ZeroInflatedModel


class CellSums(NamedTuple):
    """Over each component's rows. The shapes are (components, features)."""

    n_dropped: Tensor
    n_kept: Tensor
    total: Tensor
    square: Tensor  # the dispersion is measured from this


def _expected_logs(factor: Beta) -> tuple[Tensor, Tensor]:
    """E[log p] and E[log (1 - p)]."""
    of_both = (factor.concentration1 + factor.concentration0).digamma()
    return factor.concentration1.digamma() - of_both, factor.concentration0.digamma() - of_both


class ZeroInflated(ZeroInflatedModel, Emission):
    saved_as = "zero_inflated"
    saved_fields = ("typical", "shape")
    no_sampler = "it has no move for whether a zero was dropped"
    needs_prefix = True
    # At first the zeros are shared out by the prior, which knows nothing of the components.
    settling_rounds = 2

    def expected_terms(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """E[log p] of a dropped cell, of a zero that was kept, and what each further count adds to the latter."""
        log_dropout, log_kept = _expected_logs(q["dropout"])
        log_success, log_failure = _expected_logs(q["success"])
        return log_dropout, log_kept + tensor(self.shape) * log_failure, log_success

    def dropped_share(self, q: Factors) -> Tensor:
        """The probability that a zero was dropped, shape (components, features)."""
        as_dropped, as_kept, _ = self.expected_terms(q)
        return (as_dropped - as_kept).sigmoid()

    def log_base(self, x: Tensor) -> Tensor:
        shape = tensor(self.shape)
        return (shape + x).lgamma() - shape.lgamma() - (x + 1).lgamma()

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        as_dropped, as_kept, per_count = self.expected_terms(q)
        zero, positive = ((x == 0) & observed).double(), (x > 0).double()
        return zero @ torch.logaddexp(as_dropped, as_kept).T + positive @ as_kept.T + x @ per_count.T

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        n_zeros, share = weight.T @ ((x == 0) & observed).double(), self.dropped_share(q)
        n_dropped = n_zeros * share
        sums = CellSums(n_dropped, weight.T @ observed.double() - n_dropped, weight.T @ x, weight.T @ x**2)
        entropy = (n_zeros * Bernoulli(share).entropy()).sum()
        return Totals(tuple(sums), weight.sum(1) @ self._row_base(x, observed) + entropy)

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        own, dropout, success = CellSums(*sums), prior["dropout"], prior["success"]
        return {
            "dropout": Beta(dropout.concentration1 + own.n_dropped, dropout.concentration0 + own.n_kept),
            "success": Beta(
                success.concentration1 + own.total, success.concentration0 + tensor(self.shape) * own.n_kept
            ),
        }

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        own, (as_dropped, as_kept, per_count) = CellSums(*sums), self.expected_terms(q)
        return (own.n_dropped * as_dropped + own.n_kept * as_kept + own.total * per_count).sum()

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        """Take the dispersions from the variance of the kept counts within components."""
        own = CellSums(*sums)
        return replace(self, shape=shapes_by_moments(own.n_kept, own.n_kept, own.total, own.square).numpy())

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        share = (choice[..., None] * self.dropped_share(q)).sum(-2) * (x == 0)
        pyro.sample(prefix + "dropped", Bernoulli(share).mask(observed).to_event(1))

    def enumerable(self, q: Factors) -> Any:
        return _AveragedDropouts(self, q)

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        """Roots of the counts. A zero where many are expected says little, and so moves to the column's mean."""
        shape, typical = tensor(self.shape), tensor(self.typical)
        by_chance = (shape / (shape + typical)) ** shape
        return 2 * x.sqrt().where(observed & (x > 0), typical.sqrt() * (1 - by_chance))

    def describe(self) -> dict[str, Any]:
        return {"emission": "zero_inflated"}


class _AveragedDropouts(AveragedCells):
    """The site is whether each zero was dropped."""

    emission: ZeroInflated

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        share, cells = self.emission.dropped_share(self.q) * (x[:, None] == 0), x[:, None]
        count = pyro.distributions.NegativeBinomial(tensor(self.emission.shape), parameters["success"])
        as_kept = (1 - parameters["dropout"]).log() + count.log_prob(cells)
        terms = share * parameters["dropout"].log() + (1 - share) * as_kept + Bernoulli(share).entropy()
        pyro.factor(prefix + "x", (choice * (terms * observed[:, None]).sum(-1)).sum(-1))


def start_zero_inflated(x: Tensor) -> ZeroInflated:
    """The emission for these counts, with the means and dispersions that those above 0 have as one component."""
    count, total, square = ((x > 0).sum(0)[None].double(), x.sum(0)[None], x.square().sum(0)[None])
    typical = (total[0] + 0.5) / (count[0] + 0.5)
    return ZeroInflated(typical.numpy(), shapes_by_moments(count, count, total, square).numpy())
