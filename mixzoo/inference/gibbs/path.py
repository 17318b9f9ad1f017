"""An annealing path, cut into stretches among which the steps can be shared out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

POWER_STRETCHES = 40

# At first row n gets a share of the steps that is proportional to n to minus this power. An early row moves the
# posterior most, and its sweeps are the cheapest.
ROW_DECAY = 0.7
# The first part of a row's power tells most, so those steps are shorter.
ROW_EXPONENT = 1.5

# This part of the steps keeps its first shares, as a stretch's variance is known only roughly.
KEPT_SHARE = 0.15


@dataclass(frozen=True)
class AnnealingPath:
    level: Callable[[np.ndarray], np.ndarray]  # of a position, where stretch j runs from j to j + 1
    shares: np.ndarray  # (stretches,): of the steps
    costs: np.ndarray  # (stretches,): the relative time of a step
    first_shares: np.ndarray

    @classmethod
    def of_powers(cls, exponent: float) -> Self:
        """The likelihood's power rises from 0 to 1, slowly at first, where the posterior changes fastest."""
        even = np.full(POWER_STRETCHES, 1 / POWER_STRETCHES)
        return cls(
            lambda position: (position / POWER_STRETCHES) ** exponent, even, np.ones(POWER_STRETCHES), even
        )

    @classmethod
    def through(cls, powers: list[float]) -> Self:
        """A stretch from each power to the next. The first starts at 0, and the others are even in the logarithm."""
        even, ends = np.full(len(powers), 1 / len(powers)), np.arange(1, len(powers) + 1)

        def level(position: np.ndarray) -> np.ndarray:
            return np.exp(np.interp(position, ends, np.log(powers))) * np.minimum(position, 1)

        return cls(level, even, np.ones(len(powers)), even)

    @classmethod
    def of_rows(cls, n_rows: int) -> Self:
        """The rows come in one by one. At level n + w the first n are in, and the next has the power w."""
        rows = np.arange(1, n_rows + 1)
        shares = rows**-ROW_DECAY / (rows**-ROW_DECAY).sum()
        return cls(
            lambda position: np.floor(position) + (position % 1) ** ROW_EXPONENT,
            shares,
            rows / n_rows + 0.1,
            shares,
        )

    def steps(self, n_steps: int) -> np.ndarray:
        """Each stretch's, shape (stretches,). It gets at least one."""
        return np.maximum(1, np.round(n_steps * self.shares)).astype(int)

    def stretches(self, n_steps: int) -> list[np.ndarray]:
        """The levels of each stretch, both ends included."""
        return [
            self.level(start + np.linspace(0, 1, size + 1)) for start, size in enumerate(self.steps(n_steps))
        ]

    def levels(self, n_steps: int) -> np.ndarray:
        """The levels of the whole path."""
        return np.concatenate([[0.0], *(levels[1:] for levels in self.stretches(n_steps))])

    def adapted(self, n_steps: int, variances: np.ndarray) -> Self:
        """The shares that give the least variance for the time, given each stretch's variance in a run this long."""
        need = np.sqrt(np.nan_to_num(variances) * self.steps(n_steps) / self.costs) + 1e-12
        return replace(self, shares=(1 - KEPT_SHARE) * need / need.sum() + KEPT_SHARE * self.first_shares)
