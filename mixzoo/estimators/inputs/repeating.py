"""From ``sample_weight`` to a table with repeated rows."""

import warnings
from typing import Any

import numpy as np

from mixzoo.data.frequencies import Repeats, are_whole
from mixzoo.data.tables import take_rows
from mixzoo.runtime.memory import check_memory

# Weights with a lower mean than this are likely to have been scaled to sum to 1.
SMALL_MEAN = 0.25


def plan_repeats(X: Any, frequencies: np.ndarray, needs_whole: str | None, pairs: dict[str, Any]) -> Repeats:
    """``needs_whole`` names the model, if it can only have its rows repeated in full."""
    if named := [name for name, given in pairs.items() if given is not None]:
        raise ValueError(f"sample_weight does not go with {named[0]}, whose pairs are of single rows.")
    shape = np.shape(X)
    n_features = shape[1] if len(shape) == 2 else 1
    if needs_whole is None:
        return Repeats.within_memory(frequencies, n_features)
    if not are_whole(frequencies):
        raise ValueError(
            f"For {needs_whole}, sample_weight must hold whole numbers: how often each row is repeated."
        )
    check_memory(
        frequencies.sum() * n_features, "The table with its rows repeated", "Use a smaller sample_weight."
    )
    return Repeats.in_full(frequencies)


def take_labelled_rows(X: Any, y: np.ndarray | None, positions: np.ndarray, n_rows: int) -> tuple[Any, Any]:
    if y is not None and y.shape[:1] != (n_rows,):
        raise ValueError(f"y has shape {y.shape} but X has {n_rows} rows. Mark unlabelled rows with -1.")
    return take_rows(X, positions), None if y is None else y[positions]


def warn_of_small_weights(frequencies: np.ndarray, without_priors: bool) -> None:
    total, n_rows = frequencies.sum(), np.count_nonzero(frequencies)
    if total < SMALL_MEAN * n_rows and not without_priors:
        warnings.warn(
            f"sample_weight holds frequencies, so these {n_rows} rows count as {total:.3g}, and the priors may "
            "outweigh them. If the weights are only relative, divide them by their mean.",
            stacklevel=5,
        )
