"""The kernel of a mixture whose logits are sums of coefficients times terms, each a product of two factors.

For a run of rows, the logits and the sums are then one matrix product each. With a few components on one side
BLAS spends a third of its time packing, so here terms are built straight into the order in which they are used,
and four components at a time are multiplied in registers.
"""

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.registers import LANES, REGISTERS, WIDTH, load, plus, repeat, store, times
from mixzoo.kernels.simd import exp, log, maximum

# Rows, components and terms at a time. What they span stays in the first-level cache.
RUN, BLOCK, TILE = 144, 4, 160

# In units of a component's share of the dense sums: what a row costs when its components are added one by one.
SPARSE_ROW, SPARSE_PAIR = 26, 3
NEGLIGIBLE = 1e-17


@kernel
def quadratic_sweep(
    values: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    pairs: np.ndarray,
    coefficients: np.ndarray,
    group_logits: np.ndarray,
    groups: np.ndarray,
    row_weights: np.ndarray,
    scale_shape: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The terms' sums (components, terms), the responsibilities' (groups, components), and their entropy.

    ``pairs`` (terms, 2) picks each term's factors among those of `_load`. A row's group picks the line of
    ``group_logits`` that is added to its logits.

    With a ``scale_shape`` above 0 the components are Student-t. The terms then add up to the rate of the Gamma factor
    of a row's scale, and are summed with the scale's mean as a further weight. The entropy includes -shape log(rate).
    """
    n_components, n_terms = coefficients.shape
    n_blocks, n_triples = -(-n_components // BLOCK), -(-n_terms // REGISTERS)
    packed = np.zeros((n_blocks * n_terms, BLOCK))
    for k in range(n_components):
        for term in range(n_terms):
            packed[k // BLOCK * n_terms + term, k % BLOCK] = coefficients[k, term]
    factors, share = np.zeros((1 + 2 * values.shape[1], RUN)), np.zeros((n_blocks * BLOCK, RUN))
    # Each sum is kept lane by lane until the end.
    lanes, work = np.zeros((n_triples * len(share), WIDTH)), np.zeros((TILE * WIDTH // RUN + 1, RUN))
    rates = np.zeros_like(share)
    sums, group_counts, entropy = np.zeros(coefficients.shape), np.zeros(group_logits.shape), 0.0
    for first in range(0, len(values), RUN):
        own_groups = groups[first : first + RUN]
        size = len(own_groups)
        _load(values[first : first + size], center, inverse_scale, factors)
        _start_logits(group_logits, own_groups, share)
        if scale_shape:
            rates[:] = 0.0
            _add_logits(factors, pairs, packed, size, rates, work)
            _add_log_rates(rates[:n_components], scale_shape, share)
        else:
            _add_logits(factors, pairs, packed, size, share, work)
        entropy += _normalise(share[:n_components], size, row_weights[first : first + size], work)
        _count_groups(share, own_groups, group_counts)
        if scale_shape:
            entropy += _weigh_by_scales(rates[:n_components], scale_shape, share, work[0])
        if _sparse(share[:n_components], size):
            _add_rows(factors, pairs, share, size, sums)
        else:
            _add_sums(factors, pairs, share, size, lanes, work)
    for k in range(n_components):
        for term in range(n_terms):
            for lane in range(LANES):
                sums[k, term] += lanes[term // REGISTERS * len(share) + k, term % REGISTERS * LANES + lane]
    return sums, group_counts, entropy


@kernel
def _load(values: np.ndarray, center: np.ndarray, inverse_scale: np.ndarray, factors: np.ndarray) -> None:
    """Fill (factors, rows): 1, then the standardised cells, then whether each is observed."""
    size, n_features = values.shape
    for row in range(size):
        factors[0, row] = 1.0
    for i in range(n_features):
        x, seen, origin, unit = factors[1 + i], factors[1 + n_features + i], center[i], inverse_scale[i]
        for row in range(size):
            x[row] = values[row, i]
        for row in range(RUN):
            observed = x[row] == x[row] and row < size
            x[row], seen[row] = ((x[row] - origin) * unit, 1.0) if observed else (0.0, 0.0)


@kernel
def _start_logits(group_logits: np.ndarray, groups: np.ndarray, share: np.ndarray) -> None:
    """Most rows are in group 0. Its line goes to all at once, and the others are put right one by one."""
    for k in range(len(share)):
        common = group_logits[0, k] if k < group_logits.shape[1] else 0.0
        for row in range(RUN):
            share[k, row] = common
    for row in range(len(groups)):
        if groups[row]:
            line = group_logits[groups[row]]
            for k in range(len(line)):
                share[k, row] = line[k]


@kernel
def _add_logits(
    factors: np.ndarray,
    pairs: np.ndarray,
    packed: np.ndarray,
    size: int,
    share: np.ndarray,
    terms: np.ndarray,
) -> None:
    n_terms = len(pairs)
    for first in range(0, n_terms, TILE):
        count = min(TILE, n_terms - first)
        for row in range(0, size, WIDTH):
            for term in range(count):
                left, right = pairs[np.uintp(first + term), 0], pairs[np.uintp(first + term), 1]
                product = times(
                    load(factors, left * RUN + row, LANES), load(factors, right * RUN + row, LANES)
                )
                store(terms, term * WIDTH, product)
            for block in range(len(share) // BLOCK):
                at, own = block * BLOCK * RUN + row, (block * n_terms + first) * BLOCK
                a, b = load(share, at, LANES), load(share, at + RUN, LANES)
                c, d = load(share, at + 2 * RUN, LANES), load(share, at + 3 * RUN, LANES)
                for term in range(count):
                    rows, k = load(terms, term * WIDTH, LANES), own + term * BLOCK
                    a = plus(a, times(rows, repeat(packed, k)))
                    b = plus(b, times(rows, repeat(packed, k + 1)))
                    c = plus(c, times(rows, repeat(packed, k + 2)))
                    d = plus(d, times(rows, repeat(packed, k + 3)))
                store(share, at, a)
                store(share, at + RUN, b)
                store(share, at + 2 * RUN, c)
                store(share, at + 3 * RUN, d)


@kernel
def _add_log_rates(rates: np.ndarray, shape: float, share: np.ndarray) -> None:
    """The rows beyond a run's end have rates of 0, which become positive here."""
    for k in range(len(rates)):
        for row in range(RUN):
            rates[k, row] = maximum(rates[k, row], 1e-100)
            share[k, row] -= shape * log(rates[k, row])


@kernel
def _weigh_by_scales(rates: np.ndarray, shape: float, share: np.ndarray, by_row: np.ndarray) -> float:
    """Multiply the responsibilities by the scales' means, and return their sum of -shape log(rate)."""
    by_row[:] = 0.0
    for k in range(len(rates)):
        for row in range(RUN):
            by_row[row] -= share[k, row] * shape * log(rates[k, row])
            share[k, row] *= shape / rates[k, row]
    return by_row.sum()


@kernel
def _normalise(share: np.ndarray, size: int, row_weights: np.ndarray, work: np.ndarray) -> float:
    """Turn logits (components, rows) into responsibilities times any row weights, and return their entropy.

    Beyond ``size`` they become 0.
    """
    peak, total, weighted = work[0], work[1], work[2]
    for row in range(RUN):
        peak[row], total[row], weighted[row] = -np.inf, 0.0, 0.0
    for k in range(len(share)):
        for row in range(RUN):
            peak[row] = maximum(peak[row], share[k, row])
    for k in range(len(share)):
        for row in range(RUN):
            logit = maximum(share[k, row] - peak[row], -300.0)
            weight = exp(logit)
            share[k, row] = weight
            total[row] += weight
            weighted[row] += weight * logit
    for row in range(RUN):
        weighted[row] = log(total[row]) - weighted[row] / total[row]
        total[row] = (row < size) / total[row]
    for row in range(len(row_weights)):
        weighted[row] *= row_weights[row]
        total[row] *= row_weights[row]
    for k in range(len(share)):
        for row in range(RUN):
            share[k, row] *= total[row]
    entropy = 0.0
    for row in range(size):
        entropy += weighted[row]
    return entropy


@kernel
def _count_groups(share: np.ndarray, groups: np.ndarray, group_counts: np.ndarray) -> None:
    for k in range(group_counts.shape[1]):
        total = 0.0
        for row in range(len(groups)):
            total += share[k, row] * (groups[row] == 0)
        group_counts[0, k] += total
    for row in range(len(groups)):
        if groups[row]:
            line = group_counts[groups[row]]
            for k in range(len(line)):
                line[k] += share[k, row]


@kernel
def _sparse(share: np.ndarray, size: int) -> bool:
    """Well-separated clusters leave a row one or two components, which are quicker to add up one by one."""
    budget = size * (len(share) - SPARSE_ROW)
    for k in range(len(share)):
        if budget < 0:
            break
        for row in range(RUN):
            budget -= SPARSE_PAIR * (share[k, row] > NEGLIGIBLE)
    return budget >= 0


@kernel
def _add_rows(factors: np.ndarray, pairs: np.ndarray, share: np.ndarray, size: int, sums: np.ndarray) -> None:
    terms, own = np.zeros(len(pairs)), np.zeros(len(factors))
    for row in range(size):
        for factor in range(len(factors)):
            own[factor] = factors[factor, row]
        for term in range(len(pairs)):
            terms[term] = own[np.uintp(pairs[term, 0])] * own[np.uintp(pairs[term, 1])]
        for k in range(len(sums)):
            weight = share[k, row]
            if weight > NEGLIGIBLE:
                for term in range(len(pairs)):
                    sums[k, term] += weight * terms[term]


@kernel
def _add_sums(
    factors: np.ndarray, pairs: np.ndarray, share: np.ndarray, size: int, lanes: np.ndarray, terms: np.ndarray
) -> None:
    """Three terms by four components at a time. A short last triple leaves sums that nobody reads."""
    for first in range(0, len(pairs), REGISTERS):
        for term in range(min(REGISTERS, len(pairs) - first)):
            left, right = pairs[first + term, 0], pairs[first + term, 1]
            for row in range(0, RUN, WIDTH):
                product = times(
                    load(factors, left * RUN + row, LANES), load(factors, right * RUN + row, LANES)
                )
                store(terms, term * RUN + row, product)
        for k in range(0, len(share), BLOCK):
            at = (first // REGISTERS * len(share) + k) * WIDTH
            a, b = load(lanes, at, LANES), load(lanes, at + WIDTH, LANES)
            c, d = load(lanes, at + 2 * WIDTH, LANES), load(lanes, at + 3 * WIDTH, LANES)
            for row in range(0, size, LANES):
                triple, own = load(terms, row, RUN), k * RUN + row
                a = plus(a, times(triple, load(share, own, 0)))
                b = plus(b, times(triple, load(share, own + RUN, 0)))
                c = plus(c, times(triple, load(share, own + 2 * RUN, 0)))
                d = plus(d, times(triple, load(share, own + 3 * RUN, 0)))
            store(lanes, at, a)
            store(lanes, at + WIDTH, b)
            store(lanes, at + 2 * WIDTH, c)
            store(lanes, at + 3 * WIDTH, d)
