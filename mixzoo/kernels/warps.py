"""The warps of `Units`, for the fused steps."""

import math

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.simd import log, maximum

# Beyond this a square may overflow, and adding 1 to it changes nothing.
_HUGE = 1e150


@kernel
def take_logs(values: np.ndarray, knee: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells with asinh(x / knee) in the columns whose knee is above 0, and each row's log Jacobian."""
    inverse, log_knee = np.zeros(len(knee)), np.zeros(len(knee))
    for i in range(len(knee)):
        if knee[i] > 0:
            inverse[i], log_knee[i] = 1 / knee[i], math.log(knee[i])
    warped, log_slope = np.empty(values.shape), np.zeros(len(values))
    for row in range(len(values)):
        cells, own, total = values[row], warped[row], 0.0
        for i in range(len(cells)):
            cell = cells[i]
            is_logged = (inverse[i] > 0) & (cell == cell)
            size = abs(cell) * inverse[i] if is_logged else 0.0
            capped = -maximum(-size, -_HUGE)
            root = maximum(math.sqrt(capped * capped + 1), size)
            logged = math.copysign(log(size + root), cell)
            own[i] = logged if is_logged else cell
            slope = log(root) + log_knee[i]
            total += slope if is_logged else 0.0
        log_slope[row] = -total
    return warped, log_slope


@kernel
def number_levels(values: np.ndarray, columns: np.ndarray, midpoints: np.ndarray) -> None:
    """In place: a cell of those columns becomes the number of its ``midpoints`` (columns, any) that lie below it."""
    for row in range(len(values)):
        for i in range(len(columns)):
            cell, level = values[row, np.uintp(columns[i])], 0.0
            for j in range(midpoints.shape[1]):
                level += midpoints[i, j] < cell
            values[row, np.uintp(columns[i])] = level if cell == cell else cell
