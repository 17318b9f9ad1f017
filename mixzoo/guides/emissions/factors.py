"""Closed-form updates of the mixture with common factor loadings.

A row's scale u and scores get a Normal-Gamma factor for each component, at its optimum given the global factors. The
components are then Student-t ones of the scores, and each feature is a Bayesian linear regression on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import pyro
import torch
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.distributions.expectations import LOG_2PI, expected_log
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.normal import NormalWithRoot
from mixzoo.distributions.regression import NormalGammaRegression
from mixzoo.distributions.truncated import is_censored
from mixzoo.distributions.wishart import log_diagonal
from mixzoo.guides.emissions.base import Emission, Shapes, Totals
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
from mixzoo.models.emissions.factors import FactorStory
from mixzoo.models.emissions.student import without_scale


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
class CommonFactors(FactorStory, Emission):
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

    # The local step

    @property
    def approximate_local_step(self) -> str | None:
        return None if self.limit is None else "gives a censored cell one factor for all components"

    @computed_once
    def feature_terms(self, q: Factors) -> FeatureTerms:
        features = q["features"]
        blur = features.spread if self.level_effect is None else pad(features.spread, (0, 1, 0, 1))
        return FeatureTerms(
            self.coefficients_of(features.loc), 1 / features.noise, expected_log(features.gamma), blur
        )

    def score_terms(self, q: Factors) -> ScoreTerms:
        posterior = q["gaussian"]
        mean, precision = self.with_level(posterior.loc, posterior.wishart.precision)
        blur = self.n_factors / posterior.mean_precision
        return ScoreTerms(mean, precision, posterior.wishart.expected_log_det, blur)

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
        own = slice(1, 1 + self.n_factors)
        sums = weight.sum(0), second[:, 0, 0], second[:, 0, own], second[:, own, own]

        # The scale's logarithm in the scores' entropy cancels that in their prior.
        entropy = size * (1 + LOG_2PI) / 2 - log_diagonal(scores.root).sum(-1)
        constant = (weight * (scale_terms + entropy)).sum()
        if self.level_effect is not None:
            constant = constant - (weight.sum() * LOG_2PI + second[:, -1, -1].sum()) / 2
        return ScoreMoments(weighted, second, Totals(sums, constant))

    # The global step

    def _less_level(self, sums: Sequence[Tensor]) -> FeatureSums:
        """The sums of what remains of each cell after the known effect of its row's level."""
        count, square, cross, second = sums[:N_FEATURE_SUMS]
        if self.level_effect is None:
            return FeatureSums(count, square, cross, second)
        effect = torch.as_tensor(self.level_effect)
        return FeatureSums(
            count,
            square - 2 * effect * cross[:, -1] + effect**2 * second[:, -1, -1],
            cross[:, :-1] - effect[:, None] * second[:, :-1, -1],
            second[:, :-1, :-1],
        )

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        before, (count, square, cross, second) = prior["features"], self._less_level(sums)
        spread = torch.cholesky_inverse(torch.linalg.cholesky(torch.linalg.inv(before.spread) + second))
        loc = torch.einsum("...ij,...j->...i", spread, cross)
        df = before.df + count
        noise = (before.df * before.noise + (square - (loc * cross).sum(1)).relu()) / df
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
            self.with_level(*self.scores.shapes(q)),
        )
        return loadings @ covariance @ loadings.T + q["features"].noise.diag_embed()

    def information(self, q: Factors) -> Tensor:
        """The precision with which a complete row of scale 1 measures its scores, whatever its level."""
        features = self.feature_terms(q)
        products = gram(features, torch.ones((1, len(features.precision)), dtype=torch.bool))[1:, 1:]
        if self.level_effect is None:
            return products
        return products[:-1, :-1] - products[:-1, -1:] @ products[-1:, :-1] / (products[-1, -1] + 1)

    def shapes(self, q: Factors) -> Shapes:
        means, covariances = self.scores.shapes(q)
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
