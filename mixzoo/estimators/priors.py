"""Checking the priors that users pass."""

from typing import Any

from pyro.distributions import TorchDistribution

from mixzoo.guides.factors import map_parameters


def check_prior(name: str, prior: Any, default: TorchDistribution) -> TorchDistribution:
    """The user's prior in float64, or the default."""
    if prior is None:
        return default
    if not isinstance(prior, type(default)) or prior.batch_shape:
        raise ValueError(
            f"{name} must be a scalar pyro.distributions.{type(default).__name__}; got {prior!r}."
        )
    return map_parameters(prior, lambda _, value, domain: value.detach().double())
