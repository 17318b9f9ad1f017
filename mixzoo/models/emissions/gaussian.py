"""Gaussian emissions under their conjugate priors."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.data.units import Units
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.missing import Gaps
from mixzoo.distributions.normal import NormalGamma, NormalWishart, NormalWithRoot
from mixzoo.models.base import Variable
from mixzoo.models.emissions.base import EmissionModel

# With more features than this, draws of the correlation matrices would dwarf everything else.
MOST_CORRELATED = 20


# The settings that a saved model holds of every Gaussian emission.
GAUSSIAN_FIELDS: tuple[str, ...] = (
    "shared",
    "mean",
    "mean_precision",
    "covariance",
    "adaptive",
    "strength",
    "floor",
    "floor_shape",
)


@dataclass
class GaussianModel(EmissionModel):
    """The priors' settings, all on the standardised scale."""

    standardised: ClassVar[bool] = True

    shared: bool = False  # full: one covariance for all components; diagonal: one variance for all features
    mean: Any = 0.0
    mean_precision: float = 0.05  # how many rows the prior mean is worth
    covariance: Any = 1.0  # the inverse of the prior's mean precision
    adaptive: bool = False  # whether a fit may take that covariance from the data
    strength: float = 1.0  # the degrees of freedom, in multiples of (dimensions + 2)
    # Rows count as blurred by noise of this variance. That multiplies the likelihood by a factor below 1,
    # exp(-floor trace(precision floor_shape) / 2), so a bound stays a bound.
    floor: float = 0.0
    # For correlated features that noise may have the covariance floor * floor_shape. None stands for the identity.
    floor_shape: Any = None
    # Whether a fit may also weaken the means' prior, for components far apart.
    learns_mean_precision: bool = False

    @property
    @abstractmethod
    def covariance_type(self) -> str:
        """scikit-learn's name for the shape of the covariances."""

    def noise_shape(self, size: int) -> Tensor:
        return torch.eye(size, dtype=torch.float64) if self.floor_shape is None else tensor(self.floor_shape)

    def without_floor(self) -> Self:
        return replace(self, floor=0.0) if self.floor else self

    def for_prediction(self) -> Self:
        """The emission whose density new rows get."""
        return self.without_floor()

    def settings_report(self) -> dict[str, Any]:
        """Its entries in an estimator's ``chosen_``."""
        report = {
            "emission": "gaussian",
            "covariance_type": self.covariance_type,
            "prior_strength": self.strength,
            "noise_floor": self.floor,
        }
        return report if self.floor_shape is None else report | {"thin_floor": True}

    def _prior_mean(self, shape: tuple[int, int]) -> Tensor:
        return tensor(self.mean).expand(shape)


def report_gaussian(mean: Tensor, scale: Tensor, units: Units) -> dict[str, Variable]:
    """In the units of the data. Of a logged feature these are the median, and the scale near it."""
    axes = ("component", "feature")
    return {"mean": Variable(axes, units.restore(mean)), "scale": Variable(axes, scale * units.slope(mean))}


class DiagonalGaussianModel(GaussianModel):
    """Independent features under Normal-Gamma priors; spherical if ``shared``."""

    @property
    def covariance_type(self) -> str:
        return "spherical" if self.shared else "diag"

    def priors(self, shape: tuple[int, int]) -> Factors:
        spread = (shape[0], 1) if self.shared else shape
        df, noise = tensor(3 * self.strength).expand(spread), tensor(self.covariance).expand(spread)
        return {
            "gaussian": NormalGamma(
                self._prior_mean(shape), tensor(self.mean_precision).expand(shape), df, noise
            )
        }

    def likelihood(self, mean: Tensor, precision: Tensor) -> TorchDistribution:
        return dist.Normal(mean, precision.rsqrt())

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        mean, precision = ((choice[..., None] * parameters[name]).sum(-2) for name in ("mean", "precision"))
        pyro.sample(prefix + "x", dist.Normal(mean, precision.rsqrt()).mask(observed).to_event(1), obs=x)
        if self.floor:
            pyro.factor(prefix + "noise_floor", -self.floor / 2 * (precision * observed).sum(-1))

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        floor_term = (
            self.floor / 2 * (parameters["precision"] * observed[:, None]).sum(-1) if self.floor else 0.0
        )
        return super().log_likelihood(parameters, x, observed) - floor_term

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        return report_gaussian(parameters["mean"], parameters["precision"].rsqrt(), units)


