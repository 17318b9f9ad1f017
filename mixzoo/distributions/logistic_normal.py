"""Dirichlet factors under a logistic normal, which is normal in the logits of torch's `StickBreakingTransform`."""

import torch
from pyro.distributions import Dirichlet, MultivariateNormal, Normal
from torch import Tensor

from mixzoo.distributions.expectations import expected_log

# Steps end once none gains this many nats. A step that would lose is halved, for its own row alone.
LEAST_GAIN, MOST_STEPS = 1e-10, 200


def _offsets(size: int) -> Tensor:
    """torch shifts the logits so that zeros give equal shares."""
    return torch.arange(size - 1, 0, -1, dtype=torch.float64).log()


def stick_logits(concentration: Tensor) -> Normal:
    """The moments of the logits under a Dirichlet, in which each stick is an independent Beta."""
    own, rest = concentration[..., :-1], concentration.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    mean = own.digamma() - rest.digamma() + _offsets(concentration.shape[-1])
    return Normal(mean, (own.polygamma(1) + rest.polygamma(1)).sqrt(), validate_args=False)


def log_density(prior: MultivariateNormal, log_shares: Tensor) -> Tensor:
    """Of shares that are given by their logs, so that none is lost to rounding."""
    logits = log_shares[..., :-1] - log_shares.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
    return prior.log_prob(logits + _offsets(log_shares.shape[-1])) - log_shares.sum(-1)


def _expected_quadratic(prior: MultivariateNormal, concentration: Tensor) -> Tensor:
    logits, precision = stick_logits(concentration), prior.precision_matrix
    offset = logits.mean - prior.mean
    return -((offset @ precision) * offset + precision.diagonal() * logits.variance).sum(-1) / 2


def expected_gain(prior: MultivariateNormal, counts: Tensor, concentration: Tensor) -> Tensor:
    """Each row's part of the bound under a Dirichlet factor, up to a constant."""
    factor = Dirichlet(concentration, validate_args=False)
    return (
        ((counts - 1) * expected_log(factor)).sum(-1)
        + _expected_quadratic(prior, concentration)
        + factor.entropy()
    )


def best_dirichlet(prior: MultivariateNormal, counts: Tensor) -> Tensor:
    """The concentrations with the highest `expected_gain`, by natural-gradient steps (Knowles and Minka 2011)."""
    concentration, lengths = counts + 1, torch.ones_like(counts[..., :1])
    value = expected_gain(prior, counts, concentration)
    for _ in range(MOST_STEPS):
        with torch.enable_grad():
            at = concentration.clone().requires_grad_()
            (slope,) = torch.autograd.grad(_expected_quadratic(prior, at).sum(), at)
        fisher = concentration.polygamma(1).diag_embed() - concentration.sum(-1).polygamma(1)[..., None, None]
        step = counts + torch.linalg.solve(fisher, slope) - concentration
        if not (lengths[..., 0] * torch.einsum("...i,...ij,...j", step, fisher, step) > LEAST_GAIN).any():
            break
        tried = concentration * (lengths * step / concentration).clamp(-2, 2).exp()
        reached = expected_gain(prior, counts, tried)
        is_better = reached > value
        concentration, value = (
            tried.where(is_better[..., None], concentration),
            reached.where(is_better, value),
        )
        lengths = (1.5 * lengths).clamp(max=1.0).where(is_better[..., None], lengths / 3)
    return concentration
