"""The sweeps of latent process decomposition.

The features are innermost and taken a tile at a time, so that parameters and sums stay in cache while
the rows stream past. The entropy is what the cells' log normalisers exceed their expected logits by.
"""

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.simd import exp, log, maximum

TILE = 512

# Floors that keep the chance that a process takes no cell, and its log, in range.
LEAST_FAILURE, LEAST_LOG_NONE, LEAST_SOME = 1e-16, -200.0, 1e-12


@kernel
def mean_field_sweep(
    values: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    density: np.ndarray,
    log_weights: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray]:
    n_rows, n_processes = log_weights.shape
    moments, row_counts, entropy = np.zeros(density.shape), np.zeros((n_rows, 1, n_processes)), 0.0
    for first in range(0, values.shape[1], TILE):
        last = min(first + TILE, values.shape[1])
        size = last - first
        tile, sums, cell, x, seen, peak, total = _open_tile(density, first, last)
        for row in range(n_rows):
            _load(values[row, first:last], center[first:last], inverse_scale[first:last], x, seen, peak)
            for k in range(n_processes):
                log_weight = log_weights[row, k]
                for g in range(size):
                    logit = log_weight + tile[0, k, g] - tile[1, k, g] * (x[g] - tile[2, k, g]) ** 2
                    cell[k, g], peak[g] = logit, maximum(logit, peak[g])
            entropy += _exponentiate(cell, seen, peak, total)
            for k in range(n_processes):
                taken = 0.0
                for g in range(size):
                    r = cell[k, g] * total[g]
                    taken += r
                    sums[0, k, g] += r
                    sums[1, k, g] += r * x[g]
                    sums[2, k, g] += r * x[g] * x[g]
                row_counts[row, 0, k] += taken
                entropy -= taken * log_weights[row, k]
        entropy -= _keep(tile, sums, moments, first)
    return moments, entropy, row_counts


@kernel
def marginalized_sweep(
    values: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    density: np.ndarray,
    alpha: np.ndarray,
    counts: np.ndarray,
    weight: np.ndarray,
    paper_expansion: bool,
) -> tuple[np.ndarray, float, np.ndarray]:
    n_rows, n_processes = len(values), len(alpha)
    moments, row_counts, entropy = np.zeros(density.shape), np.zeros((n_rows, 3, n_processes)), 0.0
    for first in range(0, values.shape[1], TILE):
        last = min(first + TILE, values.shape[1])
        size = last - first
        tile, sums, cell, x, seen, peak, total = _open_tile(density, first, last)
        log_weights = np.empty((n_processes, size))
        for row in range(n_rows):
            _load(values[row, first:last], center[first:last], inverse_scale[first:last], x, seen, peak)
            for k in range(n_processes):
                _expected_log_count(
                    alpha[k], counts[row, :, k], weight[row, k, first:last], paper_expansion, log_weights[k]
                )
                for g in range(size):
                    logit = log_weights[k, g] + tile[0, k, g] - tile[1, k, g] * (x[g] - tile[2, k, g]) ** 2
                    cell[k, g], peak[g] = logit, maximum(logit, peak[g])
            entropy += _exponentiate(cell, seen, peak, total)
            for k in range(n_processes):
                own = weight[row, k, first:last]
                for g in range(size):
                    own[g] = r = cell[k, g] * total[g]
                    sums[0, k, g] += r
                    sums[1, k, g] += r * x[g]
                    sums[2, k, g] += r * x[g] * x[g]
                taken, spread, none, prior = 0.0, 0.0, 1.0, 0.0
                for g in range(size):
                    taken += own[g]
                    spread += own[g] * (1 - own[g])
                    none *= maximum(1 - own[g], LEAST_FAILURE)
                    prior += own[g] * log_weights[k, g]
                row_counts[row, 0, k] += taken
                row_counts[row, 1, k] += spread
                row_counts[row, 2, k] += log(max(none, 1e-300))
                entropy -= prior
        entropy -= _keep(tile, sums, moments, first)
    row_counts[:, 2] = np.maximum(row_counts[:, 2], LEAST_LOG_NONE)
    return moments, entropy, row_counts


