"""The emission of SeSProC (Guerra et al. 2014): each component lives in a subspace of its own."""

from dataclasses import dataclass
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.data.units import Units
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors, Parameters, sample_factors
from mixzoo.distributions.simplex import SparseDirichlet
from mixzoo.models.base import Variable
from mixzoo.models.emissions.base import EmissionModel
from mixzoo.models.emissions.gaussian import DiagonalGaussianModel

# In this order along the last axis of "relevance".
SIDES = ("irrelevant", "relevant")

# A relevant feature is expected to be tight and anywhere; an irrelevant one to look like the whole column.
PRIORS = {
    "irrelevant": DiagonalGaussianModel(mean_precision=1.0, covariance=0.7),
    "relevant": DiagonalGaussianModel(mean_precision=0.05, covariance=0.1),
}


@dataclass
class SubspaceModel(EmissionModel):
    """Each cell is relevant with its component's and feature's probability, and drawn from that side's Gaussian."""

    standardised: ClassVar[bool] = True

    shared: bool = False  # one irrelevant Gaussian for each feature, common to all components
    # Beta(1, 3), by side. Its mean is also where relevance starts, and near which an irrelevant feature's stays.
    beta: tuple[float, float] = (3.0, 1.0)

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {
            "relevance": SparseDirichlet(tensor(self.beta).expand(*shape, 2), validate_args=False),
            "irrelevant": PRIORS["irrelevant"].priors((1 if self.shared else shape[0], shape[1]))["gaussian"],
            "relevant": PRIORS["relevant"].priors(shape)["gaussian"],
        }

    def sample(self, priors: Factors, prefix: str = "") -> Parameters:
        values = sample_factors({name: prior for name, prior in priors.items() if name not in SIDES}, prefix)
        for side in (side for side in SIDES if side in priors):
            values |= {
                f"{side}_{name}": value
                for name, value in priors[side].sample_sites(f"{prefix}{side}_").items()
            }
        return values

    @staticmethod
    def gaussians(parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Means and standard deviations (..., components, features, sides)."""
        mean, precision = (
            torch.stack(torch.broadcast_tensors(*(parameters[f"{side}_{name}"] for side in SIDES)), -1)
            for name in ("mean", "precision")
        )
        return mean, precision.rsqrt()

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        values = (parameters["relevance"].log(), *self.gaussians(parameters))
        log_relevance, mean, scale = ((choice[..., None, None] * value).sum(-3) for value in values)
        side = pyro.sample(
            prefix + "relevant", dist.Categorical(logits=log_relevance).mask(observed).to_event(1)
        )
        mean, scale = (value[..., 1].where(side == 1, value[..., 0]) for value in (mean, scale))
        pyro.sample(prefix + "x", dist.Normal(mean, scale).mask(observed).to_event(1), obs=x)

    def log_sides(self, parameters: Parameters, x: Tensor) -> list[Tensor]:
        """log p(cell, side) for each side, (..., rows, components, features)."""
        return [
            parameters["relevance"][..., index].log()
            + dist.Normal(parameters[f"{side}_mean"], parameters[f"{side}_precision"].rsqrt()).log_prob(
                x[:, None]
            )
            for index, side in enumerate(SIDES)
        ]

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        """Equation 15."""
        return (torch.logaddexp(*self.log_sides(parameters, x)) * observed[:, None]).sum(-1)

    def likelihood(self, **parameters: Tensor) -> TorchDistribution:
        return dist.MixtureSameFamily(
            dist.Categorical(parameters["relevance"]), dist.Normal(*self.gaussians(parameters))
        )

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        """The sides can trade places, so what is reported is what does not depend on which is which."""
        cell, axes = self.likelihood(**parameters), ("component", "feature")
        return {
            "mean": Variable(axes, units.restore(cell.mean)),
            "scale": Variable(axes, cell.stddev * units.log_scale.exp()),
        }
