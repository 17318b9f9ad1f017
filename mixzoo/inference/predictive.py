"""New rows under a fitted mixture: their densities, and draws of them."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.chunks import FUSED_WORK, join, map_chunks
from mixzoo.data.rows import Rows
from mixzoo.guides.emissions.background import WithBackground
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.fused.mixture import FusedMixture
from mixzoo.inference.sweep import logits
from mixzoo.models.emissions.base import Emitted
from mixzoo.runtime.isolation import isolated

R = TypeVar("R")

# The entries of rows x components x features that are drawn at a time.
SAMPLE_WORK = 2**22


def log_joint(guide: MixtureGuide, sizes: Tensor, rows: Rows) -> Tensor:
    """log p(row, component) on the standardised scale and without labels, shape (rows, components).

    The components are weighted by ``sizes``, the rows that each holds.
    """
    return guide.log_predictive_weights(sizes) + FusedMixture(guide, rows).log_predictive(rows)


def map_for_prediction(function: Callable[[Rows], R], guide: MixtureGuide, rows: Rows) -> Iterator[R]:
    """Apply a function that calls `log_joint` to chunks of a size that suits it."""
    if rows.is_sparse:
        return map_chunks(function, rows, FusedMixture(guide, rows).row_work, FUSED_WORK)
    return map_chunks(function, rows, rows.n_features * guide.model.n_components)


def stray_probabilities(guide: MixtureGuide, rows: Rows) -> Tensor:
    """The probability that each row comes from the background, shape (rows,). It is 0 in a model without one."""
    for group, q in guide.emissions:
        if isinstance(group.emission, WithBackground):
            stray = group.emission.log_joint(q, *group.cells(rows)).softmax(-1)[..., 1]
            return (logits(guide, rows).softmax(-1) * stray).sum(1)
    return torch.zeros(len(rows), dtype=torch.float64)


def predict_clusters(guide: MixtureGuide, sizes: Tensor, rows: Rows, ownership: np.ndarray) -> np.ndarray:
    """Each row's posterior, shape (rows, clusters). ``ownership`` is one-hot (components, clusters)."""

    def posterior(chunk: Rows) -> np.ndarray:
        return log_joint(guide, sizes, chunk).softmax(-1).numpy() @ ownership

    return join(map_for_prediction(posterior, guide, rows), rows)


def tempered(posterior: np.ndarray, temperature: float) -> np.ndarray:
    """The posterior (rows, clusters) to the power of 1 / temperature. The clusters of a row keep their order."""
    if temperature == 1:
        return posterior
    powers = posterior ** (1 / temperature)
    powers /= powers.sum(1, keepdims=True)
    return powers


def log_predictive_density(guide: MixtureGuide, sizes: Tensor, rows: Rows) -> np.ndarray:
    """The log density of each row's observed cells in the units of the data, shape (rows,)."""

    def density(chunk: Rows) -> np.ndarray:
        return (log_joint(guide, sizes, chunk).logsumexp(-1) + chunk.log_jacobian).numpy()

    return join(map_for_prediction(density, guide, rows), rows)


def sample_rows(guide: MixtureGuide, components: np.ndarray, typical_row: Tensor, seed: int) -> Tensor:
    """A standardised row from each of these components, shape (rows, features).

    An emission that conditions on something of its row, as a multinomial does on the total, reads ``typical_row``.
    """
    size = guide.model.n_components
    values = torch.empty((len(components), len(typical_row)), dtype=torch.float64)
    step = max(1, SAMPLE_WORK // (size * len(typical_row)))
    with isolated(seed):
        for start in range(0, len(components), step):
            choice = torch.eye(size, dtype=torch.float64)[components[start : start + step]]
            for group, q in guide.emissions:
                x = typical_row[group.columns].expand(len(choice), -1)
                emitted = Emitted(group.emission, group.emission.point(q), x, x.isfinite(), choice)
                values[start : start + step, group.columns] = emitted.sample()
    return values
