"""Dirichlet factors under a logistic normal, which is normal in the logits of torch's `StickBreakingTransform`."""

from typing import Any, ClassVar

import torch
from pyro.distributions import Dirichlet, MultivariateNormal, Normal, TorchDistribution, constraints
from torch import Tensor
from torch.distributions import StickBreakingTransform
from torch.nn.functional import logsigmoid, pad

from mixzoo.distributions.expectations import expected_log
from mixzoo.distributions.simplex import LEAST_LOG

# Steps end once none gains this many nats. A step that would lose is shortened, for its own row alone.
LEAST_GAIN, MOST_STEPS = 1e-9, 100


def _offsets(size: int) -> Tensor:
    """torch shifts the logits so that zeros give equal shares."""
    return torch.arange(size - 1, 0, -1, dtype=torch.float64).log()


def stick_logits(concentration: Tensor) -> Normal:
    """The moments of the logits under a Dirichlet, in which each stick is an independent Beta."""
    own, rest = concentration[..., :-1], concentration.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    mean = own.digamma() - rest.digamma() + _offsets(concentration.shape[-1])
    return Normal(mean, (own.polygamma(1) + rest.polygamma(1)).sqrt(), validate_args=False)


class StickBroken(TorchDistribution):
    """The same distribution as torch's, which loses a share below 1e-16 to rounding. ``logits`` is over vectors."""

    arg_constraints: ClassVar = {}
    support = constraints.simplex

    def __init__(self, logits: TorchDistribution) -> None:
        self.logits = logits
        super().__init__(logits.batch_shape, torch.Size([logits.event_shape[-1] + 1]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "StickBroken":
        return StickBroken(self.logits.expand(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        logits = self.logits.sample(sample_shape) - _offsets(self.event_shape[-1])
        return (
            (pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(-1), (1, 0)))
            .clamp(min=LEAST_LOG)
            .exp()
        )

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_prob_of_logs(value.log())

    def log_prob_of_logs(self, log_shares: Tensor) -> Tensor:
        logits = log_shares[..., :-1] - log_shares.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
        return self.logits.log_prob(logits + _offsets(log_shares.shape[-1])) - log_shares.sum(-1)


def logits_of(prior: Any) -> TorchDistribution | None:
    """What a distribution breaks a stick with, if that is how it makes its shares."""
    transforms = getattr(prior, "transforms", [])
    return (
        prior.base_dist
        if len(transforms) == 1 and isinstance(transforms[0], StickBreakingTransform)
        else None
    )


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


def _polygammas(values: Tensor) -> list[Tensor]:
    return [values.polygamma(order) for order in (1, 2, 3)]


def gain_derivatives(
    prior: MultivariateNormal, counts: Tensor, concentration: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient and the Hessian of each row's `expected_gain`, in the logs of its concentrations."""
    size, precision = concentration.shape[-1], prior.precision_matrix
    # The Dirichlet's own part, sum (counts - concentration) E[log share] + log B(concentration).
    excess, total = counts - concentration, concentration.sum(-1, keepdim=True)
    total_excess = excess.sum(-1, keepdim=True)
    slope = excess * concentration.polygamma(1) - total_excess * total.polygamma(1)
    hessian = (excess * concentration.polygamma(2) - concentration.polygamma(1)).diag_embed()
    hessian = hessian + (total.polygamma(1) - total_excess * total.polygamma(2))[..., None]

    # The prior's part. A stick's logit rises with its own concentration, and falls with the sum of the later ones.
    pull, half_precision = (
        (stick_logits(concentration).mean - prior.mean) @ precision,
        precision.diagonal() / 2,
    )
    ones, jacobian = counts.new_ones((size - 1, size)), counts.new_zeros(())
    for sign, summed in ((1, ones.triu().tril()), (-1, ones.triu(1))):
        first, second, third = _polygammas(concentration @ summed.T)
        jacobian = jacobian + sign * first[..., None] * summed
        slope = slope - (sign * pull * first + half_precision * second) @ summed
        hessian = hessian - summed.T @ ((sign * pull * second + half_precision * third)[..., None] * summed)
    hessian = hessian - jacobian.mT @ precision @ jacobian

    slope = concentration * slope
    return slope, concentration[..., None] * hessian * concentration[..., None, :] + slope.diag_embed()


def best_dirichlet(prior: MultivariateNormal, counts: Tensor, start: Tensor) -> Tensor:
    """The concentrations with the highest `expected_gain`, by Newton's method on their logs."""
    logs, lengths = start.log(), torch.ones_like(counts[:, :1])
    value = expected_gain(prior, counts, start)
    for _ in range(MOST_STEPS):
        slope, hessian = gain_derivatives(prior, counts, logs.exp())
        # Along a direction in which the gain curves upwards, the step still goes uphill.
        curvatures, axes = torch.linalg.eigh(hessian)
        step = (axes @ (axes.mT @ slope[..., None] / curvatures.abs().clamp(min=1e-9)[..., None]))[..., 0]
        step = lengths * step / step.abs().amax(1, keepdim=True).clamp(min=1.0)
        if not ((step * slope).sum(1) > LEAST_GAIN).any():
            break
        proposed = expected_gain(prior, counts, (logs + step).exp())
        is_better, value = (proposed > value)[:, None], value.fmax(proposed)
        logs, lengths = (logs + step).where(is_better, logs), (lengths / 4).where(~is_better, 1.0)
    return logs.exp()
