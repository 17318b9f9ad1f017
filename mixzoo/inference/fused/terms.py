"""The terms of the quadratic kernel.

A Gaussian's expected log density is linear in 1, x and the products of x. This module lays the coefficients of those
terms out for the kernel, and reads the sufficient statistics from their sums.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from mixzoo.inference.fused.arguments import array

# Which terms the kernel builds.
PRODUCTS, SQUARES, SQUARES_WITH_GAPS = range(3)

# Past this many features the products outgrow the cache, and torch's batched matrix products do as well.
MOST_PRODUCTS = 128


@cache
def term_pairs(terms: int, size: int) -> np.ndarray:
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


def square_coefficients(coefficients: Sequence[Tensor], terms: int) -> np.ndarray:
    """From those of 1, x and x^2, each of shape (components, features)."""
    constant, linear, square = coefficients
    constant = constant.sum(1, keepdim=True) if terms == SQUARES else constant
    return array(torch.cat([constant, linear, square], 1))


def square_sums(sums: np.ndarray, size: int) -> tuple[Tensor, Tensor, Tensor]:
    packed = torch.from_numpy(sums)
    return packed[:, : -2 * size].expand(-1, size), packed[:, -2 * size : -size], packed[:, -size:]


def product_coefficients(constant: Tensor, precision: Tensor, mean: Tensor) -> np.ndarray:
    """Of ``constant - (x - mean)' precision (x - mean) / 2``."""
    (n_components, size), matrices, centers = mean.shape, precision.numpy(), mean.numpy()
    upper, multiplier, _ = _triangle(size)
    linear = (matrices @ centers[..., None])[..., 0]
    coefficients = np.empty((n_components, 1 + size + len(upper)))
    coefficients[:, 0] = constant.numpy() - (linear * centers).sum(1) / 2
    coefficients[:, 1 : 1 + size] = linear
    coefficients[:, 1 + size :] = matrices.reshape(len(matrices), -1)[:, upper] * multiplier
    return array(coefficients)


def product_sums(sums: np.ndarray, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The count, the total and the square, which has one matrix for each component."""
    count, total, square = sums[:, 0], sums[:, 1 : 1 + size], sums.take(_triangle(size)[2], 1)
    return torch.from_numpy(count), torch.from_numpy(total), torch.from_numpy(square)
