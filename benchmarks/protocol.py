"""What the accuracy studies share: the data sets, the hiding of labels and the score."""

import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mixzoo.io import DatasetUnavailableError
from mixzoo.papers import results
from mixzoo.papers.protocol import label_each_class
from mixzoo.papers.study import Data

SEVEN = ("iris", "wine", "glass", "yeast", "digits", "leukemia_yeoh", "lung_bhattacharjee")


def datasets(names: Iterable[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in names:
        try:
            yield Data.load(name)[:3]
        except DatasetUnavailableError as error:
            print(f"Skipped: {error}", file=sys.stderr)


def split(truth: np.ndarray, share: float, seed: int, hide: bool) -> tuple[np.ndarray, np.ndarray]:
    """Label a share of each class. A hidden class, the second largest, gets none and the last number."""
    rng, sizes = np.random.default_rng(seed), np.bincount(truth)
    if hide:
        hidden = np.argsort(-sizes, kind="stable")[1]
        truth = np.where(truth == hidden, len(sizes) - 1, truth - (truth > hidden))
    y = label_each_class(truth, share, rng)
    return np.where(y < len(sizes) - hide, y, -1), truth


def accuracy(found: np.ndarray, y: np.ndarray, truth: np.ndarray) -> float:
    """On the unlabelled rows. Known classes keep their numbers, and one new cluster may match the hidden class."""
    found, truth, n_known = found[y < 0], truth[y < 0], y.max() + 1
    new = found[(truth >= n_known) & (found >= n_known)]
    return float(
        (np.sum((found == truth) & (truth < n_known)) + np.bincount(new).max(initial=0)) / len(truth)
    )


def markdown(table: pd.DataFrame, decimals: int = 3) -> str:
    return results.markdown(results.as_text(table.reset_index(), decimals))


def in_folder(folder: str) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """The half, name, features and classes of each NAME.csv.gz in this folder of MIXZOO_DATA.

    Every second set by name is held out: no constant was chosen on it.
    """
    paths = sorted(Path(os.environ.get("MIXZOO_DATA", "."), folder).glob("*.csv.gz"))
    if not paths:
        print(f"Skipped: the MIXZOO_DATA folder has no {folder}/NAME.csv.gz", file=sys.stderr)
    for index, path in enumerate(paths):
        frame = pd.read_csv(path)
        truth = pd.factorize(frame.pop("class"))[0]
        X = frame.select_dtypes("number").to_numpy(float)
        yield "held out" if index % 2 else "tuning", path.name.removesuffix(".csv.gz"), X, truth
