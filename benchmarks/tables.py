"""Speed on tables that are not complete and Gaussian, beside a peer or the complete table. Times are in milliseconds.

python -m benchmarks.tables [SECTION ...]
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import adjusted_rand_score

from benchmarks import peers
from benchmarks.simulated import answers, sparse_counts, with_gaps
from benchmarks.timing import HEADER, in_turns, iterations_of, overlapping, per_iteration, report, timed
from mixzoo import BayesianMixture
from mixzoo.inference.ascent import Fit, ascend
from mixzoo.inference.sweep import sweep
from mixzoo.io import read_table
from mixzoo.runtime.threads import serial_libraries

K = 8


def mixture(clusters: np.ndarray, **settings: Any) -> BayesianMixture:
    return BayesianMixture(K, weights="dirichlet", init=clusters, **settings)


def assert_equals_the_definition(fit: Fit) -> None:
    guide = fit.guide
    with serial_libraries():
        torch.testing.assert_close(vars(sweep(guide)), vars(sweep(guide, fused=False)), rtol=1e-9, atol=1e-6)


def latent_classes() -> None:
    for n_features, n_levels in ((50, 2), (30, 5)):
        X, clusters = answers(100_000, n_features, n_levels, K)
        ours, theirs = per_iteration(
            {
                "ours": (iterations_of(mixture(clusters, emission="categorical"), X), 100),
                "StepMix": (peers.stepmix(X, np.eye(K)[clusters], n_levels), 6),
            }
        ).values()
        # Beside 12,000 rows a class, the prior moves a probability by less than this.
        np.testing.assert_allclose(ours.result.factors_["probabilities"].mean, theirs.result, atol=1e-3)
        report(f"{n_levels} levels, 100,000 x {n_features}", ours.seconds, "StepMix", theirs.seconds)


def variants(n_rows: int) -> dict[str, tuple[BayesianMixture, Any]]:
    X, clusters = overlapping(n_rows, 16, K)
    mixed = np.column_stack([X, answers(n_rows, 4, 3, K, clusters)[0]])
    full, diagonal = (partial(mixture, clusters, covariance_type=kind) for kind in ("full", "diag"))
    return {
        "full": (full(), X),
        "full, 10% missing": (full(), with_gaps(X, 0.1)),
        "full, and 4 categorical columns": (
            full(emission=dict.fromkeys(range(16, 20), "categorical")),
            mixed,
        ),
        "full, Student-t": (full(emission="student"), X),
        "diag": (diagonal(), X),
        "diag, Student-t": (diagonal(emission="student"), X),
    }


def gaussian_variants() -> None:
    cases = variants(20_000)
    times = per_iteration({name: (iterations_of(*case), 200) for name, case in cases.items()})
    for name, (estimator, X) in cases.items():
        assert_equals_the_definition(iterations_of(estimator, X, method="fit_guide")(2).fit)
        if (plain := name.partition(",")[0]) != name:
            report(f"{name}, 20,000 x 16", times[name].seconds, "complete Gaussian", times[plain].seconds)


def default_with_gaps() -> None:
    X, clusters = overlapping(2000, 20, 4, reach=8.0)
    fit = BayesianMixture(random_state=0).fit_predict
    gapped, whole = in_turns({share: partial(fit, with_gaps(X, share)) for share in (0.2, 0.0)}).values()
    assert min(adjusted_rand_score(clusters, each.result) for each in (gapped, whole)) > 0.95
    report("a whole default fit, 2,000 x 20, 20% missing", gapped.seconds, "complete", whole.seconds)


def word_counts() -> None:
    counts, clusters = sparse_counts(20_000, 10_000, 0.01, K)
    counts, fit = counts.astype(np.float64), iterations_of(mixture(clusters, emission="multinomial"), counts)
    log_frequencies, share = np.random.default_rng(0).random((10_000, K)), np.eye(K)[clusters]

    def products(iterations: int) -> None:
        for _ in range(iterations):
            counts @ log_frequencies, counts.T @ share

    ours, theirs = per_iteration({"ours": (fit, 40), "SciPy": (products, 40)}).values()
    fitted = fit(30)
    totals = (counts.T @ fitted.membership_).T[fitted.component_cluster_] + 0.5
    np.testing.assert_allclose(fitted.factors_["frequencies"].concentration, totals, rtol=0.02, atol=1)
    report("multinomial, 20,000 x 10,000, 1% filled", ours.seconds, "SciPy's two products", theirs.seconds)


def wide_table(n_rows: int, n_factors: int) -> tuple[np.ndarray, np.ndarray]:
    scores, clusters = overlapping(n_rows, n_factors, K)
    rng = np.random.default_rng(1)
    return scores @ rng.normal(0, 0.2, (n_factors, 20_000)) + rng.normal(size=(n_rows, 20_000)), clusters


def factors(n_factors: int = 20) -> None:
    X, clusters = wide_table(1000, n_factors)
    fit = mixture(clusters, n_factors=n_factors, max_iter=2, tol=0).fit_guide(X).fit
    assert_equals_the_definition(fit)
    loadings, inputs = (np.ones((size, 1 + n_factors)) for size in X.shape[::-1])

    def products(iterations: int) -> None:
        for _ in range(iterations):
            X @ loadings, X.T @ inputs

    ours, theirs = per_iteration({"ours": (continued(fit), 20), "BLAS": (products, 20)}).values()
    report(f"{n_factors} common factors, 1,000 x 20,000", ours.seconds, "its two products", theirs.seconds)


def continued(fit: Fit) -> Callable[[int], Fit]:
    """Further iterations alone, for a model whose start would drown them."""
    return lambda iterations: ascend(Fit(fit.guide.copy(), fit.stats), iterations, 0)


def growth() -> None:
    """An iteration on ten times the rows."""

    def cases(scale: int) -> dict[str, tuple[BayesianMixture, Any]]:
        X, classes = answers(20_000 * scale, 50, 2, K)
        counts, types = sparse_counts(5000 * scale, 10_000, 0.02, K)
        wide, groups = wide_table(200 * scale, 10)
        return {
            **{name: case for name, case in variants(20_000 * scale).items() if name.startswith("full,")},
            "binary": (mixture(classes, emission="categorical"), X),
            **{
                f"sparse {kind}": (mixture(types, emission=kind), counts)
                for kind in ("multinomial", "negative_binomial")
            },
            "common factors": (mixture(groups, n_factors=10), wide),
        }

    small, large = cases(1), cases(10)
    for name in small:
        fits = [iterations_of(*each[name], method="fit_guide")(1).fit for each in (small, large)]
        few, many = in_turns({at: partial(continued(fit), 4) for at, fit in enumerate(fits)}, 5).values()
        sizes = [f"{len(fit.guide.model.rows):,} rows" for fit in fits]
        report(f"{name}, {sizes[0]}", few.seconds / 4, sizes[1], many.seconds / 4)


def peak_of(statement: str, imports: str) -> tuple[int, int]:
    """The peak memory of a new process after its imports, and after the statement. For Linux."""
    peak = "print(*[line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')])"
    script = "\n".join([imports, peak, statement, peak])
    lines = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    ).stdout.split()
    return 1024 * int(lines[0]), 1024 * int(lines[-1])


def reading() -> None:
    X = overlapping(1_000_000, 16, K)[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        np.savetxt(path, X, "%.8g", ",", header=",".join(f"g{at}" for at in range(16)), comments="")
        ours, theirs = in_turns({read: partial(read, path) for read in (read_table, pd.read_csv)}).values()
        before, after = peak_of(f"read_table({str(path)!r})", "from mixzoo.io import read_table")
    np.testing.assert_allclose(ours.result.features, theirs.result, rtol=1e-13)
    memory = f"{(after - before) / X.nbytes:.1f} times the numbers' memory"
    report("reading a CSV, 1,000,000 x 16", ours.seconds, "pandas", theirs.seconds, memory)


def single_cells() -> None:
    import anndata

    counts, types = sparse_counts(100_000, 20_000, 0.05, 10)
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder) / "cells.h5ad", Path(folder) / "results"
        anndata.AnnData(counts).write_h5ad(path)
        del counts
        command = (
            f"sys.argv = {['mixzoo', 'fit', str(path), '--out', str(out)]}\nwith suppress(SystemExit): main()"
        )
        imports = "import sys; from contextlib import suppress; from mixzoo.cli import main"
        seconds, (_, peak) = timed(partial(peak_of, command, imports), 1)
        found = pd.read_csv(out / "assignments.csv")["cluster"]
    note = f"peak {peak / 1e9:.1f} GB; ARI {adjusted_rand_score(types, found):.2f}"
    print(f"| `mixzoo fit` of an h5ad, 100,000 x 20,000, 5% filled | {1e3 * seconds:,.0f} | | | | {note} |")


SECTIONS = {
    section.__name__: section
    for section in (
        latent_classes,
        gaussian_variants,
        default_with_gaps,
        word_counts,
        factors,
        growth,
        reading,
        single_cells,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(HEADER)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
