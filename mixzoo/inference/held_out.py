"""New rows under a fitted latent process decomposition: their proportions, and their density."""

import zlib
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln, logsumexp
from torch import Tensor

from mixzoo.guides.lpd import LPDStatistics
from mixzoo.inference.chunks import map_chunks, sum_chunks
from mixzoo.inference.sweeps import sweep

# The fitted q(theta) is narrower than the posterior, so the proposal mixes it with wider versions of
# itself. Temperature 0 is the prior, which keeps every weight bounded.
TEMPERATURES = {"posterior": (1.0, 1 / 2, 1 / 4, 1 / 16, 0.0), "prior": (0.0,)}

# The share of a new row that starts evenly spread, so that every process has a chance to claim cells.
SPREAD = 0.5
MOST_SWEEPS = 500


def settle_proportions(guide: Any, counts: Tensor | None = None, tol: float = 1e-9) -> LPDStatistics:
    """Iterate an LPD guide's local factors alone.

    ``counts`` (blocks, processes) is where to start. Without it the start is the posterior of an ordinary
    mixture: under a small alpha, a blurred start would let a row fall into the wrong process for good.
    """
    model, rows = guide.model, guide.model.rows
    work = rows.n_features * model.n_components
    if counts is None:
        whole = map_chunks(
            lambda chunk: (guide.expected_log_density(chunk) * chunk.observed[..., None]).sum(1), rows, work
        )
        share = (model.block_totals(torch.cat(list(whole))) + guide.concentration.log()).softmax(-1)
        share = (1 - SPREAD) * share + SPREAD / model.n_components
    else:
        share = (counts + 1e-300) / (counts + 1e-300).sum(-1, keepdim=True)
    stats = sum_chunks(lambda chunk: guide.assigned(chunk, share[model.block[chunk.span]]), rows, work)
    guide.after_sweep(stats)
    update = guide.updates().get("proportions", lambda stats: None)
    for _ in range(MOST_SWEEPS):
        update(stats)
        before, stats = stats, sweep(guide)
        if (stats.tally[:, 0] - before.tally[:, 0]).abs().max() < tol * rows.n_features:
            break
    return stats


def row_log_density(
    log_density: np.ndarray, alpha: np.ndarray, counts: np.ndarray, proposal: str, n_draws: int, seed: int
) -> tuple[float, float]:
    """Importance sampling over theta for one row: the log density and its standard error.

    ``log_density`` is (observed cells, processes) and ``counts`` the row's expected cells per process.
    """
    # Seeded by the row itself, so that its score does not depend on the rows scored with it.
    rng = np.random.default_rng([seed, zlib.crc32(log_density.astype(np.float32).tobytes())])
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

    estimate = logsumexp(log_weights) - np.log(len(log_weights))
    return float(estimate), float(np.exp(log_weights - estimate).std() / np.sqrt(len(log_weights)))


def _log_beta(concentration: np.ndarray) -> np.ndarray:
    return gammaln(concentration).sum(-1) - gammaln(concentration.sum(-1))
