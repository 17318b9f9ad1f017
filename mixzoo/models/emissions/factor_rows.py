"""Conditioning a factor model on its rows: their scores under each component, and their censored cells.

The same algebra serves given parameters and their expectations under a guide. Leading dimensions index draws, and then
end in one of length 1 that stands for the rows.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.distributions.expectations import LOG_2PI
from mixzoo.distributions.truncated import NormalBelow, inverse_mills_ratio, is_censored
from mixzoo.distributions.wishart import log_diagonal
from mixzoo.models.emissions.student import RowTerms

# The censored cells' objective is concave, and from its start Newton's method is close after this many steps.
NEWTON_STEPS = 3


class FeatureTerms(NamedTuple):
    coefficients: Tensor  # (..., features, inputs)
    precision: Tensor  # (..., features): of the noise
    log_precision: Tensor
    # (features or 1, inputs, inputs): the coefficients' covariance times that precision, where they are uncertain
    blur: Tensor | None = None


class ScoreTerms(NamedTuple):
    mean: Tensor  # (..., components, scores)
    precision: Tensor  # (..., components, scores, scores)
    log_det: Tensor  # (..., components): of the precision
    blur: Tensor | float = 0.0  # what the mean's uncertainty adds to a squared distance


class Cells(NamedTuple):
    """The rows with each censored cell at its mean. Missing cells are 0."""

    filled: Tensor  # (..., rows, features)
    square: Tensor  # the same for the squares
    entropy: Tensor  # (..., rows)
    hidden: NormalBelow | None  # the factor of every cell, were it censored


class CellTerms(NamedTuple):
    """A row's squared noise is `square - 2 pull . inputs + inputs' products inputs`. The first input is 1."""

    products: Tensor  # (..., rows or 1, inputs, inputs)
    pull: Tensor  # (..., rows, inputs)
    square: Tensor  # (..., rows)
    constant: Tensor  # (..., rows or 1): the rest of the cells' log density
    size: Tensor  # (rows, 1): the observed cells


class InferredScores(NamedTuple):
    """Given the component and the scale u, the scores are Normal(loc, covariance / u)."""

    terms: RowTerms
    loc: Tensor  # (..., rows, components, scores)
    root: Tensor  # (..., rows or 1, components, scores, scores): of the precision
    covariance: Tensor


class InferredRows(NamedTuple):
    scores: InferredScores
    cells: Cells

    @property
    def terms(self) -> RowTerms:
        return self.scores.terms


def _outer(coefficients: Tensor) -> Tensor:
    return coefficients[..., None] * coefficients[..., None, :]


def gram(features: FeatureTerms, observed: Tensor) -> Tensor:
    """E[precision c c'] summed over each row's observed features, shape (..., rows or 1, inputs, inputs)."""
    coefficients, precision = features.coefficients, features.precision
    if observed.numpy().all():
        total = (coefficients.mT * precision[..., None, :]) @ coefficients
    else:
        total = torch.einsum("...g,...gij->...ij", observed * precision, _outer(coefficients))
    return total + _blur_by_row(features, observed)


def _blur_by_row(features: FeatureTerms, observed: Tensor) -> Tensor | float:
    if features.blur is None:
        return 0.0
    if observed.numpy().all():
        return features.blur.expand(observed.shape[1], -1, -1).sum(0)
    if len(features.blur) == 1:
        return observed.sum(1)[:, None, None] * features.blur
    return torch.einsum("ng,gij->nij", observed.double(), features.blur)


def infer_rows(
    features: FeatureTerms, scores: ScoreTerms, x: Tensor, observed: Tensor, limit: Any, tail_df: float
) -> InferredRows:
    cells = complete_cells(features, scores, x, observed, limit, tail_df)
    terms = CellTerms(
        gram(features, observed),
        torch.einsum("...g,...gi->...i", cells.filled * features.precision, features.coefficients),
        (cells.square * features.precision).sum(-1),
        cell_constant(features, observed) + cells.entropy,
        observed.sum(1, keepdim=True).double(),
    )
    return InferredRows(infer_scores(terms, scores), cells)


def cell_constant(features: FeatureTerms, observed: Tensor) -> Tensor:
    return (observed * (features.log_precision - LOG_2PI)).sum(-1) / 2


def infer_scores(cells: CellTerms, scores: ScoreTerms) -> InferredScores:
    """With the component's prior on the scores, complete the square."""
    products, pull = cells.products, cells.pull
    square = cells.square - 2 * pull[..., 0] + products[..., 0, 0]
    prior_pull = (scores.precision @ scores.mean[..., None])[..., 0]
    whole_pull = (pull[..., 1:] - products[..., 1:, 0])[..., None, :] + prior_pull
    root = torch.linalg.cholesky(products[..., None, 1:, 1:] + scores.precision)
    covariance = torch.cholesky_inverse(root)
    loc = torch.einsum("...ij,...j->...i", covariance, whole_pull)
    distance = (
        square[..., None] + (prior_pull * scores.mean).sum(-1) + scores.blur - (loc * whole_pull).sum(-1)
    )

    constant = cells.constant[..., None] + scores.log_det / 2 - log_diagonal(root).sum(-1)
    return InferredScores(RowTerms(constant, distance.clamp(min=0), cells.size), loc, root, covariance)


def complete_cells(
    features: FeatureTerms, scores: ScoreTerms, x: Tensor, observed: Tensor, limit: Any, tail_df: float
) -> Cells:
    """Give each censored cell a truncated Gaussian factor, which is the same under all components."""
    censored = is_censored(x, observed, limit)
    if limit is None:
        return Cells(x, x**2, x.new_zeros(len(x)), None)
    with torch.no_grad():
        inputs = _tobit_inputs(features, scores, x, observed, censored, tail_df)
        root_scale = inputs[..., :1]
        loc = torch.einsum("...i,...gi->...g", inputs / root_scale, features.coefficients)
        hidden = NormalBelow(loc, features.precision.rsqrt() / root_scale, x)
    filled = hidden.mean.where(censored, x)
    square = filled**2 + hidden.variance.where(censored, 0.0)
    return Cells(filled, square, hidden.entropy().where(censored, 0.0).sum(-1), hidden)


def _tobit_inputs(
    features: FeatureTerms, scores: ScoreTerms, x: Tensor, observed: Tensor, censored: Tensor, tail_df: float
) -> Tensor:
    """Each row's most probable inputs times the root of its scale, shape (..., rows, inputs).

    In those terms the log likelihood is concave (Olsen 1978). One Gaussian as wide as all components stands for them.
    """
    coefficients, root_precision = features.coefficients, features.precision.sqrt()
    second_moment = (torch.linalg.inv(scores.precision) + _outer(scores.mean)).mean(-3)
    first = pad(x.new_ones(1), (0, coefficients.shape[-1] - 1))
    prior = pad(torch.linalg.inv(second_moment), (1, 0, 1, 0)) + tail_df * _outer(first)
    n_exact, cells = (observed & ~censored).sum(1) + tail_df, x * root_precision
    whitened = coefficients * root_precision[..., None]

    # The start is the optimum if censored cells are taken at their floors.
    products = gram(features, observed) + prior
    pull = torch.einsum("...g,...gi->...i", cells, whitened)
    score_pull = pull[..., 1:] - products[..., 1:, 0]
    scores_at_start = torch.einsum("...ij,...j->...i", torch.linalg.inv(products[..., 1:, 1:]), score_pull)
    square = (
        cells.square().sum(-1)
        - 2 * pull[..., 0]
        + products[..., 0, 0]
        - (scores_at_start * score_pull).sum(-1)
    )
    inputs = pad(scores_at_start, (1, 0), value=1.0) * (n_exact / square.clamp(min=tail_df)).sqrt()[..., None]

    prior = prior + _blur_by_row(features, observed)
    is_censored_cell, is_exact, outer = censored.double(), (observed & ~censored).double(), _outer(whitened)
    for _ in range(NEWTON_STEPS):
        root_scale = inputs[..., 0]
        z = root_scale[..., None] * cells - torch.einsum("...i,...gi->...g", inputs, whitened)
        ratio = inverse_mills_ratio(z) * is_censored_cell
        # The first and second derivatives in z of each cell's log likelihood, the second negated.
        slope, weight = ratio - is_exact * z, (ratio * (ratio + z)).clamp(0, 1) + is_exact

        weighted_cells = weight * cells
        cross = torch.einsum("...g,...gi->...i", weighted_cells, whitened)
        curvature = torch.einsum("...g,...gij->...ij", weight, outer) + prior
        curvature[..., 0, :] -= cross
        curvature[..., :, 0] -= cross
        curvature[..., 0, 0] += (weighted_cells * cells).sum(-1) + n_exact / root_scale**2
        gradient = -torch.einsum("...g,...gi->...i", slope, whitened) - torch.einsum(
            "...ij,...j->...i", prior, inputs
        )
        gradient[..., 0] += (slope * cells).sum(-1) + n_exact / root_scale
        step = torch.cholesky_solve(gradient[..., None], torch.linalg.cholesky(curvature))[..., 0]
        # The scale must stay positive.
        inputs = (
            inputs + step * (0.9 * root_scale / (-step[..., 0]).clamp(min=1e-300)).clamp(max=1)[..., None]
        )
    return inputs
