"""The distribution of a sum of independent Bernoulli variables (the Poisson-binomial)."""

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from mixzoo.compiler import kernel

NEGLIGIBLE = 1e-18


def expected_log_gamma(offset: Tensor, probabilities: Tensor) -> Tensor:
    """Exactly, the sum over blocks and processes of E[log Gamma(offset + n)].

    ``offset`` is (processes,) and ``probabilities`` is (blocks, processes, cells); n counts the successes
    among the cells.
    """
    if probabilities.requires_grad or offset.requires_grad:
        mass = _convolve_all(torch.stack([1 - probabilities, probabilities], -1))
        return (mass * (offset[:, None] + torch.arange(mass.shape[-1])).lgamma()).sum()
    table = gammaln(offset.numpy()[:, None] + np.arange(probabilities.shape[-1] + 1))
    return offset.new_tensor(_expectations(table, probabilities.contiguous().numpy()))


def _convolve_all(masses: Tensor) -> Tensor:
    """Convolve (..., n, length) mass functions in pairs until one is left. Differentiable."""
    while masses.shape[-2] > 1:
        if masses.shape[-2] % 2:
            nothing = torch.zeros_like(masses[..., :1, :])
            nothing[..., 0] = 1
            masses = torch.cat([masses, nothing], -2)
        length = 2 * masses.shape[-1] - 1
        spectra = torch.fft.rfft(masses, length)
        masses = torch.fft.irfft(spectra[..., ::2, :] * spectra[..., 1::2, :], length)
    return masses[..., 0, :]


@kernel
def _expectations(table: np.ndarray, probabilities: np.ndarray) -> float:
    total = 0.0
    for block in range(probabilities.shape[0]):
        for process in range(probabilities.shape[1]):
            least, mass = _mass_function(probabilities[block, process])
            total += (mass * table[process, least : least + len(mass)]).sum()
    return total


@kernel
def _mass_function(probabilities: np.ndarray) -> tuple[int, np.ndarray]:
    """The least count that matters, and the masses from there up.

    Runs of cells go through the usual recursion and are then convolved into the total, whose negligible
    tails are dropped.
    """
    least, mass = 0, np.ones(1)
    run = np.empty(34)
    for first in range(0, len(probabilities), 32):
        run[:] = 0.0
        run[0], width = 1.0, 1
        for success in probabilities[first : first + 32]:
            for count in range(width, 0, -1):
                run[count] += success * (run[count - 1] - run[count])
            run[0] *= 1 - success
            width += run[width] > NEGLIGIBLE
            run[width] = 0.0
        wider = np.zeros(len(mass) + width - 1)
        for shift in range(width):
            window, weight = wider[shift:], run[shift]
            for count in range(len(mass)):
                window[count] += weight * mass[count]
        low, high = 0, len(wider)
        while wider[low] < NEGLIGIBLE:
            low += 1
        while wider[high - 1] < NEGLIGIBLE:
            high -= 1
        least, mass = least + low, wider[low:high]
    return least, mass / mass.sum()
