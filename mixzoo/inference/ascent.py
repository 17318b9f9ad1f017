"""The coordinate-ascent loop that runs every guide."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

from torch import Tensor

from mixzoo.guides.base import Guide
from mixzoo.guides.statistics import gather
from mixzoo.inference.chunks import map_chunks
from mixzoo.inference.progress import task
from mixzoo.inference.sweeps import sweep
from mixzoo.inference.threads import serial_libraries
from mixzoo.models.rows import Rows

__all__ = ["Fit", "ascend", "begin", "best_of"]

G = TypeVar("G", bound=Guide)


@dataclass
class Fit(Generic[G]):
    """A guide, the statistics of its latest sweep, and how it got there."""

    guide: G
    stats: Any
    history: list[float] = field(default_factory=list)
    converged: bool = False

    @cached_property
    def bound(self) -> float:
        return float(self.guide.bound(self.stats))


def begin(guide: G, membership: Callable[[Rows], Tensor]) -> Fit[G]:
    """Set the factors from a first sharing-out of the rows, and sweep once."""
    rows, work = guide.model.rows, guide.model.rows.n_features + guide.model.n_components
    with serial_libraries():
        stats = gather(map_chunks(lambda chunk: guide.assigned(chunk, membership(chunk)), rows, work))
        guide.after_sweep(stats)
        guide.initialise(stats)
        return Fit(guide, sweep(guide))


def ascend(fit: Fit[G], max_iter: int, tol: float, *, fused: bool = True) -> Fit[G]:
    """Alternate global and local steps until the objective moves by less than ``tol`` an observation.

    The guide is updated in place. An iteration ends with the local step, so the statistics, the bound and
    the Pyro guide all describe the same distribution.
    """
    guide, stats, history = fit.guide, fit.stats, list(fit.history)
    with serial_libraries(), task("Coordinate ascent", max_iter) as report:
        for iteration in range(max_iter):
            guide.global_step(stats)
            stats = sweep(guide, fused=fused)
            history.append(float(guide.objective(stats)))
            if not math.isfinite(history[-1]):
                raise FloatingPointError(
                    f"The objective became {history[-1]} in iteration {len(history)}. "
                    "Check the priors, and that the data lie where the model allows them."
                )
            report(iteration + 1)
            if len(history) > 1 and abs(history[-1] - history[-2]) < tol * guide.n_observations:
                return Fit(guide, stats, history, converged=True)
    return Fit(guide, stats, history)


def best_of(fits: Iterable[Fit[G]]) -> tuple[int, Fit[G], list[float]]:
    """The index of the restart with the highest bound, that restart, and every restart's bound."""
    fits = iter(fits)
    winner, best = 0, next(fits)
    bounds = [best.bound]
    for index, fit in enumerate(fits, 1):
        # Restarts that differ only by rounding must not be ranked by it.
        if fit.bound > best.bound + 1e-9 * fit.guide.n_observations:
            winner, best = index, fit
        bounds.append(fit.bound)
    return winner, best, bounds
