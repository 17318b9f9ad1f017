"""Zero-inflated counts: a cell is dropped, and then reads 0, or else it is negative binomial."""

from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.data.units import Units
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.models.base import Variable
from mixzoo.models.emissions.base import EmissionModel


@dataclass
class ZeroInflatedModel(EmissionModel):
    """A count that is kept has the mean m = shape * success / (1 - success), and the variance m + m^2 / shape."""

    typical: Any  # (features,): the prior's mean of m
    shape: Any  # (features,)

    def priors(self, shape: tuple[int, int]) -> Factors:
        one = torch.ones(shape, dtype=torch.float64)
        return {
            "dropout": dist.Beta(one, one),
            "success": dist.Beta(one, one + tensor(self.shape) / tensor(self.typical)),
        }

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        dropout, success = ((choice[..., None] * parameters[name]).sum(-2) for name in ("dropout", "success"))
        dropped = pyro.sample(prefix + "dropped", dist.Bernoulli(dropout).mask(observed).to_event(1))
        count = dist.NegativeBinomial(tensor(self.shape), success * (1 - dropped))
        pyro.sample(prefix + "x", count.mask(observed).to_event(1), obs=x)

    def likelihood(self, dropout: Tensor, success: Tensor) -> TorchDistribution:
        return dist.ZeroInflatedNegativeBinomial(tensor(self.shape), probs=success, gate=dropout)

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        axes, success = ("component", "feature"), parameters["success"]
        return {
            "mean": Variable(axes, tensor(self.shape) * success / (1 - success)),
            "dropout": Variable(axes, parameters["dropout"]),
        }
