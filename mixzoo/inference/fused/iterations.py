"""Whole iterations without torch, for EM with full covariances and for SeSProC's variational Bayes on small tables.

In these models the factors follow from the statistics alone. So the kernels pass statistics from one iteration to the
next, and leave the last iteration to the guide, which thereby gets its factors.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch

from mixzoo.data.chunks import WORTH_A_THREAD
from mixzoo.distributions.doubles import tensor
from mixzoo.guides.base import Guide
from mixzoo.guides.emissions.gaussian.points import TINY_COUNT, PointFullGaussian
from mixzoo.guides.mixture import MixtureGuide, MixtureStatistics
from mixzoo.guides.sesproc import Subspace
from mixzoo.guides.supervision import FixedClasses, Supervision
from mixzoo.guides.weights import DirichletWeights, PointWeights
from mixzoo.inference.fused.arguments import array, doubles
from mixzoo.inference.fused.terms import MOST_PRODUCTS, PRODUCTS, product_sums, term_pairs
from mixzoo.kernels.global_steps import dirichlet_update, gaussian_points, subspace_posteriors
from mixzoo.kernels.quadratic import quadratic_sweep
from mixzoo.kernels.sesproc import subspace_sweep
from mixzoo.models.base import work_per_row
from mixzoo.models.sesproc import SIDES
from mixzoo.models.supervision import IMPOSSIBLE


class _Sums(NamedTuple):
    counts: np.ndarray  # (label groups, components)
    sums: np.ndarray  # the emission's, as its kernel has them


class _Iterations(ABC):
    def __init__(self, guide: MixtureGuide) -> None:
        rows = guide.model.rows
        self.emission: Any = guide.feature_groups[0].emission
        self.values, self.size = doubles(rows.values), rows.n_features
        self.units = array(rows.units.center), array(1 / rows.units.scale)
        self.groups = array(guide.supervision.label_groups(rows))
        # What the labels add to the log weights: the row of a class can have no component but its own.
        self.of_labels = np.zeros((guide.supervision.n_label_groups, guide.model.n_components))
        self.of_labels[1:] = np.where(np.eye(*self.of_labels[1:].shape), 0.0, IMPOSSIBLE)
        log_scale = rows.units.log_scale.numpy()
        self.log_jacobian = -len(rows) * log_scale.sum() if rows.complete else float(rows.log_jacobian.sum())

    @abstractmethod
    def pack(self, sums: tuple[torch.Tensor, ...]) -> np.ndarray: ...

    @abstractmethod
    def unpack(self, sums: np.ndarray) -> tuple[torch.Tensor, ...]: ...

    @abstractmethod
    def iterate(self, state: _Sums) -> tuple[_Sums, float]:
        """The sums after a global and a local step, and the objective then."""


class _GaussianEM(_Iterations):
    def __init__(self, guide: MixtureGuide) -> None:
        super().__init__(guide)
        self.ridge = array(np.zeros(self.size) + tensor(self.emission.ridge).numpy())
        self.table = self.values, array(np.arange(self.size)), *self.units, term_pairs(PRODUCTS, self.size)
        self.no_weights = array(np.empty(0))

    def pack(self, sums: tuple[torch.Tensor, ...]) -> np.ndarray:
        count, total, square = (each.numpy() for each in sums)
        left, right = term_pairs(PRODUCTS, self.size)[1 + self.size :].T - 1
        return np.ascontiguousarray(np.concatenate([count[:, None], total, square[:, left, right]], 1))

    def unpack(self, sums: np.ndarray) -> tuple[torch.Tensor, ...]:
        return product_sums(sums, self.size)

    def iterate(self, state: _Sums) -> tuple[_Sums, float]:
        sizes = state.sums[:, 0] + TINY_COUNT
        log_prior = array(self.of_labels + np.log(sizes / len(self.values)))
        coefficients = array(gaussian_points(state.sums, self.ridge, TINY_COUNT))
        sums, counts, entropy = quadratic_sweep(
            *self.table, coefficients, log_prior, self.groups, self.no_weights, 0.0
        )
        # The kernel gives a ruled-out component a trace of each row, which must not meet its log prior.
        counts[self.of_labels < 0] = 0.0
        return _Sums(counts, sums), entropy + np.vdot(sums, coefficients) + np.vdot(
            counts, log_prior
        ) + self.log_jacobian


class _SubspaceVB(_Iterations):
    def __init__(self, guide: MixtureGuide) -> None:
        super().__init__(guide)
        priors = guide.model.emission_priors[0]
        self.beta, self.weight_prior = (
            np.array(self.emission.beta, float),
            guide.weights.prior["weights"].concentration.numpy().copy(),
        )
        names = ("loc", "mean_precision", "df", "noise")
        self.priors = np.array(
            [[getattr(priors[side], name).numpy().flat[0] for name in names] for side in SIDES]
        )

    def pack(self, sums: tuple[torch.Tensor, ...]) -> np.ndarray:
        return torch.stack(sums).contiguous().numpy()

    def unpack(self, sums: np.ndarray) -> tuple[torch.Tensor, ...]:
        return torch.from_numpy(sums).unbind()

    def iterate(self, state: _Sums) -> tuple[_Sums, float]:
        log_weights = np.empty(len(self.weight_prior))
        of_weights = dirichlet_update(self.weight_prior, state.counts.sum(0), log_weights)
        density, of_emission = subspace_posteriors(state.sums, self.beta, self.priors)
        log_prior = array(self.of_labels + log_weights)
        sums, counts, log_normaliser = subspace_sweep(
            self.values, *self.units, array(density), log_prior, self.groups
        )
        return _Sums(counts, sums), log_normaliser + self.log_jacobian - of_weights - of_emission


def _iterations(guide: Guide) -> _Iterations | None:
    if type(guide) is not MixtureGuide or len(guide.feature_groups) > 1:
        return None
    model, emission = guide.model, guide.feature_groups[0].emission
    rows, kinds = model.rows, (type(emission), type(model.weights), model.flat)
    is_em, is_vb = (
        kinds == (PointFullGaussian, PointWeights, True),
        kinds == (Subspace, DirichletWeights, False),
    )
    if not (is_em or is_vb) or getattr(emission, "shared", False) or emission.given_priors or model.modelled:
        return None
    is_small = type(rows.values) is np.ndarray and len(rows) * work_per_row(model) < 2 * WORTH_A_THREAD
    is_plain = model.row_weights is None and rows.units.knee is None and rows.units.floor is None
    if not (is_small and is_plain and type(model.supervision) in (Supervision, FixedClasses)):
        return None
    if is_vb:
        return _SubspaceVB(guide)
    return _GaussianEM(guide) if rows.complete and rows.n_features <= MOST_PRODUCTS else None


def all_but_the_last(
    guide: Guide, stats: Any, history: list[float], max_iter: int, least_change: float
) -> Any:
    """Run an ascent until one iteration is left, if a kernel can. Extends ``history``, and returns the statistics.

    The guide's factors are left as they were, and the statistics serve only its next global step.
    """
    if max_iter - len(history) < 2 or (iterations := _iterations(guide)) is None:
        return stats
    state = first = _Sums(stats.counts.numpy(), iterations.pack(stats.sums[0]))
    while len(history) < max_iter - 1:
        after, objective = iterations.iterate(state)
        # The guide also repeats an iteration that has failed, and can say why.
        if not math.isfinite(objective) or (history and abs(objective - history[-1]) < least_change):
            break
        state = after
        history.append(float(objective))
    if state is first:
        return stats
    return MixtureStatistics(
        torch.from_numpy(state.counts), (iterations.unpack(state.sums),), stats.constant, stats.linked
    )
