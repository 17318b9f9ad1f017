"""Gibbs sampling for latent process decomposition, with the proportions integrated out.

A level is the power of the likelihood. Under a small alpha a row is nearly pure, and cell by cell it could hardly
change its process, so every sweep also has a move on each whole row.
"""

import math
from typing import NamedTuple

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.gibbs.choice import choose, uniform_index
from mixzoo.kernels.simd import exp, maximum

# Up to this many features, a row's cells in two processes are redrawn jointly and exactly. That takes quadratic time.
MOST_JOINT_CELLS = 32


class LPDProblem(NamedTuple):
    x: np.ndarray  # (rows, features): standardised, less the prior's mean
    block: np.ndarray  # (rows,)
    alpha: np.ndarray  # (processes,)
    mean_precision: float  # of the means' prior
    shape: float  # of the precisions' prior
    rate: float


class LPDState(NamedTuple):
    process: np.ndarray  # (rows, features): each cell's, or -1 where it is missing
    counts: np.ndarray  # (blocks, processes)
    mean: np.ndarray  # (processes, features)
    precision: np.ndarray  # (processes, features)


@kernel
def anneal_lpd(problem: LPDProblem, state: LPDState, levels: np.ndarray, rng: np.random.Generator) -> float:
    sums, log_weight = np.empty((3, *state.mean.shape)), 0.0
    for step in range(1, len(levels)):
        before, power = levels[step - 1], levels[step]
        add_up(problem.x, state.process, sums)
        if power != before:
            log_weight += _log_likelihood(sums, state.precision, problem.mean_precision, power)
            log_weight -= _log_likelihood(sums, state.precision, problem.mean_precision, before)
        _draw_gaussians(problem, state, sums, power, rng)
        draw_processes(problem, state, power, rng)
    return log_weight


@kernel
def draw_processes(problem: LPDProblem, state: LPDState, power: float, rng: np.random.Generator) -> None:
    """Redraw the cells' processes given the means and precisions, and keep the counts in step."""
    if len(problem.alpha) == 1 or problem.x.shape[1] == 0:
        return
    if problem.x.shape[1] > MOST_JOINT_CELLS:
        _draw_wide_rows(problem, state, power, rng)
    else:
        _draw_narrow_rows(problem, state, power, rng)


@kernel
def add_up(x: np.ndarray, process: np.ndarray, sums: np.ndarray) -> None:
    """Fill ``sums`` (3, processes, features) with the cells' count, total and sum of squares."""
    sums[:] = 0.0
    for row in range(x.shape[0]):
        for g in range(x.shape[1]):
            k = process[row, g]
            if k >= 0:
                sums[0, k, g] += 1.0
                sums[1, k, g] += x[row, g]
                sums[2, k, g] += x[row, g] ** 2


@kernel
def _log_likelihood(sums: np.ndarray, precision: np.ndarray, mean_precision: float, power: float) -> float:
    """The log of the likelihood to this power, with the means integrated out."""
    result = 0.0
    for k in range(precision.shape[0]):
        for g in range(precision.shape[1]):
            count, own = power * sums[0, k, g], precision[k, g]
            posterior = mean_precision + count * own
            result += count * math.log(own / (2 * math.pi)) + math.log(mean_precision / posterior)
            result += (power * own * sums[1, k, g]) ** 2 / posterior - power * own * sums[2, k, g]
    return result / 2


@kernel
def _draw_gaussians(
    problem: LPDProblem, state: LPDState, sums: np.ndarray, power: float, rng: np.random.Generator
) -> None:
    """The guide's updates of the means and precisions, with values in place of expectations."""
    for k in range(sums.shape[1]):
        for g in range(sums.shape[2]):
            count, total, square = power * sums[0, k, g], power * sums[1, k, g], power * sums[2, k, g]
            posterior = problem.mean_precision + count * state.precision[k, g]
            mean = state.precision[k, g] * total / posterior + rng.standard_normal() / math.sqrt(posterior)
            rate = problem.rate + (square - 2 * mean * total + count * mean * mean) / 2
            state.mean[k, g] = mean
            state.precision[k, g] = max(rng.standard_gamma(problem.shape + count / 2) / rate, 1e-300)


@kernel
def _draw_wide_rows(problem: LPDProblem, state: LPDState, power: float, rng: np.random.Generator) -> None:
    """Redraw each cell, and then offer each row an exchange of two processes."""
    n_processes, n_features = state.mean.shape
    x, alpha, mean = problem.x, problem.alpha, state.mean
    constant, half_precision = power / 2 * np.log(state.precision), power / 2 * state.precision
    logits, weights = np.empty((n_processes, n_features)), np.empty((n_processes, n_features))
    work = np.empty((2, max(n_processes, n_features)))
    for row in range(len(x)):
        process, counts = state.process[row], state.counts[problem.block[row]]
        for k in range(n_processes):
            for g in range(n_features):
                logits[k, g] = constant[k, g] - half_precision[k, g] * (x[row, g] - mean[k, g]) ** 2
        _redraw_each_cell(process, counts, alpha, logits, weights, work, rng)
        # The chance of a pair depends on the row's cells in the two together, which the move does not change.
        first = process[uniform_index(n_features, rng)]
        if first >= 0:
            second = (first + 1 + uniform_index(n_processes - 1, rng)) % n_processes
            _swap_pair(process, counts, alpha, logits, first, second, rng)


