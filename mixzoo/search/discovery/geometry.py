"""The table as discovery sees it: points in a few dimensions, and the known classes among them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.metrics import pairwise_distances_argmin
from sklearn.utils.extmath import randomized_svd

from mixzoo.search.constants import MOST_DIMENSIONS

# Keeps a metric defined where every class is one point.
LEAST_VARIANCE = 1e-6


def in_few_dimensions(points: np.ndarray) -> np.ndarray:
    centred = points - points.mean(0)
    if centred.shape[1] <= MOST_DIMENSIONS:
        return centred
    return centred @ randomized_svd(centred, min(MOST_DIMENSIONS, len(centred)), random_state=0)[2].T


def nearest_classes(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each row's label, or that of the nearest labelled row."""
    labelled = labels >= 0
    nearest = labels[labelled][pairwise_distances_argmin(points, points[labelled])]
    return np.where(labelled, labels, nearest)


def length(points: np.ndarray) -> float:
    """The standard deviation along the points' longest axis."""
    centred = points - points.mean(0)
    return float(np.sqrt(max(np.linalg.eigvalsh(centred.T @ centred)[-1] / len(points), LEAST_VARIANCE)))


@dataclass(frozen=True)
class KnownClasses:
    """In coordinates where the pooled covariance within the known classes is about the identity."""

    points: np.ndarray  # (rows, dimensions): of all rows
    members: list[np.ndarray]  # for each class, the points of its rows

    @classmethod
    def of(cls, points: np.ndarray, classes: np.ndarray) -> Self:
        """``classes`` has each row's known class, or -1."""
        groups = [points[classes == each] for each in np.unique(classes[classes >= 0])]
        residuals = np.vstack([group - group.mean(0) for group in groups])
        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
        # A class that nobody labelled may vary where the known ones do not, so the metric is drawn towards a sphere.
        towards_sphere = max(0.1, points.shape[1] / (points.shape[1] + len(residuals)))
        variances = (1 - towards_sphere) * variances + towards_sphere * max(variances.mean(), LEAST_VARIANCE)
        whitening = axes / np.sqrt(variances)
        return cls(points @ whitening, [group @ whitening for group in groups])

    @property
    def sizes(self) -> np.ndarray:
        return np.array([len(group) for group in self.members])

    @property
    def means(self) -> np.ndarray:
        return np.array([group.mean(0) for group in self.members])

    @property
    def residuals(self) -> np.ndarray:
        return np.vstack([group - group.mean(0) for group in self.members])
