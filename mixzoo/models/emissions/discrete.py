"""How a component generates counts and categories."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.distributions.doubles import gamma, tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.simplex import SparseDirichlet
from mixzoo.models.emissions.base import EmissionModel


@dataclass
class PoissonModel(EmissionModel):
    """Counts. The prior on each rate may differ by feature."""

    prior: TorchDistribution = field(default_factory=lambda: gamma(1.0, 1.0))

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"rate": self.prior.expand(shape)}

    def likelihood(self, rate: Tensor) -> TorchDistribution:
        return dist.Poisson(rate)


@dataclass
class CategoricalModel(EmissionModel):
    """Features that each take one of ``levels`` values, coded from 0. Binary features have two levels."""

    levels: int = 2
    concentration: Any = 0.5

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"probabilities": SparseDirichlet(tensor(self.concentration).expand(*shape, self.levels))}

    def likelihood(self, probabilities: Tensor) -> TorchDistribution:
        return dist.Categorical(logits=probabilities.log())


@dataclass
class MultinomialModel(EmissionModel):
    """Word counts, given each row's total. A row has all its counts or none."""

    concentration: Any = 0.5

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"frequencies": SparseDirichlet(tensor(self.concentration).expand(shape))}

    def likelihood(self, frequencies: Tensor) -> TorchDistribution:
        """Whether one word of a document is this word."""
        return dist.Bernoulli(frequencies)

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        words = torch.einsum("...kw,...w->...k", parameters["frequencies"].log(), x)
        return words + self.log_orderings(x)[:, None]

    @staticmethod
    def log_orderings(x: Tensor) -> Tensor:
        return (x.sum(-1) + 1).lgamma() - (x + 1).lgamma().sum(-1)

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        # torch's Multinomial takes one total for all rows.
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        return tensor(
            rng.multinomial(x.sum(-1, keepdim=True).long().numpy(), parameters["frequencies"].numpy())
        )
