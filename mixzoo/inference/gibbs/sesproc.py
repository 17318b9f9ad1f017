"""The collapsed Gibbs sampler of SeSProC.

It has no split or merge moves.
"""

from typing import Any, cast

import numpy as np
import torch
from scipy.special import poch
from torch import Tensor

from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.simplex import draw_dirichlet
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.sesproc import Subspace
from mixzoo.inference.fused.arguments import array
from mixzoo.inference.gibbs.base import torch_seed
from mixzoo.inference.gibbs.row_by_row import RowByRowSampler
from mixzoo.kernels.gibbs.sesproc import SubspaceProblem, SubspaceState, anneal_subspaces
from mixzoo.models.sesproc import SIDES, SubspaceModel
from mixzoo.runtime.isolation import isolated


class SubspaceSampler(RowByRowSampler):
    def __init__(self, guide: MixtureGuide) -> None:
        super().__init__(guide.model.with_priors())
        rows, priors = self.model.rows, self.model.emission_priors[0]
        fitted = cast(SubspaceModel, guide.feature_groups[0].emission)
        # The variational form, whose update is the conditional, even if the fit was by maximum likelihood.
        self.emission = Subspace(fitted.shared, fitted.beta)
        sides = [(priors[side].mean_precision, priors[side].df, priors[side].noise) for side in SIDES]
        gaussians = np.array([[float(value[0, 0]) for value in side] for side in sides])
        self.problem = SubspaceProblem(
            array(rows.x),
            array(rows.observed.double()),
            array(np.array(fitted.beta)),
            array(gaussians),
            fitted.shared,
            array(poch((gaussians[:, 1, None] + np.arange(len(rows) + 1)) / 2, 0.5)),
            self.prior,
        )

    def sweep_seconds(self, n_chains: int) -> float:
        n_rows, n_features, size = *self.problem.x.shape, self.model.n_components
        return n_chains * n_features * (1e-6 + 2e-6 * size + n_rows / 2 * (6e-8 + 4e-9 * size))

    def _state(self, component: np.ndarray, side: np.ndarray) -> SubspaceState:
        order, component, power, counts = self.rows_state(component)
        sums = np.zeros((2, 4, self.model.n_components, self.model.rows.n_features))
        return SubspaceState(order, component, power, counts, side.astype(np.int64), sums)

    def from_prior(self, n_chains: int, rng: np.random.Generator) -> list[SubspaceState]:
        shape = self.problem.x.shape
        return [self._state(np.full(shape[0], -1), np.zeros(shape)) for _ in range(n_chains)]

    def from_parameters(self, parameters: Parameters, rng: np.random.Generator) -> list[SubspaceState]:
        irrelevant, relevant = self.emission.log_sides(parameters, self.model.rows.x)
        chances, rows, states = (relevant - irrelevant).sigmoid().numpy(), np.arange(len(self.model.rows)), []
        for chance, component in zip(chances, self.draw_components(parameters, rng), strict=True):
            states.append(self._state(component, rng.random(self.problem.x.shape) < chance[rows, component]))
        return states

    def advance(self, state: SubspaceState, levels: np.ndarray, rng: np.random.Generator) -> float:
        return anneal_subspaces(self.problem, state, levels, rng)

    def keep(self, state: SubspaceState) -> tuple[np.ndarray, ...]:
        return state.counts, state.sums

    def parameters(self, *kept: Any, rng: np.random.Generator) -> Parameters:
        counts, sums = kept
        prior = self.model.emission_priors[0]
        weights = draw_dirichlet(self.prior.concentration[:, 0] + counts.sum(1), rng)

        def conditionals(own: Tensor) -> dict[str, dict[str, Tensor]]:
            factors = self.emission.update(prior, {}, *own[:, :3].flatten(0, 1))
            return {name: arguments(factor) for name, factor in factors.items()}

        with isolated(torch_seed(rng)):
            found = torch.vmap(conditionals)(torch.from_numpy(sums))
            factors = {
                name: type(prior[name])(**{key: value[:, None] for key, value in found[name].items()})
                for name in found
            }
            return {"weights": weights[:, None]} | self.emission.sample(factors)
