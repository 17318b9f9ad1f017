"""Echraibi et al. (2019): a Dirichlet process mixture with a hidden Markov random field, on five UCI sets."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mixzoo.estimators.bayesian_mixture import BayesianMixture
from mixzoo.estimators.kmeans import HMRFKMeans
from mixzoo.metrics import clustering_accuracy
from mixzoo.papers.echraibi_synthetic import SYNTHETIC, four_blobs, paper_mixture, two_views
from mixzoo.papers.plots import curves, legend_below, panels_by_data
from mixzoo.papers.protocol import label_each_class
from mixzoo.papers.results import Finding, Plot, verdict
from mixzoo.papers.study import Data, Paper, Record, Study
from mixzoo.report.style import INK

# Accuracy by the percentage of labelled rows.
TABLE_1 = {
    "iris": {0: 0.72, 20: 0.98, 50: 0.98},
    "wine": {0: 0.49, 20: 0.58, 50: 0.81},
    "glass": {0: 0.52, 20: 0.50, 50: 0.71},
    "yeast": {0: 0.37, 20: 0.41, 50: 0.70},
    "digits": {0: 0.61, 20: 0.68, 50: 0.79},
}
TRUNCATION = {"iris": 10, "wine": 10, "glass": 20, "yeast": 20, "digits": 20}
PERCENTAGES = range(0, 51, 10)
FIELD, KMEANS, DEFAULT = "SS-DPGMM", "HMRF-KMeans", "default"


def _score_methods(data: Data, percent: int, seed: int) -> Iterator[Record]:
    X, truth = data.X, data.truth
    y = label_each_class(truth, percent / 100, np.random.default_rng(seed))
    field = paper_mixture(X, TRUNCATION[data.name], seed, link_strength=0.001).fit(X, y)
    clusterings = {
        FIELD: field.component_labels_,
        KMEANS: HMRFKMeans(len(data.classes), n_init=1, random_state=seed).fit(X, y).labels_,
        DEFAULT: BayesianMixture(random_state=seed).fit(X, y).labels_,
    }
    for method, found in clusterings.items():
        record = {"data": data.name, "method": method, "seed": seed, "% labelled": percent}
        record["all rows"] = clustering_accuracy(truth, found)
        record["unlabelled rows"] = clustering_accuracy(truth[y < 0], found[y < 0])
        yield record | {"labels kept": (y >= 0).mean() + (y < 0).mean() * record["unlabelled rows"]}


def accuracy(study: Study) -> Iterator[Finding]:
    if not (sets := study.load(TABLE_1)):
        return
    seeds = study.seeds(10)
    trials = study.run(
        "Table 1", _score_methods, product(sets, (0, 20, 50) if study.quick else PERCENTAGES, seeds)
    )
    runs = trials.set_index(["data", "% labelled", "method"]).sort_index()
    as_published, honest = [], []
    for data in sets:
        for percent, published in TABLE_1[data.name].items():
            field, kmeans, default = (
                runs.loc[[(data.name, percent, name)]] for name in (FIELD, KMEANS, DEFAULT)
            )
            best, spread = field["all rows"].max(), field["all rows"].std()
            beside = field["labels kept"].max(), kmeans["all rows"].max(), default["all rows"].max()
            as_published.append(
                (
                    data.name,
                    percent,
                    published,
                    best,
                    spread,
                    best - published,
                    verdict(best - published),
                    *beside,
                )
            )
            scores = (each["unlabelled rows"] for each in (field, kmeans, default))
            honest.append(
                (data.name, percent, *(figure for each in scores for figure in (each.mean(), each.std())))
            )
    height = 0.6 + 2.3 * -(-len(sets) // 3)
    columns = [
        "data",
        "% labelled",
        "published",
        "ours",
        "sd",
        "difference",
        "verdict",
        "labels kept",
        KMEANS,
        DEFAULT,
    ]
    best_runs = trials.groupby(["data", "method", "% labelled"], sort=False, as_index=False)["all rows"].max()
    yield Finding(
        "Table 1, under the paper's protocol",
        f"The best accuracy of {len(seeds)} runs on all rows, the labelled ones included, and the standard deviation "
        "of the runs. A cell agrees if it is within 0.05. 'Labels kept' is the same model with every labelled row "
        "counted as right. The last two columns are HMRF-KMeans, told the number of classes, and the default "
        "of BayesianMixture.",
        pd.DataFrame(as_published, columns=columns),
        [
            Plot(
                "best-on-all-rows",
                "The best run's accuracy on all rows.",
                height,
                partial(_draw_curves, best_runs, "all rows"),
            )
        ],
        decimals=2,
    )
    caption = "The mean accuracy on the unlabelled rows, with one standard deviation either side."
    yield Finding(
        "Table 1, under the honest protocol",
        "The same runs, by their mean accuracy on the unlabelled rows alone.",
        pd.DataFrame(
            honest,
            columns=["data", "% labelled", FIELD, "its sd", KMEANS, "k-means sd", DEFAULT, "default sd"],
        ),
        [Plot("mean-on-unlabelled-rows", caption, height, partial(_draw_curves, trials, "unlabelled rows"))],
        decimals=2,
    )


def _draw_curves(trials: pd.DataFrame, rows: str, figure: Figure) -> None:
    for ax, name, own in panels_by_data(figure, trials, 3):
        curves(ax, own, "% labelled", rows, "method")
        if rows == "all rows":
            ax.scatter(
                *zip(*TABLE_1[name].items(), strict=True),
                marker="x",
                color=INK,
                zorder=3,
                label=f"{FIELD}, published",
            )
        ax.set(ylim=(0.15, 1.03), ylabel="accuracy")
    legend_below(figure)


PAPER = Paper(
    "Echraibi et al. (2019)",
    (SYNTHETIC, *TABLE_1),
    (four_blobs, two_views, accuracy),
    ("four-blobs", "two-views", "best-on-all-rows", "mean-on-unlabelled-rows"),
)