@kernel
def _redraw_each_cell(
    process: np.ndarray,
    counts: np.ndarray,
    alpha: np.ndarray,
    logits: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    rng: np.random.Generator,
) -> None:
    n_processes, n_features = logits.shape
    peak, chances = work[0], work[1]
    for g in range(n_features):
        peak[g] = logits[0, g]
    for k in range(1, n_processes):
        for g in range(n_features):
            peak[g] = maximum(peak[g], logits[k, g])
    for k in range(n_processes):
        for g in range(n_features):
            weights[k, g] = exp(logits[k, g] - peak[g])
    for g in range(n_features):
        if process[g] >= 0:
            counts[process[g]] -= 1
            for k in range(n_processes):
                chances[k] = (alpha[k] + counts[k]) * weights[k, g]
            process[g] = choose(chances, n_processes, rng.random())
            counts[process[g]] += 1


@kernel
def _swap_pair(
    process: np.ndarray,
    counts: np.ndarray,
    alpha: np.ndarray,
    logits: np.ndarray,
    first: int,
    second: int,
    rng: np.random.Generator,
) -> None:
    """A Metropolis move that exchanges two processes within the row."""
    gain, surplus = 0.0, 0  # of the first process's cells over the second's
    for g in range(len(process)):
        sign = (process[g] == first) - (process[g] == second)
        gain, surplus = gain + sign * (logits[second, g] - logits[first, g]), surplus + sign
    one, other = alpha[first] + counts[first], alpha[second] + counts[second]
    gain += math.lgamma(one - surplus) + math.lgamma(other + surplus) - math.lgamma(one) - math.lgamma(other)
    if -rng.standard_exponential() < gain:
        counts[first] -= surplus
        counts[second] += surplus
        for g in range(len(process)):
            if process[g] == first or process[g] == second:
                process[g] = first + second - process[g]


@kernel
def _draw_narrow_rows(problem: LPDProblem, state: LPDState, power: float, rng: np.random.Generator) -> None:
    """Draw each row's cells in two processes from their joint conditional: how many each takes, and then which.

    It is one function, since on a row this short a call with arrays costs as much as the work.
    """
    n_processes, n_features = state.mean.shape
    x, block, alpha, mean, process, counts = (
        problem.x,
        problem.block,
        problem.alpha,
        state.mean,
        state.process,
        state.counts,
    )
    constant, half_precision = power / 2 * np.log(state.precision), power / 2 * state.precision
    cells, go, stay = np.empty(n_features, np.int64), np.empty(n_features), np.empty(n_features)
    # ways[m, j + 1] is the likelihood that j of the pair's first m cells go to the first process.
    ways, chances = np.zeros((n_features + 1, n_features + 2)), np.empty(n_features + 1)
    ways[0, 1] = 1.0
    for row in range(len(x)):
        # The chance of a pair depends on the row's cells in the two together, which the move does not change.
        first = process[row, int(rng.random() * n_features)]
        if first < 0:
            continue
        second = first + 1 + int(rng.random() * (n_processes - 1))
        second -= n_processes * (second >= n_processes)

        size, held = 0, 0
        for g in range(n_features):
            if process[row, g] == first or process[row, g] == second:
                log_odds = constant[first, g] - half_precision[first, g] * (x[row, g] - mean[first, g]) ** 2
                log_odds -= (
                    constant[second, g] - half_precision[second, g] * (x[row, g] - mean[second, g]) ** 2
                )
                go[size], stay[size], cells[size] = min(log_odds, 0.0), min(-log_odds, 0.0), g
                size, held = size + 1, held + (process[row, g] == first)
        for m in range(size):
            go[m], stay[m] = exp(go[m]), exp(stay[m])
        for m in range(size):
            for j in range(m + 1, -1, -1):
                ways[m + 1, j + 1] = stay[m] * ways[m, j + 1] + go[m] * ways[m, j]

        # The Dirichlet-multinomial prior of each split follows from the one before.
        one = alpha[first] + (counts[block[row], first] - held)
        other = alpha[second] + (counts[block[row], second] - (size - held))
        prior, total = 1.0, ways[size, 1]
        chances[0] = total
        for j in range(size):
            prior *= (one + j) / (other + (size - j - 1))
            total += prior * ways[size, j + 2]
            chances[j + 1] = total
        taken, target = 0, rng.random() * total
        while taken < size and chances[taken] <= target:
            taken += 1
        counts[block[row], first] += taken - held
        counts[block[row], second] -= taken - held

        for m in range(size - 1, -1, -1):
            goes = taken > m or (taken > 0 and rng.random() * ways[m + 1, taken + 1] < go[m] * ways[m, taken])
            process[row, cells[m]] = first if goes else second
            taken -= goes
