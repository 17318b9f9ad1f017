"""The probability that each row lies where labels are expected and absent.

The table is cut into components at several scales, and `LabelRates` gives each component's probability of being new.
"""

import numpy as np
import torch

from mixzoo.data.rows import Rows
from mixzoo.distributions.doubles import tensor
from mixzoo.inference.label_rates import probability_new
from mixzoo.models.label_rates import LabelRates
from mixzoo.search.constants import (
    FINE_CUTS,
    FULL_PRIOR_SIZE,
    HIDDEN_SHARE_PRIOR,
    HIDDEN_SHARES,
    LABELS_PER_FINE_COMPONENT,
    LEAST_BIRTH,
    MOST_FINE_COMPONENTS,
)
from mixzoo.search.starts import kmeans_start


def new_by_fine_components(
    points: np.ndarray, labels: np.ndarray, nearest: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The mean over many cuts into small, round components, which see no label. Shape (rows,)."""
    rows, found = Rows.of(points), []
    for labels_each in LABELS_PER_FINE_COMPONENT * FINE_CUTS:
        size = min(round((labels >= 0).sum() / labels_each), len(points) // LEAST_BIRTH, MOST_FINE_COMPONENTS)
        if size > 1:
            components = _renumbered(kmeans_start(rows, size, rng)(rows).argmax(1).numpy())
            prior = np.outer(HIDDEN_SHARES, np.ones(components.max() + 1))
            found.append(_by_row(components, labels, nearest, prior, HIDDEN_SHARE_PRIOR))
    return np.mean(found, 0) if found else np.zeros(len(points))


def new_by_components(
    components: np.ndarray, labels: np.ndarray, nearest: np.ndarray, prior: float
) -> np.ndarray:
    """For components that the bound has chosen. ``prior`` is for one of a class's size; a small one has less."""
    components = _renumbered(components)
    as_a_class = np.bincount(components) * (labels.max() + 2) / len(labels)
    priors = prior * np.minimum(1, as_a_class / FULL_PRIOR_SIZE)
    return _by_row(components, labels, nearest, priors[None], (1.0,))


def _renumbered(components: np.ndarray) -> np.ndarray:
    return np.unique(components, return_inverse=True)[1]


def _by_row(
    components: np.ndarray,
    labels: np.ndarray,
    nearest: np.ndarray,
    prior_new: np.ndarray,
    scenario_prior: tuple[float, ...],
) -> np.ndarray:
    votes = np.zeros((components.max() + 1, labels.max() + 1))
    np.add.at(votes, (components, nearest), 1)
    # However few they are, a component that holds most of a class's labels is that class.
    held = np.zeros_like(votes)
    np.add.at(held, (components[labels >= 0], labels[labels >= 0]), 1)
    prior_new = prior_new * ~((2 * held > held.sum(0)) & (held > 1)).any(1)
    model = LabelRates(
        tensor(np.bincount(components)),
        tensor(np.bincount(components, labels >= 0)),
        torch.from_numpy(votes.argmax(1)),
        tensor(prior_new),
        tensor(scenario_prior),
    )
    return probability_new(model).numpy()[components]
