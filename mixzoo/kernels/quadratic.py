"""The kernel of a mixture whose logits are sums of coefficients times terms, each a product of two factors.

For a run of rows, the logits and the sums are then one matrix product each. With a few components on one side
BLAS spends a third of its time packing, so here terms are built straight into the order in which they are used,
and four components at a time are multiplied in registers.
"""

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.lanes import aligned_zeros
from mixzoo.kernels.registers import LANES, REGISTERS, WIDTH, fetch, load, repeat, store
from mixzoo.kernels.responsibilities import RUN, count_groups, normalise, start_logits
from mixzoo.kernels.simd import log, maximum

# Components and terms at a time. What they span in a run of rows stays in the first-level cache.
BLOCK, TILE = 4, 160

# In units of a component's share of the dense sums: what a row costs when its components are added one by one.
SPARSE_ROW, SPARSE_PAIR = 26, 3
NEGLIGIBLE = 1e-17


@kernel
def quadratic_sweep(
    values: np.ndarray,
    columns: np.ndarray,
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
    n_components, packed = len(coefficients), _pack(coefficients)
    factors, share, lanes, work = _buffers(len(columns), *coefficients.shape)
    rates, log_rates = np.zeros_like(share), np.zeros_like(share)
    sums, group_counts, entropy = np.zeros(coefficients.shape), np.zeros(group_logits.shape), 0.0
    for first in range(0, len(values), RUN):
        own_groups = groups[first : first + RUN]
        size = len(own_groups)
        _load(values[first : first + size], columns, center, inverse_scale, factors)
        start_logits(group_logits, own_groups, share)
        if scale_shape:
            _clear(rates)
            _add_logits(factors, pairs, packed, size, rates, work)
            _add_log_rates(rates[:n_components], scale_shape, log_rates, share)
        else:
            _add_logits(factors, pairs, packed, size, share, work)
        entropy += normalise(share[:n_components], size, row_weights[first : first + size], work)
        count_groups(share, own_groups, group_counts)
        if scale_shape:
            entropy += _weigh_by_scales(rates[:n_components], scale_shape, log_rates, share)
        if _sparse(share[:n_components], size):
            _add_rows(factors, pairs, share, size, sums)
        else:
            _add_sums(factors, pairs, share, size, lanes, work)
    _add_lanes(lanes, len(share), sums)
    return sums, group_counts, entropy


@kernel
def quadratic_forms(
    values: np.ndarray,
    columns: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    pairs: np.ndarray,
    coefficients: np.ndarray,
    forms: np.ndarray,
) -> None:
    """The first half of `quadratic_sweep`: write each row's sums of terms to ``forms`` (rows, padded components)."""
    packed = _pack(coefficients)
    factors, share, _, work = _buffers(len(columns), *coefficients.shape)
    for first in range(0, len(values), RUN):
        own = forms[first : first + RUN]
        _load(values[first : first + RUN], columns, center, inverse_scale, factors)
        _clear(share)
        _add_logits(factors, pairs, packed, len(own), share, work)
        for k in range(len(coefficients)):
            for row in range(len(own)):
                own[row, k] = share[k, row]


@kernel
def quadratic_sums(
    values: np.ndarray,
    columns: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    pairs: np.ndarray,
    weight: np.ndarray,
    n_components: int,
) -> np.ndarray:
    """The second half: the terms' sums (components, terms) under ``weight`` (rows, padded components)."""
    factors, share, lanes, work = _buffers(len(columns), n_components, len(pairs))
    for first in range(0, len(values), RUN):
        own = weight[first : first + RUN]
        _load(values[first : first + RUN], columns, center, inverse_scale, factors)
        _clear(share)
        for k in range(n_components):
            for row in range(len(own)):
                share[k, row] = own[row, k]
        _add_sums(factors, pairs, share, len(own), lanes, work)
    sums = np.zeros((n_components, len(pairs)))
    _add_lanes(lanes, len(share), sums)
    return sums


@kernel
def _pack(coefficients: np.ndarray) -> np.ndarray:
    """Each block of components has its coefficients together, term by term."""
    n_components, n_terms = coefficients.shape
    packed = np.zeros((-(-n_components // BLOCK) * n_terms, BLOCK))
    for k in range(n_components):
        for term in range(n_terms):
            packed[k // BLOCK * n_terms + term, k % BLOCK] = coefficients[k, term]
    return packed


@kernel
def _buffers(
    n_features: int, n_components: int, n_terms: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For a run's factors and responsibilities, for the sums while they are kept lane by lane, and for terms."""
    size = -(-n_components // BLOCK) * BLOCK
    return (
        aligned_zeros(1 + 2 * n_features, RUN),
        aligned_zeros(size, RUN),
        aligned_zeros(-(-n_terms // REGISTERS) * size, WIDTH),
        aligned_zeros(TILE * WIDTH // RUN + 1, RUN),
    )


@kernel
def _clear(share: np.ndarray) -> None:
    for k in range(len(share)):
        for row in range(RUN):
            share[k, row] = 0.0


@kernel
def _add_lanes(lanes: np.ndarray, size: int, sums: np.ndarray) -> None:
    for k in range(len(sums)):
        for term in range(sums.shape[1]):
            for lane in range(LANES):
                sums[k, term] += lanes[term // REGISTERS * size + k, term % REGISTERS * LANES + lane]


@kernel
def _load(
    values: np.ndarray,
    columns: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Fill (factors, rows): 1, then the standardised cells of those columns, then whether each is observed."""
    size, n_features = len(values), len(columns)
    for row in range(size):
        factors[0, row] = 1.0
    for i in range(n_features):
        x, seen, origin, unit = factors[1 + i], factors[1 + n_features + i], center[i], inverse_scale[i]
        column = np.uintp(columns[i])
        for row in range(size):
            x[row] = values[row, column]
        for row in range(RUN):
            observed = x[row] == x[row] and row < size
            x[row], seen[row] = ((x[row] - origin) * unit, 1.0) if observed else (0.0, 0.0)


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
                product = fetch(factors, left * RUN + row) * fetch(factors, right * RUN + row)
                store(terms, term * WIDTH, product)
            for block in range(len(share) // BLOCK):
                at, own = block * BLOCK * RUN + row, (block * n_terms + first) * BLOCK
                a, b = fetch(share, at), fetch(share, at + RUN)
                c, d = fetch(share, at + 2 * RUN), fetch(share, at + 3 * RUN)
                for term in range(count):
                    rows, k = fetch(terms, term * WIDTH), own + term * BLOCK
                    a += rows * repeat(packed, k)
                    b += rows * repeat(packed, k + 1)
                    c += rows * repeat(packed, k + 2)
                    d += rows * repeat(packed, k + 3)
                store(share, at, a)
                store(share, at + RUN, b)
                store(share, at + 2 * RUN, c)
                store(share, at + 3 * RUN, d)


@kernel
def _add_log_rates(rates: np.ndarray, shape: float, log_rates: np.ndarray, share: np.ndarray) -> None:
    """The rows beyond a run's end have rates of 0, which become positive here."""
    for k in range(len(rates)):
        for row in range(RUN):
            rates[k, row] = maximum(rates[k, row], 1e-100)
            log_rates[k, row] = log(rates[k, row])
        for row in range(RUN):
            share[k, row] -= shape * log_rates[k, row]


@kernel
def _weigh_by_scales(rates: np.ndarray, shape: float, log_rates: np.ndarray, share: np.ndarray) -> float:
    """Multiply the responsibilities by the scales' means, and return their sum of -shape log(rate)."""
    total = 0.0
    for k in range(len(rates)):
        for row in range(RUN):
            total += share[k, row] * log_rates[k, row]
        for row in range(RUN):
            share[k, row] *= shape / rates[k, row]
    return -shape * total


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
                product = fetch(factors, left * RUN + row) * fetch(factors, right * RUN + row)
                store(terms, term * RUN + row, product)
        for k in range(0, len(share), BLOCK):
            at = (first // REGISTERS * len(share) + k) * WIDTH
            a, b = fetch(lanes, at), fetch(lanes, at + WIDTH)
            c, d = fetch(lanes, at + 2 * WIDTH), fetch(lanes, at + 3 * WIDTH)
            for row in range(0, size, LANES):
                triple, own = load(terms, row, RUN), k * RUN + row
                a += triple * load(share, own, 0)
                b += triple * load(share, own + RUN, 0)
                c += triple * load(share, own + 2 * RUN, 0)
                d += triple * load(share, own + 3 * RUN, 0)
            store(lanes, at, a)
            store(lanes, at + WIDTH, b)
            store(lanes, at + 2 * WIDTH, c)
            store(lanes, at + 3 * WIDTH, d)
