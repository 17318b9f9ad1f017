"""Which components form one cluster: those with no valley of density between them.

The density is followed along each pair's ridgeline (Ray and Lindsay 2005). Pairs are taken from the highest saddle
down, and each is judged against the peaks of the groups that it would join. So a broad, low component can join one
cluster, but cannot tie two together.
"""

import numpy as np
import torch
from torch import Tensor

from mixzoo.distributions.wishart import log_diagonal
from mixzoo.guides.discrete import Categorical
from mixzoo.guides.emissions import Shapes
from mixzoo.guides.gaussian.noise import Noise
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.search.constants import HOLDS, RIDGE_POINTS, VALLEY

# A component's saddles are looked for towards this many others, the nearest.
NEIGHBOURS = 8


def join_components(guide: MixtureGuide, sizes: Tensor) -> np.ndarray:
    """For each component, the first component of its cluster; shape (components,)."""
    leader, held = np.arange(len(sizes)), np.flatnonzero(sizes.numpy() >= HOLDS)
    (group, q), *others = guide.emissions
    shapes, likeness = group.emission.shapes(q), torch.zeros((len(sizes), len(sizes)), dtype=torch.float64)
    if shapes is None or len(held) < 2:
        return leader
    for group, q in others:
        if isinstance(group.emission, Categorical):
            # The Bhattacharyya coefficient. For two Gaussians it is the height halfway, relative to their peaks.
            roots = q["probabilities"].mean.sqrt()
            likeness += torch.einsum("kgl,jgl->kjg", roots, roots).log().sum(-1)
        elif not isinstance(group.emission, Noise):
            return leader

    pairs, heights = _ridges(Shapes(shapes.means[held], shapes.covariances[held]), sizes[held])
    peak, saddles = np.full(len(sizes), -np.inf), []
    for (first, second), height in zip(held[pairs], heights, strict=True):
        peak[first], peak[second] = max(peak[first], height[0]), max(peak[second], height[-1])
        saddles.append((height.min() + float(likeness[first, second]), first, second))
    for saddle, first, second in sorted(saddles, reverse=True):
        kept, joined = sorted(leader[[first, second]])
        if kept != joined and saddle >= np.log(VALLEY) + min(peak[kept], peak[joined]):
            leader[leader == joined], peak[kept] = kept, max(peak[kept], peak[joined])
    return leader


def _ridges(shapes: Shapes, sizes: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring components (pairs, 2), and the mixture's log density from one to the other (pairs, points)."""
    means, precisions = shapes.means, torch.linalg.inv(shapes.covariances)
    roots, pulls = torch.linalg.cholesky(precisions), (precisions @ means[..., None])[..., 0]

    def log_joint(points: Tensor) -> Tensor:
        whitened = torch.einsum("pki,kij->pkj", points[:, None] - means, roots)
        return sizes.log() + log_diagonal(roots).sum(-1) - whitened.square().sum(-1) / 2

    nearest = log_joint(means).fill_diagonal_(-torch.inf).topk(min(NEIGHBOURS, len(means) - 1)).indices
    pairs = sorted(
        {(min(own, other), max(own, other)) for own, row in enumerate(nearest.tolist()) for other in row}
    )
    share, heights = torch.linspace(0, 1, RIDGE_POINTS, dtype=torch.float64)[:, None], []
    for first, second in pairs:
        precision = torch.lerp(precisions[first], precisions[second], share[..., None])
        ridge = torch.linalg.solve(precision, torch.lerp(pulls[first], pulls[second], share))
        # Between a tight component and a broad one those points crowd at one end, so the path is walked in even steps.
        length = torch.cat([ridge.new_zeros(1), ridge.diff(dim=0).norm(dim=1).cumsum(0)]).numpy()
        even = np.column_stack(
            [np.interp(share[:, 0].numpy() * length[-1], length, each) for each in ridge.T.numpy()]
        )
        heights.append(log_joint(torch.from_numpy(even)).logsumexp(-1).numpy())
    return np.array(pairs), np.array(heights)
