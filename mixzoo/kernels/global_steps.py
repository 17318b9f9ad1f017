"""Twins of two global steps, for small tables on which torch's cost for each operation would be most of an iteration.

Each goes from the sums of a sweep to the arguments of the next.
"""

import math

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.concentration import polygammas

LOG_2PI = math.log(2 * math.pi)


@kernel
def gaussian_points(sums: np.ndarray, ridge: np.ndarray, tiny_count: float) -> np.ndarray:
    """`PointFullGaussian.update`, from the sums of the quadratic kernel's terms to their coefficients.

    These are not finite if a covariance is singular.
    """
    size = len(ridge)
    coefficients, mean, matrix = np.zeros(sums.shape), np.zeros(size), np.zeros((size, size))
    for k in range(len(sums)):
        count, term = sums[k, 0] + tiny_count, 1 + size
        for i in range(size):
            mean[i] = sums[k, 1 + i] / count
        for i in range(size):
            for j in range(i, size):
                matrix[i, j] = matrix[j, i] = sums[k, term] / count - mean[i] * mean[j] + ridge[i] * (i == j)
                term += 1
        constant, term = -(_invert(matrix) + size * LOG_2PI) / 2, 1 + size
        for i in range(size):
            for j in range(size):
                coefficients[k, 1 + i] += matrix[i, j] * mean[j]
            constant -= coefficients[k, 1 + i] * mean[i] / 2
            for j in range(i, size):
                coefficients[k, term] = -matrix[i, j] * (0.5 if i == j else 1.0)
                term += 1
        coefficients[k, 0] = constant
    return coefficients


@kernel
def _invert(matrix: np.ndarray) -> float:
    """Gauss-Jordan elimination of a positive definite matrix, in place. Returns its log determinant."""
    log_det = 0.0
    for p in range(len(matrix)):
        pivot, matrix[p, p] = matrix[p, p], 1.0
        log_det += math.log(pivot)
        for j in range(len(matrix)):
            matrix[p, j] /= pivot
        for i in range(len(matrix)):
            if i != p:
                ratio, matrix[i, p] = matrix[i, p], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= ratio * matrix[p, j]
    return log_det


@kernel
def dirichlet_update(prior: np.ndarray, counts: np.ndarray, expected_log: np.ndarray) -> float:
    """Write the posterior's E[log share], and return its KL divergence from the prior."""
    prior_total, total = 0.0, 0.0
    for k in range(len(prior)):
        prior_total, total = prior_total + prior[k], total + prior[k] + counts[k]
    log_gamma, digamma, _, _ = polygammas(total)
    divergence = log_gamma - math.lgamma(prior_total)
    for k in range(len(prior)):
        own = polygammas(prior[k] + counts[k])
        expected_log[k] = own[1] - digamma
        divergence += math.lgamma(prior[k]) - own[0] + counts[k] * expected_log[k]
    return divergence


@kernel
def subspace_posteriors(sums: np.ndarray, beta: np.ndarray, priors: np.ndarray) -> tuple[np.ndarray, float]:
    """`Subspace.update`, from its six sums to `Subspace.expectations` and the factors' KL divergence.

    ``priors`` has each side's loc, mean_precision, df and noise, shape (sides, 4).
    """
    n_components, n_features = sums.shape[1:]
    density, counts, log_share = np.zeros((2, 3, n_components, n_features)), np.zeros(2), np.zeros(2)
    divergence = 0.0
    for k in range(n_components):
        for g in range(n_features):
            counts[0], counts[1] = sums[0, k, g], sums[3, k, g]
            divergence += dirichlet_update(beta, counts, log_share)
            for side in range(2):
                prior_loc, prior_rows, prior_df = priors[side, 0], priors[side, 1], priors[side, 2]
                prior_shape, prior_rate = prior_df / 2, prior_df * priors[side, 3] / 2
                rows, shape = prior_rows + counts[side], prior_shape + counts[side] / 2
                loc = (prior_rows * prior_loc + sums[3 * side + 1, k, g]) / rows
                scatter = sums[3 * side + 2, k, g] + prior_rows * prior_loc**2 - rows * loc**2
                rate = prior_rate + max(scatter, 0.0) / 2

                log_gamma, digamma, _, _ = polygammas(shape)
                precision, ratio = shape / rate, prior_rows / rows
                density[side, 0, k, g] = log_share[side] + (digamma - math.log(rate) - LOG_2PI - 1 / rows) / 2
                density[side, 1, k, g], density[side, 2, k, g] = precision, loc

                divergence += prior_shape * math.log(rate / prior_rate) + math.lgamma(prior_shape) - log_gamma
                divergence += (shape - prior_shape) * digamma + (prior_rate - rate) * precision
                divergence += (
                    ratio - 1 - math.log(ratio) + prior_rows * (loc - prior_loc) ** 2 * precision
                ) / 2
    return density, divergence
