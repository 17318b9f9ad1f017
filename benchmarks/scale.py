"""Growth with the number of rows, a fit from disk, and partial_fit against the batch bound.

python -m benchmarks.scale [SECTION ...]
"""

import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from sklearn.base import clone

from benchmarks.timing import overlapping
from mixzoo import LPD, BayesianMixture, GaussianMixture, SeSProC
from mixzoo.inference.sweep import sweep
from mixzoo.runtime.threads import serial_libraries


def private_bytes() -> int:
    """Resident memory that no file backs (on Linux)."""
    memory = psutil.Process().memory_info()
    return memory.rss - memory.shared


def watched(run: Callable[[], Any]) -> tuple[float, int]:
    """A call's seconds, and the peak of private memory while it ran."""
    samples, done = [private_bytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(private_bytes())

    watcher, began = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        run()
    finally:
        done.set()
        watcher.join()
    return time.perf_counter() - began, max(samples)


def growth() -> None:
    X = overlapping(200_000, 16, 5)[0]
    print(
        "| Default fit, 16 features | 20,000 rows, s | 200,000 rows, s | Ratio | Iterations | Memory grew by, MB |\n"
        + "| --- " * 6
        + "|"
    )
    for estimator in (
        BayesianMixture(),
        GaussianMixture(5),
        SeSProC(),
        LPD(5, "vb", alpha="bound", n_init=1),
        LPD(5, alpha="bound", n_init=1),
    ):
        name = repr(estimator)
        estimator.set_params(random_state=0).fit(X[:300])
        small, few, before = (
            watched(partial(estimator.fit, X[:20_000]))[0],
            estimator.n_iter_,
            private_bytes(),
        )
        large, peak = watched(partial(estimator.fit, X))
        print(
            f"| `{name}` | {small:.1f} | {large:.1f} | {large / small:.1f} | "
            f"{few}, {estimator.n_iter_} | {(peak - before) / 1e6:.0f} |",
            flush=True,
        )


def disk(n_rows: int = 20_000_000, block: int = 250_000) -> None:
    centers = np.random.default_rng(0).normal(0, 1.25, (5, 16))
    with tempfile.TemporaryDirectory() as folder:
        path, rng = Path(folder) / "rows.npy", np.random.default_rng(1)
        X = np.lib.format.open_memmap(path, "w+", np.float64, (n_rows, 16))
        for start in range(0, n_rows, block):
            X[start : start + block] = centers[rng.integers(5, size=block)] + rng.normal(size=(block, 16))
        X.flush()
        estimator = BayesianMixture(random_state=0)
        seconds, peak = watched(partial(estimator.fit, np.load(path, mmap_mode="r")))
    print(
        f"{n_rows:,} x 16 from disk: {seconds:.0f} s, {estimator.n_iter_} iterations, "
        f"{estimator.membership_.shape[1]} clusters, peak {peak / 1e9:.2f} GB private"
    )


def batches(n_rows: int = 100_000, size: int = 2000, passes: int = 2) -> None:
    X = overlapping(n_rows, 16, 5)[0]
    for estimator in (BayesianMixture(random_state=0), LPD(5, "vb", alpha="bound", n_init=1, random_state=0)):
        streamed, whole = clone(estimator), estimator.fit(X).elbo_
        for start in list(range(0, n_rows, size)) * passes:
            streamed.partial_fit(X[start : start + size], total_rows=n_rows)
        # In another order the rows are new to the batch fit too, and their local factors are inferred afresh.
        batched, afresh = (_bound(each, X[::-1]) for each in (streamed, estimator))
        print(
            f"{type(estimator).__name__}.partial_fit, {passes} passes of {size} in {n_rows:,}: "
            f"{(batched - whole) / n_rows:+.4f} nats a row against the batch bound, "
            f"and {(batched - afresh) / n_rows:+.4f} with both fits' rows inferred afresh",
            flush=True,
        )


def _bound(estimator: Any, X: np.ndarray) -> float:
    guide = estimator.to_pyro(X)[1]
    with serial_libraries():
        return float(guide.bound(sweep(guide)))


SECTIONS = {section.__name__: section for section in (disk, growth, batches)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
