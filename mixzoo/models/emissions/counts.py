"""Overdispersed counts with a size factor for each row: a negative binomial, as a Gamma mixture of Poissons.

A cell's mean is its row's size times its component's mean. The inverses of both have Gamma priors, which are conjugate.
"""

from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mixzoo.data.units import Units
from mixzoo.distributions.doubles import gamma, tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.models.base import Variable
from mixzoo.models.emissions.base import EmissionModel
from mixzoo.runtime.tracing import is_tracing

# The shape of the prior of a row's inverse size, unless the rows differ more. Tenfold is no surprise under it.
SIZE_SHAPE = 2.0
# A row's size is integrated out at these values of its logarithm, in standard deviations from the most probable one.
SIZE_GRID = torch.linspace(-12, 6, 25, dtype=torch.float64)
NEWTON_STEPS = 12


@dataclass
class NegativeBinomialModel(EmissionModel):
    typical: Any  # (features,): the prior's typical count in a row of size 1
    shape: Any  # (features,): a count of mean m has the variance m + m^2 / shape
    strength: float = 1.0  # the prior's shape. The larger it is, the less the components' means differ.
    size_prior: tuple[float, float] = (SIZE_SHAPE, SIZE_SHAPE)  # the shape and rate of a row's inverse size

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"inverse_mean": gamma(self.strength, self.strength * tensor(self.typical)).expand(shape)}

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        inverse_size = pyro.sample(prefix + "inverse_size", gamma(*self.size_prior))
        inverse_mean = (choice[..., None] * parameters["inverse_mean"]).sum(-2) * inverse_size[..., None]
        shape = tensor(self.shape)
        rate = pyro.sample(
            prefix + "cell_rate", dist.Gamma(shape, shape * inverse_mean).mask(observed).to_event(1)
        )
        pyro.sample(prefix + "x", dist.Poisson(rate).mask(observed).to_event(1), obs=x)

    def log_coefficient(self, x: Tensor, observed: Tensor) -> Tensor:
        """The negative binomial's log coefficient, summed over each row's observed cells."""
        shape = tensor(self.shape)
        return (((shape + x).lgamma() - shape.lgamma() - (x + 1).lgamma()) * observed).sum(-1)

    def size_factor(self, inverse_mean: Tensor, x: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The most probable log inverse size of each row, and the log density's curvature there.

        ``inverse_mean`` and the cells broadcast to (..., features).
        """
        shape, (prior_shape, prior_rate) = tensor(self.shape) * observed, self.size_prior
        odds_at_1, trials = tensor(self.shape) * inverse_mean, shape + x
        log_value = (((observed / inverse_mean).sum(-1) + 1) / (x.sum(-1) + 1)).log()
        for _ in range(NEWTON_STEPS):
            value = log_value.exp()
            odds = odds_at_1 * value[..., None]
            success = odds / (1 + odds)
            slope = prior_shape - prior_rate * value + shape.sum(-1) - (trials * success).sum(-1)
            curvature = prior_rate * value + (trials * success / (1 + odds)).sum(-1)
            log_value = log_value + (slope / curvature).clamp(-2, 2)
            if not is_tracing() and (slope / curvature).abs().max() < 1e-9:
                break
        return log_value, curvature

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        """With each row's size integrated out by the trapezoid rule around its mode."""
        inverse_mean, shape = parameters["inverse_mean"], tensor(self.shape)
        cells, seen = x[:, None], observed[:, None]
        mode, curvature = self.size_factor(inverse_mean.detach(), cells, seen)
        terms = []
        for offset in SIZE_GRID:
            log_value = mode + offset * curvature.rsqrt()
            odds = shape * inverse_mean * log_value.exp()[..., None]
            of_cells = (seen * (shape * odds.log() - (shape + cells) * odds.log1p())).sum(-1)
            terms.append(of_cells + gamma(*self.size_prior).log_prob(log_value.exp()) + log_value)
        log_step = (SIZE_GRID[1] - SIZE_GRID[0]).log() - curvature.log() / 2
        return torch.stack(terms).logsumexp(0) + log_step + self.log_coefficient(x, observed)[:, None]

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        inverse_mean, shape = parameters["inverse_mean"], tensor(self.shape)
        sizes = torch.broadcast_shapes(inverse_mean.shape[:-1], (len(x), 1))
        inverse_size = gamma(*self.size_prior).sample(sizes)[..., None]
        return dist.Poisson(dist.Gamma(shape, shape * inverse_mean * inverse_size).sample()).sample()

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        return {"mean": Variable(("component", "feature"), 1 / parameters["inverse_mean"])}
