"""Learning a Dirichlet's concentration."""

import numpy as np
import torch
from scipy.special import digamma, gammaln, zeta
from torch import Tensor
from torch.distributions import constraints

# Pure rows drive alpha to 0 and identical ones to infinity, with ever smaller gains. Below 0.01 a
# Dirichlet's draws often underflow float64, and Pyro could no longer check the fit.
SMALLEST, LARGEST = 1e-2, 1e5
DOMAIN = constraints.greater_than(SMALLEST * (1 - 1e-12))


def fit_concentration(start: Tensor, mean_log: Tensor) -> Tensor:
    """The alpha that maximises E[log Dirichlet(theta | alpha)], given E[log theta] averaged over blocks.

    Newton-Raphson as in Li, Ying and Campbell, appendix 6.1. The Hessian is diagonal plus rank one, so a
    step costs O(K). Steps are halved until they help. The arrays are tiny, so numpy is quicker than torch.
    """
    alpha, target = start.numpy(), mean_log.numpy()

    def value(alpha: np.ndarray) -> float:
        return gammaln(alpha.sum()) - gammaln(alpha).sum() + alpha @ target

    best = value(alpha)
    for _ in range(50):
        gradient = digamma(alpha.sum()) - digamma(alpha) + target
        free = ((alpha > SMALLEST) | (gradient > 0)) & ((alpha < LARGEST) | (gradient < 0))
        inverse = free / zeta(2, alpha)
        shared = (gradient @ inverse) / (1 / zeta(2, alpha.sum()) - inverse.sum())
        step = (gradient + shared) * inverse
        while (size := np.abs(step / alpha).max()) > 1e-10:
            proposal = np.minimum(np.maximum(alpha + step, SMALLEST), LARGEST)
            if (reached := value(proposal)) >= best - 1e-14 * abs(best):
                alpha, best = proposal, reached
                break
            step /= 2
        # Convergence is quadratic: after a step this small, the next would be lost in rounding.
        if size < 1e-5:
            break
    return torch.from_numpy(alpha)
