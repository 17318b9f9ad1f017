"""The two passes of common factors over a complete table.

Each standardises a tile of cells, which stays in the cache for its matrix product. So the table is read twice and never
copied.
"""

import numpy as np

from mixzoo.kernels.compiler import kernel

# The rows and features of a tile.
ROWS, FEATURES = 64, 512


@kernel
def project_rows(
    values: np.ndarray,
    center: np.ndarray,
    inverse_scale: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """x @ weights and x^2 @ precision, for the standardised cells x and ``weights`` (features, inputs)."""
    (n_rows, n_features), space = values.shape, np.empty(ROWS * FEATURES)
    products, squares = np.zeros((n_rows, weights.shape[1])), np.zeros(n_rows)
    for top in range(0, n_rows, ROWS):
        height = min(ROWS, n_rows - top)
        for left in range(0, n_features, FEATURES):
            right = min(left + FEATURES, n_features)
            tile = space[: height * (right - left)].reshape(height, right - left)
            origin, unit, own_precision = center[left:right], inverse_scale[left:right], precision[left:right]
            for row in range(height):
                cells, x, total = values[top + row, left:right], tile[row], 0.0
                for i in range(len(x)):
                    standard = (cells[i] - origin[i]) * unit[i]
                    x[i], total = standard, total + own_precision[i] * standard * standard
                squares[top + row] += total
            _add(products[top : top + height], np.dot(tile, weights[left:right]))
    return products, squares


@kernel
def project_features(
    values: np.ndarray, center: np.ndarray, inverse_scale: np.ndarray, inputs: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """x' @ inputs and scale @ x^2, for ``inputs`` (rows, inputs)."""
    (n_rows, n_features), space = values.shape, np.empty(ROWS * FEATURES)
    products, squares = np.zeros((n_features, inputs.shape[1])), np.zeros(n_features)
    for left in range(0, n_features, FEATURES):
        right = min(left + FEATURES, n_features)
        origin, unit, own_squares = center[left:right], inverse_scale[left:right], squares[left:right]
        for top in range(0, n_rows, ROWS):
            height = min(ROWS, n_rows - top)
            tile = space[: height * (right - left)].reshape(height, right - left)
            for row in range(height):
                cells, x, own_scale = values[top + row, left:right], tile[row], scale[top + row]
                for i in range(len(x)):
                    standard = (cells[i] - origin[i]) * unit[i]
                    x[i] = standard
                    own_squares[i] += own_scale * standard * standard
            _add(products[left:right], np.dot(tile.T, inputs[top : top + height]))
    return products, squares


@kernel
def _add(total: np.ndarray, term: np.ndarray) -> None:
    into, each = total.reshape(total.size), term.reshape(term.size)
    for i in range(len(into)):
        into[i] += each[i]
