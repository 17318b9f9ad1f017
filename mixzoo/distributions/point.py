"""A point estimate as a distribution."""

from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions.constraints import Constraint


class Point(dist.Delta):
    """A point estimate, as a factor.

    Parameters
    ----------
    value : Tensor
        The estimate.
    domain : Constraint, default=constraints.real
        The range within which SVI and gradient steps may move the value.
    """

    def __init__(self, value: Tensor, domain: Constraint = constraints.real) -> None:
        super().__init__(value, event_dim=domain.event_dim, validate_args=False)
        self.domain = domain

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Point":
        """The same point, broadcast.

        Parameters
        ----------
        batch_shape : torch.Size
            The shape to repeat the point over.
        _instance : ignored
            Part of torch's signature.
        """
        return Point(self.v.expand(torch.Size(batch_shape) + self.event_shape), self.domain)
