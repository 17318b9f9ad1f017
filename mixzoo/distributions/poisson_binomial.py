"""Expectations under the Poisson-binomial, the distribution of a sum of independent Bernoulli variables."""

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from mixzoo.kernels.poisson_binomial import expected_values
from mixzoo.runtime.threads import map_in_threads

# The probabilities that one thread takes at a time.
CHUNK = 2**17


def expected_log_gamma(offset: Tensor, probabilities: Tensor) -> Tensor:
    """Exactly, the sum over blocks and processes of E[log Gamma(offset + n)].

    ``offset`` is (processes,) and ``probabilities`` is (blocks, processes, cells); n counts the successes
    among the cells.
    """
    if probabilities.requires_grad or offset.requires_grad:
        mass = _convolve_all(torch.stack([1 - probabilities, probabilities], -1))
        return (mass * (offset[:, None] + torch.arange(mass.shape[-1])).lgamma()).sum()
    table = gammaln(offset.numpy()[:, None] + np.arange(probabilities.shape[-1] + 1))
    chunks = probabilities.split(1 + CHUNK // max(probabilities.shape[1:].numel(), 1))
    totals = map_in_threads(lambda chunk: expected_values(table, chunk.contiguous().numpy()), chunks)
    return offset.new_tensor(sum(totals))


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
