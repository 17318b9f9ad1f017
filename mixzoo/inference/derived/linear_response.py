"""Linear response (Giordano, Broderick and Jordan 2015, 2018): a site's variance is how far its mean follows a tilt.

If the bound has the Hessian -A in the factors' parameters, and the means have the Jacobian J, that is J A^-1 J'. Only
the *global* factors' part of A is formed. Each of its columns is a difference of gradients, between which the *local*
factors are updated. So it has their response in it: it is the Schur complement.

The local factors are those of discrete sites, of chains, and of the largest sites that share no term with these. A
continuous one that shares a term with another is left out of the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mixzoo.derivation.discrete import probabilities
from mixzoo.derivation.points.quadrature import is_normal
from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.supports import TransformedNormal, kind_of_support
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.gradients import FreeFactor
from mixzoo.runtime.memory import check_memory
from mixzoo.runtime.progress import task

# Of the global factors' parameters. Each takes two sweeps.
MOST_GLOBAL = 4096
# Of a difference, in standard deviations or on a log scale.
STEP = 1e-4
# Local factors that depend on each other are updated until they move by less than this, and at most this often.
STILL, MOST_ROUNDS = 1e-11, 1000
# A parameter in which the bound bends less is one of a level that has no probability.
LEAST_CURVATURE = 1e-8
# Of A with a unit diagonal.
LEAST_EIGENVALUE = 1e-7

LEFT_OUT = "it is local and depends on other local entries, or its mean has no closed form"


class NoResponseError(ValueError):
    pass


class Response(NamedTuple):
    """Of the recording's continuous sites."""

    means: Parameters
    spreads: Parameters  # the corrected standard deviations
    shared: Parameters  # (..., global parameters): its products with itself are the covariances through those
    left_out: list[str]

    def draws(self, guide: DerivedGuide, n_draws: int) -> Parameters:
        """Values with these means and spreads, and correlated as the global factors make them."""
        noise, found = None, {}
        for name, mean in self.means.items():
            shared, spread = self.shared[name], self.spreads[name]
            noise = torch.randn(shared.shape[-1], n_draws, dtype=mean.dtype) if noise is None else noise
            rest = (spread**2 - shared.square().sum(-1)).clamp(min=0).sqrt()
            offsets = (shared @ noise).movedim(-1, 0) + rest * torch.randn(
                n_draws, *mean.shape, dtype=mean.dtype
            )
            if kind_of_support(guide.recording.sites[name].support) == "positive":
                offsets = (offsets / mean).exp()
            offsets = (offsets - offsets.mean(0)) / offsets.std(0)
            found[name] = mean + spread * offsets.nan_to_num(0.0)
        return found


def _is_exact(guide: DerivedGuide, name: str) -> bool:
    """Whether one update takes the factor to the optimum over all distributions."""
    if name in guide.blocks:
        return not guide.blocks[name].is_coupled
    return not guide.conjugacy[name].obstacle and not guide.uses_draws(name)


def _neighbours(guide: DerivedGuide, name: str) -> set[str]:
    others = set().union(*map(guide.neighbours, guide.sites_with(name)))
    return {guide.sites_with(each)[0] for each in others} - {name}


def _local_updates(guide: DerivedGuide) -> list[str]:
    """Discrete sites and chains, the largest other factors that share no term with those, and any that do not fit."""
    sites = guide.recording.sites
    local = dict.fromkeys(name for name in guide.order if sites[name].is_discrete or sites[name].is_chain)
    sizes = {
        name: sum(
            value.numel()
            for site in guide.sites_with(name)
            for value in arguments(guide.factors[site]).values()
        )
        for name in guide.order
        if name not in local
    }
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        is_alone = _is_exact(guide, name) and _neighbours(guide, name).isdisjoint(local)
        if is_alone or sum(sizes.values()) > MOST_GLOBAL:
            local[name] = sizes.pop(name)
    return [name for name in guide.order if name in local]


