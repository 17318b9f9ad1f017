"""Student-t emissions, as Gaussians whose precision each row multiplies by its own scale (Peel and McLachlan 2000).

A row far from its component gets a small scale, and so has little say in that component's mean and covariance.

A wild cell must not set its column's scale either. So this model, the background and common factors standardise
each feature without the cells that lie far outside its bulk.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mixzoo.distributions.doubles import gamma
from mixzoo.distributions.expectations import LOG_2PI
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.wishart import log_diagonal
from mixzoo.models.emissions.gaussian import DiagonalGaussianModel, FullGaussianModel
from mixzoo.models.emissions.wrapper import WrapperModel


class RowTerms(NamedTuple):
    """Given its scale u, a row's log density is ``constant + (size * log(u) - u * distance) / 2``."""

    constant: Tensor  # (..., rows, components)
    distance: Tensor  # (..., rows, components)
    size: Tensor  # (rows, 1): the observed cells


def row_scale_prior(tail_df: float) -> dist.Gamma:
    return gamma(tail_df / 2, tail_df / 2)


def scale_given(terms: RowTerms, tail_df: float) -> tuple[Tensor, Tensor]:
    """The shape and rate of the Gamma posterior of each row's scale under each component."""
    return (tail_df + terms.size) / 2, (tail_df + terms.distance) / 2


def without_scale(terms: RowTerms, tail_df: float) -> Tensor:
    """The log density with the scale integrated out, shape (..., rows, components)."""
    (shape, rate), half = scale_given(terms, tail_df), tail_df / 2
    return terms.constant + shape.lgamma() - shape * rate.log() + half * math.log(half) - math.lgamma(half)


@dataclass
class StudentModel(WrapperModel):
    """``inner`` is the Gaussian of a row whose scale is 1. Its covariance is the t's scale matrix."""

    tail_df: float = 4.0

    @abstractmethod
    def scaled(self, parameters: Parameters, row_scale: Tensor) -> Parameters:
        """The Gaussian's parameters for rows of these scales, which have shape (..., rows)."""

    @abstractmethod
    def row_terms(self, parameters: Parameters, x: Tensor, observed: Tensor) -> RowTerms: ...

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        row_scale = pyro.sample(prefix + "row_scale", row_scale_prior(self.tail_df))
        self.inner.observe(self.scaled(parameters, row_scale), x, observed, choice, prefix)

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        return without_scale(self.row_terms(parameters, x, observed), self.tail_df)

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        offsets = self.inner.replicate(parameters, x) - parameters["mean"]
        scales = dist.Gamma(torch.full_like(offsets[..., :1], self.tail_df / 2), self.tail_df / 2).sample()
        return parameters["mean"] + offsets * scales.rsqrt()


class DiagonalStudentModel(StudentModel):
    inner: DiagonalGaussianModel

    def scaled(self, parameters: Parameters, row_scale: Tensor) -> Parameters:
        return parameters | {"precision": parameters["precision"] * row_scale[..., None, None]}

    def row_terms(self, parameters: Parameters, x: Tensor, observed: Tensor) -> RowTerms:
        precision, seen = parameters["precision"], observed[:, None].double()
        distance = seen * precision * ((x[:, None] - parameters["mean"]) ** 2 + self.inner.floor)
        return RowTerms((seen * (precision.log() - LOG_2PI)).sum(-1) / 2, distance.sum(-1), seen.sum(-1))


class FullStudentModel(StudentModel):
    inner: FullGaussianModel

    def scaled(self, parameters: Parameters, row_scale: Tensor) -> Parameters:
        return parameters | {
            "precision_root": parameters["precision_root"] * row_scale[..., None, None, None].sqrt()
        }

    def row_terms(self, parameters: Parameters, x: Tensor, observed: Tensor) -> RowTerms:
        root, filled = parameters["precision_root"], x[:, None]
        constant = log_diagonal(root).sum(-1) - x.shape[1] * LOG_2PI / 2
        if not observed.numpy().all():
            gaps = self.inner.gaps(parameters, x, observed)
            filled, constant = gaps.filled, constant + gaps.log_volume
        whitened = torch.einsum("...i,...ij->...j", filled - parameters["mean"], root)
        distance = whitened.square().sum(-1) + 2 * self.inner.floor_term(parameters)
        return RowTerms(constant, distance, observed.sum(1, keepdim=True).double())
