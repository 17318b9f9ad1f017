"""Gaussian emissions with independent features. Shapes are (components, features)."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.guides.emissions.base import Emission, GaussianIn, Shapes
from mixzoo.models.emissions.gaussian import DiagonalGaussianModel

# Keeps a prior that is taken from the data proper when the data do not vary.
LEAST_VARIANCE = 1e-6


class DiagonalCovariance(DiagonalGaussianModel, Emission):
    """The expected likelihood, which is the same under every kind of prior."""

    @abstractmethod
    def expectations(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """A constant, a precision and a mean, each broadcastable to (components, features).

        E[log Normal(x)] is ``constant - precision * (x - mean)^2 / 2``.
        """

    def statistics(self, x: Tensor) -> Sequence[Tensor]:
        return torch.ones_like(x), x, x**2

    def coefficients(self, q: Factors) -> Sequence[Tensor]:
        constant, precision, mean = self.expectations(q)
        return constant - precision * mean**2 / 2, precision * mean, -precision.expand_as(mean) / 2

    def log_normaliser(self, q: Factors) -> Tensor:
        """E[log |precision / 2 pi|] / 2. Under point estimates that is the whole constant of `expectations`."""
        return self.expectations(q)[0]

    @property
    def gaussian_in(self) -> GaussianIn:
        return "cells"

    def describe(self) -> dict[str, Any]:
        return self.settings_report()

    def pool(self, by_feature: Tensor) -> Tensor:
        return by_feature.sum(-1, keepdim=True) if self.shared else by_feature

    def point(self, q: Factors) -> Parameters:
        _, precision, mean = self.expectations(q)
        return {"mean": mean, "precision": precision}

    def shapes(self, q: Factors) -> Shapes | None:
        _, precision, mean = self.expectations(q)
        return Shapes(mean, precision.expand_as(mean).reciprocal())

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        """Centre the prior on the pooled variance within components, shrunk to its mean over features."""
        if not self.adaptive:
            return self
        count, total, square = sums
        scatter = (square - total**2 / (count + self.mean_precision)).clamp(min=0).sum(0)
        seen = count.sum(0)
        average = scatter.sum() / seen.sum().clamp(min=1e-300)
        variance = average if self.shared else (scatter + average) / (seen + 1)
        return replace(
            self, covariance=variance + max(self.floor, LEAST_VARIANCE), strength=strength or self.strength
        )
