"""The collapsed Gibbs sampler of Gaussian mixtures on complete tables."""

from typing import Any, cast

import numpy as np
import torch
from scipy.special import gammaln
from torch.nn.functional import one_hot

from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.normal import NormalWishart
from mixzoo.guides.emissions.gaussian.normal_gamma import DiagonalGaussian
from mixzoo.guides.emissions.gaussian.normal_wishart import FullGaussian
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.weights import DirichletProcess, DirichletWeights, PitmanYor
from mixzoo.inference.draws import batch_sizes
from mixzoo.inference.fused.arguments import array
from mixzoo.inference.gibbs.base import torch_seed
from mixzoo.inference.gibbs.conditionals import Completed, Conditionals
from mixzoo.inference.gibbs.row_by_row import RowByRowSampler
from mixzoo.kernels.gibbs.gaussian import GaussianProblem, GaussianState, anneal_gaussians
from mixzoo.models.emissions.gaussian import GaussianModel
from mixzoo.runtime.isolation import isolated


def has_gaussian_kernel(guide: MixtureGuide) -> bool:
    (group, *others), weights = guide.feature_groups, guide.weights
    emission = group.emission
    gaussian = type(emission) is FullGaussian or (type(emission) is DiagonalGaussian and not emission.shared)
    plain_weights = type(weights.part) in (DirichletWeights, DirichletProcess, PitmanYor)
    return gaussian and plain_weights and not others and not guide.hierarchies and guide.model.rows.complete


class GaussianSampler(RowByRowSampler):
    def __init__(self, guide: MixtureGuide) -> None:
        super().__init__(guide.model)
        self.conditionals = Conditionals(guide)
        rows, size, prior = (
            guide.model.rows,
            guide.model.n_components,
            guide.model.emission_priors[0]["gaussian"],
        )
        if isinstance(prior, NormalWishart):
            scatter, pool = prior.wishart.scatter[:1], np.arange(size) % len(prior.df)
        else:
            scatter, pool = (prior.df * prior.noise)[0, :, None, None], np.arange(size)
        df, emission = float(prior.df.flatten()[0]), cast(GaussianModel, guide.feature_groups[0].emission)
        halves = (df + np.arange(len(rows) + 1)[:, None] - np.arange(scatter.shape[-1])) / 2
        self.problem = GaussianProblem(
            array(rows.x - prior.loc[0]),
            array(pool),
            float(prior.mean_precision.flatten()[0]),
            df,
            array(scatter),
            array(emission.floor * emission.noise_shape(scatter.shape[-1])),
            array(gammaln(halves).sum(1)),
            self.prior,
        )

    def sweep_seconds(self, n_chains: int) -> float:
        n_blocks, size, _ = self.problem.scatter.shape
        decomposition = 2e-7 + n_blocks * (1e-9 * size**2 + 4e-11 * size**3)
        return n_chains * (5e-6 + len(self.model.rows) * (self.model.n_components + 5) * decomposition / 2)

    def from_prior(self, n_chains: int, rng: np.random.Generator) -> list[GaussianState]:
        return [GaussianState(*self.rows_state(np.full(len(self.model.rows), -1))) for _ in range(n_chains)]

    def from_parameters(self, parameters: Parameters, rng: np.random.Generator) -> list[GaussianState]:
        return [GaussianState(*self.rows_state(each)) for each in self.draw_components(parameters, rng)]

    def advance(self, state: GaussianState, levels: np.ndarray, rng: np.random.Generator) -> float:
        return anneal_gaussians(self.problem, state, levels, rng)

    def keep(self, state: GaussianState) -> tuple[np.ndarray, ...]:
        return (state.component,)

    def parameters(self, *kept: Any, rng: np.random.Generator) -> Parameters:
        batches = torch.from_numpy(kept[0]).split(batch_sizes(self.model, len(kept[0])))
        with isolated(torch_seed(rng)), torch.no_grad():
            choices = (one_hot(batch, self.model.n_components).double() for batch in batches)
            draws = [self.conditionals.draw({}, Completed(choice)) for choice in choices]
        return {name: torch.cat([each[name] for each in draws]) for name in draws[0]}
