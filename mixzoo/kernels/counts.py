"""Sums over the stored cells of sparse counts. ``starts``, ``features`` and ``counts`` make a CSR matrix."""

import math

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.concentration import polygammas
from mixzoo.kernels.lanes import WIDTH, fetch, repeat, spread, store
from mixzoo.kernels.simd import log

# Up to this count, a recurrence or a table is quicker than the gamma function.
SMALL_COUNT = 16
# Cells at a time, whose odds stay in the first-level cache.
CELLS = 128
NEGLIGIBLE = 1e-17


@kernel
def log_factorials(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sum of log(count!) in each row."""
    known, sums = np.zeros(SMALL_COUNT), np.zeros(len(starts) - 1)
    for count in range(SMALL_COUNT):
        known[count] = math.lgamma(count + 1.0)
    for row in range(len(sums)):
        total = 0.0
        for count in counts[starts[row] : starts[row + 1]]:
            total += known[np.intp(count)] if 0 <= count < SMALL_COUNT else math.lgamma(count + 1)
        sums[row] = total
    return sums


@kernel
def size_terms(
    starts: np.ndarray, features: np.ndarray, counts: np.ndarray, odds: np.ndarray, inverse_size: np.ndarray
) -> np.ndarray:
    """Each row's sums of count p and of count p (1 - p), shape (rows, 2). The odds of p are ``inverse_size * odds``."""
    sums = np.zeros((len(inverse_size), 2))
    for row in range(len(sums)):
        own_features, own_counts = (
            features[starts[row] : starts[row + 1]],
            counts[starts[row] : starts[row + 1]],
        )
        first, second, w = 0.0, 0.0, inverse_size[row]
        for i in range(len(own_counts)):
            own = w * odds[np.uintp(own_features[i])]
            failure = 1 / (1 + own)
            term = own_counts[i] * own * failure
            first, second = first + term, second + term * failure
        sums[row, 0], sums[row, 1] = first, second
    return sums


@kernel
def log_rate_sums(
    starts: np.ndarray, features: np.ndarray, counts: np.ndarray, odds: np.ndarray, inverse_size: np.ndarray
) -> np.ndarray:
    """Each row's sum of count log(1 + inverse_size odds), for ``odds`` (features, padded components)."""
    width = odds.shape[1]
    sums, rates = np.zeros((len(inverse_size), width)), np.zeros(CELLS * WIDTH)
    for row in range(len(sums)):
        for k in range(0, width, WIDTH):
            total, w = spread(0.0), repeat(inverse_size, row)
            for first in range(starts[row], starts[row + 1], CELLS):
                size = min(CELLS, starts[row + 1] - first)
                for i in range(size):
                    store(rates, i * WIDTH, spread(1.0) + w * fetch(odds, features[first + i] * width + k))
                for lane in range(size * WIDTH):
                    rates[lane] = log(rates[lane])
                for i in range(size):
                    total += repeat(counts, first + i) * fetch(rates, i * WIDTH)
            store(sums, row * width + k, total)
    return sums


@kernel
def count_sums(
    starts: np.ndarray,
    features: np.ndarray,
    counts: np.ndarray,
    odds: np.ndarray,
    inverse_size: np.ndarray,
    shape: np.ndarray,
    weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sums of the negative binomial over the rows under ``weight`` (rows, components), and over each row's cells.

    ``odds`` is (components, features). With w a row's inverse size and d = digamma(shape + x) - digamma(shape), the
    first result is (components, features, 4): w x / (1 + w odds), d, w x and its square. The second is (rows, 2):
    shape d, and the log of the negative binomial's coefficient.
    """
    sums, by_row = np.zeros((len(odds), len(shape), 4)), np.zeros((len(inverse_size), 2))
    digammas = np.zeros(len(shape))
    for row in range(len(by_row)):
        own_features, own_counts = (
            features[starts[row] : starts[row + 1]],
            counts[starts[row] : starts[row + 1]],
        )
        w, weighted_digammas, log_coefficients = inverse_size[row], 0.0, 0.0
        for i in range(len(own_counts)):
            own_shape = shape[np.uintp(own_features[i])]
            digammas[i], log_coefficient = _rising(own_shape, own_counts[i])
            weighted_digammas += own_shape * digammas[i]
            log_coefficients += log_coefficient
        by_row[row, 0], by_row[row, 1] = weighted_digammas, log_coefficients
        for k in range(len(odds)):
            share = weight[row, k]
            if share > NEGLIGIBLE:
                for i in range(len(own_counts)):
                    feature, scaled = np.intp(own_features[i]), w * own_counts[i]
                    sums[k, feature, 0] += share * scaled / (1 + w * odds[k, feature])
                    sums[k, feature, 1] += share * digammas[i]
                    sums[k, feature, 2] += share * scaled
                    sums[k, feature, 3] += share * scaled * scaled
    return sums, by_row


@kernel
def _rising(shape: float, count: float) -> tuple[float, float]:
    """digamma(shape + count) - digamma(shape), and log(Gamma(shape + count) / Gamma(shape) / count!)."""
    if count >= SMALL_COUNT:
        high, low = polygammas(shape + count), polygammas(shape)
        return high[1] - low[1], high[0] - low[0] - math.lgamma(count + 1)
    product, slope, factorial = 1.0, 0.0, 1.0
    for i in range(np.intp(count)):
        product, slope, factorial = product * (shape + i), slope * (shape + i) + product, factorial * (i + 1)
    return slope / product, log(product / factorial)


@kernel
def zero_size_terms(odds: np.ndarray, shape: np.ndarray, inverse_size: np.ndarray) -> np.ndarray:
    """For rows of zeros: the sums of shape (1 - p) and of shape p (1 - p), with p as in `size_terms`."""
    sums = np.zeros((len(inverse_size), 2))
    for row in range(len(sums)):
        first, second, w = 0.0, 0.0, inverse_size[row]
        for i in range(len(shape)):
            failure = 1 / (1 + w * odds[i])
            first, second = first + shape[i] * failure, second + shape[i] * w * odds[i] * failure * failure
        sums[row, 0], sums[row, 1] = first, second
    return sums


@kernel
def zero_log_rates(odds: np.ndarray, shape: np.ndarray, inverse_size: np.ndarray) -> np.ndarray:
    """For rows of zeros: the sum over features of shape log(1 + w odds), shape (rows, components)."""
    sums = np.zeros((len(inverse_size), len(odds)))
    for k in range(len(odds)):
        for row in range(len(inverse_size)):
            total, w, own = 0.0, inverse_size[row], odds[k]
            for i in range(len(shape)):
                total += shape[i] * log(1 + w * own[i])
            sums[row, k] = total
    return sums


@kernel
def zero_sums(odds: np.ndarray, inverse_size: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For rows of zeros: the weighted sums of w / (1 + w odds) and log(1 + w odds), shape (2, components, features)."""
    sums = np.zeros((2, *odds.shape))
    for k in range(len(odds)):
        own, scaled, logs = odds[k], sums[0, k], sums[1, k]
        for row in range(len(inverse_size)):
            w, share = inverse_size[row], weight[row, k]
            for i in range(len(own)):
                rate = 1 + w * own[i]
                scaled[i] += share * w / rate
                logs[i] += share * log(rate)
    return sums
