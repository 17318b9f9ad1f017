"""The kernels of categorical columns, which look a line of a table up for each cell.

A few columns at a time share one table, with a line for each combination of their levels. A missing cell counts as a
further level. Components lie in the lanes of the registers.
"""

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.lanes import WIDTH, aligned_zeros, fetch, spread, store


@kernel
def table_lines(values: np.ndarray, columns: np.ndarray, n_levels: int, span: int) -> np.ndarray:
    """Each row's line in the stacked tables, shape (rows, tables). A table has ``span`` columns, the first slowest."""
    n_tables, base = len(columns) // span, n_levels + 1
    lines, codes = np.empty((len(values), n_tables), np.int32), np.zeros(values.shape[1], np.int32)
    low, high = columns.min(), columns.max() + 1
    place, offset = np.zeros(len(columns), np.int32), base**span
    for i in range(len(columns)):
        place[i] = base ** (span - 1 - i % span)
    missing, own = np.float64(n_levels), codes[low:high]
    for row in range(len(values)):
        cells = values[row, low:high]
        # No comparison with NaN holds. Nor can a cell outside the levels then lead outside the tables.
        for i in range(len(cells)):
            own[i] = np.int32(cells[i] if (cells[i] >= 0) & (cells[i] < missing) else missing)
        for table in range(n_tables):
            lines[row, table] = table * offset
        for j in range(span):
            weight = place[j]
            for table in range(n_tables):
                lines[row, table] += weight * codes[np.uintp(columns[np.uintp(table * span + j)])]
    return lines


@kernel
def sum_lines(lines: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """The sum of each row's lines of ``tables`` (lines, padded components)."""
    width = tables.shape[1]
    sums = np.empty((len(lines), width))
    for row in range(len(lines)):
        for k in range(0, width, WIDTH):
            total = spread(0.0)
            for table in range(lines.shape[1]):
                total += fetch(tables, lines[row, table] * width + k)
            store(sums, row * width + k, total)
    return sums


@kernel
def count_lines(lines: np.ndarray, weight: np.ndarray, n_lines: int) -> np.ndarray:
    """The sum of ``weight`` (rows, padded components) over the rows that use each line."""
    width = weight.shape[1]
    counts = aligned_zeros(n_lines, width)
    for row in range(len(lines)):
        for k in range(0, width, WIDTH):
            share = fetch(weight, row * width + k)
            for table in range(lines.shape[1]):
                at = lines[row, table] * width + k
                store(counts, at, fetch(counts, at) + share)
    return counts
