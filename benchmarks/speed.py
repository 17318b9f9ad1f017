"""mixzoo beside its peers, on the same data, start and threads. Times are medians, in milliseconds.

python -m benchmarks.speed [SECTION ...]
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from os import environ
from typing import Any

import numpy as np
import torch
from sklearn import mixture
from sklearn.base import clone

from benchmarks import broadcast, peers
from benchmarks.protocol import datasets, split
from benchmarks.timing import overlapping, per_iteration, report, timed
from mixzoo import LPD, BayesianMixture, GaussianMixture, SeSProC
from mixzoo.datasets import make_subspace_clusters
from mixzoo.inference.sweeps import sweep


def iterations_of(estimator: Any, X: np.ndarray, y: Any = None) -> Callable[[int], Any]:
    return lambda iterations: (
        clone(estimator).set_params(max_iter=iterations, tol=0, random_state=0).fit(X, y)
    )


def peak_flops() -> float:
    square = np.random.default_rng(0).random((2000, 2000))
    return 2 * 2000**3 / timed(lambda: square @ square, 5).seconds


def gaussians() -> None:
    peak = peak_flops()
    print(f"| matrix products peak at {peak / 1e9:.0f} GFLOP/s | | | | | | |")
    for n_rows, size, kind, target in (
        (200_000, 16, "full", 15),
        (50_000, 64, "full", 5),
        (200_000, 16, "diag", 8),
    ):
        X, clusters = overlapping(n_rows, size, 20)
        start, work = np.eye(20)[clusters], f"{kind}, {n_rows:,} x {size}"
        ours = per_iteration(iterations_of(GaussianMixture(20, kind, reg_covar=0, init=clusters), X), 40)
        theirs = per_iteration(
            peers.scikit_learn("GaussianMixture", X, start, covariance_type=kind, reg_covar=0), 2
        )
        np.testing.assert_allclose(ours.result.means_, theirs.result, atol=1e-8)
        terms = 1 + size + (size * (size + 1) // 2 if kind == "full" else size)
        share = f"{4 * n_rows * terms * 20 / ours.seconds / peak:.0%} of peak"
        report(f"EM, {work}", ours.seconds, "scikit-learn", theirs.seconds, f">= {target}", share)
        if (size, kind) == (16, "full"):
            variational(X, clusters, work, torch_peers(X, start, work, ours))


def torch_peers(X: np.ndarray, start: np.ndarray, work: str, ours: Any) -> float:
    """Both in float32, their fastest. Returns the better time."""
    times = []
    for peer, tolerance in ((peers.pomegranate, 1e-3), (peers.torchgmm, 0.1)):
        theirs = per_iteration(peer(X, start, torch.float32), 3)
        np.testing.assert_allclose(ours.result.means_, theirs.result, atol=tolerance)
        report(f"EM, {work}", ours.seconds, f"{peer.__name__}, float32", theirs.seconds, ">= 6")
        times.append(theirs.seconds)
    return min(times)


def variational(X: np.ndarray, clusters: np.ndarray, work: str, fastest_peer: float) -> None:
    priors = {
        "mean_prior": np.zeros(16),
        "mean_precision_prior": 1.0,
        "degrees_of_freedom_prior": 16,
        "covariance_prior": np.eye(16),
    }
    priors |= {"weight_concentration_prior": 1.0}
    estimator = BayesianMixture(20, covariance_type="full", init=clusters, **priors)
    ours = per_iteration(iterations_of(estimator, X), 40)
    theirs = per_iteration(
        peers.scikit_learn("BayesianGaussianMixture", X, np.eye(20)[clusters], reg_covar=0, **priors), 2
    )
    np.testing.assert_allclose(ours.result.means_, theirs.result, atol=1e-8)
    report(f"VB, {work}", ours.seconds, "scikit-learn", theirs.seconds, ">= 15")
    report(f"VB, {work}", ours.seconds, "fastest peer's EM", fastest_peer, ">= 6")
    y = np.where(np.arange(len(X)) % 2, clusters, -1)
    for potential in ("kl", "potts"):
        field = per_iteration(
            iterations_of(estimator.set_params(supervision="hmrf", potential=potential), X, y), 40
        )
        report(f"HMRF ({potential}), half labelled", field.seconds, "no labels", ours.seconds, ">= 0.667")


def small() -> None:
    for name, X, _ in datasets(("iris", "wine")):
        for label, estimator, rival in (
            ("EM", GaussianMixture(3, reg_covar=1e-6), mixture.GaussianMixture(3)),
            (
                "VB",
                BayesianMixture(3, covariance_type="full", search=False),
                mixture.BayesianGaussianMixture(n_components=3),
            ),
        ):
            ours, theirs = (
                timed(partial(iterations_of(each, X), 20), 31).seconds for each in (estimator, rival)
            )
            report(f"{label}, a whole fit of 20 iterations on {name}", ours, "scikit-learn", theirs, ">= 1")


def defaults() -> None:
    for (name, X, truth), limit in zip(datasets(("wine", "digits")), (2, 20), strict=True):
        fits = iter(
            [
                partial(BayesianMixture(random_state=seed).fit, X, split(truth, 0.2, seed, False)[0])
                for seed in range(3)
            ]
        )
        report(
            f"default fit on {name}, 20% labelled",
            timed(lambda fits=fits: next(fits)()).seconds,
            "the limit",
            limit,
            ">= 1",
        )


def lpd() -> None:
    X = overlapping(1000, 5000, 8)[0]
    ours = per_iteration(iterations_of(LPD(8, "vb", n_init=1), X), 20)
    guide = LPD(8, "vb", n_init=1, max_iter=1, tol=0, random_state=0)._fit(X, None)[0].guide
    rows = guide.model.rows
    theirs = timed(
        partial(
            broadcast.lpd,
            *(each.numpy() for each in (rows.x, *guide.cell_density(), guide.log_weights(rows))),
        )
    )
    np.testing.assert_allclose(sweep(guide).square, theirs.result[2], rtol=1e-9)
    report(
        "LPD mean field, 1,000 x 5,000, K=8",
        ours.seconds,
        "broadcast numpy",
        theirs.seconds,
        ">= 20",
        _cell_rate(X.size * 8, ours.seconds),
    )
    marginalized = per_iteration(iterations_of(LPD(8, n_init=1), X), 20)
    moved = np.ones(X.size * 8)
    bandwidth = timed(lambda: np.negative(moved, out=moved), 5).seconds
    note = f"rewriting its responsibilities alone takes one core {1e3 * bandwidth:.0f} ms"
    report("LPD marginalized", marginalized.seconds, "mean field", ours.seconds, ">= 0.333", note)


def _cell_rate(cells: int, seconds: float) -> str:
    values = np.linspace(-9, 0, 2**14)
    one_exp = timed(lambda: np.exp(values), 99).seconds / len(values)
    return f"{1e9 * seconds / cells:.2f} ns a cell and component; one numpy exp is {1e9 * one_exp:.2f} ns"


def sesproc() -> None:
    X, y, *_ = make_subspace_clusters(
        20_000, 100, 8, n_relevant=10, n_hidden=0, labelled=0.01, random_state=0
    )
    # With tol=0 the search on a sample takes the extra iterations too, which adds a fifth of the rows.
    ours = per_iteration(iterations_of(SeSProC(8), X, y), 30)
    guide = SeSProC(8, max_iter=1, tol=0, random_state=0)._fit(X, y)[0].guide
    ((block, q),), rows = guide.emitting(), guide.model.rows
    arguments = rows.x, block.emission.expectations(q), guide.table()[guide.supervision.codes(rows)]
    theirs = timed(partial(broadcast.sesproc, *(each.numpy() for each in arguments)))
    np.testing.assert_allclose(torch.stack(sweep(guide).sums[0]), theirs.result, rtol=1e-8, atol=1e-8)
    report(
        "SeSProC, 20,000 x 100, K=8",
        ours.seconds,
        "broadcast numpy",
        theirs.seconds,
        ">= 15",
        _cell_rate(X.size * 8, ours.seconds),
    )


def cold_start() -> None:
    script = "import mixzoo, sklearn.datasets as d; mixzoo.GaussianMixture().fit(d.load_iris().data)"
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.run,
            [sys.executable, "-c", script],
            env=environ | {"NUMBA_CACHE_DIR": cache},
            check=True,
        )
        cold, warm = timed(run, 1).seconds, timed(run, 1).seconds
    report("a new process fits iris, kernels cached", warm, "not yet cached", cold, "")


SECTIONS = {section.__name__: section for section in (gaussians, small, defaults, lpd, sesproc, cold_start)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Work | mixzoo, ms | Against | ms | Ratio | Target | Note |\n" + "| --- " * 7 + "|")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