class _Objective:
    """The bound and the means, as functions of the global factors' parameters."""

    def __init__(self, guide: DerivedGuide, local: Sequence[str]) -> None:
        self.guide, self.local = guide, local
        self.alone = [
            name for name in local if _is_exact(guide, name) and _neighbours(guide, name).isdisjoint(local)
        ]
        self.free = {
            site: FreeFactor(guide, site)
            for name in guide.order
            if name not in local
            for site in guide.sites_with(name)
        }
        self.sizes = [len(each.vector) for each in self.free.values()]
        self.start = torch.cat(
            [torch.empty(0).double(), *(torch.from_numpy(each.vector) for each in self.free.values())]
        )

    def at(self, vector: Tensor, guide: DerivedGuide) -> DerivedGuide:
        pieces = zip(self.free.items(), vector.split(self.sizes), strict=True) if self.free else ()
        return guide.trying({name: free.at(piece) for (name, free), piece in pieces})

    @torch.enable_grad()
    def gradient(self, vector: Tensor, guide: DerivedGuide) -> Tensor:
        vector = vector.clone().requires_grad_()
        return torch.autograd.grad(self.at(vector, guide).bound(), vector)[0]

    @torch.enable_grad()
    def used(self) -> list[int]:
        """The parameters that change anything, as those above the diagonal of a root do not."""
        if not self.free:
            return []
        vector = self.start.clone().requires_grad_()
        factors = self.at(vector, self.guide).factors
        total = sum(
            (value * torch.rand_like(value)).sum()
            for name in self.free
            for value in arguments(factors[name]).values()
        )
        return torch.autograd.grad(total, vector)[0].nonzero()[:, 0].tolist()  # type: ignore[arg-type]

    def settled(self, guide: DerivedGuide) -> DerivedGuide:
        guide = guide.trying({})
        for _ in range(MOST_ROUNDS):
            change = 0.0
            for name in self.local:
                before = guide.factors[name]
                guide.factors |= guide.derived_factors(name)
                if name not in self.alone:
                    after = guide.factors[name]
                    is_discrete = guide.recording.sites[name].is_discrete
                    moved = (
                        probabilities(after) - probabilities(before)
                        if is_discrete
                        else (after.mean - before.mean) / after.stddev
                    )
                    change = max(change, float(moved.abs().max()))
            if change < STILL:
                return guide
        if not change < STEP**2:
            raise NoResponseError("the local factors do not settle")
        return guide


def _marginal(guide: DerivedGuide, name: str) -> torch.distributions.Distribution:
    return guide.blocks[name].marginal(name, guide.factors) if name in guide.blocks else guide.factors[name]


def _root_of_inverse(curvature: Tensor) -> Tensor:
    """R with R R' the inverse of this matrix."""
    kept = curvature.diagonal().abs() > LEAST_CURVATURE
    scale = curvature.diagonal().abs()[kept].rsqrt()
    part = curvature[kept][:, kept] * scale * scale[:, None]
    if not curvature.isfinite().all():
        raise NoResponseError("the bound has no finite derivatives at the fit")
    values, vectors = torch.linalg.eigh((part + part.T) / 2)
    if not (values > LEAST_EIGENVALUE).all():
        raise NoResponseError(
            "the bound is flat or still rises in some direction. The fit has not converged, or the sites can be "
            "rotated or shifted against each other at no cost"
        )
    root = curvature.new_zeros(len(curvature), len(values))
    root[kept] = scale[:, None] * vectors * values.rsqrt()
    return root


@torch.no_grad()
def linear_response(guide: DerivedGuide) -> Response:
    """Of a guide at its optimum. Call it inside `isolated`. Raises NoResponseError, with the reason."""
    local = _local_updates(guide)
    objective = _Objective(guide, local)
    used, continuous = objective.used(), [name for name in guide.factors if name not in guide.model.discrete]
    reported = [
        name
        for name in continuous
        if (name in objective.free or guide.sites_with(name)[0] in objective.alone)
        and not (isinstance(guide.factors[name], TransformedNormal) and guide.factors[name].event_shape)
    ]
    n_entries = sum(guide.recording.sites[name].shape.numel() for name in reported)
    check_memory(
        3 * n_entries * len(used), f"The linear response of {n_entries:,} entries", "Use fewer rows."
    )
    updates = [
        guide.sites_with(name)[0]
        for name, size in zip(objective.free, objective.sizes, strict=True)
        for _ in range(size)
    ]
    # An exact factor whose mean is not a sufficient statistic has a variance that no tilt shows. So the part of
    # J A^-1 J' that it has by itself is replaced by its variance.
    by_itself = {
        name
        for name in updates
        if _is_exact(guide, name)
        and not all(is_normal(guide.factors[each]) for each in guide.sites_with(name))
    }

    curvature, own = torch.zeros(2, len(used), len(used), dtype=torch.float64)
    slopes = {name: curvature.new_zeros(*guide.recording.sites[name].shape, len(used)) for name in reported}
    with task("Linear response", len(used)) as report:
        for column, at in enumerate(used):
            for step in (STEP, -STEP):
                vector = objective.start.clone()
                vector[at] += step
                if updates[at] in by_itself:
                    own[column] -= objective.gradient(vector, guide)[used] / (2 * step)
                moved = objective.settled(objective.at(vector, guide))
                curvature[column] -= objective.gradient(vector, moved)[used] / (2 * step)
                for name in reported:
                    slopes[name][..., column] += _marginal(moved, name).mean.nan_to_num(0.0, 0.0) / (2 * step)
            report(column + 1)

    root, response = (
        _root_of_inverse(curvature),
        Response({}, {}, {}, [name for name in continuous if name not in reported]),
    )
    for name in reported:
        marginal, update = _marginal(guide, name), guide.sites_with(name)[0]
        response.means[name], response.shared[name] = marginal.mean, slopes[name] @ root
        variance = response.shared[name].square().sum(-1)
        if update in by_itself:
            columns = [column for column, at in enumerate(used) if updates[at] == update]
            variance -= (
                (slopes[name][..., columns] @ _root_of_inverse(own[columns][:, columns])).square().sum(-1)
            )
        if update in by_itself or name not in objective.free:
            variance += marginal.variance
        response.spreads[name] = variance.clamp(min=0).sqrt()
    return response
