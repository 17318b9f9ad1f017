"""What reading an update off a model needs to know of an exponential family.

If a site is conjugate in a family, the log joint density is linear in the family's sufficient statistics. Two things
follow. Its gradient at a few *probes* gives the natural parameters. And its expectation under a factor is its mean
over a few *points* whose statistics have the factor's expectations.

Values have the site's shape, after any leading dimensions. Probes and points add a first axis to that.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from pyro.distributions import TorchDistribution
from torch import Tensor

# The coefficients of the sufficient statistics, in whichever form the family finds accurate.
Natural = tuple[Tensor, ...]

# A starting factor is about as narrow as a posterior of this many observations.
START_COUNT = 100.0
# Probes that are off in scale by this factor lose as many of float64's digits.
FAR_OFF = 1e4


class Family(ABC):
    name: ClassVar[str]

    @abstractmethod
    def around(self, value: Tensor, count: float = START_COUNT) -> TorchDistribution:
        """A factor at this value, about as narrow as a posterior of ``count`` observations."""

    @abstractmethod
    def points(self, factor: TorchDistribution) -> Tensor:
        """Equally weighted values whose sufficient statistics have the factor's expectations."""

    @abstractmethod
    def probes(self, near: Tensor) -> Tensor:
        """The values at which `read` needs the gradient. ``near`` sets their scale."""

    @abstractmethod
    def read(self, probes: Tensor, gradients: Tensor) -> Natural:
        """The natural parameters of the log density that has these gradients."""

    def nearer(self, natural: Natural, near: Tensor) -> Tensor | None:
        """Where to probe again, if ``near`` was so far off in scale that rounding has spoilt what was read."""
        return None

    @abstractmethod
    def log_kernel(self, natural: Natural, value: Tensor) -> Tensor:
        """Terms whose sum is that log density, up to a constant."""

    @abstractmethod
    def factor(self, natural: Natural) -> TorchDistribution:
        """The distribution with these natural parameters."""

    @abstractmethod
    def natural(self, factor: TorchDistribution) -> Natural:
        """The inverse of `factor`. A normal's centre is 0."""

    def mode(self, natural: Natural) -> Tensor:
        """Where that log density is highest. It may be NaN or out of range if there is no such value."""
        return self.factor(natural).mode

    def draw(self, factor: TorchDistribution) -> Tensor:
        """One draw, kept off the edge of the support."""
        return factor.rsample()
