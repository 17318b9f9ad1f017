"""What every Gibbs sampler offers, and the part that those with a kernel share."""

import itertools
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from mixzoo.distributions.joint import Parameters
from mixzoo.inference.gibbs.path import AnnealingPath
from mixzoo.models.base import Model
from mixzoo.runtime.progress import Report, task
from mixzoo.runtime.threads import map_in_threads

S = TypeVar("S")

# A kernel returns after about this many seconds, so that progress shows and an interrupt is heard.
SEGMENT_SECONDS = 0.25


class NoSamplerError(ValueError):
    """The model has no Gibbs sampler. The message is the reason."""


class GibbsSampler(ABC, Generic[S]):
    """Markov transitions for several chains at once, whose states together are an ``S``.

    The transitions exist for each *level* of a path that leads from the prior to the posterior.
    """

    model: Model
    first_steps = 500  # of an annealing whose length is left open

    @abstractmethod
    def sweep_seconds(self, n_chains: int) -> float:
        """A rough time of one sweep of all chains, from the model's size alone, so that seeded runs repeat."""

    def population(self, n_runs: int) -> int:
        """How many chains make one run of an annealing."""
        return 1

    @property
    @abstractmethod
    def path(self) -> AnnealingPath:
        """The way from the prior to the posterior, before any run has shown where it is steep."""

    @abstractmethod
    def from_prior(self, n_chains: int, rng: np.random.Generator) -> S:
        """Exact draws at the first level."""

    @abstractmethod
    def from_parameters(self, parameters: Parameters, rng: np.random.Generator) -> S:
        """A chain for each draw of the parameters, with its assignments drawn from their conditional."""

    @abstractmethod
    def anneal(self, states: S, levels: np.ndarray, rng: np.random.Generator, report: Report) -> np.ndarray:
        """Take the chains through these levels, in place. Returns their log importance weights, shape (chains,)."""

    @abstractmethod
    def run(self, states: S, n_draws: int, thin: int, rng: np.random.Generator, report: Report) -> Parameters:
        """Continue the chains at the posterior, and keep every ``thin``-th state, shape (chains, n_draws, ...)."""

    def warm_up(self, n_chains: int, n_sweeps: int, rng: np.random.Generator) -> S:
        """Chains near the posterior. Each is annealed from the prior by itself, so they start apart."""
        states, levels = self.from_prior(n_chains, rng), self.path.levels(n_sweeps)
        with task("Gibbs, annealing each chain from the prior", len(levels) - 1) as report:
            self.anneal(states, levels, rng, report)
        return states

    @property
    def log_constant(self) -> float:
        """What the mean importance weight of the whole path lacks of the evidence, in logs."""
        return float(self.model.rows.log_jacobian.sum())


class KernelSampler(GibbsSampler[list[Any]]):
    """Each chain has its own state and random stream, so the number of threads does not change a result."""

    last_level = 1.0

    @abstractmethod
    def advance(self, state: Any, levels: np.ndarray, rng: np.random.Generator) -> float:
        """Call the kernel on one chain."""

    @abstractmethod
    def keep(self, state: Any) -> tuple[np.ndarray, ...]:
        """The arrays of a state from which `parameters` works."""

    @abstractmethod
    def parameters(self, *kept: Any, rng: np.random.Generator) -> Parameters:
        """The model's parameters, from those arrays with the draws along a first axis."""

    def anneal(
        self, states: list[Any], levels: np.ndarray, rng: np.random.Generator, report: Report
    ) -> np.ndarray:
        chains, log_weights = list(zip(states, rng.spawn(len(states)), strict=True)), np.zeros(len(states))
        length = max(1, int(SEGMENT_SECONDS / self.sweep_seconds(len(states))))

        def advance(segment: np.ndarray, chain: tuple[Any, np.random.Generator]) -> float:
            return self.advance(chain[0], segment, chain[1])

        for start in range(0, len(levels) - 1, length):
            segment = levels[start : start + length + 1].copy()
            log_weights += list(map_in_threads(partial(advance, segment), chains))
            report(start + len(segment) - 1)
        return log_weights

    def run(
        self, states: list[Any], n_draws: int, thin: int, rng: np.random.Generator, report: Report
    ) -> Parameters:
        levels, streams = np.full(thin + 1, self.last_level), rng.spawn(len(states))
        kept: list[list[list[np.ndarray]]] = [[] for _ in states]
        length = max(1, int(SEGMENT_SECONDS / self.sweep_seconds(len(states)) / thin))

        def extend(size: int, chain: int) -> None:
            while len(kept[chain]) < size:
                self.advance(states[chain], levels, streams[chain])
                kept[chain].append([array.copy() for array in self.keep(states[chain])])

        for start in range(0, n_draws, length):
            size = min(start + length, n_draws)
            list(map_in_threads(partial(extend, size), range(len(states))))
            report(size)
        arrays = map(np.stack, zip(*itertools.chain(*kept), strict=True))
        draws = self.parameters(*arrays, rng=rng)
        return {name: value.unflatten(0, (len(states), n_draws)) for name, value in draws.items()}


def torch_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))
