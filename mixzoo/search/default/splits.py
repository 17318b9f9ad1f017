"""Where to cut a component in two. The rows are centred on its mean, and weighted by their responsibilities."""

import torch
from torch import Tensor

from mixzoo.search.constants import MODE_PASSES, MOST_DIMENSIONS, ROWS_PER_DIMENSION, TWO_MODES


def long_axis(centred: Tensor, weights: Tensor) -> Tensor:
    """The first principal direction of the weighted rows, through the smaller of their two Gram matrices."""
    held = weights > 1e-3 * weights.max()
    rows = centred[held] * weights[held, None].sqrt()
    if len(rows) < rows.shape[1]:
        return rows.T @ torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -1]
    return torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -1]


def between_two_modes(centred: Tensor, weights: Tensor) -> Tensor | None:
    """Each row's side of the cut that explains most of the variance in its own direction, however thin that is.

    This is two-means on the whitened rows, from each principal axis and each axis of their fourth moments. None if
    the best cut shows no two modes, or the rows are so few that some direction always would.
    """
    size = centred.shape[1]
    if not 1 < size <= MOST_DIMENSIONS or weights.sum() < ROWS_PER_DIMENSION * size:
        return None
    held = weights > 1e-3 * weights.max()
    shares = weights[held] / weights[held].sum()
    variances, axes = torch.linalg.eigh((centred[held].T * shares) @ centred[held])
    varies = variances > 1e-9 * variances[-1]
    if not varies.any():
        return None
    whitening = axes[:, varies] / variances[varies].sqrt()
    white = centred[held] @ whitening
    fourth_moments = (white.T * shares * white.square().sum(1)) @ white
    directions = torch.cat([torch.eye(white.shape[1]), torch.linalg.eigh(fourth_moments).eigenvectors], 1)
    cuts = torch.zeros_like(directions[0])
    for _ in range(MODE_PASSES):
        beyond = (white @ directions > cuts) * shares[:, None]
        share, total = beyond.sum(0).clamp(1e-9, 1 - 1e-9), white.T @ beyond
        length = total.norm(dim=0).clamp(min=1e-300)
        # The two sides' means lie along ``total``, at length / share and -length / (1 - share).
        directions, cuts = total / length, length * (1 / share - 1 / (1 - share)) / 2
    explained = length.square() / (share * (1 - share))
    best = explained.argmax()
    return centred @ (whitening @ directions[:, best]) > cuts[best] if explained[best] > TWO_MODES else None
