"""Choosing LPD's alpha by sampling it.

The bound cannot choose: it is far looser for mixed rows than for pure ones, and so prefers a tiny alpha on any table.

The sampler sees the rows' labels, gaps and floors. `partial_fit` samples alpha on its first thousand rows, and
later batches keep it, as ``warm_start`` does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.distributions.concentration import CONCENTRATION_RANGE
from mixzoo.distributions.doubles import tensor
from mixzoo.inference.gibbs.blends import ALPHA_LIMITS, EVERYTHING, BlendSampler, matching
from mixzoo.inference.lpd import LPDFamily
from mixzoo.search.constants import (
    ALPHA_CELLS,
    ALPHA_DRAWS,
    ALPHA_QUANTILE,
    ALPHA_ROWS,
    ALPHA_SWEEPS,
    ALPHA_WORK,
    KMEANS_TRIES,
)
from mixzoo.search.starts import kmeans_start, subsample

# Draws never sit on a limit. An alpha within this factor of one has been stopped by it.
NEAR_LIMIT = 1.25


@dataclass(frozen=True)
class SampledAlpha:
    alpha: np.ndarray  # (processes,)
    rows: Rows  # that the sampler saw
    blends: np.ndarray  # (rows, processes): their posterior mean, which tells the processes apart

    def in_order_of(self, membership: Callable[[Rows], Tensor]) -> Tensor:
        """Alpha, for the processes as this start numbers them."""
        return tensor(self.alpha[matching(membership(self.rows).numpy(), self.blends)])


def sample_alpha(rows: Rows, size: int, seed: int) -> SampledAlpha:
    rng = np.random.default_rng(seed).spawn(1)[0]
    sample = affordable_rows(rows, rng)
    sampler = fresh_sampler(sample, size, rng)
    alphas, blends = sampler.draws(EVERYTHING, sweeps_for(sample), ALPHA_DRAWS)
    return SampledAlpha(
        np.quantile(alphas, ALPHA_QUANTILE, axis=0), sample, blends.mean(0)[sampler.chain.block]
    )


def affordable_rows(rows: Rows, rng: np.random.Generator) -> Rows:
    return subsample(rows, rng, int(np.clip(ALPHA_CELLS // rows.n_features, *ALPHA_ROWS)))


def sweeps_for(rows: Rows) -> int:
    return int(np.clip(ALPHA_WORK // (len(rows) * rows.n_features), *ALPHA_SWEEPS))


def fresh_sampler(rows: Rows, size: int, rng: np.random.Generator) -> BlendSampler:
    start = kmeans_start(rows, size, rng, tries=KMEANS_TRIES)(rows).numpy()
    return BlendSampler(rows, start, np.ones(size), rng)


def alpha_at_limit(family: LPDFamily) -> str | None:
    """What a user should know if a limit, and not the data, has decided a chosen alpha."""
    alpha, by_bound = family.concentration.numpy(), family.learns_concentration
    least, most = (
        (CONCENTRATION_RANGE.lower_bound, CONCENTRATION_RANGE.upper_bound) if by_bound else ALPHA_LIMITS
    )
    if alpha.max() > most / NEAR_LIMIT:
        return (
            f"alpha ended at its upper limit of {most:g}, where all rows have the same blend. "
            "The table may have no processes to tell apart, or too few features to show a row's blend."
        )
    if alpha.min() < least * NEAR_LIMIT:
        advice = (
            "alpha='bound' leans that way whatever the truth; the default does not."
            if by_bound
            else "The rows look like clusters and not like blends, so a mixture may serve better."
        )
        return f"alpha ended at its lower limit of {least:g}, where rows are pure. {advice}"
    return None
