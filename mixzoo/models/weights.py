"""Priors on a mixture's weights."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.simplex import SparseDirichlet
from mixzoo.models.base import PlacePrior
from mixzoo.models.hierarchy.targets import InPairs, Target
from mixzoo.models.parts import Part


class WeightPrior(Part):
    site: str  # the parameter that determines the weights

    @abstractmethod
    def log_weights(self, log_value: Tensor) -> Tensor:
        """The log weights, shape (..., components). They are linear in ``log_value``, the log of that parameter."""

    @abstractmethod
    def log_prior_of_place(self, concentration: Tensor, counts: Tensor) -> PlacePrior:
        """The terms of log p(assignments) with the weights integrated out; ``counts`` is (draws, components)."""


@dataclass
class DirichletPrior(WeightPrior):
    """A fixed number of components. The concentration defaults to 1 / components."""

    concentration: Any = None
    site = "weights"

    def priors(self, shape: tuple[int, int]) -> Factors:
        each = 1 / shape[0] if self.concentration is None else self.concentration
        return {"weights": SparseDirichlet(tensor(each).expand(shape[0]), validate_args=False)}

    def log_weights(self, log_value: Tensor) -> Tensor:
        return log_value

    def log_prior_of_place(self, concentration: Tensor, counts: Tensor) -> PlacePrior:
        return lambda place, component, later: (concentration[place] + counts[:, component]).lgamma()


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

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        return {"sticks": Target("sticks", self.priors(shape)["sticks"], InPairs(0))}

    def log_weights(self, log_value: Tensor) -> Tensor:
        taken, left = log_value.unbind(-1)
        return taken + pad(left.cumsum(-1), (1, -1))

    def log_prior_of_place(self, concentration: Tensor, counts: Tensor) -> PlacePrior:
        taken, left = concentration.reshape(-1, counts.shape[1], 2).unbind(-1)

        def log_beta(place: int, component: int, later: tuple[int, ...]) -> Tensor:
            own, rest = taken[:, place] + counts[:, component], left[:, place] + counts[:, list(later)].sum(1)
            return own.lgamma() + rest.lgamma() - (own + rest).lgamma()

        return log_beta


def sticks(taken: Tensor, left: Tensor) -> SparseDirichlet:
    """Beta(taken, left), as a distribution over pairs."""
    return SparseDirichlet(torch.stack(torch.broadcast_tensors(taken, left), -1), validate_args=False)
