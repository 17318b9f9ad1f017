"""Gaussian emissions whose means and precisions have separate priors, conjugate or not.

The factors keep their conjugate families, so the expected likelihood stays in closed form and the sweeps stay
fused. A prior that is not conjugate enters through one-dimensional quadrature, and its factor takes gradient steps.

One dimension is enough even for an LKJ prior. Its log density is linear in the log determinant, and otherwise
involves one variance at a time, whose inverse is Gamma under a Wishart factor.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import (
    Gamma,
    LKJCholesky,
    LogNormal,
    MultivariateNormal,
    Normal,
    TorchDistribution,
    Wishart,
)
from torch import Tensor

from mixzoo.distributions.doubles import normal, precision_from_scale, tensor
from mixzoo.distributions.expectations import LOG_2PI, divergence, expected_log
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.point import Point
from mixzoo.distributions.quadrature import expectation
from mixzoo.distributions.separation import SeparationRoot
from mixzoo.distributions.wishart import WishartRoot
from mixzoo.guides.emissions.base import Emission
from mixzoo.guides.emissions.gaussian.diagonal import DiagonalCovariance
from mixzoo.guides.emissions.gaussian.full import FullCovariance, wishart_divergence
from mixzoo.guides.emissions.gaussian.updates import mean_given_precision, precision_given_mean
from mixzoo.guides.parts import computed_once
from mixzoo.models.emissions.gaussian import GAUSSIAN_FIELDS, GaussianModel
from mixzoo.models.hierarchy.targets import Target, plain_targets
from mixzoo.models.priors import check_dimension


@dataclass
class SeparatePriors(GaussianModel, Emission):
    given: dict[str, Any] = field(default_factory=dict)
    # True in a file that does not say: it goes on predicting with the noise floor's penalty in its densities.
    predicts_with_floor: bool = False

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        return cls(**dict[str, Any](predicts_with_floor=True) | saved)

    def for_prediction(self) -> Self:
        return self if self.predicts_with_floor else self.without_floor()

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        return self.for_prediction().log_likelihood(self.point(q), x, observed)


# What a saved model holds of them.
SEPARATE_FIELDS = ("given", "predicts_with_floor")


class IndependentDiagonalGaussian(DiagonalCovariance, SeparatePriors):
    """``given`` holds "mean", and "precision" or "scale". What it lacks is about as the conjugate prior has it."""

    saved_as = "independent_diagonal_gaussian"
    saved_fields = (*GAUSSIAN_FIELDS, *SEPARATE_FIELDS)

    conjugate: ClassVar = {"mean": Normal, "precision": Gamma}

    def conjugate_priors(self, shape: tuple[int, ...]) -> Factors:
        joint = super().priors((shape[0], shape[1]))["gaussian"]
        return {"mean": normal(self.mean, 2.0).expand(shape), "precision": joint.gamma}

    def priors(self, shape: tuple[int, int]) -> Factors:
        given = self.given | (
            {"precision": precision_from_scale(self.given["scale"])} if "scale" in self.given else {}
        )
        return {
            name: given.get(name, prior).expand(prior.batch_shape)
            for name, prior in self.conjugate_priors(shape).items()
        }

    def start(self, prior: Factors) -> Factors:
        return self.conjugate_priors(prior["mean"].batch_shape)

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        return plain_targets(self.conjugate_priors(shape))

    @computed_once
    def expectations(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        precision = q["precision"].mean
        constant = expected_log(q["precision"]) - LOG_2PI - precision * (q["mean"].variance + self.floor)
        return constant / 2, precision, q["mean"].mean

    def log_normaliser(self, q: Factors) -> Tensor:
        return ((expected_log(q["precision"]) - LOG_2PI) / 2).expand_as(q["mean"].mean)

    def update(
        self,
        prior: Factors,
        q: Factors,
        count: Tensor,
        total: Tensor,
        square: Tensor,
        n_rows: Tensor | None = None,
    ) -> Factors:
        n_rows = count if n_rows is None else n_rows
        optimal: Factors = {}
        if isinstance(prior["mean"], Normal):
            optimal["mean"] = mean_given_precision(prior["mean"], q["precision"].mean, count, total)
        if isinstance(prior["precision"], Gamma):
            mean = q["mean"].mean
            scatter = square - 2 * mean * total + count * (mean**2 + q["mean"].variance + self.floor)
            optimal["precision"] = precision_given_mean(
                prior["precision"], self.pool(n_rows), self.pool(scatter)
            )
        return optimal


def covariance_of(factor: TorchDistribution) -> Tensor:
    """Of each vector along the last dimension."""
    return (
        factor.covariance_matrix if isinstance(factor, MultivariateNormal) else factor.variance.diag_embed()
    )


def vector_divergence(factor: TorchDistribution, prior: TorchDistribution) -> Tensor:
    """`divergence` from a prior that treats the entries apart. Only the entropy sees any correlation between them."""
    if factor is prior or not factor.event_shape:
        return divergence(factor, prior)
    marginals = Normal(factor.mean, factor.stddev, validate_args=False)
    return divergence(marginals, prior) + marginals.entropy().sum() - factor.entropy().sum()


def completed(given: Factors, size: int) -> Factors:
    """The priors of so many correlated features, with a default for "scale" or "correlation" if only one is given."""
    for name in given.keys() & {"precision", "correlation"}:
        check_dimension(name, given[name], size)
    if not given.keys() & {"scale", "correlation"}:
        return given
    if size < 2:
        raise ValueError("One feature has no correlations. Use covariance_type='diag'.")
    return {
        "scale": LogNormal(tensor(-0.5), tensor(1.0)),
        "correlation": LKJCholesky(size, tensor(1.0)),
    } | given


class IndependentFullGaussian(FullCovariance, SeparatePriors):
    """``given`` holds "mean", and either "precision" (a Wishart) or both "scale" and "correlation"."""

    saved_as = "independent_full_gaussian"
    saved_fields = (*GAUSSIAN_FIELDS, *SEPARATE_FIELDS)

    conjugate: ClassVar = {"mean": Normal, "precision_root": WishartRoot}

    def priors(self, shape: tuple[int, int]) -> Factors:
        root: TorchDistribution = super().priors(shape)["gaussian"].wishart
        count = root.batch_shape[0]
        if isinstance(wishart := self.given.get("precision"), Wishart):
            root = WishartRoot(wishart.df.expand(count), wishart.mean.inverse().expand(count, -1, -1))
        elif "scale" in self.given:
            root = SeparationRoot(self.given["scale"], self.given["correlation"], count)
        return {"mean": self.given.get("mean", normal(self.mean, 2.0)).expand(shape), "precision_root": root}

    def conjugate_priors(self, shape: tuple[int, ...]) -> Factors:
        return {
            "mean": normal(self.mean, 2.0).expand(shape),
            "precision_root": super().priors((shape[0], shape[1]))["gaussian"].wishart,
        }

    def start(self, prior: Factors) -> Factors:
        return self.conjugate_priors(prior["mean"].batch_shape)

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        targets = plain_targets(self.conjugate_priors(shape))
        return targets | {"mean": replace(targets["mean"], is_correlated=True)}

    @computed_once
    def expectations(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        wishart = q["precision_root"]
        extra_variance = (wishart.precision * covariance_of(q["mean"])).sum((-1, -2)) + self.floor_penalty(
            wishart.precision
        )
        return (
            (wishart.expected_log_det - wishart.size * LOG_2PI - extra_variance) / 2,
            wishart.precision,
            q["mean"].mean,
        )

    def log_normaliser(self, q: Factors) -> Tensor:
        wishart = q["precision_root"]
        return (wishart.expected_log_det - wishart.size * LOG_2PI) / 2

    def update(
        self,
        prior: Factors,
        q: Factors,
        count: Tensor,
        total: Tensor,
        square: Tensor,
        n_rows: Tensor | None = None,
    ) -> Factors:
        n_rows = count if n_rows is None else n_rows
        optimal: Factors = {}
        if isinstance(before := prior["mean"], Normal):
            root = q["precision_root"]
            noise = root.v @ root.v.mT if isinstance(root, Point) else root.precision
            covariance = torch.linalg.inv((1 / before.variance).diag_embed() + count[:, None, None] * noise)
            location = covariance @ ((before.mean / before.variance)[..., None] + noise @ total[..., None])
            optimal["mean"] = MultivariateNormal(
                location[..., 0], scale_tril=torch.linalg.cholesky(covariance), validate_args=False
            )
        if isinstance(wishart := prior["precision_root"], WishartRoot):
            extra_variance = count[:, None, None] * (
                covariance_of(q["mean"]) + self.floor * self.noise_shape(wishart.size)
            )
            scatter = (
                wishart.scatter
                + self.scatter(q["mean"].mean, count, total, square)
                + self.pool(extra_variance)
            )
            df = wishart.df + self.pool(n_rows)
            optimal["precision_root"] = WishartRoot(df, scatter / df[:, None, None])
        return optimal

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        means = vector_divergence(q["mean"], prior["mean"])
        after, before = q["precision_root"], prior["precision_root"]
        if isinstance(before, WishartRoot):
            return means + wishart_divergence(after, before)
        # Under a Wishart, the inverse of each variance is a Gamma variable.
        df = after.df[:, None]
        inverse_variance = Gamma(
            (df - after.size + 1) / 2,
            df * after.covariance.diagonal(dim1=-2, dim2=-1) / 2,
            validate_args=False,
        )
        log_prior = expectation(
            inverse_variance, lambda value: before.log_density_of_scale(value.rsqrt())
        ).sum(-1)
        log_prior = log_prior + before.log_density_of_determinant(after.expected_log_det)
        log_posterior = (
            (after.df - after.size - 1) * after.expected_log_det - after.df * after.size
        ) / 2 - after.log_normaliser
        return means + (log_posterior - log_prior).sum()
