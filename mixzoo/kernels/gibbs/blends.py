"""Gibbs sampling of LPD's blends and alpha, in a model that lets a feature be the same in all processes.

A feature is informative, with a Gaussian for each process, or it has one Gaussian for all. The share of informative
features is uniform a priori. Without that choice, processes would fit the noise of the uninformative features, and
every row would look more mixed than it is.
"""

import math
from typing import NamedTuple

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.gibbs.choice import choose, exponentiate, uniform_index
from mixzoo.kernels.gibbs.lpd import LPDProblem, LPDState, add_up, draw_processes


class NormalGamma(NamedTuple):
    """A distribution of a Gaussian's mean and precision."""

    center: float
    cells: float  # that the center is worth
    shape: float
    rate: float


class BlendPrior(NamedTuple):
    own: NormalGamma  # of each process's Gaussian in an informative feature
    shared: NormalGamma  # of the one Gaussian of any other feature
    # Each log alpha is a common level, which is Normal, plus an offset. The offsets are jointly Cauchy, so processes
    # are alike unless the data insist.
    level_scale: float
    offset_scale: float
    least_alpha: float
    most_alpha: float


class BlendChain(NamedTuple):
    x: np.ndarray  # (rows, features): standardised, with the latest draw in a censored cell
    limit: np.ndarray  # (features,): the standardised floors
    censored: np.ndarray  # (cells, 2): the row and feature of each cell that lies below its floor
    block: np.ndarray  # (rows,)
    process: np.ndarray  # (rows, features): each cell's, or -1 where it is missing
    informative: np.ndarray  # (features,)
    alpha: np.ndarray  # (processes,)
    blends: np.ndarray  # (blocks, processes)
    mean: np.ndarray  # (processes, features)
    precision: np.ndarray  # (processes, features)


class Moves(NamedTuple):
    """What a sweep redraws, beside the cells' processes and the blends."""

    gaussians: bool
    features: bool  # which of them are informative; it needs ``gaussians``
    alpha: bool


@kernel
def advance_blends(
    chain: BlendChain, prior: BlendPrior, moves: Moves, n_sweeps: int, rng: np.random.Generator
) -> None:
    """The cells of uninformative features are integrated out while the others and alpha move, and drawn last."""
    sums = np.empty((3, *chain.mean.shape))
    for _ in range(n_sweeps):
        if moves.gaussians:
            add_up(chain.x, chain.process, sums)
            _draw_features(chain, prior, sums, moves.features, rng)
        _draw_censored_cells(chain, rng)
        counts = _draw_informative_cells(chain, rng)
        if moves.alpha:
            _draw_alpha(chain.alpha, counts, prior, rng)
        _draw_blends(chain.alpha, counts, chain.blends, rng)
        _draw_other_cells(chain, rng)


@kernel
def _posterior(prior: NormalGamma, count: float, total: float, square: float) -> NormalGamma:
    """Given these sums of cells."""
    cells = prior.cells + count
    center = (prior.cells * prior.center + total) / cells
    scatter = square + prior.cells * prior.center**2 - cells * center**2
    return NormalGamma(center, cells, prior.shape + count / 2, prior.rate + scatter / 2)


@kernel
def _log_normaliser(own: NormalGamma) -> float:
    return math.lgamma(own.shape) - own.shape * math.log(own.rate) - math.log(own.cells) / 2


@kernel
def _draw_features(
    chain: BlendChain, prior: BlendPrior, sums: np.ndarray, moves_features: bool, rng: np.random.Generator
) -> None:
    """Draw whether each feature is informative, with its Gaussians integrated out, and then those."""
    n_processes, n_features = chain.mean.shape
    n_informative = len(np.flatnonzero(chain.informative))
    of_priors = _log_normaliser(prior.shared) - n_processes * _log_normaliser(prior.own)
    for g in range(n_features):
        count, total, square = 0.0, 0.0, 0.0
        for k in range(n_processes):
            count, total, square = count + sums[0, k, g], total + sums[1, k, g], square + sums[2, k, g]
        posterior = _posterior(prior.shared, count, total, square)
        if moves_features:
            others = n_informative - chain.informative[g]
            log_odds = math.log((1 + others) / (n_features - others)) + of_priors - _log_normaliser(posterior)
            for k in range(n_processes):
                log_odds += _log_normaliser(
                    _posterior(prior.own, sums[0, k, g], sums[1, k, g], sums[2, k, g])
                )
            chain.informative[g] = rng.random() * (1 + math.exp(min(-log_odds, 700.0))) < 1
            n_informative = others + chain.informative[g]

        mean, precision = 0.0, 0.0
        for k in range(n_processes):
            if chain.informative[g]:
                posterior = _posterior(prior.own, sums[0, k, g], sums[1, k, g], sums[2, k, g])
            if chain.informative[g] or k == 0:
                precision = rng.standard_gamma(posterior.shape) / posterior.rate
                mean = posterior.center + rng.standard_normal() / math.sqrt(posterior.cells * precision)
            chain.mean[k, g], chain.precision[k, g] = mean, precision


