"""The score by which SeSProC's search compares numbers of clusters.

Every cluster has parameters for every feature, but in most features it looks like the other clusters. To charge it for
those would make a cluster unaffordable in a wide table. So the score is that of a smaller model, in which each feature
has one common density, and a cluster keeps a density of its own only where that is worth its penalty.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mixzoo.data.chunks import map_chunks
from mixzoo.data.rows import Rows
from mixzoo.distributions.joint import Factors
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.sesproc import PointSubspace, Subspace
from mixzoo.inference.ascent import Fit
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.search.constants import COMMON_DENSITY_ITERATIONS


def count_parameters(family: MixtureFamily, size: int, n_features: int) -> int:
    """The free parameters of a model with ``size`` components."""
    emission: Any = family.feature_groups[0].emission
    return size - 1 + n_features * (3 * size + 2 * (1 if emission.shared else size))


def score(family: MixtureFamily, fit: Fit[MixtureGuide], penalty: float) -> float:
    """On the scale of a log likelihood. ``penalty`` is for a free parameter in nats, and 0 where a prior charges it."""
    model = fit.guide.model
    n_parameters = count_parameters(family, model.n_components, model.rows.n_features)
    return fit.history[-1] - penalty * n_parameters + _saving(fit.guide, penalty)


def _saving(guide: MixtureGuide, penalty: float) -> float:
    """What the common densities add to the score. The memberships stay fixed, so a refit could only add more."""
    rows, (group, q) = guide.model.rows, next(iter(guide.emissions))
    emission: Any = group.emission
    size = guide.model.n_components

    def of_chunk(chunk: Rows) -> tuple[Tensor, Tensor]:
        membership = guide.logits(chunk).softmax(1)
        cells = torch.logaddexp(*emission.expected_log_sides(q, chunk.x)) * chunk.observed[:, None]
        return membership, (membership[..., None] * cells).sum(0)

    memberships, totals = zip(*map_chunks(of_chunk, rows, rows.n_features * size), strict=True)
    membership = torch.cat(memberships)
    own = torch.stack(totals).sum(0) - _costs(emission, q, penalty)
    # Naming a feature among all of them costs as it does in the extended BIC of Chen and Chen (2008).
    naming = math.log(rows.n_features)

    common = _CommonDensity(replace(emission, shared=False), rows)
    shares = torch.ones_like(own, dtype=torch.bool)
    best = own.new_zeros(rows.n_features)
    # In each round, each feature lets go of the cluster that its common density suits least.
    for n_own in range(size - 1):
        gain = membership.T @ common.fit(membership @ shares.double()) - own
        saving = (gain * shares).sum(0) - _costs(common.emission, common.q, penalty)[0] - n_own * naming
        best = best.maximum(saving)
        least, cluster = gain.masked_fill(~shares, torch.inf).min(0)
        if (least > -naming).all():
            break
        shares.scatter_(0, cluster[None], False)
    return float(best.sum())


def _costs(emission: Subspace, q: Factors, penalty: float) -> Tensor:
    """What each component's own density of each feature costs, shape (components, features)."""
    n_components, n_features = q["relevance"].mean.shape[:2]
    if isinstance(emission, PointSubspace):
        return torch.full(
            (n_components, n_features), penalty * (3 if emission.shared else 5), dtype=torch.float64
        )
    return emission.own_divergences(emission.priors((n_components, n_features)), q)


class _CommonDensity:
    """The emission's two Gaussians for each feature, with one component."""

    def __init__(self, emission: Subspace, rows: Rows) -> None:
        self.emission, self.x, self.observed = emission, rows.x, rows.observed
        self.prior = emission.priors((1, rows.n_features))
        # The sides start on either side of the mean: two that start alike stay so.
        halves = [self.observed & half for half in (self.x < 0, self.x >= 0)]
        sums = [(half * self.x**power).sum(0, keepdim=True) for half in halves for power in range(3)]
        self.q = emission.update(self.prior, {}, *sums)

    def fit(self, weights: Tensor) -> Tensor:
        """Refit to cells of these weights, and return each cell's log density. Both have shape (rows, features)."""
        weights, whole = weights * self.observed, self.x.new_ones((len(self.x), 1))
        for _ in range(COMMON_DENSITY_ITERATIONS):
            self.q = self.emission.update(
                self.prior, self.q, *self.emission.totals(self.q, self.x, weights, whole).sums
            )
        return torch.logaddexp(*self.emission.expected_log_sides(self.q, self.x))[:, 0] * self.observed
