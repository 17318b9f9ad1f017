"""Priors on a mixture's weights."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.models.parts import Factors, Part
from mixzoo.models.priors import tensor
from mixzoo.models.simplex import SparseDirichlet

__all__ = ["DirichletPrior", "StickBreakingPrior", "WeightPrior"]


class WeightPrior(Part):
    site: str  # the parameter that determines the weights

    @abstractmethod
    def log_weights(self, log_value: Tensor) -> Tensor:
        """(..., components) from the log of that parameter. It is linear, so it maps expected logs too."""


@dataclass
class DirichletPrior(WeightPrior):
    """A fixed number of components. The concentration defaults to 1 / components."""

    concentration: float | None = None
    site = "weights"

    def priors(self, shape: tuple[int, int]) -> Factors:
        each = 1 / shape[0] if self.concentration is None else self.concentration
        return {"weights": SparseDirichlet(tensor(each).expand(shape[0]), validate_args=False)}

    def log_weights(self, log_value: Tensor) -> Tensor:
        return log_value


@dataclass
class StickBreakingPrior(WeightPrior):
    """A Dirichlet process: each component takes a Beta(1, concentration) share of what is left.

    A stick is the pair (taken, left). What the last one leaves belongs to components beyond the truncation,
    which no row uses. So the weights sum to less than 1, and a bound holds for the untruncated process.
    """

    concentration: float = 1.0
    site = "sticks"

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"sticks": sticks(torch.ones(shape[0], dtype=torch.float64), tensor(self.concentration))}

    def log_weights(self, log_value: Tensor) -> Tensor:
        taken, left = log_value.unbind(-1)
        return taken + pad(left[..., :-1].cumsum(-1), (1, 0))


def sticks(taken: Tensor, left: Tensor) -> SparseDirichlet:
    """Beta(taken, left), as a distribution over pairs."""
    return SparseDirichlet(torch.stack(torch.broadcast_tensors(taken, left), -1), validate_args=False)
