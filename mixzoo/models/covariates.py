"""Weights that depend on covariates, as in a mixture of experts (Jacobs et al. 1991).

A row's weights are the softmax of a linear function of its covariates. Those are columns of the table that the model
is conditioned on. So they take the place of an emission, whose likelihood is the weight of the row's component.
"""

import math
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.data.units import Units
from mixzoo.distributions.doubles import normal, tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.models.base import Model, PlacePrior, Variable
from mixzoo.models.emissions.base import EmissionModel
from mixzoo.models.mixture import FeatureGroup, MixtureModel

# Of an intercept, and of the coefficient of a standardised covariate.
COEFFICIENT_SCALE = 2.5


@dataclass
class CovariateEmissionModel(EmissionModel):
    center: Any = 0.0  # (covariates,)
    scale: Any = 1.0

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"coefficients": normal(0.0, COEFFICIENT_SCALE).expand((shape[0], 1 + shape[1]))}

    def inputs(self, x: Tensor, observed: Tensor) -> Tensor:
        """A 1 and the standardised covariates, shape (rows, 1 + covariates)."""
        if not observed.numpy().all():
            raise ValueError(
                "A covariate has a missing value. The model is conditioned on them, so fill it in."
            )
        return pad((x - tensor(self.center)) / tensor(self.scale), (1, 0), value=1.0)

    def logits(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        return (parameters["coefficients"] * self.inputs(x, observed)[:, None]).sum(-1)

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        return self.logits(parameters, x, observed).log_softmax(-1)

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        logits = self.logits(parameters, x, observed)
        pyro.factor(prefix + "weight", (choice * logits.log_softmax(-1)).sum(-1))
        # This site integrates to 1. Its density cancels the softmax's denominator, whose log has no known expectation.
        pyro.sample(prefix + "wait", dist.Exponential(logits.exp().sum(-1)))

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        return x[:, None]

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        """Adding the same to all components' coefficients changes nothing, so they are reported less their mean."""
        coefficients = parameters["coefficients"]
        return {
            "coefficients": Variable(
                ("component", "input"), coefficients - coefficients.mean(-2, keepdim=True)
            )
        }


class CovariateModel(MixtureModel):
    """Its own weights are all 1, and its last group of features holds the covariates."""

    @property
    def covariates(self) -> FeatureGroup:
        return self.feature_groups[-1]

    def log_weights(self, parameters: Parameters) -> Tensor:
        return torch.zeros_like(parameters[self.covariates.prefix + "coefficients"][..., 0])

    def log_row_weights(self, parameters: Parameters) -> Tensor:
        """Shape (..., rows, components)."""
        own = self.emission_parameters(self.covariates, parameters)
        return self.covariates.emission.log_likelihood(own, *self.covariates.cells(self.rows))

    def variables(self, parameters: Parameters) -> dict[str, Variable]:
        average = Variable(("component",), self.log_row_weights(parameters).exp().mean(-2))
        return super().variables(parameters) | {"weights": average}

    def log_density(self, parameters: Parameters) -> Tensor:
        return super().log_density(parameters) + math.log(self.n_components)

    def simulate(self, parameters: Parameters) -> Tensor:
        return self.emit(parameters, dist.OneHotCategorical(logits=self.log_row_weights(parameters)).sample())

    @property
    def n_fixed_components(self) -> int:
        return self.n_components

    def log_prior_of_place(self, parameters: Parameters, counts: Tensor) -> PlacePrior:
        return Model.log_prior_of_place(self, parameters, counts)
