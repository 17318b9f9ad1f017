"""What a column's own values say about how to model it. ``values`` is a sample of rows, with NaN where missing."""

import numpy as np
import torch

from mixzoo.data.chunks import map_chunks
from mixzoo.data.rows import Rows
from mixzoo.data.scaling import wild_cells
from mixzoo.distributions.truncated import NormalBelow
from mixzoo.search.constants import (
    KNEE_COLUMNS,
    KNEE_QUANTILES,
    LEAST_PILE,
    MOST_LEVELS,
    MOST_NEGATIVE,
    PILE_RATIO,
    PILE_SHARE,
    ROWS_PER_LEVEL,
)

TOBIT_ITERATIONS = 40
# A negative value is a code if it is this many times the size of the lowest twentieth of the positive ones.
CODE_RATIO = 5.0
# Beyond about this, every floating-point number is whole.
LARGEST_COUNT = 1e15


def few_valued(values: np.ndarray, columns: np.ndarray, whole: Rows) -> dict[int, np.ndarray]:
    """The values of each of these columns that has only a few, in the sample and in the ``whole`` table."""
    own = np.sort(values[:, columns], 0)
    n_values, n_cells = 1 + (np.diff(own, axis=0) > 0).sum(0), (~np.isnan(own)).sum(0)
    few = columns[(n_values <= MOST_LEVELS) & (n_cells >= ROWS_PER_LEVEL * n_values)]
    if not len(few):
        return {}

    def distinct(cells: np.ndarray) -> np.ndarray:
        return np.unique(cells[~np.isnan(cells)])[: MOST_LEVELS + 1].astype(np.float64)

    by_chunk = map_chunks(lambda chunk: [distinct(chunk.values[:, at]) for at in few], whole, len(few))
    levels = [distinct(np.concatenate(parts)) for parts in zip(*by_chunk, strict=True)]
    return {int(at): own for at, own in zip(few, levels, strict=True) if len(own) <= MOST_LEVELS}


def of_another_kind(
    levels: dict[int, np.ndarray], values: np.ndarray, columns: np.ndarray
) -> dict[int, np.ndarray]:
    """Those few-valued columns of a wide table that are constant, or mostly hold values that its other columns lack.

    The rest are measurements like the others, which are so low that they take few values. As categories they would
    group the rows by their overall size.
    """
    usual = np.unique(values[:, np.setdiff1d(columns, list(levels))])
    return {
        position: own
        for position, own in levels.items()
        if len(own) == 1 or np.isin(values[:, position], usual).mean() < 0.5
    }


def are_counts(whole: Rows, columns: np.ndarray) -> bool:
    """Whether every observed cell of these columns is a whole number of at least 0. A sparse table is judged whole."""

    def in_chunk(chunk: Rows) -> bool:
        cells = chunk.values.data if chunk.is_sparse else chunk.values[:, columns]
        return not ((cells < 0) | (cells > LARGEST_COUNT) | (np.abs(cells - cells.round()) > 0)).any()

    return all(map_chunks(in_chunk, whole, min(len(columns), whole.cells_per_row)))


def piled_floors(values: np.ndarray) -> np.ndarray:
    """Each column's detection floor, or -inf: its least value, where cells pile up at that.

    A value at which the whole table piles up is the floor of every column that reaches it.
    """
    lowest = np.fmin.reduce(values, 0)
    at_lowest = (values == lowest).sum(0)
    floors = np.full(values.shape[1], -np.inf)
    if np.isnan(lowest).all():
        return floors
    if _is_pile(values):
        floors[lowest == np.nanmin(lowest)] = np.nanmin(lowest)
    for column in np.flatnonzero((at_lowest >= LEAST_PILE) & np.isinf(floors)):
        if _is_pile(values[:, column]):
            floors[column] = lowest[column]
    # A constant column has nothing above its floor to say how far below it the cells may lie.
    return np.where(np.fmax.reduce(values, 0) > floors, floors, -np.inf)


def _is_pile(cells: np.ndarray) -> bool:
    observed = cells[~np.isnan(cells)]
    if np.count_nonzero(observed == observed.min()) < max(LEAST_PILE, PILE_SHARE * len(observed)):
        return False
    counts = np.unique(observed, return_counts=True)[1]
    return len(counts) > MOST_LEVELS // 2 and counts[0] >= PILE_RATIO * counts[1:4].max()


