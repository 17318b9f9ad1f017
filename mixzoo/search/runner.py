"""How a search runs its ascents: their limits, seeds, restarts and checkpoints."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from joblib import delayed

from mixzoo.data.rows import Rows
from mixzoo.inference.ascent import Fit, Watch, ascend, best_of
from mixzoo.runtime.jobs import in_parallel
from mixzoo.runtime.progress import counted, task
from mixzoo.runtime.threads import serial_libraries

T = TypeVar("T")

# Recreates the state from which an ascent sets out.
Start = Callable[[], Fit]


class Checkpointer(Protocol):
    def resume(self, ascent: str, fit: Fit) -> Fit:
        """The saved state of this ascent if there is one, and otherwise ``fit``."""

    def offer(self, ascent: str, fit: Fit) -> None:
        """Save this state if it is time to."""


@dataclass(frozen=True)
class Runner:
    title: str  # for the progress display
    seed: int
    n_init: int
    max_iter: int
    tol: float
    n_jobs: int | None = None
    checkpoints: Checkpointer | None = None

    def rng(self, restart: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, restart])

    def ascend(self, fit: Fit, name: str) -> Fit:
        """Run an ascent over all rows. ``name`` tells its checkpoints from those of the search's other ascents."""
        if self.checkpoints is None:
            return ascend(fit, self.max_iter, self.tol)
        between = partial(self.checkpoints.offer, name)
        return ascend(self.checkpoints.resume(name, fit), self.max_iter, self.tol, between=between)

    def watched(self, fit: Fit, watch: Watch) -> Fit:
        """The same ascent, shown to ``watch`` in place of any checkpoints."""
        return ascend(fit, self.max_iter, self.tol, between=watch)

    def restarts(self, run: Callable[[int], T], *, parallel: bool = True) -> Iterator[T]:
        """Call ``run`` with each restart's number."""
        if self.n_jobs in (None, 1) or self.n_init == 1 or not parallel:
            return map(run, range(self.n_init))
        jobs = (delayed(_with_serial_libraries)(run, restart) for restart in range(self.n_init))
        return in_parallel(jobs, self.n_jobs)

    def best_restart(
        self, run: Callable[[int], tuple[Fit, Start]], rows: Rows
    ) -> tuple[Fit, Start, list[float]]:
        """The fit with the highest bound, its start, and every restart's bound."""
        with task(self.title, self.n_init) as report:
            (fit, start), bounds = best_of(counted(self.restarts(run, parallel=not rows.lazy), report))
        return fit, start, bounds


def _with_serial_libraries(run: Callable[[int], T], restart: int) -> T:
    with serial_libraries():
        return run(restart)
