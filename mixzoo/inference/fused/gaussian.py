"""The fused local step of a Gaussian or Student-t mixture.

An expected log density is linear in 1, x and the products of x. This module lays the coefficients of those terms
out for the kernel, and reads the sufficient statistics from their sums.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.distributions.joint import Factors
from mixzoo.guides.gaussian.diagonal import DiagonalCovariance
from mixzoo.guides.gaussian.full import FullCovariance
from mixzoo.guides.mixture import MixtureGuide, MixtureStatistics
from mixzoo.guides.student import FullStudent
from mixzoo.inference.fused.arguments import array, doubles, keeps
from mixzoo.kernels.quadratic import quadratic_sweep

# Which terms the kernel builds.
PRODUCTS, SQUARES, SQUARES_WITH_GAPS = range(3)

# Past this many features the products outgrow the cache, and torch's batched matrix products do as well.
MOST_PRODUCTS = 128

# The methods that the kernel stands in for under Student-t components.
STUDENT_STEP = ("expected_log_likelihood", "expected_terms", "sums_given_scales", "totals")

Sums = tuple[Tensor, ...]


def gaussian_step(guide: MixtureGuide) -> Callable[[Rows], MixtureStatistics] | None:
    (group, q), *others = guide.emissions
    emission, whole = group.emission, guide.model.rows
    if others:
        return None
    supervision, row_weights, shared = guide.supervision, guide.model.row_weights, guide.group_logits()
    fits_products, scales = whole.complete and whole.n_features <= MOST_PRODUCTS, None
    if fits_products and keeps(emission, FullStudent, *STUDENT_STEP):
        assert isinstance(emission, FullStudent)
        scales = _RowScales(emission, whole.n_features)
        terms, (coefficients, unpack) = PRODUCTS, _products(*scales.rates(q), emission.pool)
        shared = shared + emission.log_normaliser(q)
    elif keeps(emission, DiagonalCovariance, "statistics", "expected_log_likelihood", "totals"):
        terms = SQUARES if whole.complete else SQUARES_WITH_GAPS
        coefficients, unpack = _squares(emission.coefficients(q), terms)
    elif fits_products and keeps(emission, FullCovariance, "expected_log_likelihood", "totals"):
        assert isinstance(emission, FullCovariance)
        terms, (coefficients, unpack) = PRODUCTS, _products(*emission.expectations(q), emission.pool)
    else:
        return None
    links = guide.links
    center, inverse_scale = array(whole.units.center), array(1 / whole.units.scale)
    log_scale = np.log(whole.units.scale)

    def step(rows: Rows) -> MixtureStatistics:
        groups, group_logits, linked = supervision.label_groups(rows).numpy(), shared, links.linked(rows)
        if len(linked):
            # Each linked row becomes a group of its own, so that the kernel returns its responsibilities.
            linked_groups = torch.from_numpy(groups[linked])
            group_logits = torch.cat([shared, shared.index_select(0, linked_groups) + links.row_terms(rows)])
            groups = groups.copy()
            groups[linked] = len(shared) + np.arange(len(linked))
        weights = doubles(np.empty(0) if row_weights is None else row_weights[rows.span])
        sums, group_counts, entropy = quadratic_sweep(
            doubles(rows.units.warp(rows.values)),
            center,
            inverse_scale,
            _pairs(terms, whole.n_features),
            coefficients,
            array(group_logits),
            array(groups),
            weights,
            0.0 if scales is None else scales.shape,
        )
        counts, own = (
            torch.from_numpy(group_counts[: len(shared)]),
            torch.from_numpy(group_counts[len(shared) :]),
        )
        if len(linked):
            counts = counts.index_add(0, linked_groups, own)
        totals, cells = unpack(sums), sums[:, : len(log_scale) if terms == SQUARES_WITH_GAPS else 1].sum(0)
        if scales is not None:
            totals, cells = (counts.sum(0), *totals), float(counts.sum())
            entropy += scales.constant(cells, sums[:, 0].sum())
        constant = entropy - (cells * log_scale).sum()
        if len(rows.units.logged):
            slopes = rows.units.log_warp_slope(rows.values)
            constant += slopes.sum() if row_weights is None else slopes @ weights
        return MixtureStatistics(counts, (totals,), torch.from_numpy(np.array(constant)), own)

    return step


@dataclass(frozen=True)
class _RowScales:
    """What the Gamma factors of the rows' scales add to a Gaussian step, where every row has ``size`` cells."""

    emission: FullStudent
    size: int

    @property
    def shape(self) -> float:
        return (self.emission.tail_df + self.size) / 2

    def rates(self, q: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """A factor's rate, in the form of `FullCovariance.expectations`."""
        _, precision, mean = self.emission.expectations(q)
        return (self.emission.tail_df + self.emission.blur(q)) / 2, -precision, mean

    def constant(self, count: float, scaled_count: float) -> float:
        """Their terms of the bound, but for those of the rates' logarithms, which the kernel adds."""
        half = self.emission.tail_df / 2
        each = math.lgamma(self.shape) + self.shape + half * math.log(half) - math.lgamma(half)
        return count * each - half * scaled_count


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
    """The kernel's factors that each term multiplies, shape (terms, 2). The constant terms come first, then x."""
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
