"""Closed-form updates of Student-t emissions.

A row's scale u gets a Gamma factor for each component, at its optimum given the global factors. The Gaussian's sums
are then weighted by r E[u], where r is the responsibility, and only the degrees of freedom still count r itself. So
the sums are that count, followed by the Gaussian's. These are the E- and M-steps of Peel and McLachlan (2000), with
expectations in place of estimates.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro.distributions import Gamma, Normal, TorchDistribution
from torch import Tensor

from mixzoo.distributions.expectations import divergence_entries, expected_log
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.missing import Gaps
from mixzoo.distributions.normal import NormalGamma, NormalWishart
from mixzoo.distributions.wishart import WishartRoot
from mixzoo.guides.emissions.base import Totals
from mixzoo.guides.emissions.gaussian.diagonal import DiagonalCovariance
from mixzoo.guides.emissions.gaussian.full import FullCovariance
from mixzoo.guides.emissions.wrapper import Wrapper
from mixzoo.guides.parts import computed_once_a_step
from mixzoo.models.emissions.student import (
    DiagonalStudentModel,
    FullStudentModel,
    RowTerms,
    StudentModel,
    row_scale_prior,
    scale_given,
    without_scale,
)

# In robust standard deviations. k-means sees no cell as further out, or it would give a wild row a cluster.
FARTHEST_START = 6.0
# The first row scales are measured from a unit Gaussian whose mean is as certain as after this many rows.
START_ROWS = 1e6


def unit_start(start: Factors) -> Factors:
    """The Gaussian's factors with every component standard, from which to measure how far out a row lies."""
    return {
        name: _unit(start[name])
        for name in start
        if name in ("gaussian", "mean", "precision", "precision_root")
    }


def _unit(factor: TorchDistribution) -> TorchDistribution:
    match factor:
        case Normal():
            return Normal(factor.loc, torch.full_like(factor.scale, START_ROWS**-0.5), validate_args=False)
        case Gamma():
            return Gamma(factor.concentration, factor.concentration, validate_args=False)
        case WishartRoot():
            return WishartRoot(
                factor.df, torch.eye(factor.size, dtype=torch.float64).expand_as(factor.covariance)
            )
    certain = torch.full_like(factor.mean_precision, START_ROWS)
    if isinstance(factor, NormalGamma):
        return NormalGamma(factor.loc, certain, factor.df, torch.ones_like(factor.noise))
    return NormalWishart(factor.loc, certain, factor.df, _unit(factor.wishart).covariance)


def fit_row_scales(terms: RowTerms, tail_df: float) -> tuple[Tensor, Tensor]:
    """E[u] under each scale's optimal factor, and what else that factor adds to the bound; each (rows, components)."""
    scale = Gamma(*scale_given(terms, tail_df), validate_args=False)
    cost = divergence_entries(scale, row_scale_prior(tail_df))
    return scale.mean, terms.size / 2 * expected_log(scale) - cost


def draw_row_scale(terms: RowTerms, tail_df: float, choice: Tensor, prefix: str) -> Tensor:
    shape, rate = scale_given(terms, tail_df)
    return pyro.sample(prefix + "row_scale", Gamma(shape[:, 0], (choice * rate).sum(-1)))


