"""Closed-form updates of the mixture with common factor loadings.

A row's scale u and scores get a Normal-Gamma factor for each component, at its optimum given the global factors. The
components are then Student-t ones of the scores, and each feature is a Bayesian linear regression on them.

A censored cell has one factor for all components.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import pyro
import torch
from pyro.distributions import Gamma
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.distributions.doubles import gamma, normal
from mixzoo.distributions.expectations import LOG_2PI, divergence, expected_log
from mixzoo.distributions.families.normal import MultivariateNormalFamily
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.normal import NormalWithRoot
from mixzoo.distributions.regression import NormalGammaRegression
from mixzoo.distributions.truncated import is_censored
from mixzoo.distributions.wishart import log_diagonal
from mixzoo.guides.emissions.base import Emission, GaussianIn, Shapes, StandIn, Totals
from mixzoo.guides.emissions.gaussian.independent import covariance_of, vector_divergence
from mixzoo.guides.emissions.gaussian.round import scores_stand_in
from mixzoo.guides.emissions.student import FARTHEST_START, FullStudent, draw_row_scale, fit_row_scales
from mixzoo.guides.parts import computed_once, computed_once_a_step
from mixzoo.models.emissions.factor_rows import (
    FeatureTerms,
    InferredRows,
    InferredScores,
    ScoreTerms,
    gram,
    infer_rows,
)
from mixzoo.models.emissions.factors import NOISE_DF, FactorModel
from mixzoo.models.emissions.student import without_scale
from mixzoo.models.hierarchy.targets import Target, plain_targets


class FeatureSums(NamedTuple):
    """Over the rows in which each feature is observed."""

    n_rows: Tensor  # (features,)
    square: Tensor  # (features,): of u x^2
    cross: Tensor  # (features, inputs): of u x inputs
    second: (
        Tensor  # (features, inputs, inputs): of u inputs inputs'. Complete rows need one for all features.
    )


class ScoreMoments(NamedTuple):
    weighted: Tensor  # (rows, components, inputs): the responsibility times E[u inputs]
    second: Tensor  # (components, inputs, inputs): E[u inputs inputs'], summed over each component's rows
    totals: Totals  # of the scores' Student-t


# The sums are the features', followed by the Student-t's of the scores.
N_FEATURE_SUMS = len(FeatureSums._fields)


@dataclass
class CommonFactors(FactorModel, Emission):
    saved_as = "common_factors"
    saved_fields = ("scores", "n_factors", "noise", "loading_spread", "tail_df", "level_effect", "limit")
    separable = True
    no_sampler = "it has no move for a row's factor scores"
    settling_rounds = 1

    scores: FullStudent
    # Where the features' factor starts. With loadings of 0, as in the prior, no row would ever get a score.
    first_features: NormalGammaRegression | None = field(default=None, repr=False, compare=False)
    # Whether any factor stood above noise when the model was started. If none did, there are no clusters to search for.
    has_structure: bool = True

    @property
    def converges_by_cell(self) -> bool:
        return True

    def start(self, prior: Factors) -> Factors:
        return {"features": self.first_features or prior["features"], **self.scores.start(prior)}

    def separated(self, shape: tuple[int, int]) -> "CommonFactors":
        scores: Any = self.scores.separated((shape[0], self.n_factors))
        return IndependentFactors(**self.to_saved() | {"scores": scores}, first_features=self.first_features)

    # The local step

    @property
    def approximate_local_step(self) -> str | None:
        return None if self.limit is None else "gives a censored cell one factor for all components"

    @computed_once
    def feature_terms(self, q: Factors) -> FeatureTerms:
        features = q["features"]
        return self._terms(features.loc, 1 / features.noise, expected_log(features.gamma), features.spread)

    def _terms(
        self, loadings: Tensor, precision: Tensor, log_precision: Tensor, blur: Tensor
    ) -> FeatureTerms:
        blur = blur if self.level_effect is None else pad(blur, (0, 1, 0, 1))
        return FeatureTerms(self.coefficients_of(loadings), precision, log_precision, blur)

    def score_terms(self, q: Factors) -> ScoreTerms:
        _, precision, mean = self.scores.inner.expectations(q)
        log_det = 2 * self.scores.inner.log_normaliser(q) + self.n_factors * LOG_2PI
        return ScoreTerms(*self.with_level(mean, precision), log_det, self.scores.blur(q))

    @computed_once_a_step
    def infer(self, q: Factors, x: Tensor, observed: Tensor) -> InferredRows:
        return infer_rows(self.feature_terms(q), self.score_terms(q), x, observed, self.limit, self.tail_df)

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        return without_scale(self.infer(q, x, observed).terms, self.tail_df)

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        scores, cells = self.infer(q, x, observed)
        moments = self.score_moments(scores, weight)
        if observed.all():
            second = moments.second.sum(0, keepdim=True)
        else:
            by_row = moments.weighted.mT @ pad(scores.loc, (1, 0), value=1.0)
            by_row = by_row + pad(torch.einsum("nk,nkij->nij", weight, scores.covariance), (1, 0, 1, 0))
            second = torch.einsum("ng,nij->gij", observed.double(), by_row)
        features = FeatureSums(
            weight.sum(1) @ observed.double(),
            moments.weighted[..., 0].sum(1) @ cells.square,
            cells.filled.T @ moments.weighted.sum(1),
            second,
        )
        return Totals(
            (*features, *moments.totals.sums), moments.totals.constant + weight.sum(1) @ cells.entropy
        )

    def score_moments(self, scores: InferredScores, weight: Tensor) -> ScoreMoments:
        """The part of `totals` that needs no cell."""
        scale, scale_terms = fit_row_scales(scores.terms, self.tail_df)
        inputs, size = pad(scores.loc, (1, 0), value=1.0), scores.loc.shape[-1]
        weighted = (weight * scale)[..., None] * inputs
        if scores.covariance.dim() == 3:
            uncertainty = weight.sum(0)[:, None, None] * scores.covariance
        else:
            uncertainty = torch.einsum("nk,nkij->kij", weight, scores.covariance)
        second = torch.einsum("nki,nkj->kij", weighted, inputs) + pad(uncertainty, (1, 0, 1, 0))
        # The first input is 1, so the second moments hold all the sums of the scores' Student-t.
        own = slice(1, 1 + self.n_factors)
        scaled_count, scaled_total, scaled_square = second[:, 0, 0], second[:, 0, own], second[:, own, own]
        sums = weight.sum(0), scaled_count, scaled_total, scaled_square

        # The scale's logarithm in the scores' entropy cancels that in their prior.
        entropy = size * (1 + LOG_2PI) / 2 - log_diagonal(scores.root).sum(-1)
        constant = (weight * (scale_terms + entropy)).sum()
        if self.level_effect is not None:
            squared_levels = second[:, -1, -1].sum()
            constant = constant - (weight.sum() * LOG_2PI + squared_levels) / 2
        return ScoreMoments(weighted, second, Totals(sums, constant))

    # The global step

    def _less_level(self, sums: Sequence[Tensor]) -> FeatureSums:
        """The sums of what remains of each cell after the known effect of its row's level."""
        count, square, cross, second = sums[:N_FEATURE_SUMS]
        if self.level_effect is None:
            return FeatureSums(count, square, cross, second)
        effect = torch.as_tensor(self.level_effect)
        cell_by_inputs, cell_by_level = cross[:, :-1], cross[:, -1]
        inputs_by_inputs, inputs_by_level, level_by_level = (
            second[:, :-1, :-1],
            second[:, :-1, -1],
            second[:, -1, -1],
        )
        return FeatureSums(
            count,
            square - 2 * effect * cell_by_level + effect**2 * level_by_level,
            cell_by_inputs - effect[:, None] * inputs_by_level,
            inputs_by_inputs,
        )

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        """For each feature, the posterior of a linear regression under a Normal-Gamma prior of mean 0."""
        before = prior["features"]
        count, square, cross, second = self._less_level(sums)
        spread = torch.cholesky_inverse(torch.linalg.cholesky(torch.linalg.inv(before.spread) + second))
        loc = torch.einsum("...ij,...j->...i", spread, cross)
        residual = square - (loc * cross).sum(1)
        df = before.df + count
        noise = (before.df * before.noise + residual.relu()) / df
        features = NormalGammaRegression(loc, spread, df, noise)
        return {"features": features, **self.scores.update(prior, q, *sums[N_FEATURE_SUMS:])}

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        return replace(self, scores=self.scores.tuned(strength, sums[N_FEATURE_SUMS:]))

    # The bound

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        features, (count, square, cross, second) = q["features"], self._less_level(sums)
        fitted = torch.einsum("...ij,...j->...i", second, features.loc)
        residual = (square + (features.loc * (fitted - 2 * cross)).sum(1)) / features.noise
        blur = (features.spread * second).sum((1, 2))
        cells = count * (expected_log(features.gamma) - LOG_2PI) - residual - blur
        return cells.sum() / 2 + self.scores.expected_total(q, sums[N_FEATURE_SUMS:])

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        return q["features"].divergence_from(prior["features"]) + self.scores.divergence(prior, q)

    # The Pyro guide

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        rows = self.infer(q, x, observed)
        row_scale = draw_row_scale(rows.terms, self.tail_df, choice, prefix)
        loc, root = (
            (choice[..., None] * rows.scores.loc).sum(-2),
            (choice[..., None, None] * rows.scores.root).sum(-3),
        )
        pyro.sample(prefix + "scores", NormalWithRoot(loc, root * row_scale[..., None, None].sqrt()))
        if rows.cells.hidden is not None:
            pyro.sample(
                prefix + "hidden", rows.cells.hidden.mask(is_censored(x, observed, self.limit)).to_event(1)
            )

    # Using the fit

    def point(self, q: Factors) -> Parameters:
        features = q["features"]
        return {"loadings": features.loc, "noise_precision": 1 / features.noise, **self.scores.point(q)}

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """The bound that a further row would add. It allows for the uncertainty of the loadings."""
        return self.expected_log_likelihood(q, x, observed)

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        return self.feature_moments(self.point(q))

    def distances(self, q: Factors) -> Tensor:
        return self.scores.distances(q)

    def covariances(self, q: Factors) -> Tensor:
        """The features' scale matrices, shape (components, features, features)."""
        loadings, (_, covariance) = (
            self.feature_terms(q).coefficients[:, 1:],
            self.with_level(*self.scores.inner.shapes(q)),
        )
        return loadings @ covariance @ loadings.T + self.feature_terms(q).precision.reciprocal().diag_embed()

    def information(self, q: Factors) -> Tensor:
        """The precision with which a complete row of scale 1 measures its scores, whatever its level."""
        features = self.feature_terms(q)
        products = gram(features, torch.ones((1, len(features.precision)), dtype=torch.bool))[1:, 1:]
        if self.level_effect is None:
            return products
        return products[:-1, :-1] - products[:-1, -1:] @ products[-1:, :-1] / (products[-1, -1] + 1)

    def shapes(self, q: Factors) -> Shapes:
        means, covariances = self.scores.inner.shapes(q)
        return Shapes(means, covariances + torch.linalg.inv(self.information(q)))

    def measure(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """Each row's scores with no help from the components, in units of their noise, shape (rows, factors)."""
        identity = torch.eye(self.n_factors, dtype=torch.float64)
        # A standard score has a variance of 1 on average, so this prior holds only what the cells leave open.
        mean, precision = self.with_level(
            identity.new_zeros((1, self.n_factors)), identity[None] / self.n_factors
        )
        vague = ScoreTerms(mean, precision, precision.logdet())
        rows = infer_rows(self.feature_terms(q), vague, x, observed, self.limit, self.tail_df)
        return rows.scores.loc[:, 0, : self.n_factors] @ torch.linalg.cholesky(self.information(q))

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        assert self.first_features is not None
        return self.measure(
            {"features": self.first_features}, x.clamp(-FARTHEST_START, FARTHEST_START), observed
        )

    @property
    def gaussian_in(self) -> GaussianIn:
        return "scores"

    def stand_in(self, x: Tensor, observed: Tensor, fitted: tuple[Factors, Tensor] | None) -> StandIn:
        return scores_stand_in(self.embed(x, observed), self.scores, self.has_structure)

    def describe(self) -> dict[str, Any]:
        return {
            "emission": "student",
            "covariance_type": "factor",
            "prior_strength": self.scores.inner.strength,
            "n_factors": self.n_factors,
            "tail_df": self.tail_df,
            "size_factors": self.level_effect is not None,
        }


class IndependentFactors(CommonFactors):
    """With separate priors and factors for the loadings, the noise, and the scores' means and precisions."""

    saved_as = "independent_common_factors"
    saved_fields = CommonFactors.saved_fields
    separable = False

    def priors(self, shape: tuple[int, int]) -> Factors:
        n_components, n_features = shape
        scale = [1.0] + [(self.loading_spread * self.noise) ** 0.5] * self.n_factors
        return {
            "loadings": normal(0.0, scale).expand((n_features, len(scale))),
            "noise_precision": gamma(NOISE_DF / 2, NOISE_DF / 2 * self.noise).expand((n_features,)),
            **self.scores.priors((n_components, self.n_factors)),
        }

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        priors = self.priors(shape)
        of_noise = plain_targets({"noise_precision": priors["noise_precision"]})
        of_scores = self.scores.targets((shape[0], self.n_factors))
        return (
            {"loadings": Target("loadings", priors["loadings"], is_correlated=True, dims=("feature", None))}
            | {name: replace(target, dims=("feature",)) for name, target in of_noise.items()}
            | {name: replace(target, dims=("component", None)) for name, target in of_scores.items()}
        )

    def start(self, prior: Factors) -> Factors:
        own = {name: prior[name] for name in ("loadings", "noise_precision")}
        if (first := self.first_features) is not None:
            scale = (first.spread.diagonal(0, -2, -1) * first.noise[:, None]).sqrt()
            own = {"loadings": normal(first.loc, scale), "noise_precision": first.gamma}
        return own | self.scores.start(prior)

    @computed_once
    def feature_terms(self, q: Factors) -> FeatureTerms:
        if "features" in q:  # as the search started them
            return super().feature_terms(q)
        loadings, precision = q["loadings"], q["noise_precision"]
        blur = precision.mean[:, None, None] * covariance_of(loadings)
        return self._terms(loadings.mean, precision.mean, expected_log(precision), blur)

    def _expected_squares(self, q: Factors, sums: FeatureSums) -> Tensor:
        """Of each feature's residuals, weighted by the rows' scales."""
        mean = q["loadings"].mean
        fitted = torch.einsum("...ij,...j->...i", sums.second, mean)
        return (
            sums.square
            + (mean * (fitted - 2 * sums.cross)).sum(1)
            + (covariance_of(q["loadings"]) * sums.second).sum((1, 2))
        )

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        own, noise, family = (
            self._less_level(sums),
            q["noise_precision"].mean[:, None],
            MultivariateNormalFamily(),
        )
        centre, slope, precision = family.natural(prior["loadings"])
        before = prior["noise_precision"]
        return {
            "loadings": family.factor(
                (centre, slope + noise * own.cross, precision + noise[..., None] * own.second)
            ),
            "noise_precision": Gamma(
                before.concentration + own.n_rows / 2,
                before.rate + self._expected_squares(q, own) / 2,
                validate_args=False,
            ),
            **self.scores.update(prior, q, *sums[N_FEATURE_SUMS:]),
        }

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        own, precision = self._less_level(sums), q["noise_precision"]
        cells = own.n_rows * (expected_log(precision) - LOG_2PI) - precision.mean * self._expected_squares(
            q, own
        )
        return cells.sum() / 2 + self.scores.expected_total(q, sums[N_FEATURE_SUMS:])

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        of_features = vector_divergence(q["loadings"], prior["loadings"])
        return (
            of_features
            + divergence(q["noise_precision"], prior["noise_precision"])
            + self.scores.divergence(prior, q)
        )

    def point(self, q: Factors) -> Parameters:
        return {name: q[name].mean for name in ("loadings", "noise_precision")} | self.scores.point(q)

    def separated(self, shape: tuple[int, int]) -> Self:
        return self
