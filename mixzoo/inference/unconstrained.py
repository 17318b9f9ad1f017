"""A model's continuous sites as one unconstrained vector, for samplers that follow gradients."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions import Independent, Transform, biject_to
from torch.fx.experimental.proxy_tensor import make_fx

from mixzoo.distributions.arguments import without_validation
from mixzoo.distributions.joint import Parameters
from mixzoo.inference.draws import log_density, trace_draws
from mixzoo.models.base import Model
from mixzoo.runtime.tracing import frozen, without_optimiser

# The draws of a guide from which its middle and spread are taken.
LOCATING_DRAWS = 101


class Site(NamedTuple):
    transform: Transform
    shape: torch.Size  # of the unconstrained value, with every plate dimension spelled out


@dataclass(frozen=True)
class CompiledDensity:
    """Maps vectors (draws, size) to their log densities (draws,) and gradients (draws, size)."""

    function: Callable[[Tensor], tuple[Tensor, Tensor]]
    why_slow: str | None = None  # torch's reason, if the model could not be traced

    def __call__(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        try:
            with without_optimiser():
                return self.function(vectors)
        except RuntimeError as error:
            # A step can be so long that a covariance matrix breaks down. Samplers reject a NaN.
            if "positive-definite" not in str(error) and "singular" not in str(error):
                raise
            return vectors[:, 0] * torch.nan, vectors * torch.nan


def warn_if_slow(why_slow: str | None) -> None:
    if why_slow:
        message = (
            "The model cannot be traced into a graph, so each gradient runs it in Python, which is several times "
            f"slower. Branching on a sampled value is the usual cause. torch says: {why_slow}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _is_periodic(prior: Any) -> bool:
    while isinstance(prior, Independent | ExpandedDistribution):
        prior = prior.base_dist
    return isinstance(prior, torch.distributions.VonMises)


class Unconstrained:
    """Maps between a model's parameters and vectors (..., size), and scores the vectors."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sites: dict[str, Site] = {}
        self.periodic: list[str] = []
        trace = prune_subsample_sites(poutine.trace(model.sample_parameters).get_trace())
        for name in trace.stochastic_nodes:
            prior: Any = trace.nodes[name]["fn"]
            support = prior.support
            if _is_periodic(prior):
                # torch declares the whole real line, over which the density has no finite mass.
                support = constraints.independent(constraints.interval(-math.pi, math.pi), prior.event_dim)
                self.periodic.append(name)
            transform = biject_to(support)
            padding = (1,) * (model.plate_nesting - len(prior.batch_shape))
            self.sites[name] = Site(transform, torch.Size(transform.inverse_shape(padding + prior.shape())))
        self.sizes = [site.shape.numel() for site in self.sites.values()]

    def _pieces(self, vector: Tensor) -> dict[str, Tensor]:
        pieces = zip(self.sites.items(), vector.split(self.sizes, -1), strict=True)
        return {name: piece.reshape(*vector.shape[:-1], *site.shape) for (name, site), piece in pieces}

    def constrain(self, vector: Tensor) -> Parameters:
        return {name: self.sites[name].transform(piece) for name, piece in self._pieces(vector).items()}

    def unconstrain(self, draws: Parameters) -> Tensor:
        """The draws as vectors, shape (draws, size)."""
        return torch.cat([site.transform.inv(draws[name]).flatten(1) for name, site in self.sites.items()], 1)

    def log_density(self, vectors: Tensor) -> Tensor:
        """The log joint density of the data and each of the vectors (draws, size), shape (draws,)."""
        values, total = {}, vectors.new_zeros(())
        for name, piece in self._pieces(vectors).items():
            transform = self.sites[name].transform
            values[name] = transform(piece)
            total = total + transform.log_abs_det_jacobian(piece, values[name]).flatten(1).sum(1)
        trace = trace_draws(
            poutine.condition(self.model.summed, values), len(vectors), self.model.plate_nesting
        )
        # The values lie in their supports by construction, and a check of them could not be traced.
        for site in trace.nodes.values():
            site["fn"] = without_validation(site["fn"])
        return total + log_density(trace, len(vectors))

    def _with_gradient(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            vectors = vectors.detach().requires_grad_()
            value = self.log_density(vectors)
            return value.detach(), torch.autograd.grad(value.sum(), vectors)[0]

    def compile(self, example: Tensor) -> CompiledDensity:
        """`log_density` and its gradient for vectors of the example's shape, as one graph.

        A small model spends most of its time in Pyro's handlers and autograd's book-keeping. The graph
        has neither. A model that branches on its values cannot be traced, and runs as it is.
        """
        # A fault of the model itself surfaces here, and is not taken for one of tracing.
        self._with_gradient(example)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                graph = make_fx(lambda vectors: self._with_gradient(vectors))(example)
                return CompiledDensity(frozen(graph, example))
        except RuntimeError as error:
            return CompiledDensity(self._with_gradient, why_slow=str(error).strip().splitlines()[0])

    def locate(self, draws: Parameters) -> tuple[Tensor, Tensor]:
        """The median of some draws as a vector, and a robust standard deviation."""
        vectors = self.unconstrain(draws).clamp(-30, 30)
        low, middle, high = vectors.quantile(
            vectors.new_tensor([0.16, 0.5, 0.84]), 0, interpolation="nearest"
        )
        return middle, (high - low) / 2


def angle_obstacle(model: Model) -> str | None:
    """Why a Gaussian cannot stand in for the posterior, if a site is an angle. Call it inside `isolated`."""
    periodic = Unconstrained(model).periodic
    return f"a Gaussian would take the angle {periodic[0]!r} for a real number" if periodic else None
