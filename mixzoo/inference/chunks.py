"""Running a function over a table, chunk by chunk."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from mixzoo.inference.threads import map_in_threads
from mixzoo.models.rows import Rows

R = TypeVar("R")

# Entries of rows x features x components in one chunk. Plain torch holds arrays of that size; a fused
# sweep only loops over them. Sizes never depend on the number of threads, so neither do results.
PLAIN_WORK = 2**20
FUSED_WORK = 2**23

# Below this, handing a chunk to a thread costs more than it saves.
WORTH_A_THREAD = 2**17


def map_chunks(
    function: Callable[[Rows], R], rows: Rows, row_work: int, most: int = PLAIN_WORK
) -> Iterator[R]:
    """Apply ``function`` to consecutive chunks of at most ``most / row_work`` rows, in threads, in order."""
    work = len(rows) * row_work
    if work < 2 * WORTH_A_THREAD:
        return iter([function(rows)])
    # An even number of equal chunks keeps a pair of cores equally busy.
    n_chunks = 2 * -(-work // (2 * most))
    size = -(-len(rows) // n_chunks)
    return map_in_threads(lambda start: function(rows.chunk(start, start + size)), range(0, len(rows), size))
