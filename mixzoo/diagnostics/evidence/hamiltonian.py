"""Annealing with Hamiltonian moves, for a model that has no Gibbs sampler.

It starts from the guide, so a mode that lies far from the guide's can go unseen.

A site that is an angle is refused, since the Gaussian that is fitted to the guide would treat it as a real number.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from mixzoo.diagnostics.evidence.estimates import Evidence, around_the_guide
from mixzoo.guides.base import Guide
from mixzoo.inference.draws import batch_sizes, draw_parameters
from mixzoo.inference.unconstrained import Unconstrained, warn_if_slow
from mixzoo.runtime.progress import task

LEAPFROGS, ACCEPTANCE = 3, 0.7

# Up to this many parameters, the annealing starts from a Gaussian with full covariance.
MOST_DENSE = 200


@torch.no_grad()
def hamiltonian_evidence(guide: Guide, n_draws: int, n_steps: int) -> Evidence:
    """Annealed importance sampling (Neal 2001), from a Gaussian fitted to the guide to the summed model."""
    model = guide.fitted_model()
    space = Unconstrained(model)
    examples = space.unconstrain(draw_parameters(model, guide, 1000)).clamp(-30, 30)
    center, dense = examples.mean(0), examples.shape[1] <= MOST_DENSE
    covariance = examples.T.cov().reshape(len(center), -1) if dense else None
    root = (
        examples.std(0)
        if covariance is None
        else torch.linalg.cholesky(covariance + 1e-12 * torch.eye(len(center)))
    )
    log_volume = (root.diagonal() if dense else root).log().sum() + len(center) * math.log(2 * math.pi) / 2

    def place(white: Tensor) -> Tensor:
        return center + (white @ root.T if dense else white * root)

    sizes = batch_sizes(model, n_draws)
    compiled = {size: space.compile(center.expand(size, -1).clone()) for size in set(sizes)}
    warn_if_slow(compiled[sizes[0]].why_slow)

    def log_ratio(white: Tensor) -> tuple[Tensor, Tensor]:
        """log(target / start) in whitened coordinates, and its gradient."""
        value, gradient = map(
            torch.cat, zip(*(compiled[len(part)](part) for part in place(white).split(sizes)), strict=True)
        )
        value = (value + log_volume + white.square().sum(1) / 2).nan_to_num(-math.inf, -math.inf, -math.inf)
        return value, (gradient @ root if dense else gradient * root) + white

    white, log_weights = _anneal(log_ratio, torch.randn(n_draws, len(center), dtype=center.dtype), n_steps)
    return around_the_guide(guide, space.constrain(place(white)), log_weights, annealed=True)


def _anneal(
    log_ratio: Callable[[Tensor], tuple[Tensor, Tensor]], position: Tensor, n_steps: int
) -> tuple[Tensor, Tensor]:
    """Carry standard normal draws to the target, with one Hamiltonian move at each temperature."""
    # Steps are short at both ends, where one of the two densities has the other's tails to pay for.
    temperatures = ((1 - torch.linspace(0, math.pi, n_steps + 1, dtype=position.dtype).cos()) / 2).tolist()
    (ratio, gradient), log_weights = log_ratio(position), position.new_zeros(len(position))
    step_size = position.shape[1] ** -0.25
    with task("Annealing for the evidence", n_steps) as report:
        for index, (before, heat) in enumerate(itertools.pairwise(temperatures), 1):
            log_weights += (heat - before) * ratio
            step, momentum = step_size * (0.5 + torch.rand_like(position[:, :1])), torch.randn_like(position)
            energy = (position.square() + momentum.square()).sum(1) / 2 - heat * ratio
            proposal, new_ratio, new_gradient = position, ratio, gradient
            for _ in range(LEAPFROGS):
                momentum = momentum + step / 2 * (heat * new_gradient - proposal)
                proposal = (proposal + step * momentum).nan_to_num(0.0).clamp(-30, 30)
                new_ratio, new_gradient = log_ratio(proposal)
                momentum = momentum + step / 2 * (heat * new_gradient - proposal)
            new_energy = (proposal.square() + momentum.square()).sum(1) / 2 - heat * new_ratio
            accepted = torch.rand_like(energy).log() < energy - new_energy
            position, gradient = (
                proposal.where(accepted[:, None], position),
                new_gradient.where(accepted[:, None], gradient),
            )
            ratio = new_ratio.where(accepted, ratio)
            step_size *= math.exp(0.5 * (float(accepted.double().mean()) - ACCEPTANCE))
            report(index)
    return position, log_weights
