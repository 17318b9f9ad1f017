"""The guide of ordered ratings. Every cell is hidden between two thresholds, and the updates are `HiddenGaussian`'s."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pyro
import torch
from scipy.special import ndtri
from torch import Tensor

from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.truncated import NormalBetween
from mixzoo.guides.emissions.base import Emission
from mixzoo.guides.emissions.discrete import log_overlaps_of_answers
from mixzoo.guides.emissions.gaussian.full import FullCovariance
from mixzoo.guides.emissions.hidden import HiddenGaussian
from mixzoo.models.emissions.ordinal import OrdinalModel


class Ordinal(OrdinalModel, HiddenGaussian):
    saved_as = "ordinal"
    saved_fields = ("inner", "thresholds")
    standardised: ClassVar[bool] = False
    needs_prefix = True
    listed_as = "ordinal_columns"

    inner: FullCovariance

    @property
    def core(self) -> Emission:
        """The Gaussian is of the traits, and not of the cells."""
        return self

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        factor = self.hidden_cells(q, x, observed).factor
        loc, scale = ((choice[..., None] * each).sum(-2) for each in (factor.loc, factor.scale))
        pyro.sample(prefix + "trait", NormalBetween(loc, scale, *self.limits(x, observed)).to_event(1))

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        """Those of each level's indicator, shape (components, features, most levels)."""
        mean, variance = self.inner.moments(q)
        share = torch.special.ndtr((self.edges - mean[..., None]) / variance.sqrt()[..., None]).diff(dim=-1)
        return share, share * (1 - share)

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        """The mean trait of those who give each answer."""
        return NormalBetween(tensor(0.0), tensor(1.0), *self.limits(x, observed)).mean

    def log_overlaps(self, q: Factors) -> Tensor:
        return log_overlaps_of_answers(self.moments(q)[0])

    def prior_penalty(self, n_rows: float) -> float:
        """Two thresholds of a column only set its origin and unit. The others were fitted, and cost as in the BIC."""
        n_fitted = np.maximum(np.isfinite(self.thresholds).sum(1) - 2, 0).sum()
        return self.inner.prior_penalty(n_rows) + float(n_fitted) * math.log(n_rows) / 2

    def describe(self) -> dict[str, Any]:
        return {"emission": "ordinal", "prior_strength": self.inner.strength}


def normal_thresholds(codes: np.ndarray, n_levels: Sequence[int]) -> np.ndarray:
    """Those at which a standard normal trait gives each column's answers in their observed shares."""
    thresholds = np.full((len(n_levels), max(n_levels) - 1), np.inf)
    for own, column, size in zip(thresholds, codes.T, n_levels, strict=True):
        # Half a row keeps an answer possible that the sample lacks.
        counts = (column[:, None] == np.arange(size)).sum(0) + 0.5
        own[: size - 1] = ndtri(counts.cumsum()[:-1] / counts.sum())
    return thresholds
