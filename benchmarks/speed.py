"""mixzoo beside its peers, on the same data, start and threads. Times are medians, in milliseconds.

python -m benchmarks.speed [SECTION ...]
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from os import environ
from typing import Any

import numpy as np
import torch
from sklearn import mixture

from benchmarks import broadcast, peers
from benchmarks.protocol import datasets
from benchmarks.timing import (
    HEADER,
    Timed,
    in_turns,
    iterations_of,
    overlapping,
    per_iteration,
    report,
    timed,
)
from mixzoo import LPD, BayesianMixture, GaussianMixture, SeSProC
from mixzoo.datasets import make_subspace_clusters
from mixzoo.inference.sweep import sweep

# Floating-point operations for each cell and component, counted from the kernels. An exp or a log is about 24.
OPERATIONS = {"mean field": 38, "marginalized": 85, "SeSProC": 41}


@cache
def peak_flops() -> float:
    """The best of many large products, since a slow spell of the machine is no limit of its hardware."""
    square = np.random.default_rng(0).random((2000, 2000))
    return 2 * 2000**3 / min(timed(lambda: square @ square, 1).seconds for _ in range(25))


def _share(operations: int, seconds: float) -> str:
    return f"{operations / seconds / peak_flops():.0%} of {peak_flops() / 1e9:.0f} GFLOP/s"


def gaussians(apart: bool = False) -> None:
    for n_rows, size, kind in (
        (200_000, 16, "full"),
        (50_000, 64, "full"),
        (200_000, 16, "diag"),
    ):
        X, clusters = overlapping(n_rows, size, 20, 20.0 if apart else 5.0)
        start, work, main = (
            np.eye(20)[clusters],
            f"{kind}, {n_rows:,} x {size}",
            (size, kind) == (16, "full") and not apart,
        )
        fits = {
            "EM": (
                iterations_of(GaussianMixture(20, kind, reg_covar=0, init=clusters), X),
                12 if size > 16 else 40,
            ),
            "scikit-learn": (
                peers.scikit_learn("GaussianMixture", X, start, covariance_type=kind, reg_covar=0),
                3,
            ),
        }
        times = per_iteration(fits | (more_fits(X, clusters) if main else {}))
        ours, theirs = times["EM"], times["scikit-learn"]
        np.testing.assert_allclose(ours.result.means_, theirs.result, atol=1e-8)
        terms = 1 + size + (size * (size + 1) // 2 if kind == "full" else size)
        share = _share(4 * n_rows * terms * 20, ours.seconds)
        report(
            f"EM, {work}",
            ours.seconds,
            "scikit-learn",
            theirs.seconds,
            "clusters far apart" if apart else share,
        )
        if main:
            report_more(work, times)


def separated() -> None:
    gaussians(apart=True)


def more_fits(X: np.ndarray, clusters: np.ndarray) -> dict[str, tuple[Callable[[int], Any], int]]:
    priors = {
        "mean_prior": np.zeros(16),
        "mean_precision_prior": 1.0,
        "degrees_of_freedom_prior": 16,
        "covariance_prior": np.eye(16),
    }
    priors |= {"weight_concentration_prior": 1.0}
    bayesian = partial(BayesianMixture, 20, covariance_type="full", init=clusters, **priors)
    start, y = np.eye(20)[clusters], np.where(np.arange(len(X)) % 2, clusters, -1)
    return {
        **{peer.__name__: (peer(X, start, torch.float32), 4) for peer in (peers.pomegranate, peers.torchgmm)},
        "VB": (iterations_of(bayesian(), X), 40),
        **{
            name: (iterations_of(bayesian(supervision="hmrf", potential=name), X, y), 40)
            for name in ("kl", "potts")
        },
        "their VB": (peers.scikit_learn("BayesianGaussianMixture", X, start, reg_covar=0, **priors), 3),
    }


def report_more(work: str, times: dict[str, Timed]) -> None:
    em, vb = times["EM"], times["VB"]
    for peer, tolerance in (("pomegranate", 1e-3), ("torchgmm", 0.1)):
        np.testing.assert_allclose(em.result.means_, times[peer].result, atol=tolerance)
        report(f"EM, {work}", em.seconds, f"{peer}, float32", times[peer].seconds)
    np.testing.assert_allclose(vb.result.means_, times["their VB"].result, atol=1e-8)
    report(f"VB, {work}", vb.seconds, "scikit-learn", times["their VB"].seconds)
    report(
        f"VB, {work}",
        vb.seconds,
        "the faster peer's EM",
        min(times["pomegranate"].seconds, times["torchgmm"].seconds),
    )
    for potential in ("kl", "potts"):
        report(
            f"HMRF ({potential}), half labelled",
            times[potential].seconds,
            "no labels",
            vb.seconds,
        )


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
            times = in_turns({each: partial(iterations_of(each, X), 20) for each in (estimator, rival)}, 41)
            work = f"{label}, a whole fit of 20 iterations on {name}"
            report(work, times[estimator].seconds, "scikit-learn", times[rival].seconds)


def repeated(function: Callable[..., Any], *arguments: Any) -> Callable[[int], Any]:
    """A sweep that has no start to pay for: once for each iteration beyond the first two."""
    return lambda iterations: [function(*(each.numpy() for each in arguments)) for _ in range(iterations - 2)]


def lpd() -> None:
    X = overlapping(1000, 5000, 8)[0]
    guide = LPD(8, "vb", n_init=1, max_iter=1, tol=0, random_state=0).fit_guide(X, None).fit.guide
    plain = repeated(
        broadcast.lpd, guide.model.rows.x, *guide.cell_density(), guide.log_weights(guide.model.rows)
    )
    np.testing.assert_allclose(sweep(guide).square, plain(3)[0][2], rtol=1e-9)
    fits = {method: (iterations_of(LPD(8, method, n_init=1), X), 20) for method in ("vb", "marginalized")}
    ours, marginalized, theirs = per_iteration(fits | {"numpy": (plain, 1)}).values()
    report(
        "LPD mean field, 1,000 x 5,000, K=8",
        ours.seconds,
        "broadcast numpy",
        theirs.seconds,
        _cell_rate("mean field", X.size * 8, ours.seconds),
    )
    moved = np.ones(X.size * 8)
    bandwidth = timed(lambda: np.negative(moved, out=moved), 5).seconds
    note = _cell_rate("marginalized", X.size * 8, marginalized.seconds)
    note += f"; rewriting its responsibilities alone takes one core {1e3 * bandwidth:.0f} ms"
    report("LPD marginalized", marginalized.seconds, "mean field", ours.seconds, note)


def _cell_rate(sweep_name: str, cells: int, seconds: float) -> str:
    share = _share(OPERATIONS[sweep_name] * cells, seconds)
    return f"{1e9 * seconds / cells:.2f} ns a cell and component, {share}"


def sesproc() -> None:
    X, y, *_ = make_subspace_clusters(
        20_000, 100, 8, n_relevant=10, n_hidden=0, labelled=0.01, random_state=0
    )
    guide = SeSProC(8, max_iter=1, tol=0, random_state=0).fit_guide(X, y).fit.guide
    ((group, q),), rows = guide.emissions, guide.model.rows
    plain = repeated(
        broadcast.sesproc,
        rows.x,
        group.emission.expectations(q),
        guide.expected_log_prior()[guide.supervision.label_groups(rows)],
    )
    np.testing.assert_allclose(torch.stack(sweep(guide).sums[0]), plain(3)[0], rtol=1e-8, atol=1e-8)
    # With tol=0 the search on a sample takes the extra iterations too, which adds a fifth of the rows.
    ours, theirs = per_iteration(
        {"ours": (iterations_of(SeSProC(8), X, y), 30), "numpy": (plain, 1)}
    ).values()
    report(
        "SeSProC, 20,000 x 100, K=8",
        ours.seconds,
        "broadcast numpy",
        theirs.seconds,
        _cell_rate("SeSProC", X.size * 8, ours.seconds),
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
    report("a new process fits iris, kernels cached", warm, "not yet cached", cold)


SECTIONS = {section.__name__: section for section in (gaussians, separated, small, lpd, sesproc, cold_start)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(HEADER)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
