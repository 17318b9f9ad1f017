"""The density of a new row under a fitted latent process decomposition, by importance sampling."""

import zlib
from typing import NamedTuple

import numpy as np
import torch
from pyro.distributions import MultivariateNormal
from scipy.special import gammaln, log_ndtr, logsumexp

from mixzoo.distributions.logistic_normal import StickBroken

# The fitted q(theta) is narrower than the posterior, so the proposal mixes it with wider versions of
# itself. Temperature 0 is the prior, which keeps every weight bounded.
TEMPERATURES = {"posterior": (1.0, 1 / 2, 1 / 4, 1 / 16, 0.0), "prior": (0.0,)}


class Processes(NamedTuple):
    means: np.ndarray  # (processes, features)
    scales: np.ndarray  # (processes, features)
    alpha: np.ndarray  # (processes,)
    floor: np.ndarray | None = None  # (features,): a cell at or below it is censored
    logits: MultivariateNormal | None = (
        None  # of a logistic-normal prior, to which ``alpha`` is then only close
    )


def log_densities(
    values: np.ndarray, processes: Processes, counts: np.ndarray, proposal: str, n_draws: int, seed: int
) -> np.ndarray:
    """Each row's log density and its standard error, shape (2, rows). ``counts`` is (rows, processes)."""
    means, scales, _, floor, _ = processes
    results = []
    for row, own_counts in zip(values, counts, strict=True):
        log_density = -(((row - means) / scales) ** 2 + np.log(2 * np.pi)) / 2 - np.log(scales)
        if floor is not None:
            log_density = np.where(row <= floor, log_ndtr((floor - means) / scales), log_density)
        results.append(
            _row_log_density(log_density.T[~np.isnan(row)], processes, own_counts, proposal, n_draws, seed)
        )
    return np.array(results).T


def _row_log_density(
    log_density: np.ndarray, processes: Processes, counts: np.ndarray, proposal: str, n_draws: int, seed: int
) -> tuple[float, float]:
    """Importance sampling over theta for one row: the log density and its standard error.

    ``log_density`` is (observed cells, processes) and ``counts`` the row's expected cells per process.
    """
    # Seeded by the row itself, so that its score does not depend on the rows scored with it.
    rng = np.random.default_rng([seed, zlib.crc32(log_density.astype(np.float32).tobytes())])
    alpha = processes.alpha
    mixture = alpha + np.outer(TEMPERATURES[proposal], counts)
    shapes = mixture.repeat(-(-n_draws // len(mixture)), 0)
    # Drawn in logs: a Gamma variable with a small shape underflows.
    log_gamma = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes
    log_theta = log_gamma - np.logaddexp.reduce(log_gamma, 1, keepdims=True)

    peak = log_density.max(1, keepdims=True)
    cells = np.exp(log_theta) @ np.exp(log_density - peak).T
    log_likelihood = np.log(np.maximum(cells, 1e-300)).sum(1) + peak.sum()
    proposal_over_prior = log_theta @ (mixture - alpha).T - _log_beta(mixture) + _log_beta(alpha)
    log_weights = log_likelihood - np.logaddexp.reduce(proposal_over_prior, 1) + np.log(len(mixture))
    if processes.logits is not None:
        log_weights += StickBroken(processes.logits).log_prob_of_logs(torch.from_numpy(log_theta)).numpy()
        log_weights -= log_theta @ (alpha - 1) - _log_beta(alpha)

    estimate = logsumexp(log_weights) - np.log(len(log_weights))
    return float(estimate), float(np.exp(log_weights - estimate).std() / np.sqrt(len(log_weights)))


def _log_beta(concentration: np.ndarray) -> np.ndarray:
    return gammaln(concentration).sum(-1) - gammaln(concentration.sum(-1))