def knees(values: np.ndarray) -> np.ndarray:
    """For each column, the value below which its log turns linear; 0 if it cannot be logged.

    That is far below a column of positive values. With zeros it is near the least positive value, and with negative
    values it is their typical size.
    """
    # A code such as -999 must not set the knee. It is rare, and far larger than the noise around 0 would be.
    ordered = np.sort(np.where(values > 0, values, np.inf), 0)
    low = ordered[(values > 0).sum(0) // 20, np.arange(values.shape[1])]
    is_code = (values < -CODE_RATIO * low) & (20 * (values < 0).sum(0) <= max(len(values), 20))
    cells = np.where(is_code, np.nan, values)
    lowest, highest = np.fmin.reduce(cells, 0), np.fmax.reduce(cells, 0)
    least_positive = np.fmin.reduce(np.where(cells > 0, cells, np.nan), 0)
    negative = cells < 0
    typical_negative = -np.where(negative, cells, 0).sum(0) / np.maximum(negative.sum(0), 1)
    knee = np.where(lowest > 0, least_positive / 10, 2 * np.fmax(least_positive, typical_negative))
    return np.where((highest > lowest) & (-lowest < MOST_NEGATIVE * highest), knee, 0.0)


def log_gains(
    values: np.ndarray, knee: np.ndarray, floor: np.ndarray | None, membership: np.ndarray
) -> np.ndarray:
    """What a log adds to each column's log likelihood, if it is Gaussian within each of these groups of rows.

    ``membership`` is (rows, groups). Wild and censored cells are left out, and a column without a knee gains -inf.
    """
    usable = knee > 0
    plain = values[:, usable] / knee[usable]
    if floor is not None:
        plain = np.where(values[:, usable] > floor[usable], plain, np.nan)
    logged = np.arcsinh(plain)
    counted = ~np.isnan(plain) & ~wild_cells(logged)
    count = membership.T @ counted

    def log_likelihood(cells: np.ndarray) -> np.ndarray:
        cells = np.where(counted, cells, 0)
        cells = counted * (cells - cells.sum(0) / np.maximum(counted.sum(0), 1))
        scatter = membership.T @ cells**2 - (membership.T @ cells) ** 2 / np.maximum(count, 1e-9)
        # One row of the pooled variance keeps a tiny group's from being 0.
        pooled = scatter.sum(0) / np.maximum(count.sum(0), 1)
        return -(count * np.log(np.maximum((scatter + pooled) / (count + 1), 1e-300))).sum(0) / 2

    gains = np.full(len(knee), -np.inf)
    log_slope = -np.log(np.hypot(np.where(counted, plain, 0), 1)).sum(0)
    gains[usable] = log_likelihood(logged) + log_slope - log_likelihood(plain)
    return gains


def common_knee(values: np.ndarray, knee: np.ndarray, floor: np.ndarray) -> float:
    """The least knee for all columns under which they are most like censored Gaussians.

    Cells near a floor are mostly additive noise, which a plain log would stretch (Rocke and Durbin 2001).
    """
    some = np.flatnonzero(knee > 0)
    some = some[:: -(-len(some) // KNEE_COLUMNS)]
    cells, knee, floor = values[:, some], knee[some], floor[some]
    exact, censored = cells > floor, torch.from_numpy(cells <= floor)
    observed = torch.from_numpy(~np.isnan(cells))

    def log_likelihood(least: float) -> float:
        own = np.maximum(knee, least)
        x = torch.from_numpy(np.nan_to_num(np.arcsinh(np.maximum(cells, floor) / own)))
        count, filled, square = observed.sum(0), x, x**2
        # EM for each column's mean and variance.
        for _ in range(TOBIT_ITERATIONS):
            mean = filled.sum(0) / count
            scale = (square.sum(0) / count - mean**2).clamp(min=1e-12).sqrt()
            below = NormalBelow(mean, scale, x.where(censored, torch.inf).amin(0))
            filled = below.mean.where(censored, x)
            square = filled**2 + below.variance * censored
        densities = torch.distributions.Normal(mean, scale).log_prob(x).numpy() - np.log(np.hypot(cells, own))
        return float(densities[exact].sum() + censored.sum(0).double() @ below.log_mass)

    return max([0.0, *np.quantile(cells[exact], KNEE_QUANTILES)], key=log_likelihood)


def squared_steps(values: np.ndarray) -> np.ndarray:
    """Each column's squared step, if it is rounded: the typical distance from a repeated value to the next."""
    steps = np.zeros(values.shape[1])
    for column, cells in enumerate(values.T):
        distinct, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        if len(distinct) > 1:
            gaps = np.diff(distinct)
            # The median holds against a repeated code, such as -999, that lies far from all else.
            nearest = np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
            steps[column] = np.median(np.repeat(np.where(counts >= LEAST_PILE, nearest, 0), counts)) ** 2
    return steps
