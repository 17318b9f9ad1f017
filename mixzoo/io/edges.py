"""Rows and columns at the edge of a table that are wildly unlike the rest: totals, second headers, annotations."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from mixzoo.io.parsing.grid import Grid
from mixzoo.io.parsing.messages import listing, name_rows, warn
from mixzoo.io.parsing.names import find_name

# The lines at each end that are judged, and are kept out of what they are compared with.
_EDGE = 3
# A cell is wild if it lies this many widths outside the range of the inner lines. Features may differ in their
# units, so it takes far more to doubt one of them, and more of them to compare it with.
_SAMPLE_REACH, _LEAST_SAMPLES = 3.0, 8
_FEATURE_REACH, _LEAST_FEATURES = 100.0, 20
# The cells of a line that are looked at.
_MOST_CELLS = 1000
_LEAST_ADDENDS = 4


def unlike(line: np.ndarray, inner: np.ndarray, reach: float = _SAMPLE_REACH) -> bool:
    """Whether most cells of a line (cells,) lie far outside the range of the ``inner`` lines (lines, cells)."""
    low, high = np.fmin.reduce(inner, 0), np.fmax.reduce(inner, 0)
    compared = (high > low) & ~np.isnan(line)
    with np.errstate(over="ignore", invalid="ignore"):
        wild = (line < low - reach * (high - low)) | (line > high + reach * (high - low))
    return compared.sum() >= 2 and wild[compared].mean() > 0.5


def warn_of_odd_edges(features: pd.DataFrame, grid: Grid, vouched: Collection[str]) -> None:
    """``vouched`` names the features that are known to be features."""
    names = features.columns[(features.dtypes == np.float64).to_numpy()]
    if len(names) < 2:
        return
    some_names = names[:: 1 + len(names) // _MOST_CELLS]
    some_columns = features if len(some_names) == features.shape[1] else features[some_names]
    samples = _odd_lines(some_columns.to_numpy(), _SAMPLE_REACH, _LEAST_SAMPLES)
    if samples:
        places = [grid.places[sample] for sample in samples]
        if grid.transposed:
            subject, flag = f"column {listing(places)}", f"--drop {','.join(map(str, places))!r}"
        else:
            subject, flag = name_rows(places), f"--drop-rows {','.join(map(str, places))}"
        warn(
            f"The numbers in {subject} are wildly unlike those of the other samples, or are their total. "
            f"If that is no sample, pass {flag}."
        )
    some_rows = features.iloc[:: 1 + len(features) // _MOST_CELLS]
    odd = names[_odd_lines(some_rows[names].to_numpy().T, _FEATURE_REACH, _LEAST_FEATURES)]
    if doubted := [name for name in odd if not any(find_name(given, [name]) for given in vouched)]:
        warn(
            f"The numbers in {'row' if grid.transposed else 'column'} {listing(doubted)} are wildly unlike those of "
            f"the other features, or are their total. If that is no feature, pass --drop {','.join(doubted)!r}; "
            "if it is one, --numeric."
        )


def _odd_lines(lines: np.ndarray, reach: float, least_inner: int) -> list[int]:
    """The positions of the odd ones among the first and the last lines. An ordinary line ends the search inwards."""
    size = len(lines)
    odd = {end for end in (0, size - 1) if _is_total(lines, end)}
    depth = min(_EDGE, (size - least_inner) // 2)
    if depth > 0:
        inner = lines[depth:-depth][:: 1 + size // (10 * _MOST_CELLS)]
        for edge in (range(depth), range(size - 1, size - 1 - depth, -1)):
            for position in edge:
                if not unlike(lines[position], inner, reach):
                    break
                odd.add(position)
    return sorted(odd)


def _is_total(lines: np.ndarray, end: int) -> bool:
    line, others = lines[end], lines[1:] if end == 0 else lines[:-1]
    if len(others) < _LEAST_ADDENDS or len(np.unique(line[~np.isnan(line)])) < 3:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        # The first cells settle nearly every case, at no cost for a long table.
        return all(
            np.allclose(line[part], np.nansum(others[:, part], 0), atol=0) for part in (slice(1), slice(None))
        )
