"""Gibbs sampling for latent process decomposition, with the proportions integrated out.

A level is the power of the likelihood. Under a small alpha a row is nearly pure, and cell by cell it could hardly
change its process, so every sweep also has a move on each whole row.
"""

import math
from typing import NamedTuple

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.gibbs.choice import choose, uniform_index
from mixzoo.kernels.lanes import WIDTH, fetch, store
from mixzoo.kernels.simd import exp, maximum

# Up to this many features, a row's cells in two processes are redrawn jointly and exactly. That takes quadratic time.
MOST_JOINT_CELLS = 32
# Such rows are taken this many at a time, side by side in the vector registers.
LANES = 32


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


class _Pairs(NamedTuple):
    """For each of `LANES` rows, along the last axis: two processes, and the row's cells that lie in either."""

    first: np.ndarray
    second: np.ndarray
    size: np.ndarray  # the number of those cells
    taken: np.ndarray  # how many of them the first process has
    go: (
        np.ndarray
    )  # (features, lanes): a cell's relative likelihood in the first process; 0 for any other cell
    stay: np.ndarray  # the same in the second process; 1 for any other cell
    ways: np.ndarray  # [m, j + 1] is the likelihood that j of the first m cells go to the first process


@kernel
def _draw_narrow_rows(problem: LPDProblem, state: LPDState, power: float, rng: np.random.Generator) -> None:
    """Draw each row's cells in two processes from their joint conditional: how many each takes, and then which."""
    n_rows, n_features = problem.x.shape
    constant, half_precision = power / 2 * np.log(state.precision), power / 2 * state.precision
    whole, cells = np.zeros((4, LANES), np.int64), np.zeros((2, n_features, LANES))
    ways = np.zeros((n_features + 1, n_features + 2, LANES))
    ways[0, 1] = 1.0
    pairs = _Pairs(whole[0], whole[1], whole[2], whole[3], cells[0], cells[1], ways)
    for start in range(0, n_rows, LANES):
        x, process = problem.x[start : start + LANES], state.process[start : start + LANES]
        _choose_pairs(pairs, x, process, state.mean, constant, half_precision, rng)
        _count_ways(pairs.go, pairs.stay, ways)
        _draw_how_many(pairs, problem.alpha, problem.block[start : start + LANES], state.counts, rng)
        _draw_which(pairs, process, rng)


@kernel
def _choose_pairs(
    pairs: _Pairs,
    x: np.ndarray,
    process: np.ndarray,
    mean: np.ndarray,
    constant: np.ndarray,
    half_precision: np.ndarray,
    rng: np.random.Generator,
) -> None:
    n_processes, n_features = mean.shape
    first, second, size, taken, go, stay, _ = pairs
    for lane in range(len(x)):
        # The chance of a pair depends on the row's cells in the two together, which the move does not change.
        first[lane] = process[lane, np.uintp(rng.random() * n_features)]
        second[lane] = first[lane] + 1 + int(rng.random() * (n_processes - 1))
        second[lane] -= n_processes * (second[lane] >= n_processes)
    for lane in range(len(x)):
        # A row whose chosen cell is missing has no pair.
        has_pair, first[lane] = first[lane] >= 0, max(first[lane], 0)
        one, other, in_pair, in_first = np.uint32(first[lane]), np.uint32(second[lane]), 0, 0
        for g in range(n_features):
            is_first = has_pair & (process[lane, g] == one)
            is_in = is_first | (has_pair & (process[lane, g] == other))
            log_odds = constant[one, g] - half_precision[one, g] * (x[lane, g] - mean[one, g]) ** 2
            log_odds -= constant[other, g] - half_precision[other, g] * (x[lane, g] - mean[other, g]) ** 2
            go[g, lane], stay[g, lane] = is_in, log_odds
            in_pair, in_first = in_pair + is_in, in_first + is_first
        size[lane], taken[lane] = in_pair, in_first
    _from_log_odds(go.ravel(), stay.ravel())


@kernel
def _from_log_odds(go: np.ndarray, stay: np.ndarray) -> None:
    """At first ``go`` is 1 for the cells of a pair and 0 for others, and ``stay`` holds the log odds."""
    for at in range(len(go)):
        log_odds = go[at] * stay[at]
        go[at] *= exp(-maximum(-log_odds, 0.0))
        stay[at] = exp(-maximum(log_odds, 0.0))


@kernel
def _count_ways(go: np.ndarray, stay: np.ndarray, ways: np.ndarray) -> None:
    for m in range(len(go)):
        for lane in range(0, LANES, WIDTH):
            going, staying = fetch(go, m * LANES + lane), fetch(stay, m * LANES + lane)
            at = m * ways.shape[1] * LANES + lane
            for j in range(m + 2):
                both = staying * fetch(ways, at + (j + 1) * LANES) + going * fetch(ways, at + j * LANES)
                store(ways, at + (ways.shape[1] + j + 1) * LANES, both)


@kernel
def _draw_how_many(
    pairs: _Pairs, alpha: np.ndarray, block: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> None:
    """Row after row, since rows with the same label share their counts."""
    first, second, sizes, taken, _, _, ways = pairs
    chances = np.empty(len(ways))
    for lane in range(len(block)):
        own, size, held = block[lane], sizes[lane], taken[lane]
        # The Dirichlet-multinomial prior of each split follows from the one before.
        one = alpha[first[lane]] + (counts[own, first[lane]] - held)
        other = alpha[second[lane]] + (counts[own, second[lane]] - (size - held))
        prior, total = 1.0, ways[-1, 1, lane]
        for j in range(size):
            chances[j] = total
            prior *= (one + j) / (other + (size - j - 1))
            total += prior * ways[-1, j + 2, lane]
        drawn, target = 0, rng.random() * total
        for j in range(size):
            drawn += chances[j] <= target
        counts[own, first[lane]] += drawn - held
        counts[own, second[lane]] -= drawn - held
        taken[lane] = drawn


@kernel
def _draw_which(pairs: _Pairs, process: np.ndarray, rng: np.random.Generator) -> None:
    """One uniform number picks among all of a row's ways. What is left of it after each cell serves the next."""
    first, second, _, taken, go, stay, ways = pairs
    target = np.empty(LANES)
    for lane in range(len(process)):
        target[lane] = rng.random() * ways[-1, taken[lane] + 1, lane]
    for m in range(len(go) - 1, -1, -1):
        for lane in range(len(process)):
            left = np.uintp(taken[lane])
            going = go[m, lane] * ways[m, left, lane]
            # Rounding must not lead into a way that does not exist.
            goes = (going > 0) & ((target[lane] < going) | (ways[m, left + np.uintp(1), lane] == 0))
            target[lane] = (target[lane] - going * (1 - goes)) / (
                go[m, lane] * goes + stay[m, lane] * (1 - goes)
            )
            taken[lane] -= goes
            drawn = second[lane] + goes * (first[lane] - second[lane])
            process[lane, m] += (go[m, lane] > 0) * (drawn - process[lane, m])
