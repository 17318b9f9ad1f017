"""Taking in the factors that a user gives, as a start or from an update."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution

from mixzoo.derivation.discrete import factor_class, from_logits, probabilities
from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.chains import InvalidFactorError
from mixzoo.distributions.doubles import as_double
from mixzoo.distributions.families.positive import InverseGamma, Wishart
from mixzoo.distributions.point import Point
from mixzoo.distributions.supports import base_support, kind_of_support
from mixzoo.models.recorded.doubles import InDoubles
from mixzoo.models.recorded.sites import Site, unwrap

HandUpdate = Callable[[Mapping[Any, Any]], Any]
HandBound = Callable[[Mapping[Any, Any]], Any]

_MENDED: dict[str, Any] = {"InverseGamma": InverseGamma, "Wishart": Wishart}


def call_with_factors(function: Callable[..., Any], factors: Mapping[Any, Any], what: str) -> Any:
    """Run a user's function in float64, on factors that it cannot replace."""
    try:
        with InDoubles():
            return function(MappingProxyType(factors))
    except Exception as error:
        kinds = ", ".join(f"{name!r} is a {type(factor).__name__}" for name, factor in factors.items())
        error.add_note(f"This happened in {what}. Among its factors, {kinds}.")
        raise


def as_factor(site: Site, given: Any, what: str) -> TorchDistribution:
    """The distribution as the site's factor: in float64, of the site's full shape, and without `to_event`."""
    if site.is_param:
        return _as_point(site, given, what)
    if not isinstance(given, Distribution):
        raise TypeError(f"{what} must be a distribution; got {given!r}.")
    factor = as_double(unwrap(given).distribution)
    if site.levels is not None:
        if type(factor).__name__ != factor_class(site).__name__:
            raise ValueError(
                f"{what} must be a {factor_class(site).__name__}; got a {type(factor).__name__}."
            )
        weights = probabilities(_expanded(site, factor, what))
        if len(weights) != len(site.levels):
            raise ValueError(f"{what} has {len(weights)} levels, and the site has {len(site.levels)}.")
        if not ((weights >= 0) & (weights <= 1)).all():
            raise InvalidFactorError(f"{what} has probabilities that are NaN or not between 0 and 1.")
        return from_logits(site, weights.log())

    if isinstance(factor, dist.Delta) or factor.support.is_discrete or not factor.has_rsample:
        raise ValueError(
            f"{what} must be a continuous distribution with rsample; got a {type(factor).__name__}."
        )
    if not _same_support(factor.support, site.support):
        raise ValueError(f"{what} ranges over {factor.support}, and the site over {site.support}.")
    for name, value in arguments(factor).items():
        if isinstance(value, Tensor) and not (value.isfinite().all() and _allows(factor, name, value)):
            raise InvalidFactorError(f"{what} has a {name} that is not valid: {_brief(value)}.")
    kind = type(factor)
    if kind.__name__ in _MENDED or not callable(factor):
        # One of torch's, which Pyro has under the same name.
        factor = _MENDED.get(kind.__name__, getattr(dist, kind.__name__))(
            **arguments(factor), validate_args=False
        )
    return _expanded(site, factor, what)


def _as_point(site: Site, given: Any, what: str) -> Point:
    if not isinstance(given, Tensor | float | int):
        raise TypeError(f"{what} must be a tensor, as {site.name!r} is a pyro.param; got {given!r}.")
    value = torch.as_tensor(given, dtype=torch.float64).detach()
    if value.shape not in ((), site.shape):
        raise ValueError(
            f"{what} has shape {tuple(value.shape)}, and the pyro.param has {tuple(site.shape)}."
        )
    if not (value.isfinite().all() and site.support.check(value.expand(site.shape)).all()):
        raise InvalidFactorError(f"{what} lies outside the range {site.support}: {_brief(value)}.")
    return Point(value.expand(site.shape), site.support)


def _allows(factor: Any, name: str, value: Tensor) -> bool:
    domain = factor.arg_constraints[name]
    return constraints.is_dependent(domain) or bool(domain.check(value).all())


def _brief(value: Tensor) -> str:
    return (
        str(value.tolist())
        if value.numel() <= 6
        else f"from {float(value.min()):.3g} to {float(value.max()):.3g}"
    )


def _same_support(first: Any, second: Any) -> bool:
    first, second = base_support(first), base_support(second)
    if kind_of_support(first) != "other" or kind_of_support(second) != "other":
        return kind_of_support(first) == kind_of_support(second)
    return vars(first).keys() == vars(second).keys() and all(
        bool((torch.as_tensor(end) == torch.as_tensor(vars(second)[name])).all())
        for name, end in vars(first).items()
    )


def _expanded(site: Site, factor: Any, what: str) -> Any:
    batch_shape = site.shape[: len(site.shape) - len(factor.event_shape)]
    broadcasts = len(factor.batch_shape) <= len(batch_shape) and all(
        own in (1, wanted) for own, wanted in zip(factor.batch_shape[::-1], batch_shape[::-1], strict=False)
    )
    if (
        len(factor.event_shape) > len(site.event_shape)
        and factor.event_shape == site.shape[len(batch_shape) :]
    ):
        raise ValueError(
            f"{what} joins entries that the model declares independent. Write the site with .to_event(1) in place "
            "of its plate."
        )
    if not broadcasts or batch_shape + factor.event_shape != site.shape:
        shape = tuple(factor.batch_shape + factor.event_shape)
        raise ValueError(f"{what} has shape {shape}, and the site has shape {tuple(site.shape)}.")
    return factor if factor.batch_shape == batch_shape else factor.expand(batch_shape)
