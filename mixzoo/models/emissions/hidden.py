"""Correlated Gaussian features of which a row shows only limits."""

from abc import abstractmethod
from dataclasses import dataclass

from torch import Tensor

from mixzoo.distributions.hidden import Limits, infer_hidden_cells
from mixzoo.distributions.joint import Parameters
from mixzoo.models.emissions.gaussian import FullGaussianModel
from mixzoo.models.emissions.wrapper import WrapperModel


@dataclass
class HiddenGaussianModel(WrapperModel):
    inner: FullGaussianModel

    @abstractmethod
    def limits(self, x: Tensor, observed: Tensor) -> Limits:
        """What each cell says of the Gaussian value behind it."""

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        """Exact for a row with at most one hidden cell, and otherwise a lower bound."""
        root = parameters["precision_root"]
        precision = root @ root.mT
        cells = infer_hidden_cells(parameters["mean"], precision, self.limits(x, observed))
        blur = (cells.variance * precision.diagonal(0, -2, -1)).sum(-1) / 2
        at_means = self.inner.likelihood(**parameters).log_prob(cells.filled)
        return at_means - blur + cells.entropy - self.inner.floor_term(parameters)

    def inexact_likelihood(self, x: Tensor, observed: Tensor) -> str | None:
        if (self.limits(x, observed).hidden.sum(1) > 1).any():
            return "a row with several censored, ordinal or missing cells has no closed-form probability"
        return None
