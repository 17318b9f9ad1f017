"""Credible intervals of LPD's blends, by Gibbs sampling.

A variational blend counts every cell as a sure witness of its process, so its own interval is far too narrow.
"""

import math
import warnings

import numpy as np

from mixzoo.data.rows import Rows
from mixzoo.data.scaling import standard_units
from mixzoo.inference.gibbs.blends import SETTLING_SWEEPS, BlendSampler, Moves
from mixzoo.inference.lpd import LPDFamily, expected_counts, mean_proportions, process_moments
from mixzoo.models.lpd import blocks_of
from mixzoo.search.constants import (
    INTERVAL_DRAWS,
    INTERVAL_ROWS,
    INTERVAL_SWEEPS,
    INTERVAL_WORK,
    MOST_ALPHA_OF_PURE_ROWS,
)
from mixzoo.search.result import Result

ROWS_ALONE = Moves(gaussians=False, features=False, alpha=False)
# In standard deviations. It allows for a table that has been through a file of six digits.
SAME_CENTER = 1e-4


def membership_intervals(
    result: Result[LPDFamily], rows: Rows, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends, each of shape (rows, clusters). They always hold the variational answer.

    The rows of the fit have shaped the processes, so those are sampled with them, and so is an alpha that was not
    given. For new rows the fit's are held.
    """
    family, rng, ownership = result.family, np.random.default_rng(result.seed), result.clustering.ownership
    are_fitted = _are_fitted(result, rows)
    blends = result.clustering.membership @ ownership.T if are_fitted else _new_blends(result, rows)
    moves, n_sweeps = ROWS_ALONE, INTERVAL_SWEEPS[0]
    if are_fitted:
        was_chosen = family.learns_concentration or "alpha" in result.chosen
        moves = Moves(gaussians=True, features=True, alpha=was_chosen)
        n_sweeps = int(np.clip(INTERVAL_WORK // (len(rows) * rows.n_features), *INTERVAL_SWEEPS))
    elif family.size > 1 and family.concentration.sum() > MOST_ALPHA_OF_PURE_ROWS:
        warnings.warn(
            "These are not the rows of the fit, so their intervals take the processes as known. With rows this mixed "
            "they can be far too narrow. For full intervals, fit these rows together with the others.",
            stacklevel=3,
        )

    ends = np.empty((2, *blends.shape))
    for part in _parts(rows, rng):
        sampler = BlendSampler(rows.take(part), blends[part], family.concentration.numpy(), rng)
        sampler.set_gaussians(*(moment.numpy() for moment in process_moments(result.factors)))
        sampler.advance(ROWS_ALONE, SETTLING_SWEEPS)
        draws = sampler.draws(moves, n_sweeps, INTERVAL_DRAWS)[1]
        of_blocks = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        ends[:, part] = of_blocks[:, sampler.chain.block]
    # Two decimals are all that the draws can give.
    lower = np.floor(100 * np.minimum(ends[0], blends)) / 100
    upper = np.ceil(100 * np.maximum(ends[1], blends)).clip(1, 100) / 100
    return lower @ ownership, upper @ ownership


def _are_fitted(result: Result, rows: Rows) -> bool:
    """Whether these are the rows that the model was standardised on, and that its membership describes."""
    if len(rows) != len(result.clustering.membership) or (result.stream and result.stream.n_batches > 1):
        return False
    own, fitted = standard_units(rows.values), rows.units
    return bool((np.abs(own.center - fitted.center) <= SAME_CENTER * fitted.scale).all())


def _new_blends(result: Result[LPDFamily], rows: Rows) -> np.ndarray:
    counts = result.family.model(rows).block_totals(expected_counts(result.family, result.factors, rows))
    return mean_proportions(result.family.concentration, counts)[blocks_of(rows)]


def _parts(rows: Rows, rng: np.random.Generator) -> list[np.ndarray]:
    """The positions of random parts of a tall table, each for a chain of its own. The first has all labelled rows."""
    alone = rng.permutation(np.flatnonzero(rows.labels < 0))
    first, *others = np.array_split(alone, max(math.ceil(len(alone) / INTERVAL_ROWS), 1))
    return [np.sort(part) for part in (np.append(first, np.flatnonzero(rows.labels >= 0)), *others)]
