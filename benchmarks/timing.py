"""Timing, and the data that the speed benchmarks share."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

REPEATS = 3
HEADER = "| Work | mixzoo, ms | Against | ms | Ratio | Note |\n" + "| --- " * 6 + "|"


class Timed(NamedTuple):
    seconds: float
    result: Any


def timed(run: Callable[[], Any], repeats: int = REPEATS) -> Timed:
    """The median time of a call, and its last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
    return Timed(median(times), result)


def in_turns(runs: Mapping[Any, Callable[[], Any]], repeats: int = REPEATS) -> dict[Any, Timed]:
    """Like `timed`, taking the calls by turns so that a slow spell of the machine falls on all of them."""
    rounds = [{name: timed(run, 1) for name, run in runs.items()} for _ in range(repeats)]
    return {
        name: Timed(median(each[name].seconds for each in rounds), rounds[-1][name].result) for name in runs
    }


def per_iteration(fits: Mapping[str, tuple[Callable[[int], Any], int]]) -> dict[str, Timed]:
    """For each (fit, n): what n more iterations add to a fit of two, each; and the result of the short fit."""
    times = in_turns(
        {(name, more): partial(fit, 2 + more) for name, (fit, n) in fits.items() for more in (0, n)}
    )
    return {
        name: Timed((times[name, n].seconds - times[name, 0].seconds) / n, times[name, 0].result)
        for name, (_, n) in fits.items()
    }


def overlapping(
    n_rows: int, n_features: int, n_components: int, reach: float = 5.0
) -> tuple[np.ndarray, np.ndarray]:
    """Overlapping clusters, so that responsibilities are not all 0 and 1, and each row's cluster.

    A larger reach moves them apart.
    """
    rng = np.random.default_rng(0)
    centers, clusters = (
        rng.normal(0, reach / np.sqrt(n_features), (n_components, n_features)),
        rng.integers(n_components, size=n_rows),
    )
    return centers[clusters] + rng.normal(size=(n_rows, n_features)), clusters


def iterations_of(estimator: Any, X: Any, y: Any = None, method: str = "fit") -> Callable[[int], Any]:
    """A function that fits a copy of the estimator for exactly so many iterations."""

    def fit(iterations: int) -> Any:
        return getattr(clone(estimator).set_params(max_iter=iterations, tol=0, random_state=0), method)(X, y)

    return fit


def report(work: str, ours: float, rival: str, theirs: float, note: str = "") -> None:
    print(
        f"| {work} | {1e3 * ours:,.1f} | {rival} | {1e3 * theirs:,.1f} | {theirs / ours:.3g} | {note} |",
        flush=True,
    )
