"""Newton-Raphson on the Dirichlet-multinomial likelihood of a concentration."""

import math

import numpy as np

from mixzoo.kernels.compiler import kernel

# Pure rows drive alpha to 0 and identical ones to infinity, with ever smaller gains. Below 0.01 a
# Dirichlet's draws often underflow float64, and Pyro could no longer check the fit.
SMALLEST, LARGEST = 1e-2, 1e4


@kernel
def newton_concentration(alpha: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """In log alpha. The likelihood is not concave, so curvatures count by their size and steps are halved."""
    best, gradient, diagonal, shared = _expand(alpha, counts)
    step, proposal = np.empty(len(alpha)), alpha.copy()
    for _ in range(50):
        along, weight = 0.0, 0.0
        for k, value in enumerate(alpha):
            pinned = (value <= SMALLEST and gradient[k] < 0) or (value >= LARGEST and gradient[k] > 0)
            diagonal[k] = (
                0.0 if pinned else 1 / max(abs(value**2 * diagonal[k] + value * gradient[k]), 1e-300)
            )
            along, weight = along + value**2 * gradient[k] * diagonal[k], weight + value**2 * diagonal[k]
        size = 0.0
        for k, value in enumerate(alpha):
            step[k] = (
                value * diagonal[k] * (gradient[k] + shared * along / max(abs(1 - shared * weight), 1e-12))
            )
            size = max(size, abs(step[k]))
        length = min(size, 1.0)
        while length > 1e-9:
            for k, value in enumerate(alpha):
                proposal[k] = min(max(value * math.exp(step[k] * length / size), SMALLEST), LARGEST)
            reached, gradient, diagonal, shared = _expand(proposal, counts)
            if reached >= best - 1e-14 * abs(best):
                alpha, proposal, best = proposal, alpha, reached
                break
            length /= 2
        # Convergence is quadratic: after a step this small, the next would be lost in rounding.
        if length < 1e-5:
            break
    return alpha


@kernel
def _expand(alpha: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
    """The log likelihood, its gradient, and its Hessian's diagonal part and the constant added to all of it."""
    total, gradient, diagonal = 0.0, np.zeros(len(alpha)), np.zeros(len(alpha))
    value, slope, shared = 0.0, 0.0, 0.0
    for k, own in enumerate(alpha):
        total += own
        log_gamma, digamma, trigamma, _ = polygammas(own)
        for count, chance, spread in counts[:, k]:
            at = polygammas(own + count)
            value += chance * (at[0] - log_gamma) + spread * at[2] / 2
            gradient[k] += chance * (at[1] - digamma) + spread * at[3] / 2
            diagonal[k] += chance * (at[2] - trigamma)
    log_gamma, digamma, trigamma, _ = polygammas(total)
    for block in counts:
        cells = 0.0
        for count, chance, _ in block:
            cells += chance * count
        at = polygammas(total + cells)
        value, slope, shared = value + log_gamma - at[0], slope + digamma - at[1], shared + trigamma - at[2]
    for k in range(len(alpha)):
        gradient[k] += slope
    return value, gradient, diagonal, shared


@kernel
def polygammas(x: float) -> tuple[float, float, float, float]:
    """log Gamma and its first three derivatives: Stirling's series, after stepping x up to 12."""
    product, first, second, third = 1.0, 0.0, 0.0, 0.0
    while x < 12:
        r = 1 / x
        product, first, second, third, x = product * x, first - r, second + r * r, third - 2 * r**3, x + 1
    r, log_x = 1 / x, math.log(x)
    s = r * r
    stirling = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    return (
        (x - 0.5) * log_x - x + math.log(math.sqrt(2 * math.pi) / product) + stirling,
        first + log_x - r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))),
        second + r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s / 30))),
        third - s - r * s - s * s * (1 / 2 - s * (1 / 6 - s * (1 / 6 - s * 3 / 10))),
    )
