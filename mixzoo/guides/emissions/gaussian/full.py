"""Gaussian emissions with correlated features.

The sums are count (components,), total (components, features) and square (components, features, features);
a tied emission keeps one square for all components. A row's missing cells get a Gaussian factor for each
component, and enter the sums through its moments.

On a small table the time is set by the number of torch operations, so they are fused where torch allows it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pyro
import torch
from torch import Tensor

from mixzoo.distributions.correlations import correlation_penalty
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.missing import Gaps
from mixzoo.distributions.wishart import WishartRoot
from mixzoo.guides.emissions.base import Emission, GaussianIn, Shapes, Totals
from mixzoo.guides.emissions.gaussian.diagonal import LEAST_VARIANCE
from mixzoo.models.emissions.gaussian import FullGaussianModel, GaussianModel

# In rows. It keeps the mean of an empty component at 0.
LEAST_COUNT = 1e-9


def outer(left: Tensor, right: Tensor) -> Tensor:
    return left.unsqueeze(-1) * right.unsqueeze(-2)


def trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)


def quadratic(difference: Tensor, precision: Tensor) -> Tensor:
    """d' P d for differences (..., components, features)."""
    return (torch.einsum("...ki,kij->...kj", difference, precision) * difference).sum(-1)


def wishart_divergence(after: WishartRoot, before: WishartRoot) -> Tensor:
    traces = before.df * (before.covariance * after.precision).sum((-1, -2)) - after.df * float(after.size)
    log_dets = (after.df - before.df) * after.expected_log_det
    return torch.add(before.log_normaliser - after.log_normaliser, log_dets + traces, alpha=0.5).sum()


class FullCovariance(FullGaussianModel, Emission):
    """The expected likelihood, which is the same under every kind of prior."""

    @abstractmethod
    def expectations(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """A constant (components,), a precision matrix for each component or for all, and the means.

        E[log Normal(x)] is ``constant - (x - mean)' precision (x - mean) / 2``.
        """

    def log_normaliser(self, q: Factors) -> Tensor:
        """E[log |precision / 2 pi|] / 2. Under point estimates that is the whole constant of `expectations`."""
        return self.expectations(q)[0]

    @property
    def gaussian_in(self) -> GaussianIn:
        return "cells"

    def describe(self) -> dict[str, Any]:
        return self.settings_report()

    def pool(self, by_component: Tensor) -> Tensor:
        return by_component.sum(0, keepdim=True) if self.shared else by_component

    def distance_and_volume(self, q: Factors, x: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distance of the observed cells, and `Gaps.log_volume`, both of shape (rows, components)."""
        _, precision, mean = self.expectations(q)
        difference, partial = x[:, None] - mean, ~observed.all(1)
        log_volume = difference.new_zeros(difference.shape[:2])
        if partial.any():
            gaps = Gaps(mean, precision, x[partial], observed[partial])
            difference[partial], log_volume[partial] = gaps.filled - mean, gaps.log_volume
        return quadratic(difference, precision), log_volume

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        distance, log_volume = self.distance_and_volume(q, x, observed)
        return self.expectations(q)[0] - distance / 2 + log_volume

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        return self.weighted_totals(q, x, observed, weight, weight)

    def weighted_totals(
        self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor, gap_weight: Tensor
    ) -> Totals:
        """`totals`, with the missing cells' covariance and entropy weighted by ``gap_weight``."""
        partial = ~observed.all(1)
        complete = weight * ~partial[:, None]
        total, square = complete.T @ x, (self.pool(complete.T)[:, None] * x.T) @ x
        if not partial.any():
            return Totals((weight.sum(0), total, square), x.new_zeros(()))
        _, precision, mean = self.expectations(q)
        gaps, share = Gaps(mean, precision, x[partial], observed[partial]), gap_weight[partial]
        weighted = weight[partial][..., None] * gaps.filled
        uncertainty = torch.einsum(
            "nkst,ntj->nksj", share[..., None, None] * torch.cholesky_inverse(gaps.root), gaps.slots
        )
        second = torch.einsum("nki,nkj->kij", weighted, gaps.filled) + torch.einsum(
            "nsi,nksj->kij", gaps.slots, uncertainty
        )
        entropy = (share * (gaps.log_volume + (~gaps.observed).sum(1, keepdim=True) / 2)).sum()
        return Totals((weight.sum(0), total + weighted.sum(0), square + self.pool(second)), entropy)

    def scatter(self, mean: Tensor, count: Tensor, total: Tensor, square: Tensor) -> Tensor:
        """The sum over rows of r (x - mean)(x - mean)'."""
        half = self.pool(outer(torch.addcmul(total, count.unsqueeze(1), mean, value=-0.5), mean))
        return square - half - half.mT

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        constant, precision, mean = self.expectations(q)
        return torch.sub((constant * sums[0]).sum(), (precision * self.scatter(mean, *sums)).sum(), alpha=0.5)

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        if not observed.all():
            _, precision, mean = self.expectations(q)
            pyro.sample(prefix + "missing", Gaps(mean, precision, x, observed).distribution(choice))

    def point(self, q: Factors) -> Parameters:
        _, precision, mean = self.expectations(q)
        return {"mean": mean, "precision_root": torch.linalg.cholesky(precision)}

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        _, precision, mean = self.expectations(q)
        return mean, torch.linalg.inv(precision).diagonal(dim1=-2, dim2=-1).expand_as(mean)

    def shapes(self, q: Factors) -> Shapes:
        _, precision, mean = self.expectations(q)
        return Shapes(mean, torch.linalg.inv(precision).expand(len(mean), -1, -1))

    def prior_penalty(self, n_rows: float) -> float:
        if not self.adaptive or not torch.is_tensor(self.covariance):
            return 0.0
        return correlation_penalty(self.covariance.numpy(), n_rows)

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        """Centre the prior on the pooled covariance within components, shrunk towards the noise floor's shape."""
        if not self.adaptive:
            return self
        count, total, square = sums
        size, shape = total.shape[1], self.noise_shape(total.shape[1])
        # A prior that is about to be learned must not count its old pull on the means as scatter.
        means = (
            total / (count + (LEAST_COUNT if self.learns_mean_precision else self.mean_precision))[:, None]
        )
        scatter = square.sum(0) - means.T @ total + max(self.floor, LEAST_VARIANCE) * count.sum() * shape
        covariance = (scatter + trace(torch.linalg.solve(shape, scatter)) / count.sum() * shape) / (
            count.sum() + size
        )
        tuned = replace(self, covariance=(covariance + covariance.T) / 2, strength=strength or self.strength)
        if not self.learns_mean_precision:
            return tuned
        occupied = count.clamp(max=1.0)
        spread = float(
            occupied @ (torch.linalg.solve(covariance, means.T).T * means).mean(1) / occupied.sum()
        )
        return replace(tuned, mean_precision=1 / max(spread, 1 / GaussianModel.mean_precision))
