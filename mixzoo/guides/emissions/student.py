"""Closed-form updates of Student-t emissions.

A row's scale u gets a Gamma factor for each component, at its optimum given the global factors. The Gaussian's sums
are then weighted by r E[u], where r is the responsibility, and only the degrees of freedom still count r itself. So
the sums are that count, followed by the Gaussian's.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pyro
import torch
from pyro.distributions import Gamma, Normal, TorchDistribution
from torch import Tensor

from mixzoo.distributions.expectations import LOG_2PI, divergence_entries, expected_log
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.missing import Gaps
from mixzoo.distributions.normal import NormalGamma, NormalWishart
from mixzoo.distributions.wishart import WishartRoot
from mixzoo.guides.emissions.base import Emission, Totals
from mixzoo.guides.emissions.gaussian.diagonal import DiagonalCovariance
from mixzoo.guides.emissions.gaussian.full import FullCovariance
from mixzoo.guides.emissions.gaussian.independent import (
    SEPARATE_FIELDS,
    IndependentDiagonalGaussian,
    IndependentFullGaussian,
    completed,
)
from mixzoo.guides.emissions.gaussian.normal_gamma import DiagonalGaussian
from mixzoo.guides.emissions.gaussian.normal_wishart import FullGaussian
from mixzoo.guides.parts import computed_once_a_step
from mixzoo.models.emissions.student import (
    STUDENT_FIELDS,
    DiagonalStudentStory,
    FullStudentStory,
    RowTerms,
    StudentStory,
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


class Student(StudentStory, Emission):
    """What both shapes of covariance share. A subclass is also the Gaussian emission of its shape."""

    # The first scales are measured from the table's centre. Priors and moves that rested on them would be far off.
    settling_rounds = 3

    @property
    @abstractmethod
    def normal(self) -> Any: ...

    @abstractmethod
    def log_normaliser(self, q: Factors) -> Tensor:
        """The part of E[log Normal] that a row's scale does not multiply, in the shape of the count."""

    def blur(self, q: Factors) -> Tensor:
        """What the mean's uncertainty and the noise floor add to a squared distance, in the same shape."""
        return 2 * (self.log_normaliser(q) - self.normal.expectations(q)[0])

    @abstractmethod
    def expected_terms(self, q: Factors, x: Tensor, observed: Tensor) -> RowTerms: ...

    @abstractmethod
    def sums_given_scales(
        self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor, scale: Tensor
    ) -> Totals:
        """The sums for responsibilities ``weight`` and expected scales ``scale``, both (rows, components)."""

    def start(self, prior: Factors) -> Factors:
        return unit_start(self.normal.start(prior))

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """With each scale's factor at its optimum, the expectation has the form of the t density itself."""
        return without_scale(self.expected_terms(q, x, observed), self.tail_df)

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        scale, scale_terms = fit_row_scales(self.expected_terms(q, x, observed), self.tail_df)
        sums, constant = self.sums_given_scales(q, x, observed, weight, scale)
        return Totals(sums, constant + (weight * scale_terms).sum())

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        count, scaled_count = sums[:2]
        return (
            self.normal.expected_total(q, sums[1:]) + ((count - scaled_count) * self.log_normaliser(q)).sum()
        )

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        self._draw_scale(q, x, observed, choice, prefix)

    def _draw_scale(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> Tensor:
        return draw_row_scale(self.expected_terms(q, x, observed), self.tail_df, choice, prefix)

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        return super().embed(x.clamp(-FARTHEST_START, FARTHEST_START), observed)

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        return replace(self, **self.normal.tuned(strength, sums[1:]).gaussian_settings())


class DiagonalScales(Student, DiagonalStudentStory, DiagonalCovariance):
    """The local step, which is the same under every kind of prior."""

    @computed_once_a_step
    def expected_terms(self, q: Factors, x: Tensor, observed: Tensor) -> RowTerms:
        (_, precision, mean), seen = self.expectations(q), observed[:, None].double()
        distance = (x[:, None] - mean) ** 2 * precision + self.blur(q)
        return RowTerms((seen * self.log_normaliser(q)).sum(-1), (seen * distance).sum(-1), seen.sum(-1))

    def sums_given_scales(
        self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor, scale: Tensor
    ) -> Totals:
        sums = self.normal.totals(q, x, observed, weight * scale).sums
        return Totals((weight.T @ observed.double(), *sums), x.new_zeros(()))

    def distance_coefficients(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """What multiplies 1, x and x^2 in the distance of `expected_terms`."""
        _, precision, mean = self.expectations(q)
        return mean**2 * precision + self.blur(q), -2 * precision * mean, precision.expand_as(mean)

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """The t density at the posterior means, as the posterior predictive has no closed form."""
        return self.without_floor().log_likelihood(self.point(q), x, observed)


class FullScales(Student, FullStudentStory, FullCovariance):
    """The same for correlated features. Missing cells have the Gaussian's factor, at its precision times the scale."""

    @computed_once_a_step
    def expected_terms(self, q: Factors, x: Tensor, observed: Tensor) -> RowTerms:
        distance, log_volume = self._distance_and_volume(q, x, observed)
        n_cells = observed.sum(1, keepdim=True).double()
        return RowTerms(self.log_normaliser(q) + log_volume, distance + self.blur(q), n_cells)

    def sums_given_scales(
        self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor, scale: Tensor
    ) -> Totals:
        sums, entropy = self.normal.weighted_totals(q, x, observed, weight * scale, weight)
        return Totals((weight.sum(0), *sums), entropy)

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        scale = self._draw_scale(q, x, observed, choice, prefix)
        if not observed.all():
            _, precision, mean = self.expectations(q)
            gaps = Gaps(mean, precision * scale[..., None, None, None], x, observed)
            pyro.sample(prefix + "missing", gaps.distribution(choice))


# Under the conjugate priors


class DiagonalStudent(DiagonalScales, DiagonalGaussian):
    saved_as = "diagonal_student"
    saved_fields = STUDENT_FIELDS
    accepted_priors = DiagonalGaussian.accepted_priors

    @cached_property
    def normal(self) -> DiagonalGaussian:
        return DiagonalGaussian(**self.gaussian_settings())

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "IndependentDiagonalStudent":
        return IndependentDiagonalStudent(**self.to_saved(), given=given)

    def log_normaliser(self, q: Factors) -> Tensor:
        return ((expected_log(q["gaussian"].gamma) - LOG_2PI) / 2).expand_as(q["gaussian"].loc)

    def blur(self, q: Factors) -> Tensor:
        return 1 / q["gaussian"].mean_precision + self.floor / q["gaussian"].noise

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        scaled = self.normal.update(prior, q, *sums[1:])["gaussian"]
        df = prior["gaussian"].df + self.pool(sums[0])
        return {"gaussian": NormalGamma(scaled.loc, scaled.mean_precision, df, scaled.noise * scaled.df / df)}


class FullStudent(FullScales, FullGaussian):
    saved_as = "full_student"
    saved_fields = STUDENT_FIELDS
    accepted_priors = FullGaussian.accepted_priors

    @cached_property
    def normal(self) -> FullGaussian:
        return FullGaussian(**self.gaussian_settings())

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "IndependentFullStudent":
        return IndependentFullStudent(**self.to_saved(), given=completed(given, shape[1]))

    def log_normaliser(self, q: Factors) -> Tensor:
        wishart = q["gaussian"].wishart
        return (wishart.expected_log_det - wishart.size * LOG_2PI) / 2

    def blur(self, q: Factors) -> Tensor:
        posterior = q["gaussian"]
        return posterior.wishart.size / posterior.mean_precision + self.floor_penalty(
            posterior.wishart.precision
        )

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        scaled = self.normal.update(prior, q, *sums[1:])["gaussian"]
        df = prior["gaussian"].df + self.pool(sums[0])
        covariance = scaled.wishart.scatter / df[:, None, None]
        return {"gaussian": NormalWishart(scaled.loc, scaled.mean_precision, df, covariance)}

    def log_predictive_given(self, q: Factors, distance: Tensor, log_volume: Tensor, seen: Tensor) -> Tensor:
        """The t density at the posterior means, as the posterior predictive has no closed form."""
        posterior = q["gaussian"]
        constant = log_volume - (posterior.covariance.logdet() + posterior.loc.shape[1] * LOG_2PI) / 2
        return without_scale(RowTerms(constant, distance, seen), self.tail_df)


# Under separate priors of the means and the precisions


@dataclass
class IndependentDiagonalStudent(DiagonalScales, IndependentDiagonalGaussian):
    saved_as = "independent_diagonal_student"
    saved_fields = (*STUDENT_FIELDS, *SEPARATE_FIELDS)

    @cached_property
    def normal(self) -> IndependentDiagonalGaussian:
        return IndependentDiagonalGaussian(**self.gaussian_settings(), given=self.given)

    def log_normaliser(self, q: Factors) -> Tensor:
        return ((expected_log(q["precision"]) - LOG_2PI) / 2).expand_as(q["mean"].mean)

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        optimal = self.normal.update(prior, q, *sums[1:])
        if scaled := optimal.get("precision"):
            shape = prior["precision"].concentration + self.pool(sums[0]) / 2
            optimal["precision"] = Gamma(shape, scaled.rate, validate_args=False)
        return optimal


@dataclass
class IndependentFullStudent(FullScales, IndependentFullGaussian):
    saved_as = "independent_full_student"
    saved_fields = (*STUDENT_FIELDS, *SEPARATE_FIELDS)

    @cached_property
    def normal(self) -> IndependentFullGaussian:
        return IndependentFullGaussian(**self.gaussian_settings(), given=self.given)

    def log_normaliser(self, q: Factors) -> Tensor:
        wishart = q["precision_root"]
        return (wishart.expected_log_det - wishart.size * LOG_2PI) / 2

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        optimal = self.normal.update(prior, q, *sums[1:])
        if scaled := optimal.get("precision_root"):
            df = prior["precision_root"].df + self.pool(sums[0])
            optimal["precision_root"] = WishartRoot(df, scaled.scatter / df[:, None, None])
        return optimal
