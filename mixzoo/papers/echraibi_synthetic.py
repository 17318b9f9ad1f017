"""The model of Echraibi et al. (2019) as they set it up, and their two experiments on four blobs.

The paper shows the blobs only in pictures, so their places are this project's.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs

from mixzoo.estimators.bayesian_mixture import BayesianMixture
from mixzoo.metrics import clustering_accuracy
from mixzoo.papers.plots import panels
from mixzoo.papers.protocol import label_each_class
from mixzoo.papers.results import Finding, Plot
from mixzoo.papers.study import Record, Study
from mixzoo.report.style import INK, colour

SYNTHETIC = "synthetic"
# Each case has the blobs' centres, their classes, and the share of each class that is labelled.
CROSS, SQUARE = ((0, -8), (-2, 0), (2, 0), (0, 8)), ((-2, -2), (-2, 2), (2, -2), (2, 2))
CASES = {
    "no labels": (CROSS, (0, 1, 1, 2), (0, 0, 0)),
    "labels": (CROSS, (0, 1, 1, 2), (0.05, 0.1, 0.05)),
    "horizontal": (SQUARE, (0, 1, 0, 1), (0.1, 0.1)),
    "vertical": (SQUARE, (0, 0, 1, 1), (0.1, 0.1)),
}
# The inverse of L0, in multiples of the identity. A broader prior is the same as smaller blobs under the first.
PRIORS = {"L0 = I": 1.0, "L0 = I / 40": 40.0, "L0 = I / 150": 150.0}


def paper_mixture(X: np.ndarray, truncation: int, seed: int, **settings: Any) -> BayesianMixture:
    """On raw features, from the soft k-means start of section 3, under the priors of the authors' iris experiment."""
    distances = KMeans(truncation, n_init=1, random_state=seed).fit_transform(X)
    return BayesianMixture(
        truncation,
        covariance_type="full",
        supervision="hmrf",
        mean_precision_prior=1.0,
        degrees_of_freedom_prior=X.shape[1],
        covariance_prior=1.0,
        init=softmax(-(distances**2) / 2, axis=1),
        random_state=seed,
    ).set_params(**settings)


def _fit(
    case: str, truncation: int, prior: str, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, BayesianMixture]:
    centers, classes, shares = CASES[case]
    X, blob = make_blobs(400, centers=np.array(centers), random_state=seed)
    truth, rng = np.array(classes)[blob], np.random.default_rng(seed)
    y = np.choose(truth, [label_each_class(truth, share, rng) for share in shares])
    return X, y, truth, paper_mixture(X, truncation, seed, covariance_prior=PRIORS[prior]).fit(X, y)


def _score(case: str, truncation: int, prior: str, seed: int) -> Iterator[Record]:
    _, _, truth, fitted = _fit(case, truncation, prior, seed)
    yield {
        "data": case,
        "method": prior,
        "seed": seed,
        "T": truncation,
        "components": len(np.unique(fitted.component_labels_)),
        "field accuracy": clustering_accuracy(truth, fitted.component_labels_),
        "clusters": len(np.unique(fitted.labels_)),
        "accuracy": clustering_accuracy(truth, fitted.labels_),
    }


def _experiment(
    title: str, name: str, published: dict[str, int | None], truncations: tuple[int, ...], study: Study
) -> Iterator[Finding]:
    if SYNTHETIC not in study.chosen:
        return
    seeds, rows = study.seeds(10), []
    trials = study.run(title, _score, product(published, truncations, PRIORS, seeds))
    for (case, truncation, prior), own in trials.groupby(["data", "T", "method"], sort=False):
        found, claim = own["components"], published[case]
        difference = None if claim is None else found.mean() - claim
        rest = own[["field accuracy", "clusters", "accuracy"]].mean()
        rows.append((case, truncation, prior, claim or "-", found.mean(), found.std(), difference, *rest))
    columns = [
        "case",
        "T",
        "prior",
        "published",
        "components",
        "sd",
        "difference",
        "accuracy",
        "in labels_",
        "its accuracy",
    ]
    method = (
        f"The number of occupied components and their accuracy against the intended classes, as means over "
        f"{len(seeds)} draws of 400 rows, with lambda 1. The last two columns are the clusters of labels_, in which "
        "a class owns every component that its labelled rows lie in."
    )
    caption = f"The components of the first draw, with T = {truncations[0]}. Labelled rows have a dark rim."
    plot = Plot(name, caption, 4.8, partial(_draw, list(published), truncations[0]))
    yield Finding(title, method, pd.DataFrame(rows, columns=columns), [plot], decimals=2)


def _draw(cases: list[str], truncation: int, figure: Figure) -> None:
    settings = list(product(cases, PRIORS))
    axes = panels(figure, [f"{case}, {prior}" for case, prior in settings])
    for ax, (case, prior) in zip(axes, settings, strict=True):
        X, y, _, fitted = _fit(case, truncation, prior, 0)
        colours = np.array(
            [colour(each) for each in np.unique(fitted.component_labels_, return_inverse=True)[1]]
        )
        ax.scatter(X[y < 0, 0], X[y < 0, 1], s=7, c=colours[y < 0], linewidths=0, alpha=0.7)
        ax.scatter(X[y >= 0, 0], X[y >= 0, 1], s=20, c=colours[y >= 0], edgecolors=INK, linewidths=0.8)


four_blobs = partial(
    _experiment, "Three classes in four blobs", "four-blobs", {"no labels": None, "labels": 3}, (4, 10)
)
two_views = partial(
    _experiment, "Two views of four blobs", "two-views", {"horizontal": 2, "vertical": 2}, (3,)
)
