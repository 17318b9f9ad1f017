"""What the accuracy studies share: the data sets, the hiding of labels and the score."""

import sys
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from mixzoo.io import DatasetUnavailableError, load_dataset

SEVEN = ("iris", "wine", "glass", "yeast", "digits", "leukemia_yeoh", "lung_bhattacharjee")


def datasets(names: Iterable[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in names:
        try:
            table = load_dataset(name)
        except DatasetUnavailableError as error:
            print(f"Skipped: {error}", file=sys.stderr)
            continue
        yield name, table.features.to_numpy(dtype=float), np.unique(table.labels, return_inverse=True)[1]


def split(truth: np.ndarray, share: float, seed: int, hide: bool) -> tuple[np.ndarray, np.ndarray]:
    """Label a share of each class. A hidden class, the second largest, gets none and the last number."""
    rng, sizes = np.random.default_rng(seed), np.bincount(truth)
    if hide:
        hidden = np.argsort(-sizes, kind="stable")[1]
        truth = np.where(truth == hidden, len(sizes) - 1, truth - (truth > hidden))
    y = np.full(len(truth), -1)
    for label in range(len(sizes) - hide):
        members = np.flatnonzero(truth == label)
        y[rng.choice(members, max(1, round(share * len(members))), replace=False)] = label
    return y, truth


def accuracy(found: np.ndarray, y: np.ndarray, truth: np.ndarray) -> float:
    """On the unlabelled rows. Known classes keep their numbers, and one new cluster may match the hidden class."""
    found, truth, n_known = found[y < 0], truth[y < 0], y.max() + 1
    new = found[(truth >= n_known) & (found >= n_known)]
    return float(
        (np.sum((found == truth) & (truth < n_known)) + np.bincount(new).max(initial=0)) / len(truth)
    )


def markdown(table: pd.DataFrame, decimals: int = 3) -> str:
    table = table.reset_index()
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    lines += [
        [f"{cell:.{decimals}f}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in table.to_numpy(object)
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
