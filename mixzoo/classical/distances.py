"""Distances and similarities between two vectors."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import distance

from mixzoo.classical.checks import as_vector, check_order


def minkowski_distance(first: ArrayLike, second: ArrayLike, p: float = 2) -> float:
    """The p-th root of the summed p-th powers of the differences.

    Parameters
    ----------
    first, second : array-like of shape (features,)
        The two to compare.
    p : float, at least 1
        1 is the Manhattan distance, 2 the Euclidean, and ``numpy.inf`` the largest difference.
    """
    check_order(p)
    return float(distances_within(np.array(_vectors(first, second)), p)[0])


def hamming_distance(first: ArrayLike, second: ArrayLike) -> int:
    """The number of positions at which two vectors differ. SciPy's function gives their share instead.

    Parameters
    ----------
    first, second : array-like of shape (features,)
        The two to compare.
    """
    return int(np.count_nonzero(np.not_equal(*_vectors(first, second))))


def cosine_similarity(first: ArrayLike, second: ArrayLike) -> float:
    """The cosine of the angle between two vectors, neither of them zero.

    Parameters
    ----------
    first, second : array-like of shape (features,)
        The two to compare.
    """
    vectors = _vectors(first, second)
    if not all(vector.any() for vector in vectors):
        raise ValueError("The cosine similarity is undefined for a vector of zeros, which has no direction.")
    # Rescaled, so that the product of two squared lengths neither overflows nor vanishes.
    return 1 - float(distance.cosine(*(vector / np.abs(vector).max() for vector in vectors)))


def simple_matching_similarity(first: ArrayLike, second: ArrayLike) -> float:
    """The share of positions at which two binary vectors agree: (n00 + n11) / length.

    Parameters
    ----------
    first, second : array-like of shape (features,)
        Zeros and ones, or booleans.
    """
    return 1 - float(distance.hamming(*_bits(first, second)))


def jaccard_similarity(first: ArrayLike, second: ArrayLike) -> float:
    """Agreement of two binary vectors without their shared zeros: n11 / (n11 + n01 + n10).

    Two vectors of zeros are identical, and score 1.

    Parameters
    ----------
    first, second : array-like of shape (features,)
        Zeros and ones, or booleans.
    """
    return 1 - float(distance.jaccard(*_bits(first, second)))


def distances_between(first: np.ndarray, second: np.ndarray, p: float) -> np.ndarray:
    """The Minkowski distance from each row of `first` to each row of `second`."""
    return _finite(distance.cdist(first, second, "minkowski", p=p), p)


def distances_within(X: np.ndarray, p: float) -> np.ndarray:
    """The Minkowski distances among the rows of X, in SciPy's condensed form."""
    return _finite(distance.pdist(X, "minkowski", p=p), p)


def _finite(distances: np.ndarray, p: float) -> np.ndarray:
    if np.isinf(distances).any():
        raise ValueError(f"Differences to the power p={p} overflow. Rescale the data, or use p=numpy.inf.")
    return distances


def _vectors(first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    first = as_vector("first", first)
    return first, as_vector("second", second, len(first))


def _bits(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    vectors = np.array(_vectors(first, second))
    others = vectors[~np.isin(vectors, (0, 1))]
    if len(others):
        raise ValueError(f"This similarity needs binary vectors of 0 and 1; found {others[0]:g}.")
    return vectors.astype(bool)
