"""The fused local step of a Gaussian mixture.

An expected log density is linear in 1, x and the products of x. So for each cache-sized run of rows the kernel
builds those terms once, and both the logits and the sums are then one matrix product.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from mixzoo.compiler import kernel
from mixzoo.guides.gaussian_diagonal import DiagonalGaussian
from mixzoo.guides.gaussian_full import FullGaussian
from mixzoo.guides.mixture import MixtureGuide, MixtureStatistics
from mixzoo.inference.sweeps.simd import array, doubles, exp, keeps, log, maximum
from mixzoo.models.rows import Rows

# Which terms the kernel builds.
PRODUCTS, SQUARES, SQUARES_WITH_GAPS = range(3)

# Past this many features the products outgrow the cache, and torch's batched matrix products do as well.
MOST_PRODUCTS = 128
MOST_TERMS = 240

# Responsibilities are sparse if at most one in this many is more than rounding would lose.
SPARSE, NEGLIGIBLE = 10, 1e-17

Sums = tuple[Tensor, ...]


def gaussian_step(guide: MixtureGuide) -> Callable[[Rows], MixtureStatistics] | None:
    (block, q), *others = guide.emitting()
    emission, whole = block.emission, guide.model.rows
    if others:
        return None
    if keeps(emission, DiagonalGaussian, "statistics", "expected_log_likelihood", "totals"):
        terms = SQUARES if whole.complete else SQUARES_WITH_GAPS
        coefficients, unpack = _squares(emission.coefficients(q), terms)
    elif (
        keeps(emission, FullGaussian, "expected_log_likelihood", "totals")
        and whole.complete
        and whole.n_features <= MOST_PRODUCTS
    ):
        assert isinstance(emission, FullGaussian)
        terms, (coefficients, unpack) = PRODUCTS, _products(*emission.expectations(q), emission.pool)
    else:
        return None
    supervision, row_weights, shared = guide.supervision, guide.model.row_weights, guide.pulled_table()
    center, inverse_scale = array(whole.units.center), array(1 / whole.units.scale)
    log_scale = whole.units.log_scale.numpy()

    def step(rows: Rows) -> MixtureStatistics:
        codes, table, linked = supervision.codes(rows).numpy(), shared, supervision.linked(rows)
        if len(linked):
            # A linked row gets a line of the table to itself, and so its responsibilities come back.
            groups = torch.from_numpy(codes[linked])
            table = torch.cat([shared, shared.index_select(0, groups) + supervision.pull(rows)])
            codes = codes.copy()
            codes[linked] = len(shared) + np.arange(len(linked))
        weights = doubles(np.empty(0) if row_weights is None else row_weights[rows.span])
        sums, tally, entropy = _sweep(
            doubles(rows.values),
            center,
            inverse_scale,
            _pairs(terms, whole.n_features),
            coefficients,
            array(table),
            array(codes),
            weights,
        )
        counts, own = torch.from_numpy(tally[: len(shared)]), torch.from_numpy(tally[len(shared) :])
        if len(linked):
            counts = counts.index_add(0, groups, own)
        cells = sums[:, : len(log_scale) if terms == SQUARES_WITH_GAPS else 1].sum(0)
        return MixtureStatistics(
            counts, (unpack(sums),), counts.new_tensor(entropy - (cells * log_scale).sum()), own
        )

    return step


def _squares(coefficients: Sequence[Tensor], terms: int) -> tuple[np.ndarray, Callable[[np.ndarray], Sums]]:
    constant, linear, square = coefficients
    size = linear.shape[1]

    def unpack(sums: np.ndarray) -> Sums:
        packed = torch.from_numpy(sums)
        return packed[:, : -2 * size].expand(-1, size), packed[:, -2 * size : -size], packed[:, -size:]

    constant = constant.sum(1, keepdim=True) if terms == SQUARES else constant
    return array(torch.cat([constant, linear, square], 1)), unpack


@cache
def _pairs(terms: int, size: int) -> np.ndarray:
    """(terms, 2): the rows of `_load`'s factors that each term multiplies. The constant terms come first, then x."""
    x = 1 + np.arange(size)
    constants = size + x if terms == SQUARES_WITH_GAPS else [0]
    left, right = np.triu_indices(size) if terms == PRODUCTS else (x - 1, x - 1)
    return array(
        np.column_stack(
            [
                np.concatenate([constants, x, 1 + left]),
                np.concatenate([np.zeros(len(constants) + size, int), 1 + right]),
            ]
        )
    )


@cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The upper triangle's flat positions, what each product counts for, and each matrix entry's term."""
    rows, columns = np.triu_indices(size)
    term = np.empty((size, size), dtype=np.int64)
    term[rows, columns] = term[columns, rows] = 1 + size + np.arange(len(rows))
    return rows * size + columns, np.where(rows == columns, -0.5, -1.0), term


def _products(
    constant: Tensor, precision: Tensor, mean: Tensor, pool: Callable[[Tensor], Tensor]
) -> tuple[np.ndarray, Callable[[np.ndarray], Sums]]:
    (n_components, size), matrices, centers = mean.shape, precision.numpy(), mean.numpy()
    upper, multiplier, term = _triangle(size)
    linear = (matrices @ centers[..., None])[..., 0]
    coefficients = np.empty((n_components, 1 + size + len(upper)))
    coefficients[:, 0] = constant.numpy() - (linear * centers).sum(1) / 2
    coefficients[:, 1 : 1 + size] = linear
    coefficients[:, 1 + size :] = matrices.reshape(len(matrices), -1)[:, upper] * multiplier

    def unpack(sums: np.ndarray) -> Sums:
        count, total, square = map(torch.from_numpy, (sums[:, 0], sums[:, 1 : 1 + size], sums.take(term, 1)))
        return count, total, pool(square)

    return array(coefficients), unpack


@kernel
def _sweep(
    values: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    pairs: np.ndarray,
    coefficients: np.ndarray,
    table: np.ndarray,
    codes: np.ndarray,
    row_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    n_components, n_terms = coefficients.shape
    # Terms are built a tile at a time, to stay in cache. With more than one tile that means building them twice.
    n_tiles = -(-n_terms // MOST_TERMS)
    tile = -(-n_terms // n_tiles)
    run = 96 if tile > 64 else 240
    tiles = [coefficients[:, first : first + tile].copy() for first in range(0, n_terms, tile)]
    sums, tally, entropy = np.zeros(coefficients.shape), np.zeros(table.shape), 0.0
    design_space, share_space, product_space = (
        np.empty(tile * run),
        np.empty(n_components * run),
        np.empty(n_components * max(run, tile)),
    )
    factors, work = np.ones((1 + 2 * values.shape[1], run)), np.empty((3, run))
    uncoded = np.empty(run)
    for first in range(0, len(values), run):
        size = min(run, len(values) - first)
        share = share_space[: n_components * size].reshape(n_components, size)
        own_codes = codes[first : first + size]
        _load(values[first : first + size], center, inverse_scale, factors)
        # Most rows have code 0. Its line goes to all at once, and the others are put right one by one.
        for k in range(n_components):
            share[k] = table[0, k]
        for index, part in enumerate(tiles):
            design = _build(factors, pairs[index * tile : (index + 1) * tile], size, design_space)
            _add(share, 0, np.dot(part, design, product_space[: share.size].reshape(share.shape)))
        for row in range(size):
            uncoded[row] = own_codes[row] == 0
            if own_codes[row]:
                offsets = table[own_codes[row]]
                for k in range(n_components):
                    share[k, row] += offsets[k] - table[0, k]
        entropy += _normalise(share, row_weights[first : first + size], work)
        # Well-separated clusters leave a row one or two components, which are quicker to add up one by one.
        held = _held(share, n_components * size // SPARSE)
        for index, part in enumerate(tiles):
            if n_tiles > 1:
                design = _build(factors, pairs[index * tile : (index + 1) * tile], size, design_space)
            for k, row in held:
                line, weight, column = sums[k, index * tile :], share[k, row], design[:, row]
                for term in range(len(column)):
                    line[term] += weight * column[term]
            if not len(held):
                _add(
                    sums,
                    index * tile,
                    np.dot(share, design.T, product_space[: part.size].reshape(part.shape)),
                )
        for k in range(n_components):
            line, total = share[k], 0.0
            for row in range(size):
                total += line[row] * uncoded[row]
            tally[0, k] += total
        for row in range(size):
            if own_codes[row]:
                own = tally[own_codes[row]]
                for k in range(n_components):
                    own[k] += share[k, row]
    return sums, tally, entropy


@kernel
def _load(values: np.ndarray, center: np.ndarray, inverse_scale: np.ndarray, factors: np.ndarray) -> None:
    """Fill (factors, rows): 1, then the standardised cells, then whether each is observed."""
    size, n_features = values.shape
    for i in range(n_features):
        x, seen, origin, unit = factors[1 + i], factors[1 + n_features + i], center[i], inverse_scale[i]
        for row in range(size):
            x[row] = values[row, i]
        for row in range(size):
            observed = x[row] == x[row]
            x[row], seen[row] = ((x[row] - origin) * unit, 1.0) if observed else (0.0, 0.0)


@kernel
def _build(factors: np.ndarray, pairs: np.ndarray, size: int, space: np.ndarray) -> np.ndarray:
    """(terms, rows): each term is the product of two factors."""
    design = space[: len(pairs) * size].reshape(len(pairs), size)
    for term in range(len(pairs)):
        left, right = np.uintp(pairs[term, 0]), np.uintp(pairs[term, 1])
        for row in range(size):
            design[term, row] = factors[left, row] * factors[right, row]
    return design


@kernel
def _held(share: np.ndarray, most: int) -> np.ndarray:
    """(pairs, 2): the components and rows that are not negligible, or none if there are too many."""
    flat, count = share.ravel(), 0
    for position in range(len(flat)):
        count += flat[position] > NEGLIGIBLE
    pairs, filled = np.empty((count if count <= most else 0, 2), dtype=np.int64), 0
    for position in range(len(flat) if len(pairs) else 0):
        if flat[position] > NEGLIGIBLE:
            pairs[filled, 0], pairs[filled, 1] = divmod(position, share.shape[1])
            filled += 1
    return pairs


@kernel
def _add(total: np.ndarray, first: int, addend: np.ndarray) -> None:
    for k in range(len(addend)):
        line = total[k, first:]
        for column in range(addend.shape[1]):
            line[column] += addend[k, column]


@kernel
def _normalise(share: np.ndarray, row_weights: np.ndarray, work: np.ndarray) -> float:
    """Turn logits (components, rows) into responsibilities times any row weights, and return their entropy."""
    n_components, size = share.shape
    peak, total, weighted = work[0], work[1], work[2]
    peak[:], total[:], weighted[:] = -np.inf, 0.0, 0.0
    for k in range(n_components):
        for row in range(size):
            peak[row] = maximum(peak[row], share[k, row])
    for k in range(n_components):
        for row in range(size):
            logit = maximum(share[k, row] - peak[row], -300.0)
            weight = exp(logit)
            share[k, row] = weight
            total[row] += weight
            weighted[row] += weight * logit
    for row in range(size):
        weighted[row] = log(total[row]) - weighted[row] / total[row]
        total[row] = 1 / total[row]
    for row in range(len(row_weights)):
        weighted[row] *= row_weights[row]
        total[row] *= row_weights[row]
    for k in range(n_components):
        for row in range(size):
            share[k, row] *= total[row]
    return weighted[:size].sum()
