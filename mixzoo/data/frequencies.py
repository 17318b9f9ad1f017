"""Rows that count several times, as a table in which they are repeated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

# A table of whole frequencies is written out in full up to this many cells (128 MB).
MOST_REPEATED_CELLS = 2**24
# Otherwise its stand-in has about this many rows, or as many as the table itself.
STAND_IN_ROWS = 20_000


@dataclass(frozen=True)
class Repeats:
    frequencies: np.ndarray  # (rows,): how much each row counts
    copies: np.ndarray  # (rows,): how often it is written out

    @classmethod
    def in_full(cls, frequencies: np.ndarray) -> Self:
        return cls(frequencies, frequencies.astype(np.int64))

    @classmethod
    def within_memory(cls, frequencies: np.ndarray, n_features: int) -> Self:
        """In full if possible. Otherwise in about the right proportions, with each row that counts at all."""
        total, counted = frequencies.sum(), frequencies > 0
        if are_whole(frequencies) and total * n_features <= MOST_REPEATED_CELLS:
            return cls.in_full(frequencies)
        size = max(min(total, STAND_IN_ROWS), counted.sum())
        return cls(frequencies, np.maximum(np.rint(frequencies * size / total), counted).astype(np.int64))

    @property
    def is_exact(self) -> bool:
        return np.array_equal(self.frequencies, self.copies)

    @cached_property
    def source(self) -> np.ndarray:
        """The row that each row of the repeated table is a copy of."""
        return np.repeat(np.arange(len(self.copies)), self.copies)

    @property
    def counted(self) -> np.ndarray:
        return np.flatnonzero(self.copies)

    @property
    def uncounted(self) -> np.ndarray:
        return np.flatnonzero(self.copies == 0)

    def first_copies(self, repeated: np.ndarray) -> np.ndarray:
        """From one entry for each row of the repeated table to one for each row that counts."""
        return repeated[(self.copies.cumsum() - self.copies)[self.counted]]

    def spread(self, of_counted: np.ndarray, of_uncounted: np.ndarray | float) -> np.ndarray:
        """One entry for each row of the table."""
        whole = np.empty((len(self.copies), *of_counted.shape[1:]), of_counted.dtype)
        whole[self.counted], whole[self.uncounted] = of_counted, of_uncounted
        return whole


def are_whole(frequencies: np.ndarray) -> bool:
    return bool((frequencies == np.rint(frequencies)).all())
