"""What it costs, in evidence, to learn a covariance's correlations from the rows that it is to explain."""

import math

import numpy as np
from scipy.special import gammaln

# The degrees of freedom, beyond the least that are proper, among which the best is taken.
SPARE_DFS = 2.0 ** np.arange(0, 12, 0.5)


def correlation_penalty(covariance: np.ndarray, n_rows: float) -> float:
    """The log likelihood of rows with this sample covariance at its maximum, less their log evidence.

    The evidence is under the better of two priors. An inverse Wishart around the diagonal suits weak correlations. It
    would charge without limit for a strong common factor, so the other is vague, and charges log(rows) for each
    correlation. That is twice as much as BIC does, since one near 1 is pinned down far more closely than a mean.
    """
    size, scale = len(covariance), np.sqrt(covariance.diagonal())
    eigenvalues = np.linalg.eigvalsh(covariance / scale / scale[:, None]).clip(1e-300)
    at_maximum = -n_rows / 2 * (np.log(eigenvalues).sum() + size)

    df, steps = size - 1 + SPARE_DFS[:, None], np.arange(size)
    normalisers = gammaln((df + n_rows - steps) / 2) - gammaln((df - steps) / 2) + n_rows / 2 * math.log(2)
    log_dets = df / 2 * np.log(df) - (df + n_rows) / 2 * np.log(df + n_rows * eigenvalues)
    around_diagonal = at_maximum - (normalisers + log_dets).sum(1).max()
    return float(min(around_diagonal, size * (size - 1) / 2 * math.log(max(n_rows, 1.0))))
