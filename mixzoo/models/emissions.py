"""How a component generates a row: the base class, and the stories of discrete data."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from mixzoo.models.base import Parameters, Variable
from mixzoo.models.parts import Factors, Part
from mixzoo.models.priors import gamma, tensor
from mixzoo.models.rows import Units
from mixzoo.models.simplex import SparseDirichlet

__all__ = ["CategoricalStory", "EmissionStory", "MultinomialStory", "PoissonStory"]


class EmissionStory(Part):
    """Priors and a likelihood. By default cells are independent given the component.

    Throughout, ``x`` and ``observed`` are (rows, features), and parameters are (..., components, features).
    """

    standardised: ClassVar[bool] = False  # whether x arrives centred and scaled
    placeholder: ClassVar[float] = 1.0  # a value that the likelihood accepts, put into missing cells

    def likelihood(self, *args: Any, **parameters: Any) -> TorchDistribution:
        """The distribution of a cell, with batch shape (..., components, features)."""
        raise NotImplementedError(f"{type(self).__name__} must define likelihood().")

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        """(..., rows, components), with missing cells integrated out."""
        cells = self.likelihood(**parameters).log_prob(x.where(observed, self.placeholder)[:, None])
        return cells.where(observed[:, None], 0.0).sum(-1)

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        """(..., rows, components, features): what each component might have emitted in place of each row."""
        cell = self.likelihood(**parameters)
        return cell.expand(torch.broadcast_shapes(cell.batch_shape, x[:, None].shape)).sample().double()

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        """Emit the rows, inside their plate. ``choice`` is each row's component, one-hot."""
        pyro.sample(prefix + "x", Emitted(self, parameters, x, observed, choice), obs=x)

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        """What to report of parameters (draws, components, ...)."""
        axes = ("component", "feature", "level")
        return {name: Variable(axes[: value.dim() - 1], value) for name, value in parameters.items()}


@dataclass
class PoissonStory(EmissionStory):
    """Counts. The prior on each rate may differ by feature."""

    prior: TorchDistribution = field(default_factory=lambda: gamma(1.0, 1.0))

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"rate": self.prior.expand(shape)}

    def likelihood(self, rate: Tensor) -> TorchDistribution:
        return dist.Poisson(rate)


@dataclass
class CategoricalStory(EmissionStory):
    """Features that each take one of ``levels`` values, coded from 0. Binary features have two levels."""

    levels: int = 2
    concentration: Any = 0.5

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"probabilities": SparseDirichlet(tensor(self.concentration).expand(*shape, self.levels))}

    def likelihood(self, probabilities: Tensor) -> TorchDistribution:
        return dist.Categorical(logits=probabilities.log())


@dataclass
class MultinomialStory(EmissionStory):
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


class Emitted(TorchDistribution):
    """The observed cells of each row under its own component; ``choice`` is one-hot (..., rows, components)."""

    arg_constraints: ClassVar = {}
    support = constraints.real_vector

    def __init__(
        self, emission: EmissionStory, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor
    ) -> None:
        self.emission, self.parameters, self.x, self.observed, self.choice = (
            emission,
            parameters,
            x,
            observed,
            choice,
        )
        super().__init__(choice.shape[:-1], x.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        if sample_shape:
            return torch.stack([self.sample(sample_shape[1:]) for _ in range(sample_shape[0])])
        return (self.choice[..., None] * self.emission.replicate(self.parameters, self.x)).sum(-2)

    def log_prob(self, value: Tensor) -> Tensor:
        return (
            self.emission.log_likelihood(self.parameters, value, self.observed)
            .where(self.choice > 0, 0.0)
            .sum(-1)
        )