class Student(StudentModel, Wrapper):
    """What both shapes of covariance share."""

    inner: DiagonalCovariance | FullCovariance

    @property
    def settling_rounds(self) -> int:  # type: ignore[override]
        """The first scales are measured from the table's centre, and are far off unless the cells were clipped."""
        return 0 if self.gaussian_in == "scores" else 3

    def start(self, prior: Factors) -> Factors:
        return unit_start(self.inner.start(prior))

    # The local step

    def blur(self, q: Factors) -> Tensor:
        """What the mean's uncertainty and the noise floor add to a squared distance."""
        return 2 * (self.inner.log_normaliser(q) - self.inner.expectations(q)[0])

    @abstractmethod
    def expected_terms(self, q: Factors, x: Tensor, observed: Tensor) -> RowTerms: ...

    @abstractmethod
    def sums_given_scales(
        self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor, scale: Tensor
    ) -> Totals:
        """The sums for responsibilities ``weight`` and expected scales ``scale``, both (rows, components)."""

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """With each scale's factor at its optimum, the expectation has the form of the t density itself."""
        return without_scale(self.expected_terms(q, x, observed), self.tail_df)

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        scale, scale_terms = fit_row_scales(self.expected_terms(q, x, observed), self.tail_df)
        sums, constant = self.sums_given_scales(q, x, observed, weight, scale)
        return Totals(sums, constant + (weight * scale_terms).sum())

    # The global step and the bound

    def inner_sums(self, sums: Sequence[Tensor]) -> Sequence[Tensor]:
        return sums[1:]

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        n_rows, scaled_count, scaled_total, scaled_square = sums
        return self.inner.update(prior, q, scaled_count, scaled_total, scaled_square, n_rows)

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        """The Gaussian's, but a row's scale does not multiply the log normaliser."""
        n_rows, scaled_count = sums[:2]
        return (
            super().expected_total(q, sums) + ((n_rows - scaled_count) * self.inner.log_normaliser(q)).sum()
        )

    # Using the fit

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        draw_row_scale(self.expected_terms(q, x, observed), self.tail_df, choice, prefix)

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """The t density at the posterior means, as the posterior predictive has no closed form."""
        return replace(self, inner=self.inner.for_prediction()).log_likelihood(self.point(q), x, observed)

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.inner.embed(x.clamp(-FARTHEST_START, FARTHEST_START), observed)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"emission": "student", "tail_df": self.tail_df}


class DiagonalStudent(Student, DiagonalStudentModel):
    saved_as = "student_of_diagonal"
    saved_fields = ("inner", "tail_df")

    inner: DiagonalCovariance

    @computed_once_a_step
    def expected_terms(self, q: Factors, x: Tensor, observed: Tensor) -> RowTerms:
        _, precision, mean = self.inner.expectations(q)
        seen = observed[:, None].double()
        distance = (x[:, None] - mean) ** 2 * precision + self.blur(q)
        return RowTerms(
            (seen * self.inner.log_normaliser(q)).sum(-1), (seen * distance).sum(-1), seen.sum(-1)
        )

    def sums_given_scales(
        self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor, scale: Tensor
    ) -> Totals:
        sums = self.inner.totals(q, x, observed, weight * scale).sums
        return Totals((weight.T @ observed.double(), *sums), x.new_zeros(()))

    def distance_coefficients(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """What multiplies 1, x and x^2 in the distance of `expected_terms`."""
        _, precision, mean = self.inner.expectations(q)
        return mean**2 * precision + self.blur(q), -2 * precision * mean, precision.expand_as(mean)


class FullStudent(Student, FullStudentModel):
    """Missing cells have the Gaussian's factor, at its precision times the row's scale."""

    saved_as = "student_of_full"
    saved_fields = ("inner", "tail_df")

    inner: FullCovariance

    @computed_once_a_step
    def expected_terms(self, q: Factors, x: Tensor, observed: Tensor) -> RowTerms:
        distance, log_volume = self.inner.distance_and_volume(q, x, observed)
        n_cells = observed.sum(1, keepdim=True).double()
        return RowTerms(self.inner.log_normaliser(q) + log_volume, distance + self.blur(q), n_cells)

    def sums_given_scales(
        self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor, scale: Tensor
    ) -> Totals:
        sums, entropy = self.inner.weighted_totals(q, x, observed, weight * scale, weight)
        return Totals((weight.sum(0), *sums), entropy)

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        scale = draw_row_scale(self.expected_terms(q, x, observed), self.tail_df, choice, prefix)
        if not observed.all():
            _, precision, mean = self.inner.expectations(q)
            gaps = Gaps(mean, precision * scale[..., None, None, None], x, observed)
            pyro.sample(prefix + "missing", gaps.distribution(choice))
