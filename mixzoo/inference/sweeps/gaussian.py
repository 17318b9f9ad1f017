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
    supervision, row_weights, shared = guide.supervision, guide.model.row_weights, guide.table()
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
            terms,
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
    terms: int,
    coefficients: np.ndarray,
    table: np.ndarray,
    codes: np.ndarray,
    row_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    n_components, n_terms = coefficients.shape
    run = min(max(32_768 // n_terms // 16 * 16, 64), 256)
    sums, addend, tally, entropy = (
        np.zeros(coefficients.shape),
        np.empty(coefficients.shape),
        np.zeros(table.shape),
        0.0,
    )
    design_space, share_space, work = (
        np.empty(n_terms * run),
        np.empty(n_components * run),
        np.empty((3, run)),
    )
    for first in range(0, len(values), run):
        size = min(run, len(values) - first)
        design = design_space[: n_terms * size].reshape(n_terms, size)
        share = share_space[: n_components * size].reshape(n_components, size)
        _build(values[first : first + size], center, inverse_scale, terms, design)
        np.dot(coefficients, design, share)
        # Most rows have code 0. Its line is added to all at once, and the others are put right one by one.
        for k in range(n_components):
            line, offset = share[k], table[0, k]
            for row in range(size):
                line[row] += offset
        for row in range(size):
            code = codes[first + row]
            if code:
                for k in range(n_components):
                    share[k, row] += table[code, k] - table[0, k]
        entropy += normalise(share, row_weights[first : first + size], work)
        np.dot(share, design.T, addend)
        sums += addend
        for k in range(n_components):
            line, total = share[k], 0.0
            for row in range(size):
                total += line[row] * (codes[first + row] == 0)
            tally[0, k] += total
        for row in range(size):
            code = codes[first + row]
            if code:
                for k in range(n_components):
                    tally[code, k] += share[k, row]
    return sums, tally, entropy


@kernel
def _build(
    values: np.ndarray, center: np.ndarray, inverse_scale: np.ndarray, terms: int, design: np.ndarray
) -> None:
    """Fill (terms, rows): 1 or the cells' indicators, then x, then its squares or products."""
    size, n_features = values.shape
    ones = n_features if terms == SQUARES_WITH_GAPS else 1
    design[0] = 1.0
    for i in range(n_features):
        x, origin, unit = design[ones + i], center[i], inverse_scale[i]
        for row in range(size):
            x[row] = (values[row, i] - origin) * unit
        if terms == SQUARES_WITH_GAPS:
            for row in range(size):
                observed = x[row] == x[row]
                design[i, row] = 1.0 if observed else 0.0
                x[row] = x[row] if observed else 0.0
    term = ones + n_features
    for i in range(n_features):
        for j in range(i, n_features if terms == PRODUCTS else i + 1):
            for row in range(size):
                design[term, row] = design[ones + i, row] * design[ones + j, row]
            term += 1


@kernel
def normalise(share: np.ndarray, row_weights: np.ndarray, work: np.ndarray) -> float:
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
