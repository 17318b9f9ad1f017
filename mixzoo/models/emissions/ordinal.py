"""Ordered ratings: correlated Gaussian traits, each cut at thresholds that all components share."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mixzoo.data.units import Units
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.hidden import Limits
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.normal import NormalWithRoot
from mixzoo.models.base import Variable
from mixzoo.models.emissions.hidden import HiddenGaussianModel


@dataclass
class OrdinalModel(HiddenGaussianModel):
    """A cell is the number of its column's thresholds that its trait exceeds."""

    standardised: ClassVar[bool] = False

    thresholds: Any = None  # (features, most levels - 1), rising. Those that a column does not need are inf.

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        mean = torch.einsum("...k,...ki->...i", choice.double(), parameters["mean"])
        precision_root = torch.einsum("...k,...kij->...ij", choice.double(), parameters["precision_root"])
        trait = pyro.sample(prefix + "trait", NormalWithRoot(mean, precision_root))
        pyro.sample(prefix + "x", dist.Delta(self.cut(trait)).mask(observed).to_event(1), obs=x)

    def cut(self, trait: Tensor) -> Tensor:
        return (trait[..., None] > tensor(self.thresholds)).sum(-1).double()

    @property
    def edges(self) -> Tensor:
        """The thresholds between -inf and inf, shape (features, most levels + 1)."""
        thresholds = tensor(self.thresholds)
        end = torch.full_like(thresholds[:, :1], torch.inf)
        return torch.cat([-end, thresholds, end], 1)

    def limits(self, x: Tensor, observed: Tensor) -> Limits:
        columns, level = torch.arange(x.shape[1]), x.long()
        lower, upper = self.edges[columns, level], self.edges[columns, level + 1]
        return Limits(lower.where(observed, -torch.inf), upper.where(observed, torch.inf))

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.cut(self.inner.replicate(parameters, x))

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        """Those of the traits, which have no units."""
        return self.inner.variables(parameters, Units.identity(len(units.scale)))