@kernel
def _draw_censored_cells(chain: BlendChain, rng: np.random.Generator) -> None:
    for cell in range(len(chain.censored)):
        row, g = chain.censored[cell, 0], chain.censored[cell, 1]
        k = chain.process[row, g]
        mean, scale = chain.mean[k, g], 1 / math.sqrt(chain.precision[k, g])
        chain.x[row, g] = mean - scale * _normal_above((mean - chain.limit[g]) / scale, rng)


@kernel
def _normal_above(least: float, rng: np.random.Generator) -> float:
    """A standard normal draw above this value. In the tail it proposes from an exponential (Robert 1995)."""
    rate = (least + math.sqrt(least * least + 4)) / 2
    while True:
        if least < 0:
            value = rng.standard_normal()
            if value > least:
                return value
        else:
            value = least + rng.standard_exponential() / rate
            if rng.standard_exponential() > (value - rate) ** 2 / 2:
                return value


@kernel
def _draw_informative_cells(chain: BlendChain, rng: np.random.Generator) -> np.ndarray:
    """A sweep of plain LPD on the informative features. Returns their counts, shape (blocks, processes)."""
    kept, n_rows, n_processes = np.flatnonzero(chain.informative), len(chain.x), len(chain.alpha)
    x, process = np.empty((n_rows, len(kept))), np.empty((n_rows, len(kept)), np.int32)
    mean, precision = np.empty((n_processes, len(kept))), np.empty((n_processes, len(kept)))
    counts = np.zeros(chain.blends.shape)
    for k in range(n_processes):
        for at, g in enumerate(kept):
            mean[k, at], precision[k, at] = chain.mean[k, g], chain.precision[k, g]
    for row in range(n_rows):
        for at, g in enumerate(kept):
            x[row, at], process[row, at] = chain.x[row, g], chain.process[row, g]
            if process[row, at] >= 0:
                counts[chain.block[row], process[row, at]] += 1
    # The priors of the Gaussians play no part in this move.
    problem = LPDProblem(x, chain.block, chain.alpha, 0.0, 0.0, 0.0)
    draw_processes(problem, LPDState(process, counts, mean, precision), 1.0, rng)
    for row in range(n_rows):
        for at, g in enumerate(kept):
            chain.process[row, g] = process[row, at]
    return counts


@kernel
def _log_density_of_alpha(alpha: np.ndarray, counts: np.ndarray, prior: BlendPrior) -> float:
    """The log density of log alpha given the counts, up to a constant."""
    total, log_sum, log_squares, result = 0.0, 0.0, 0.0, 0.0
    for k, own in enumerate(alpha):
        if not prior.least_alpha <= own <= prior.most_alpha:
            return -math.inf
        total, log_sum, log_squares = total + own, log_sum + math.log(own), log_squares + math.log(own) ** 2
        of_none = math.lgamma(own)
        for count in counts[:, k]:
            if count > 0:
                result += math.lgamma(own + count) - of_none
    of_none = math.lgamma(total)
    for of_block in counts:
        result += of_none - math.lgamma(total + of_block.sum())
    level = log_sum / len(alpha)
    result -= (level / prior.level_scale) ** 2 / 2
    return result - len(alpha) / 2 * math.log1p((log_squares - level * log_sum) / prior.offset_scale**2)


@kernel
def _draw_alpha(alpha: np.ndarray, counts: np.ndarray, prior: BlendPrior, rng: np.random.Generator) -> None:
    """Two Metropolis moves: one scales every entry, and one a single entry."""
    density, proposal = _log_density_of_alpha(alpha, counts, prior), alpha.copy()
    for single in (-1, uniform_index(len(alpha), rng)):
        # About 2.4 standard deviations, were each count worth half an observation.
        factor = math.exp(rng.standard_normal() * 3.4 / math.sqrt(counts.size if single < 0 else len(counts)))
        for k in range(len(alpha)):
            proposal[k] = alpha[k] * factor if single in (-1, k) else alpha[k]
        proposed = _log_density_of_alpha(proposal, counts, prior)
        if proposed - density > -rng.standard_exponential():
            density = proposed
            for k in range(len(alpha)):
                alpha[k] = proposal[k]


@kernel
def _draw_blends(alpha: np.ndarray, counts: np.ndarray, blends: np.ndarray, rng: np.random.Generator) -> None:
    """Dirichlet draws, in logs: a Gamma of small shape underflows."""
    logs = np.empty(len(alpha))
    for block in range(len(counts)):
        for k in range(len(alpha)):
            shape = alpha[k] + counts[block, k]
            logs[k] = math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape
        log_total = exponentiate(logs, blends[block])
        for k in range(len(alpha)):
            blends[block, k] = math.exp(logs[k] - log_total)


@kernel
def _draw_other_cells(chain: BlendChain, rng: np.random.Generator) -> None:
    others = np.flatnonzero(~chain.informative)
    for row in range(len(chain.x)):
        blend = chain.blends[chain.block[row]]
        for g in others:
            if chain.process[row, g] >= 0:
                chain.process[row, g] = choose(blend, len(blend), rng.random())
