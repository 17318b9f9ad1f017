"""Maximum-likelihood Gaussian emissions: the M-step of EM (Park, equations 3.26 to 3.29)."""

from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor

from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.expectations import LOG_2PI
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.point import Point
from mixzoo.distributions.wishart import ROOT, log_diagonal
from mixzoo.guides.emissions.gaussian.diagonal import DiagonalCovariance
from mixzoo.guides.emissions.gaussian.full import FullCovariance
from mixzoo.guides.parts import computed_once
from mixzoo.models.emissions.gaussian import GAUSSIAN_FIELDS

# Added to counts, so that an empty component has a mean.
TINY_COUNT = 1e-15


@dataclass
class PointDiagonalGaussian(DiagonalCovariance):
    saved_as = "point_diagonal_gaussian"
    saved_fields = (*GAUSSIAN_FIELDS, "ridge")

    ridge: Any = 1e-6  # added to each variance
    separable = True

    def start(self, prior: Factors) -> Factors:
        before = prior["gaussian"]
        return {"mean": Point(before.loc), "precision": Point(1 / before.noise, constraints.positive)}

    @computed_once
    def expectations(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        precision = q["precision"].v
        return (precision.log() - LOG_2PI) / 2, precision, q["mean"].v

    def update(self, prior: Factors, q: Factors, count: Tensor, total: Tensor, square: Tensor) -> Factors:
        count = count + TINY_COUNT
        mean = total / count
        variance = self.pool((square - mean * total).clamp(min=0) + count * tensor(self.ridge)) / self.pool(
            count
        )
        if not variance.all():
            raise ValueError(COLLAPSED)
        return {"mean": Point(mean), "precision": Point(1 / variance, constraints.positive)}


@dataclass
class PointFullGaussian(FullCovariance):
    saved_as = "point_full_gaussian"
    saved_fields = (*GAUSSIAN_FIELDS, "ridge")

    ridge: Any = 1e-6  # added to each variance
    separable = True

    def start(self, prior: Factors) -> Factors:
        before = prior["gaussian"]
        return {"mean": Point(before.loc), "precision_root": Point(before.covariance, ROOT)}

    @computed_once
    def expectations(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        root = q["precision_root"].v
        return log_diagonal(root).sum(-1) - root.shape[-1] * LOG_2PI / 2, root @ root.mT, q["mean"].v

    def update(self, prior: Factors, q: Factors, count: Tensor, total: Tensor, square: Tensor) -> Factors:
        count = count + TINY_COUNT
        mean, identity = total / count[:, None], torch.eye(total.shape[1], dtype=total.dtype)
        covariance = self.scatter(mean, count, total, square) / self.pool(count)[:, None, None]
        # The precision's lower root is the inverse of the covariance's root taken from the other corner.
        flipped, failed = torch.linalg.cholesky_ex((covariance + tensor(self.ridge) * identity).flip(-1, -2))
        if failed.any():
            raise ValueError(COLLAPSED)
        root = torch.linalg.solve_triangular(flipped.flip(-1, -2).mT, identity, upper=False)
        return {"mean": Point(mean), "precision_root": Point(root, ROOT)}


COLLAPSED = (
    "A component has collapsed onto rows that do not vary. Raise reg_covar, or leave it at its default."
)
