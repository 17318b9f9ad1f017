"""How a component generates a row."""

from typing import Any, ClassVar, Self

import pyro
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from mixzoo.data.units import Units
from mixzoo.distributions.joint import Parameters
from mixzoo.models.base import Variable
from mixzoo.models.parts import Part


class EmissionModel(Part):
    """Priors and a likelihood. By default cells are independent given the component.

    Throughout, ``x`` and ``observed`` are (rows, features), and parameters are (..., components, features).
    """

    standardised: ClassVar[bool] = False  # whether x arrives centred and scaled
    placeholder: ClassVar[float] = 1.0  # a value that the likelihood accepts, put into missing cells

    def likelihood(self, *args: Any, **parameters: Any) -> TorchDistribution:
        """The distribution of a cell, with batch shape (..., components, features)."""
        raise NotImplementedError(f"{type(self).__name__} must define likelihood().")

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        """log p(row | component) with missing cells integrated out, shape (..., rows, components)."""
        cells = self.likelihood(**parameters).log_prob(x.where(observed, self.placeholder)[:, None])
        return cells.where(observed[:, None], 0.0).sum(-1)

    def inexact_likelihood(self, x: Tensor, observed: Tensor) -> str | None:
        """Why `log_likelihood` is only a lower bound for these rows, as censored cells can make it."""
        return None

    def without_floor(self) -> Self:
        """The emission without any noise floor, so that it is a normalised density."""
        return self

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        """A draw from each component for each row, shape (..., rows, components, features)."""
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


class Emitted(TorchDistribution):
    """The observed cells of each row under its own component; ``choice`` is one-hot (..., rows, components)."""

    arg_constraints: ClassVar = {}
    support = constraints.real_vector

    def __init__(
        self, emission: EmissionModel, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor
    ) -> None:
        self.emission, self.parameters = emission, parameters
        self.x, self.observed, self.choice = x, observed, choice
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
