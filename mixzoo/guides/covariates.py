"""Weights that depend on covariates.

With its "wait" at the optimum, a row's expected log weight is E[logit] - log sum E[exp(logit)], which is the bound of
Blei and Lafferty (2007). The first term is linear in sums over the rows. The second does not depend on the assignments.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NoReturn, cast

import pyro
import torch
from pyro.distributions import Exponential, Normal
from torch import Tensor

from mixzoo.data.chunks import map_chunks
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors
from mixzoo.guides.emissions.base import Emission, Totals
from mixzoo.guides.mixture import MixtureGuide, MixtureStatistics
from mixzoo.guides.weights import Weights
from mixzoo.models.covariates import CovariateEmissionModel
from mixzoo.models.hierarchy.targets import Target

# Under the prior itself, E[exp(logit)] would be astronomical.
START_SCALE = 0.1


@dataclass
class EqualWeights(Weights):
    """All 1. The covariates' terms add the weights to them."""

    saved_as = "equal_weights"
    saved_fields = ("size",)
    finite = True

    size: int

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {}

    def log_weights(self, log_value: Tensor) -> NoReturn:
        raise NotImplementedError("These weights have no parameter.")

    def log_prior_of_place(self, concentration: Tensor, counts: Tensor) -> NoReturn:
        raise NotImplementedError("These weights have no parameter.")

    def expected_log_weights(self, q: Factors) -> Tensor:
        return torch.zeros(self.size, dtype=torch.float64)


@dataclass
class Covariates(CovariateEmissionModel, Emission):
    saved_as = "covariates"
    saved_fields = ("center", "scale")
    no_sampler = "the coefficients of the covariates are not conjugate"
    without_update: ClassVar = ("coefficients",)

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        return {
            "coefficients": Target(
                "coefficients", self.priors(shape)["coefficients"], dims=("component", None)
            )
        }

    def start(self, prior: Factors) -> Factors:
        loc = torch.zeros_like(prior["coefficients"].loc)
        return {"coefficients": Normal(loc, torch.full_like(loc, START_SCALE))}

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        return q

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """Without `log_normalisers`."""
        return self.inputs(x, observed) @ q["coefficients"].mean.T

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        return Totals((weight.T @ self.inputs(x, observed),), x.new_zeros(()))

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        return (sums[0] * q["coefficients"].mean).sum()

    def log_normalisers(self, q: Factors, inputs: Tensor) -> Tensor:
        """log sum E[exp(logit)] of each row."""
        coefficients = q["coefficients"]
        return (inputs @ coefficients.mean.T + inputs.square() @ coefficients.variance.T / 2).logsumexp(-1)

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        pyro.sample(prefix + "wait", Exponential(self.log_normalisers(q, self.inputs(x, observed)).exp()))

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        return x[:, :0]

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        """The table's own, as the model has none."""
        size = len(q["coefficients"].mean)
        return tensor(self.center).expand(size, -1), tensor(self.scale).square().expand(size, -1)


class CovariateGuide(MixtureGuide):
    @cached_property
    def inputs(self) -> Tensor:
        group, rows = self.feature_groups[-1], self.model.rows
        covariates = cast(Covariates, group.emission)
        return torch.cat(
            list(map_chunks(lambda chunk: covariates.inputs(*group.cells(chunk)), rows, rows.n_features))
        )

    def bound(self, stats: MixtureStatistics) -> Tensor:
        group, q = self.emissions[-1]
        by_row, weights = (
            cast(Covariates, group.emission).log_normalisers(q, self.inputs),
            self.model.row_weights,
        )
        return super().bound(stats) - (by_row.sum() if weights is None else by_row @ torch.tensor(weights))

    def log_predictive_weights(self, sizes: Tensor) -> Tensor:
        return torch.zeros_like(sizes)

    def mean_weights(self, sizes: Tensor) -> Tensor:
        return sizes / sizes.sum()
