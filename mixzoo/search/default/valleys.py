"""Which components form one cluster: those with no valley of density between them.

The density is followed along each pair's ridgeline (Ray and Lindsay 2005). Pairs are taken from the highest saddle
down, and each is judged against the peaks of the groups that it would join. So a broad, low component can join one
cluster, but cannot tie two together.
"""

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.distributions.wishart import log_diagonal
from mixzoo.guides.emissions.base import Shapes
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.sweep import logits
from mixzoo.search.constants import (
    MAJORITY,
    RIDGE_POINTS,
    RIDGE_PRIOR_ROWS,
    RIDGE_WINDOW,
    ROWS_PER_DIMENSION,
    VALLEY,
)

# A component's saddles are looked for towards this many others, the nearest.
NEIGHBOURS = 8


def join_components(guide: MixtureGuide, sizes: Tensor, sample: Rows) -> np.ndarray:
    """For each component, one that stands for its cluster; shape (components,)."""
    leader, held = np.arange(len(sizes)), np.flatnonzero(sizes.numpy() >= MAJORITY)
    (group, q), *others = guide.emissions
    shapes, likeness = group.emission.shapes(q), torch.zeros((len(sizes), len(sizes)), dtype=torch.float64)
    is_of_scores = group.emission.gaussian_in == "scores"
    if shapes is not None and is_of_scores:
        # The shape of a component with few rows for its scores is mostly the prior's, and says little of valleys.
        held = held[sizes.numpy()[held] >= ROWS_PER_DIMENSION * shapes.means.shape[1]]
    if shapes is None or len(held) < 2:
        return leader
    for group, q in others:
        # For two Gaussians the overlap is the height halfway, relative to their peaks.
        if (overlaps := group.emission.log_overlaps(q)) is None:
            return leader
        likeness += overlaps

    pairs, heights = _ridges(*shapes.in_blocks(held), sizes[held])
    cells = None if is_of_scores else _exact_cells(guide, sample)
    peak, saddles = np.full(len(sizes), -np.inf), []
    for (first, second), height in zip(held[pairs], heights, strict=True):
        peak[first], peak[second] = max(peak[first], height[0]), max(peak[second], height[-1])
        saddle = height.min() + float(likeness[first, second])
        if cells is not None:
            saddle += _surplus_between(*cells, shapes, first, second)
        saddles.append((saddle, first, second))
    for saddle, first, second in sorted(saddles, reverse=True):
        kept, joined = sorted(leader[[first, second]])
        if kept != joined and saddle >= np.log(VALLEY) + min(peak[kept], peak[joined]):
            leader[leader == joined], peak[kept] = kept, max(peak[kept], peak[joined])
    return leader


def _exact_cells(guide: MixtureGuide, sample: Rows) -> tuple[np.ndarray, np.ndarray] | None:
    """The real-valued cells of the complete rows, and those rows' responsibilities. None if cells are not exact."""
    if sample.units.limit is not None or not guide.feature_groups[0].emission.standardised:
        return None
    x, observed = guide.feature_groups[0].cells(sample)
    complete = observed.all(1)
    return x[complete].numpy(), logits(guide, sample)[complete].softmax(-1).numpy()


def _surplus_between(x: np.ndarray, membership: np.ndarray, shapes: Shapes, first: int, second: int) -> float:
    """The log of how many more rows lie between two components, beside those at their centres, than they predict.

    Gaussians that tile an even spread leave dips between them which the rows do not have. It is never below 0.
    """
    means, covariances = (each.numpy() for each in shapes.in_blocks([first, second]))
    direction = np.linalg.solve(covariances.mean(0), (means[1] - means[0])[..., None])[..., 0]
    centres = np.einsum("kbi,bi->k", means, direction)
    spreads = np.sqrt(np.maximum(np.einsum("kbij,bi,bj->k", covariances, direction, direction), 1e-300))
    window, shares = RIDGE_WINDOW * spreads.min(), membership[:, [first, second]]
    places = np.array([*centres, centres @ spreads[::-1] / spreads.sum()])[:, None]
    counted = np.exp(-(((x @ direction.ravel() - places) / window) ** 2) / 2) @ shares.sum(1)
    blurred = np.hypot(spreads, window)
    predicted = (window / blurred * np.exp(-(((centres - places) / blurred) ** 2) / 2)) @ shares.sum(0)
    ratios = np.log((counted + RIDGE_PRIOR_ROWS) / (predicted + RIDGE_PRIOR_ROWS))
    return max(0.0, float(ratios[2] - ratios[:2].mean()))


def _ridges(means: Tensor, covariances: Tensor, sizes: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring components (pairs, 2), and the mixture's log density from one to the other (pairs, points).

    The components are given as by `Shapes.in_blocks`.
    """
    precisions = torch.linalg.inv(covariances)
    roots, pulls = torch.linalg.cholesky(precisions), precisions @ means[..., None]
    log_peaks = sizes.log() + log_diagonal(roots).sum((-2, -1))

    def log_joint(points: Tensor) -> Tensor:
        whitened = torch.einsum("pkbi,kbij->pkbj", points[:, None] - means, roots)
        return log_peaks - whitened.square().sum((-2, -1)) / 2

    nearest = log_joint(means).fill_diagonal_(-torch.inf).topk(min(NEIGHBOURS, len(means) - 1)).indices
    pairs = sorted(
        {(min(own, other), max(own, other)) for own, row in enumerate(nearest.tolist()) for other in row}
    )
    shares, heights = torch.linspace(0, 1, RIDGE_POINTS, dtype=torch.float64), []
    for first, second in pairs:
        precision, pull = (
            torch.lerp(each[first], each[second], shares[:, None, None, None]) for each in (precisions, pulls)
        )
        ridge = _in_even_steps(torch.linalg.solve(precision, pull).flatten(1))
        heights.append(log_joint(ridge.reshape(-1, *means.shape[1:])).logsumexp(-1).numpy())
    return np.array(pairs), np.array(heights)


def _in_even_steps(path: Tensor) -> Tensor:
    """As many points (points, coordinates), evenly spaced along the path.

    Between a tight component and a broad one, the ridgeline's own points crowd at one end.
    """
    walked = torch.cat([path.new_zeros(1), path.diff(dim=0).norm(dim=1).cumsum(0)]).numpy()
    even = np.linspace(0, walked[-1], len(path))
    weights = np.column_stack([np.interp(even, walked, each) for each in np.eye(len(path))])
    return torch.from_numpy(weights) @ path