@kernel
def _open_tile(density: np.ndarray, first: int, last: int) -> tuple[np.ndarray, ...]:
    """A tile's densities, its sums, and room for one row's cells."""
    tile, size = density[:, :, first:last].copy(), last - first
    x, seen, peak, total = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    return tile, np.zeros(tile.shape), np.empty(tile.shape[1:]), x, seen, peak, total


@kernel
def _expected_log_count(
    alpha: float, count: np.ndarray, own: np.ndarray, paper_expansion: bool, out: np.ndarray
) -> None:
    """E[log(alpha + n)] for each cell, where n counts the block's other cells."""
    block_mean, block_variance, log_none = count[0], count[1], count[2]
    # The two expansions agree once n cannot be 0, whichever cell is left out.
    if paper_expansion or log_none < -80:
        for g in range(len(own)):
            at = alpha + maximum(block_mean - own[g], 0.0)
            out[g] = log(at) - maximum(block_variance - own[g] * (1 - own[g]), 0.0) / (2 * at * at)
        return
    block_none, log_alpha = np.exp(log_none), np.log(alpha)
    for g in range(len(own)):
        mean = maximum(block_mean - own[g], 0.0)
        variance = maximum(block_variance - own[g] * (1 - own[g]), 0.0)
        some = maximum(1 - block_none / maximum(1 - own[g], LEAST_FAILURE), 0.0)
        mean_if_some = maximum(mean / maximum(some, LEAST_SOME), 1.0)
        spread = maximum(variance + mean * mean - some * mean_if_some * mean_if_some, 0.0)
        at = alpha + mean_if_some
        out[g] = (1 - some) * log_alpha + some * log(at) - spread / (2 * at * at)


@kernel
def _load(
    values: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    x: np.ndarray,
    seen: np.ndarray,
    peak: np.ndarray,
) -> None:
    for g in range(len(values)):
        observed = values[g] == values[g]
        x[g] = (values[g] - center[g]) * inverse_scale[g] if observed else 0.0
        seen[g], peak[g] = 1.0 if observed else 0.0, -1e300


@kernel
def _exponentiate(cell: np.ndarray, seen: np.ndarray, peak: np.ndarray, total: np.ndarray) -> float:
    """Turn logits into weights, leave what normalises them in ``total``, and return the summed log normalisers."""
    n_processes, size = cell.shape
    for g in range(size):
        total[g] = 0.0
    # Two processes at a time, since one exp alone leaves the processor waiting on itself.
    for k in range(1, n_processes, 2):
        left, right = cell[k - 1], cell[k]
        for g in range(size):
            one, other = exp(left[g] - peak[g]), exp(right[g] - peak[g])
            left[g], right[g], total[g] = one, other, total[g] + one + other
    if n_processes % 2:
        odd = cell[n_processes - 1]
        for g in range(size):
            odd[g] = exp(odd[g] - peak[g])
            total[g] += odd[g]
    result = 0.0
    # One log serves many cells. Each factor is at most the number of processes.
    for first in range(0, size, 64):
        totals, seens, peaks, product = total[first : first + 64], seen[first:], peak[first:], 1.0
        for g in range(len(totals)):
            result += seens[g] * peaks[g]
            product *= 1 + seens[g] * (totals[g] - 1)
            totals[g] = seens[g] / totals[g]
        result += log(product)
    return result


@kernel
def _keep(tile: np.ndarray, sums: np.ndarray, moments: np.ndarray, first: int) -> float:
    """Copy a tile's sums into ``moments``, and return their expected log density."""
    result = 0.0
    for k in range(tile.shape[1]):
        for g in range(tile.shape[2]):
            count, total, square, mean = sums[0, k, g], sums[1, k, g], sums[2, k, g], tile[2, k, g]
            moments[0, k, first + g], moments[1, k, first + g], moments[2, k, first + g] = (
                count,
                total,
                square,
            )
            result += tile[0, k, g] * count - tile[1, k, g] * (square + mean * (mean * count - 2 * total))
    return result
