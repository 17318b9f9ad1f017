"""Reading a Pyro guide from its traces: its draws, and its factors if it has independent ones."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions import Distribution, biject_to

from mixzoo.distributions.arguments import arguments, map_parameters
from mixzoo.distributions.doubles import as_double
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.supports import TransformedNormal, kind_of_support
from mixzoo.guides.derived.hand import as_factor
from mixzoo.models.recorded.sites import Site, unwrap
from mixzoo.models.recorded.tape import quoted

# Relative to a draw's log density, which the guide may have computed in float32.
TOLERANCE = 1e-4


class NotFactorisedError(Exception):
    """The guide is not one factor for each site. The message is the reason."""


class Traced(NamedTuple):
    values: Parameters  # of the model's sites that the guide samples, shape (draws, ...)
    log_density: Tensor  # (draws,)
    nodes: dict[str, Any]  # of the last trace
    has_parameters: bool


def trace_guide(guide: Callable[[], object], sites: Mapping[str, Site], n_draws: int) -> Traced:
    """Run the guide as it is, with Pyro's validation on. Call it inside `isolated`."""
    runs, densities = [], []
    for _ in range(n_draws):
        with poutine.block(), pyro.validation_enabled(True):
            trace: Any = poutine.trace(guide).get_trace()
            sampled: Any = prune_subsample_sites(trace)
            nodes = {name: node for name, node in sampled.nodes.items() if node["type"] == "sample"}
            _check_sites(nodes, sites)
            densities.append(sum(_log_density(node, sites.get(name)) for name, node in nodes.items()))
        runs.append(
            {
                name: as_double(node["value"]).reshape(sites[name].shape)
                for name, node in nodes.items()
                if name in sites
            }
        )
    if any(run.keys() != runs[0].keys() for run in runs):
        raise ValueError("The guide does not sample the same sites on each call.")
    values = {name: torch.stack([run[name] for run in runs]) for name in runs[0]}
    for name, value in values.items():
        if isinstance(unwrap(nodes[name]["fn"]).distribution, dist.Delta) and (value == value[0]).all():
            raise ValueError(
                f"The guide's {name!r} is a point estimate, which gives no bound on the evidence."
            )
        if not sites[name].support.check(value).all():
            raise ValueError(
                f"The guide draws values of {name!r} outside its range in the model, {sites[name].support}."
            )
    return Traced(values, torch.stack(densities), nodes, bool(trace.param_nodes))  # type: ignore[arg-type]


def _check_sites(nodes: dict[str, Any], sites: Mapping[str, Site]) -> None:
    if missing := [name for name, site in sites.items() if name not in nodes and not site.is_discrete]:
        raise ValueError(f"The guide has nothing for the model's {quoted(missing)}.")
    for name, node in nodes.items():
        if name not in sites and not node["infer"].get("is_auxiliary"):
            raise ValueError(
                f"The guide has {name!r}, which is no latent site. The model has {quoted(sites)}."
            )
        if name in sites and node["value"].squeeze().shape != torch.empty(sites[name].shape).squeeze().shape:
            shapes = f"{tuple(node['value'].shape)}, and the model's {tuple(sites[name].shape)}"
            raise ValueError(f"The guide's {name!r} has shape {shapes}.")


def _log_density(node: dict[str, Any], site: Site | None) -> Tensor:
    """Masked or not, the guide has drawn from this density. Only entries that affect nothing are left out."""
    distribution = unwrap(as_double(node["fn"])).distribution
    entries = distribution.log_prob(as_double(node["value"]))
    if site is not None and site.mask is not None:
        n_dims = len(site.shape) - len(distribution.event_shape)
        entries = entries.reshape(site.shape[:n_dims]).where(site.mask_of(n_dims), 0.0)
    return entries.sum()


def read_factors(traced: Traced, sites: Mapping[str, Site]) -> Factors:
    """The guide's factors, if their product is its density at every draw.

    Raises
    ------
    NotFactorisedError
    """
    if left_out := sites.keys() - traced.values.keys():
        raise NotFactorisedError(f"the guide leaves {quoted(left_out)} to be summed out")
    given = {name: unwrap(as_double(node["fn"])).distribution for name, node in traced.nodes.items()}
    given |= _autoguides_factors(given, sites)
    factors = {name: _with_free_parameters(site, given[name]) for name, site in sites.items()}
    product = torch.zeros_like(traced.log_density)
    for name, factor in factors.items():
        entries = factor.log_prob(traced.values[name])
        if sites[name].mask is not None:
            entries = entries.where(sites[name].mask_of(entries.dim() - 1), 0.0)
        product += entries.reshape(len(product), -1).sum(1)
    # A few draws may lie so near the edge of a range that float32 has rounded them.
    if ((product - traced.log_density).abs() > TOLERANCE * (10 + product.abs())).double().mean() > 0.02:
        raise NotFactorisedError("the guide's sites depend on each other")
    return factors


def _with_free_parameters(site: Site, given: Any) -> TorchDistribution:
    """As a factor that can be built again from its parameters, which is what finding its optimum takes."""
    try:
        factor = as_factor(site, given, f"its factor of {site.name!r}")
        if arguments(factor):
            return map_parameters(factor, lambda name, value, domain: value.detach().clone())
    except (ValueError, TypeError, AttributeError) as error:
        raise NotFactorisedError(str(error).partition(". ")[0].rstrip(".")) from None
    raise NotFactorisedError(f"its factor of {site.name!r} is a {type(given).__name__} without parameters")


def _autoguides_factors(given: dict[str, Any], sites: Mapping[str, Site]) -> dict[str, Distribution]:
    """An autoguide draws normals at auxiliary sites, and maps them in turn onto the ranges of the model's."""
    hidden = [each for name, each in given.items() if name not in sites]
    mapped = [sites[name] for name, each in given.items() if name in sites and isinstance(each, dist.Delta)]
    if not mapped:
        return {}
    shapes = [torch.Size(biject_to(site.support).inverse_shape(site.shape)) for site in mapped]
    sizes = [shape.numel() for shape in shapes]
    is_independent = all(isinstance(each, torch.distributions.Normal) for each in hidden)
    if (
        len(hidden) == len(mapped) == 1
        and not is_independent
        and kind_of_support(mapped[0].support) == "real"
    ):
        return {mapped[0].name: hidden[0]}
    if not is_independent or sum(each.loc.numel() for each in hidden) != sum(sizes):
        raise NotFactorisedError("the guide's sites depend on each other")
    locs, scales = (
        torch.cat([getattr(each, name).flatten() for each in hidden]).split(sizes)
        for name in ("loc", "scale")
    )
    factors: dict[str, Any] = {}
    for site, shape, loc, scale in zip(mapped, shapes, locs, scales, strict=True):
        family = {"real": dist.Normal, "positive": dist.LogNormal}.get(kind_of_support(site.support))
        loc, scale = loc.reshape(shape), scale.reshape(shape)
        factors[site.name] = family(loc, scale) if family else TransformedNormal(loc, scale, site.support)
    return factors
