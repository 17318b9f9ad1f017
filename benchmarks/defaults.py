"""BayesianMixture's defaults on raw features with 20% labelled, beside four classifiers on standardised ones.

python -m benchmarks.defaults [DATASET ...]

Besides the built-in sets it reads expression/NAME.csv.gz and tables/NAME.csv.gz in the MIXZOO_DATA folder.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale
from sklearn.semi_supervised import LabelSpreading
from sklearn.svm import SVC

from benchmarks.protocol import SEVEN, accuracy, datasets, in_folder, markdown, split
from mixzoo import BayesianMixture

SEEDS = range(1000, 1010)
# The constants of discovery and calibration were not chosen on these. Those of the search by moves were.
BUILT_IN_HELD_OUT = ("glass", "leukemia_yeoh", "wine")


def collections() -> Iterator[tuple[str, str, str, np.ndarray, np.ndarray]]:
    """Each set's folder, half, name, features and classes."""
    for name, X, truth in datasets(SEVEN):
        yield "built in", "held out" if name in BUILT_IN_HELD_OUT else "tuning", name, X, truth
    for folder in ("tables", "expression"):
        for each in in_folder(folder):
            yield folder, *each


def trial(X: np.ndarray, truth: np.ndarray, seed: int, hide: bool) -> dict[str, float]:
    y, truth = split(truth, 0.2, seed, hide)
    standard, labelled = scale(X), y >= 0
    classifiers = {
        "logistic": LogisticRegression(max_iter=1000),
        "SVM": SVC(),
        "forest": RandomForestClassifier(random_state=seed),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = BayesianMixture(random_state=seed).fit(X, y)
        found = {
            "mixzoo": ours.labels_,
            "spreading": LabelSpreading(kernel="knn").fit(standard, y).transduction_,
        }
        for name, classifier in classifiers.items():
            found[name] = classifier.fit(standard[labelled], y[labelled]).predict(standard)
    return {name: accuracy(labels, y, truth) for name, labels in found.items()} | {
        "confidence": ours.membership_[~labelled].max(1).mean(),
        "raw confidence": ours.raw_membership_[~labelled].max(1).mean(),
        "called new": np.mean(ours.labels_[~labelled] > y.max()),
    }


def study(hide: bool, names: list[str]) -> pd.DataFrame:
    rows = {}
    for folder, half, name, X, truth in collections():
        can_hide = folder != "expression" and truth.max() >= 2
        if (names and name not in names) or (hide and not can_hide):
            continue
        jobs = [delayed(trial)(X, truth, seed, hide) for seed in SEEDS]
        rows[half, folder, name] = pd.DataFrame(Parallel(-1)(jobs)).mean()
        print(name, rows[half, folder, name].round(3).to_dict(), file=sys.stderr)
    table = pd.DataFrame(rows).T.rename_axis(["half", "folder", "data"])
    table.insert(1, "baseline", table[["logistic", "spreading"]].max(axis=1))
    table["gap"] = (table["confidence"] - table["mixzoo"]).abs()
    table["raw gap"] = (table.pop("raw confidence") - table["mixzoo"]).abs()
    return table


def main() -> None:
    for hide, title in ((True, "With the second-largest class hidden"), (False, "With every class labelled")):
        table = study(hide, sys.argv[1:])
        means = [table.groupby(level).mean() for level in ("half", "folder")]
        summary = pd.concat([*means, table.mean().to_frame("all").T]).rename_axis("sets")
        print(title, markdown(table), markdown(summary), sep="\n\n", flush=True)


if __name__ == "__main__":
    main()
