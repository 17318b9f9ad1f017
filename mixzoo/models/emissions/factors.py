"""A mixture with common factor loadings (Baek, McLachlan and Flack 2010), and a scale for each row.

The components differ only in a few scores, which one matrix of loadings spreads over all features. A row's scale
multiplies the precision of its scores and of its noise, as in Baek and McLachlan (2011), so both can be integrated out.

A row's *inputs* are 1, its scores and, if rows have a size factor, its level. A feature's *coefficients* multiply them:
its mean, its loadings, and the known effect of the level.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.data.units import Units
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.normal import NormalWithRoot
from mixzoo.distributions.regression import NormalGammaRegression
from mixzoo.distributions.truncated import AT_LIMIT, is_censored, log_indicator
from mixzoo.distributions.wishart import log_diagonal
from mixzoo.models.base import Variable
from mixzoo.models.emissions.base import EmissionModel
from mixzoo.models.emissions.factor_rows import FeatureTerms, ScoreTerms, infer_rows
from mixzoo.models.emissions.gaussian import report_gaussian
from mixzoo.models.emissions.student import FullStudentModel, row_scale_prior, without_scale

# The prior of a feature's noise is worth this many rows.
NOISE_DF = 6.0


@dataclass
class FactorModel(EmissionModel):
    """The priors' settings, all on the standardised scale."""

    standardised: ClassVar[bool] = True

    scores: FullStudentModel  # the priors of the components, in the space of the scores
    n_factors: int
    noise: float = 1.0  # the prior's typical variance of a cell given the scores
    loading_spread: float = 1.0  # a loading's prior variance, in multiples of its feature's noise
    tail_df: float = 4.0
    level_effect: Any = None  # (features,): what a level of 1 adds to each cell. None for no size factor.
    limit: Any = None  # (features,): the detection floors, or None

    def priors(self, shape: tuple[int, int]) -> Factors:
        n_components, n_features = shape
        # A standardised feature's mean is near 0, at a variance of 1 at most.
        spread = tensor([1 / self.noise] + [self.loading_spread] * self.n_factors).diag_embed()[None]
        ones = torch.ones(n_features, dtype=torch.float64)
        features = NormalGammaRegression(
            ones.new_zeros((n_features, 1 + self.n_factors)), spread, NOISE_DF * ones, self.noise * ones
        )
        return {
            "features": features,
            **self.scores.priors((n_components, self.n_factors)),
        }

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        row_scale = pyro.sample(prefix + "row_scale", row_scale_prior(self.tail_df))

        # The row's component draws its scores. Its level, the last of them if there is one, is standard normal.
        mean, root = self.with_level(parameters["mean"], parameters["precision_root"])
        own_mean, own_root = (choice[..., None] * mean).sum(-2), (choice[..., None, None] * root).sum(-3)
        scores = pyro.sample(
            prefix + "scores", NormalWithRoot(own_mean, own_root * row_scale[..., None, None].sqrt())
        )

        # Given those, the cells are independent. A censored one is known only to lie below its floor.
        cell = self.cell(parameters, scores, row_scale)
        censored = is_censored(x, observed, self.limit)
        pyro.sample(prefix + "x", cell.mask(observed & ~censored).to_event(1), obs=x)
        if self.limit is not None:
            hidden = pyro.sample(prefix + "hidden", cell.mask(censored).to_event(1))
            pyro.factor(prefix + "below_floor", log_indicator((hidden <= x + AT_LIMIT) | ~censored))

    def cell(self, parameters: Parameters, scores: Tensor, row_scale: Tensor) -> dist.Normal:
        """The cells given scores (..., rows, scores) and scales (..., rows), with batch shape (..., rows, features)."""
        coefficients = self.coefficients_of(parameters["loadings"])
        mean = torch.einsum("...i,...gi->...g", pad(scores, (1, 0), value=1.0), coefficients)
        return dist.Normal(mean, (row_scale[..., None] * parameters["noise_precision"]).rsqrt())

    def with_level(self, mean: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The scores' mean and their precision, its root or their covariance, extended by any level."""
        if self.level_effect is None:
            return mean, matrix
        corner = pad(mean.new_ones((1, 1)), (self.n_factors, 0, self.n_factors, 0))
        return pad(mean, (0, 1)), pad(matrix, (0, 1, 0, 1)) + corner

    def coefficients_of(self, loadings: Tensor) -> Tensor:
        """The site ``loadings`` holds each feature's mean and loadings. This adds the effect of any level."""
        if self.level_effect is None:
            return loadings
        return torch.cat([loadings, tensor(self.level_effect).expand(loadings.shape[:-1])[..., None]], -1)

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        """A multivariate t density. For a row with censored cells it is a lower bound."""
        precision = parameters["noise_precision"]
        features = FeatureTerms(self.coefficients_of(parameters["loadings"]), precision, precision.log())
        mean, root = self.with_level(parameters["mean"], parameters["precision_root"])
        scores = ScoreTerms(mean, root @ root.mT, 2 * log_diagonal(root).sum(-1))
        rows = infer_rows(features, scores, x, observed, self.limit, self.tail_df)
        return without_scale(rows.terms, self.tail_df)

    def inexact_likelihood(self, x: Tensor, observed: Tensor) -> str | None:
        if is_censored(x, observed, self.limit).any():
            return "censored cells have no closed-form probability under common factors"
        return None

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        mean, root = self.with_level(parameters["mean"], parameters["precision_root"])
        shape = torch.broadcast_shapes(mean.shape[:-1], (len(x), 1))
        row_scale = row_scale_prior(self.tail_df).sample(shape)
        scores = NormalWithRoot(mean, root * row_scale[..., None, None].sqrt()).sample()
        by_component = {
            "loadings": parameters["loadings"][..., None, :, :],
            "noise_precision": parameters["noise_precision"][..., None, :],
        }
        return self.cell(by_component, scores, row_scale).sample()

    def feature_moments(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Each component's mean and variance of each feature at a row scale of 1, shape (..., components, features)."""
        mean, covariance = self.with_level(
            parameters["mean"], torch.cholesky_inverse(parameters["precision_root"])
        )
        coefficients = self.coefficients_of(parameters["loadings"])
        loadings = coefficients[..., None, :, 1:]
        variance = ((loadings @ covariance) * loadings).sum(-1) + 1 / parameters["noise_precision"][
            ..., None, :
        ]
        return pad(mean, (1, 0), value=1.0) @ coefficients.mT, variance

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        """Scores and loadings can be rotated together, so only what they imply for the features is reported."""
        mean, variance = self.feature_moments(parameters)
        return report_gaussian(mean, variance.sqrt(), units)
