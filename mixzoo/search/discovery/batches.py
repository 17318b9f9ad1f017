"""Whether the rows without labels could be the known classes again, measured in other batches.

A batch shifts all its rows alike. So the test is whether a few shifts lay the known classes' means over the new rows.
"""

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from mixzoo.search.constants import (
    BATCH_COVERAGE,
    BATCH_LENGTH,
    BATCH_PASSES,
    BATCH_STARTS,
    CLEAR_CLASSES,
    LEAST_BATCH,
    MOST_BATCHES,
)
from mixzoo.search.discovery.geometry import KnownClasses, length


def could_be_other_batches(known: KnownClasses, new: np.ndarray, rng: np.random.Generator) -> bool:
    """``new`` has the positions of the rows that lie away from all labels."""
    points, means, weights = known.points[new], known.means, known.sizes / known.sizes.sum()
    centred = means - weights @ means
    between = float(weights @ (centred**2).sum(1))
    if len(means) < 2 or len(points) < len(means) or not between:
        return False
    axes = orth(centred.T)
    # Classes that overlap can be laid over any one broad cloud, so then it has to be too large for one class.
    are_clear = between > CLEAR_CLASSES * (known.residuals @ axes).var(0).sum()
    if not are_clear and len(points) < LEAST_BATCH * known.sizes.max():
        return False

    for n_batches in range(1, MOST_BATCHES + 1):
        fits = (_fit_shifts(points, means, n_batches, rng) for _ in range(BATCH_STARTS))
        shifts, classes = min(fits, key=lambda fit: ((points - fit[0] - means[fit[1]]) ** 2).sum())
        residuals = points - shifts - means[classes]
        explained = np.mean(
            ((points - shifts - means[classes].mean(0)) @ axes) ** 2 - (residuals @ axes) ** 2, 0
        )
        if length(residuals) < BATCH_LENGTH * length(known.residuals):
            return bool(explained.sum() > BATCH_COVERAGE * between)
    return False


def _fit_shifts(
    points: np.ndarray, means: np.ndarray, n_batches: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """k-means with a centre for each batch and class. Returns each row's shift (rows, dimensions) and its class."""
    shifts = (
        points[rng.integers(len(points), size=n_batches)] - means[rng.integers(len(means), size=n_batches)]
    )
    for _ in range(BATCH_PASSES):
        centres = (shifts[:, None] + means).reshape(-1, points.shape[1])
        batches, classes = np.divmod(cdist(points, centres).argmin(1), len(means))
        for batch in np.unique(batches):
            shifts[batch] = (points - means[classes])[batches == batch].mean(0)
    return shifts[batches], classes
