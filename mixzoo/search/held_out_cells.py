"""Scoring a number of LPD's processes by cells that the sampler has not seen.

Where rows are mixed, the bound is the looser the more processes there are, and so it finds too few.
"""

from dataclasses import replace

import numpy as np

from mixzoo.data.rows import Rows
from mixzoo.inference.gibbs.blends import EVERYTHING
from mixzoo.search.alpha import affordable_rows, fresh_sampler, sweeps_for
from mixzoo.search.constants import ALPHA_DRAWS


def score_cells(rows: Rows, size: int, folds: int, seed: int) -> np.ndarray:
    """For a sample of the rows, the sum of their cells' log densities, each given the other folds' cells.

    The sample and the folds depend on the seed alone, so that sizes can be compared row by row.
    """
    rng = np.random.default_rng(seed)
    sample = affordable_rows(rows, rng)
    fold = rng.permutation(len(sample) * sample.n_features).reshape(len(sample), -1) % folds
    scores = sample.log_jacobian.numpy().copy()
    for number in range(folds):
        held = (fold == number) & sample.observed.numpy()
        sampler = fresh_sampler(replace(sample, values=np.where(held, np.nan, sample.dense)), size, rng)
        # The folds' Monte Carlo errors average out, so each makes do with half the sweeps.
        steps = sampler.steps(EVERYTHING, sweeps_for(sample) // 2, ALPHA_DRAWS)
        log_total = np.full(held.sum(), -np.inf)
        for is_kept in steps:
            if is_kept:
                log_total = np.logaddexp(log_total, sampler.log_densities(sample, held))
        np.add.at(scores, held.nonzero()[0], log_total - np.log(ALPHA_DRAWS))
    return scores
