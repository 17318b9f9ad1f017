"""The shipped priors on LPD: what they recover, and what they cost. The second needs MIXZOO_DATA.

python -m benchmarks.priors [recovery] [speed]
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import roc_auc_score

from benchmarks.timing import in_turns
from mixzoo import LPD, BayesianMixture
from mixzoo.io import load_dataset

PRIORS = {
    "default": None,
    "shrunk_means": {"mean": "shrunk-means"},
    "horseshoe": {"mean": "horseshoe"},
    "spike_and_slab": {"mean": "spike-and-slab"},
    "shared_variances": {"precision": "shared-variances"},
}
# Each is alpha, and how far apart the means of a feature that matters are, in standard deviations of a cell.
KINDS = ((0.1, 1.5), (0.3, 1.5), (1.0, 1.5), (0.3, 0.75))
SEEDS = range(3)


class SparseTable(NamedTuple):
    X: np.ndarray
    means: np.ndarray
    matters: np.ndarray


def sparse_table(
    seed: int, alpha: float, step: float, n_rows: int = 120, n_features: int = 600
) -> SparseTable:
    """From LPD with three processes, which differ in a tenth of the features."""
    rng = np.random.default_rng(seed)
    matters = rng.permutation(n_features) < n_features // 10
    means = matters * rng.permuted(np.tile([[-step], [0.0], [step]], n_features), axis=0)
    blends = rng.dirichlet(np.full(3, alpha), n_rows)
    process = (rng.random((n_rows, n_features, 1)) > blends.cumsum(1)[:, None, :-1]).sum(-1)
    return SparseTable(means[process, np.arange(n_features)] + rng.normal(size=process.shape), means, matters)


def error_of_means(fitted: LPD, table: SparseTable) -> float:
    """The root mean square, with the processes matched."""
    squares = ((fitted.means_[:, None] - table.means) ** 2).mean(-1)
    return float(squares[linear_sum_assignment(squares)].mean() ** 0.5)


def recovery() -> None:
    rows = []
    for alpha, step in KINDS:
        for seed in SEEDS:
            table = sparse_table(seed, alpha, step)
            fits = {
                name: LPD(3, priors=priors, random_state=seed).fit(table.X) for name, priors in PRIORS.items()
            }
            indicator = fits["spike_and_slab"].factors_["matters"]
            called = indicator.probs.numpy() > 0.5
            rows.append(
                {"alpha": alpha, "step": step, "auc": roc_auc_score(table.matters, indicator.logits)}
                | {"found": called[table.matters].sum(), "false": called[~table.matters].sum()}
                | {f"error {name}": error_of_means(fit, table) for name, fit in fits.items()}
                | {f"gain {name}": fit.elbo_ - fits["default"].elbo_ for name, fit in fits.items()}
            )
    by_kind = pd.DataFrame(rows).groupby(["alpha", "step"], sort=False)
    for title, figures in (("mean", by_kind.mean()), ("least", by_kind.min())):
        print(title, figures.T.round(3).to_string(), sep="\n")


def speed() -> None:
    X = load_dataset("leukemia_yeoh").features.to_numpy()
    LPD(2, priors=PRIORS["spike_and_slab"]).fit(X[:20, :20])
    of_lpd = PRIORS | {"logistic_normal": {"proportions": "logistic-normal"}}
    for estimator, priors in (
        (partial(LPD, 6), of_lpd),
        (partial(BayesianMixture, covariance_type="diag"), PRIORS),
    ):
        times = in_turns(
            {name: partial(estimator(priors=each, random_state=0).fit, X) for name, each in priors.items()}
        )
        for name, (seconds, fitted) in times.items():
            ratio = seconds / times["default"].seconds
            print(
                f"| {type(fitted).__name__} | {name} | {seconds:.1f} s | {ratio:.2f} | {fitted.elbo_:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in (recovery, speed):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
