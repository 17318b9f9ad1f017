"""From logits to responsibilities, for a run of rows at a time. Within a run, arrays are (components, rows)."""

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.simd import exp, log, maximum

# The rows of a run.
RUN = 144


@kernel
def to_responsibilities(
    logits: np.ndarray, group_logits: np.ndarray, groups: np.ndarray, row_weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Turn log likelihoods (rows, padded components) into responsibilities times any row weights, in place.

    A row's group picks the line of ``group_logits`` that is added to them. Returns the responsibilities' sums
    (groups, components), and their entropy.
    """
    n_components = group_logits.shape[1]
    share, work = np.zeros((n_components, RUN)), np.zeros((3, RUN))
    group_counts, entropy = np.zeros(group_logits.shape), 0.0
    for first in range(0, len(logits), RUN):
        own, own_groups = logits[first : first + RUN], groups[first : first + RUN]
        start_logits(group_logits, own_groups, share)
        for k in range(n_components):
            for row in range(len(own)):
                share[k, row] += own[row, k]
        entropy += normalise(share, len(own), row_weights[first : first + RUN], work)
        count_groups(share, own_groups, group_counts)
        for k in range(n_components):
            for row in range(len(own)):
                own[row, k] = share[k, row]
        for k in range(n_components, logits.shape[1]):
            for row in range(len(own)):
                own[row, k] = 0.0
    return group_counts, entropy


@kernel
def start_logits(group_logits: np.ndarray, groups: np.ndarray, share: np.ndarray) -> None:
    """Most rows are in group 0. Its line goes to all at once, and the others are put right one by one."""
    for k in range(len(share)):
        common = group_logits[0, k] if k < group_logits.shape[1] else 0.0
        for row in range(RUN):
            share[k, row] = common
    for row in range(len(groups)):
        if groups[row]:
            line = group_logits[groups[row]]
            for k in range(len(line)):
                share[k, row] = line[k]


@kernel
def normalise(share: np.ndarray, size: int, row_weights: np.ndarray, work: np.ndarray) -> float:
    """Turn logits (components, rows) into responsibilities times any row weights, and return their entropy.

    Beyond ``size`` they become 0.
    """
    peak, total, weighted = work[0], work[1], work[2]
    for row in range(RUN):
        peak[row], total[row], weighted[row] = -np.inf, 0.0, 0.0
    for k in range(len(share)):
        for row in range(RUN):
            peak[row] = maximum(peak[row], share[k, row])
    for k in range(len(share)):
        for row in range(RUN):
            logit = maximum(share[k, row] - peak[row], -300.0)
            weight = exp(logit)
            share[k, row] = weight
            total[row] += weight
            weighted[row] += weight * logit
    for row in range(RUN):
        weighted[row] = log(total[row]) - weighted[row] / total[row]
        total[row] = (row < size) / total[row]
    for row in range(len(row_weights)):
        weighted[row] *= row_weights[row]
        total[row] *= row_weights[row]
    for k in range(len(share)):
        for row in range(RUN):
            share[k, row] *= total[row]
    entropy = 0.0
    for row in range(size):
        entropy += weighted[row]
    return entropy


@kernel
def count_groups(share: np.ndarray, groups: np.ndarray, group_counts: np.ndarray) -> None:
    for k in range(group_counts.shape[1]):
        total = 0.0
        for row in range(len(groups)):
            total += share[k, row] * (groups[row] == 0)
        group_counts[0, k] += total
    for row in range(len(groups)):
        if groups[row]:
            line = group_counts[groups[row]]
            for k in range(len(line)):
                line[k] += share[k, row]
