"""A site of a prior's model, within a zoo model.

A user's function has its own plates, and need not broadcast over draws. So each of its sites is one event here, and
the recorded term gives its density for many draws at once.
"""

import math
from collections.abc import Callable
from copy import copy
from typing import Any, ClassVar, NamedTuple, Self

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from mixzoo.distributions.joint import Parameters


class Layout(NamedTuple):
    event_shape: torch.Size
    support: constraints.Constraint  # of one entry
    plates: tuple[int, ...] = ()  # the sizes of the zoo's plates that the site lies in


class GivenParents(TorchDistribution):
    """Within plates, each entry gets an equal share of the whole site's log density.

    Parameters
    ----------
    parents : dict
        Each one's values, and its own shape, which those have after any leading dimensions.
    log_density, draw : callable
        Take the parents' values (draws, ...), and the site's values or else their number.
    """

    arg_constraints: ClassVar = {}

    def __init__(
        self,
        layout: Layout,
        parents: dict[str, tuple[Tensor, torch.Size]],
        log_density: Callable[[Parameters, Tensor], Tensor],
        draw: Callable[[Parameters, int], Tensor],
    ) -> None:
        self.layout, self.parents, self.log_density, self.draw = layout, parents, log_density, draw
        leading = (value.shape[: value.dim() - len(shape)] for value, shape in parents.values())
        super().__init__(
            torch.broadcast_shapes(layout.plates, *leading), layout.event_shape, validate_args=False
        )

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.layout.support, self.event_dim - self.layout.support.event_dim)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        twin = copy(self)
        TorchDistribution.__init__(twin, torch.Size(batch_shape), self.event_shape, validate_args=False)
        return twin

    def _parents_for(self, batch_shape: torch.Size) -> tuple[torch.Size, Parameters]:
        """The dimensions of the draws, and the parents' values with those flattened."""
        n_plates = len(self.layout.plates)
        leading = batch_shape[: len(batch_shape) - n_plates] + (1,) * n_plates
        return leading, {
            name: value.expand((*leading, *shape)).reshape(-1, *shape)
            for name, (value, shape) in self.parents.items()
        }

    def sample(self, sample_shape: Any = ()) -> Tensor:
        leading, parents = self._parents_for(torch.Size(sample_shape) + self.batch_shape)
        return self.draw(parents, leading.numel()).reshape(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        batch_shape = torch.broadcast_shapes(value.shape[: value.dim() - self.event_dim], self.batch_shape)
        leading, parents = self._parents_for(batch_shape)
        values = value.expand(batch_shape + self.event_shape).reshape(
            -1, *self.layout.plates, *self.event_shape
        )
        total = self.log_density(parents, values).reshape(leading)
        return (total / math.prod(self.layout.plates)).expand(batch_shape)
