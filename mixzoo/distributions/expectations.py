"""Expectations under the factors of a variational posterior."""

import math
from contextlib import suppress

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma, Independent, InverseGamma, LogNormal, Normal

from mixzoo.distributions.arguments import without_validation
from mixzoo.distributions.point import Point
from mixzoo.distributions.quadrature import expectation
from mixzoo.distributions.supports import base_support

LOG_2PI = math.log(2 * math.pi)


def expected_log(factor: TorchDistribution) -> Tensor:
    """E[log x], entry by entry: in closed form for the usual families, and otherwise by quadrature.

    Raises
    ------
    TypeError
        If the factor can be negative, or is of a family for which there is neither.

    Parameters
    ----------
    factor : Distribution
        Over positive values.
    """
    if isinstance(factor, Point):
        return factor.v.log()
    if isinstance(factor, Gamma):
        return factor.concentration.digamma() - factor.rate.log()
    if isinstance(factor, Dirichlet):
        return factor.concentration.digamma() - factor.concentration.sum(-1, keepdim=True).digamma()
    if isinstance(factor, Beta):
        return factor.concentration1.digamma() - (factor.concentration1 + factor.concentration0).digamma()
    if isinstance(factor, dist.InverseGamma | InverseGamma):
        return -expected_log(factor.base_dist)
    if isinstance(factor, LogNormal):
        return factor.loc
    if isinstance(factor, Independent):
        return expected_log(factor.base_dist)
    support = base_support(factor.support)
    lowest = torch.as_tensor(getattr(support, "lower_bound", -math.inf))
    if support.is_discrete or (lowest < 0).any():
        raise TypeError(f"expected_log needs a factor over positive numbers; got a {type(factor).__name__}.")
    try:
        return expectation(factor, torch.log)
    except NotImplementedError:
        raise TypeError(
            f"expected_log has no formula for a {type(factor).__name__}, and quadrature needs its icdf method."
        ) from None


def entropy(probabilities: Tensor) -> Tensor:
    """Total entropy of categorical distributions, with a finite gradient at 0.

    Parameters
    ----------
    probabilities : Tensor
        Outcomes on the last axis.
    """
    return -(probabilities * probabilities.clamp(min=1e-300).log()).sum()


def divergence(factor: TorchDistribution, prior: TorchDistribution) -> Tensor:
    """What a factor costs the bound: KL(factor, prior), or minus the log prior for a point.

    Parameters
    ----------
    factor : Distribution
        A variational factor, or a `Point`.
    prior : Distribution
        Of the same site. The result is summed over all entries.
    """
    if factor is prior:
        return torch.zeros((), dtype=torch.float64)
    if isinstance(factor, Point):
        return -prior.log_prob(factor.v).sum()
    if isinstance(factor, dist.Dirichlet) and isinstance(prior, dist.Dirichlet):
        # As torch has it, in half the operations: this runs several times an iteration.
        after, before = factor.concentration, prior.concentration
        entries = torch.addcmul(before.lgamma() - after.lgamma(), after - before, expected_log(factor))
        return entries.sum() + (after.sum(-1).lgamma() - before.sum(-1).lgamma()).sum()
    return divergence_entries(factor, prior).sum()


def divergence_entries(factor: TorchDistribution, other: TorchDistribution) -> Tensor:
    """KL(factor, other) for each entry: torch's if it has one for the pair, and otherwise by quadrature."""
    with suppress(NotImplementedError):
        return torch.distributions.kl_divergence(factor, other)
    # Quadrature's outermost values may round to the edge of the support.
    factor, other = without_validation(factor), without_validation(other)
    try:
        if isinstance(factor, Normal | Gamma):
            return -(factor.entropy() + expectation(factor, other.log_prob))
        return expectation(factor, lambda value: factor.log_prob(value) - other.log_prob(value))
    except NotImplementedError:
        first, second = type(factor).__name__, type(other).__name__
        raise NotImplementedError(
            f"There is no KL divergence from a {first} factor to a {second}, and no quadrature over a {first}. Add one "
            f"with @torch.distributions.kl.register_kl({first}, {second}), or override the part's divergence()."
        ) from None
