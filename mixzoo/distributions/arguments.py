"""A distribution's parameters, whatever its family."""

from collections.abc import Callable
from copy import copy
from typing import Any

from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily
from torch.distributions.constraints import Constraint

from mixzoo.distributions.point import Point

# Other forms of a parameter that torch lists too.
_REDUNDANT = ("covariance_matrix", "precision_matrix", "probs")


def arguments(distribution: Any) -> dict[str, Any]:
    """What a distribution's constructor needs to build it again."""
    if isinstance(distribution, MixtureSameFamily):
        return {
            name: getattr(distribution, name) for name in ("mixture_distribution", "component_distribution")
        }
    if isinstance(distribution, Independent):
        n_dims = distribution.reinterpreted_batch_ndims
        return {"base_distribution": distribution.base_dist, "reinterpreted_batch_ndims": n_dims}
    names = [name for name in distribution.arg_constraints if name not in _REDUNDANT]
    return {name: getattr(distribution, name) for name in (*names, "dim") if hasattr(distribution, name)}


def settings(distribution: Any) -> dict[str, Any]:
    """What its constructor needs beside the `arguments`, and no fit changes."""
    return {name: getattr(distribution, name) for name in getattr(distribution, "settings", ())}


def map_parameters(
    factor: TorchDistribution, change: Callable[[str, Tensor, Constraint], Tensor]
) -> TorchDistribution:
    """A factor of the same family with each parameter replaced by ``change(name, value, constraint)``."""
    if isinstance(factor, Point):
        return Point(change("value", factor.v, factor.domain), factor.domain)
    family: Any = type(factor)
    changed = {
        name: change(name, value, factor.arg_constraints[name]) for name, value in arguments(factor).items()
    }
    return family(**changed, **settings(factor), validate_args=False)


def without_validation(distribution: Any) -> Any:
    """A copy that does not check its values, nor do the distributions within it.

    A distribution that was expanded while validation was on keeps validating after it is switched off.
    """
    twin = copy(distribution)
    inner = {
        name: without_validation(each) for name, each in vars(twin).items() if isinstance(each, Distribution)
    }
    vars(twin).update(inner, _validate_args=False)
    return twin
