"""Sweeps as one would first write them in numpy, with rows x features x components arrays."""

import numpy as np


def lpd(
    x: np.ndarray, constant: np.ndarray, half_precision: np.ndarray, mean: np.ndarray, log_weights: np.ndarray
) -> tuple:
    logits = log_weights[:, None] + constant - half_precision * (x[..., None] - mean) ** 2
    logits -= logits.max(-1, keepdims=True)
    share = np.exp(logits, out=logits)
    share /= share.sum(-1, keepdims=True)
    return (
        share.sum(0),
        np.einsum("ngk,ng->gk", share, x),
        np.einsum("ngk,ng->gk", share, x * x),
        share.sum(1),
    )


def sesproc(x: np.ndarray, density: np.ndarray, log_prior: np.ndarray) -> list[np.ndarray]:
    irrelevant, relevant = (
        np.exp(constant - precision / 2 * (x[:, None] - mean) ** 2) for constant, precision, mean in density
    )
    cell = irrelevant + relevant
    logits = log_prior + np.log(cell).sum(-1)
    share = np.exp(logits - logits.max(1, keepdims=True))
    share = (share / share.sum(1, keepdims=True))[..., None] / cell
    return [
        np.einsum("nkg,ng->kg", side, x**power)
        for side in (share * irrelevant, share * relevant)
        for power in range(3)
    ]
