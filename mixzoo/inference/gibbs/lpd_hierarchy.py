"""The Gibbs sampler of latent process decomposition under priors that are models of their own.

The kernel redraws the cells' processes. The means and precisions are drawn from the guide's updates.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.simplex import draw_dirichlet
from mixzoo.guides.emissions.gaussian.updates import mean_given_precision, precision_given_mean
from mixzoo.guides.lpd import LPDGuide
from mixzoo.inference.draws import prior_draws
from mixzoo.inference.fused.arguments import array
from mixzoo.inference.gibbs.base import GibbsSampler, NoSamplerError, torch_seed
from mixzoo.inference.gibbs.hierarchy import HierarchySampler
from mixzoo.inference.gibbs.lpd import LPDSampler
from mixzoo.inference.gibbs.path import AnnealingPath
from mixzoo.kernels.gibbs.lpd import LPDState, add_up, draw_processes
from mixzoo.models.lpd import LPDModel
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.progress import Report


@dataclass
class Chains:
    values: Parameters  # all but the proportions, which are integrated out
    cells: list[LPDState]


class HierarchicalLPDSampler(GibbsSampler[Chains]):
    model: LPDModel

    def __init__(self, guide: LPDGuide) -> None:
        self.model = guide.fitted_model()
        if "proportions" in self.model.prior_models:
            raise NoSamplerError(
                "it integrates the blends out, which needs a Dirichlet prior with a known alpha"
            )
        self.cells = LPDSampler(self.model)
        self.problem = self.cells.problem
        self.hierarchies = {site: HierarchySampler(each, 2) for site, each in guide.hierarchies.items()}

    def sweep_seconds(self, n_chains: int) -> float:
        of_priors = sum(each.sweep_seconds(n_chains) for each in self.hierarchies.values())
        return 5e-4 + of_priors + self.cells.sweep_seconds(n_chains)

    @property
    def path(self) -> AnnealingPath:
        return AnnealingPath.of_powers(4)

    def from_prior(self, n_chains: int, rng: np.random.Generator) -> Chains:
        with isolated(torch_seed(rng)), torch.no_grad():
            return self._chains(prior_draws(self.model, n_chains), self.cells.from_prior(n_chains, rng))

    def from_parameters(self, parameters: Parameters, rng: np.random.Generator) -> Chains:
        return self._chains(parameters, self.cells.from_parameters(parameters, rng))

    @staticmethod
    def _chains(parameters: Parameters, cells: list[LPDState]) -> Chains:
        return Chains({name: value for name, value in parameters.items() if name != "proportions"}, cells)

    def _sums(self, states: Chains) -> Tensor:
        """Each process's count, total and sum of squares of each feature, shape (3, chains, 1, features, processes)."""
        sums, x = np.empty((len(states.cells), 3, *states.cells[0].mean.shape)), self.model.rows.x.numpy()
        for own, state in zip(sums, states.cells, strict=True):
            add_up(array(x), state.process, own)
        return torch.from_numpy(sums).permute(1, 0, 3, 2)[:, :, None]

    def _sweep(self, states: Chains, sums: Tensor, power: float, rng: np.random.Generator) -> None:
        model, values, (count, total, square) = self.model, states.values, power * sums
        self._draw(values, "mean", mean_given_precision(model.mean_prior, values["precision"], count, total))
        scatter = square + values["mean"] * (values["mean"] * count - 2 * total)
        self._draw(values, "precision", precision_given_mean(model.precision_prior, count, scatter.relu()))
        means, precisions = (values[name][:, 0].mT.numpy() for name in ("mean", "precision"))
        for state, mean, precision in zip(states.cells, means, precisions, strict=True):
            state.mean[:], state.precision[:] = mean - self.cells.origin, precision
            draw_processes(self.problem, state, power, rng)

    def _draw(self, values: Parameters, name: str, conditional: TorchDistribution) -> None:
        if name in self.hierarchies:
            values |= self.hierarchies[name].draw(values, conditional)
        else:
            values[name] = conditional.sample()

    @torch.no_grad()
    def anneal(
        self, states: Chains, levels: np.ndarray, rng: np.random.Generator, report: Report
    ) -> np.ndarray:
        log_weights = torch.zeros(len(states.cells), dtype=torch.float64)
        with isolated(torch_seed(rng)):
            for step, (before, power) in enumerate(itertools.pairwise(levels.tolist()), 1):
                mean, precision, sums = states.values["mean"], states.values["precision"], self._sums(states)
                scatter = sums[2] + mean * (mean * sums[0] - 2 * sums[1])
                log_likelihood = (sums[0] * (precision / (2 * math.pi)).log() - precision * scatter) / 2
                log_weights += (power - before) * log_likelihood.flatten(1).sum(1)
                self._sweep(states, sums, power, rng)
                report(step)
        return log_weights.numpy()

    @torch.no_grad()
    def run(
        self, states: Chains, n_draws: int, thin: int, rng: np.random.Generator, report: Report
    ) -> Parameters:
        kept = []
        with isolated(torch_seed(rng)):
            for draw in range(n_draws):
                for _ in range(thin):
                    self._sweep(states, self._sums(states), 1.0, rng)
                counts = np.stack([state.counts for state in states.cells])
                kept.append(
                    states.values
                    | {"proportions": draw_dirichlet(self.problem.alpha + counts, rng)[:, :, None]}
                )
                report(draw + 1)
        return {name: torch.stack([values[name] for values in kept], 1) for name in kept[0]}