class FullGaussianModel(GaussianModel):
    """Correlated features under a Normal-Wishart prior; tied if ``shared``."""

    @property
    def covariance_type(self) -> str:
        return "tied" if self.shared else "full"

    def priors(self, shape: tuple[int, int]) -> Factors:
        (n_components, size), covariance = shape, tensor(self.covariance)
        if covariance.dim() < 2:
            covariance = covariance * torch.eye(size, dtype=torch.float64)
        df = tensor(self.strength * (size + 2)).expand(1 if self.shared else n_components)
        mean_precision = tensor(self.mean_precision).expand(n_components)
        return {
            "gaussian": NormalWishart(
                self._prior_mean(shape), mean_precision, df, covariance.expand(len(df), -1, -1)
            )
        }

    def likelihood(self, mean: Tensor, precision_root: Tensor) -> TorchDistribution:
        """The distribution of a whole row, with batch shape (..., components)."""
        return NormalWithRoot(mean, precision_root)

    def gaps(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Gaps:
        root = parameters["precision_root"]
        return Gaps(parameters["mean"], root @ root.mT, x, observed)

    def floor_penalty(self, precision: Tensor) -> Tensor:
        """What the noise adds to a row's expected squared distance under each precision matrix."""
        return self.floor * (precision * self.noise_shape(precision.shape[-1])).sum((-1, -2))

    def floor_term(self, parameters: Parameters) -> Tensor:
        """What the noise takes from a row's log likelihood under each component."""
        root = parameters["precision_root"]
        return self.floor / 2 * ((self.noise_shape(root.shape[-1]) @ root) * root).sum((-1, -2))

    def log_complete(self, parameters: Parameters, x: Tensor) -> Tensor:
        """The log likelihood of rows (..., rows, features) without gaps, shape (..., rows, components)."""
        return self.likelihood(**parameters).log_prob(x[..., None, :]) - self.floor_term(parameters)

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        if observed.numpy().all():
            return self.log_complete(parameters, x)
        gaps = self.gaps(parameters, x, observed)
        return (
            self.likelihood(**parameters).log_prob(gaps.filled)
            + gaps.log_volume
            - self.floor_term(parameters)
        )

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        if not observed.all():
            # Each row has its own marginal Gaussian of the observed cells, and the others are drawn given those.
            super().observe(parameters, x, observed, choice, prefix)
            pyro.sample(prefix + "missing", self.gaps(parameters, x, observed).distribution(choice))
            return
        mean = torch.einsum("...k,...ki->...i", choice.double(), parameters["mean"])
        precision_root = torch.einsum("...k,...kij->...ij", choice.double(), parameters["precision_root"])
        pyro.sample(prefix + "x", NormalWithRoot(mean, precision_root), obs=x)
        if self.floor:
            pyro.factor(prefix + "noise_floor", -(choice * self.floor_term(parameters)).sum(-1))

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        root = parameters["precision_root"]
        noise = torch.randn(torch.broadcast_shapes(parameters["mean"].shape, x[:, None].shape), dtype=x.dtype)
        return parameters["mean"] + torch.einsum("...i,...ij->...j", noise, torch.linalg.inv(root))

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        mean, covariance = parameters["mean"], torch.cholesky_inverse(parameters["precision_root"])
        scale = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        variables = report_gaussian(mean, scale, units)
        if mean.shape[-1] <= MOST_CORRELATED:
            correlation = (covariance / scale[..., None] / scale[..., None, :]).expand(*mean.shape, -1)
            variables["correlation"] = Variable(("component", "feature", "other_feature"), correlation)
        return variables
