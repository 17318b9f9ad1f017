"""From a search's components to the hidden classes: find the new rows, rule out batches, and group the rows.

A hidden class's probability of being new is the median of its rows'.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.search.constants import (
    MAJORITY,
    NEW_ROW,
)
from mixzoo.search.default.components import Clusters
from mixzoo.search.discovery.batches import could_be_other_batches
from mixzoo.search.discovery.geometry import KnownClasses
from mixzoo.search.discovery.grouping import hidden_classes
from mixzoo.search.discovery.regions import classes_unless_new, new_by_components, new_by_fine_components


@dataclass(frozen=True)
class Discovery:
    n_classes: int  # that are known
    probability: np.ndarray  # (rows,): that the row lies in a new component
    classes: list[np.ndarray]  # the positions of each hidden class's rows, the largest first
    doubt: str | None = None  # why no class is called new, although some rows lie away from all labels

    def shares(self) -> Tensor:
        """One-hot, shape (rows, hidden classes)."""
        shares = torch.zeros((len(self.probability), len(self.classes)), dtype=torch.float64)
        for index, rows in enumerate(self.classes):
            shares[rows, index] = 1
        return shares


def discover(clusters: Clusters, points: np.ndarray, rows: Rows, rng: np.random.Generator) -> Discovery:
    """``points`` are coordinates for the rows, in a few dimensions."""
    labels = rows.labels
    if (labels >= 0).all():
        return Discovery(rows.n_classes, np.zeros(len(rows)), [])
    components = clusters.membership.argmax(1)
    nearest = classes_unless_new(components, points, labels)
    # The second metric shrinks the directions in which the known classes vary within themselves.
    metrics = points, KnownClasses.of(points, nearest).points
    by_fine = np.mean([new_by_fine_components(each, labels, nearest, rng) for each in metrics], 0)
    # Each of the search's components is judged alone, and with those that no valley parts it from.
    by_search = [
        new_by_components(each, labels, nearest) for each in (components, clusters.of_component[components])
    ]
    probability = np.max([by_fine, *by_search], 0)
    is_new = (probability > NEW_ROW) & (labels < 0) & (rows.n_observed > 0).numpy()
    if not (probability[is_new] > MAJORITY).any():
        return Discovery(rows.n_classes, probability, [])

    known, new = KnownClasses.of(points, np.where(is_new, -1, nearest)), np.flatnonzero(is_new)
    if could_be_other_batches(known, new, rng):
        doubt = (
            f"{is_new.mean():.0%} of the rows lie away from every labelled row, but repeat the pattern of the known "
            "classes, as they would if all labels came from one batch"
        )
        return Discovery(rows.n_classes, probability, [], doubt)
    classes = [each for each in hidden_classes(known, new) if of_class(probability[each]) > MAJORITY]
    return Discovery(rows.n_classes, probability, classes)


def of_class(probabilities: np.ndarray) -> float:
    """The probability that a class is new: that of its typical row."""
    return float(np.median(probabilities)) if len(probabilities) else 0.0
