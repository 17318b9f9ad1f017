"""A Gibbs chain over LPD's blends and alpha. `mixzoo.kernels.gibbs.blends` describes its model.

It has priors of its own, whatever those of the fit. They were chosen on simulated tables, for the error of the blends
and the coverage of their intervals.

The means and precisions are Normal-Gamma, the common level of log alpha is normal, and the processes' offsets from
it are Cauchy.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import log_ndtr, logsumexp

from mixzoo.data.rows import Rows
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.expectations import LOG_2PI
from mixzoo.distributions.truncated import NormalBelow
from mixzoo.inference.lpd import BLUR
from mixzoo.kernels.gibbs.blends import BlendChain, BlendPrior, Moves, NormalGamma, advance_blends
from mixzoo.models.lpd import blocks_of
from mixzoo.runtime.progress import counted, task

ALPHA_LIMITS = (0.01, 100.0)
# The scales of log alpha's common level, and of each process's offset from it.
LEVEL_SCALE, OFFSET_SCALE = 1.5, 0.15
OWN_GAUSSIAN = NormalGamma(center=0.0, cells=0.5, shape=2.0, rate=1.0)
# The prior of an uninformative feature is its standardised Gaussian, worth this share of the rows. Under a much weaker
# one noise passes for informative and alpha comes out too large; under a much stronger one faint features are lost.
SHARED_GAUSSIAN_SHARE = 1 / 6

# The sweeps in which the processes take shape, before any feature may be dropped and before alpha moves.
SETTLING_SWEEPS = 20
CENSORED_EM_STEPS = 30

EVERYTHING = Moves(gaussians=True, features=True, alpha=True)


class BlendSampler:
    """One chain on rows in memory, which starts near ``blends`` (rows, processes)."""

    def __init__(self, rows: Rows, blends: np.ndarray, alpha: np.ndarray, rng: np.random.Generator) -> None:
        self.rng = rng
        x, observed, censored = rows.x.numpy(), rows.observed.numpy(), rows.censored.numpy()
        self.center, self.scale = _uncensored_moments(x, observed, censored)
        x = (x - self.center) / self.scale
        size, block = len(alpha), blocks_of(rows)
        chances = ((1 - BLUR) * blends + BLUR / size).cumsum(1)
        process = (rng.random((*x.shape, 1)) > chances[:, None, :-1]).sum(-1)
        first_blends = np.zeros((block.max() + 1, size))
        first_blends[block] = blends
        self.chain = BlendChain(
            x=np.ascontiguousarray(x),
            limit=x.max(0, where=censored, initial=-np.inf),
            censored=np.ascontiguousarray(np.argwhere(censored)),
            block=block,
            process=np.ascontiguousarray(np.where(observed, process, -1), dtype=np.int32),
            informative=np.ones(rows.n_features, dtype=bool),
            alpha=np.array(alpha, dtype=np.float64),
            blends=first_blends,
            mean=np.zeros((size, rows.n_features)),
            precision=np.ones((size, rows.n_features)),
        )
        cells = SHARED_GAUSSIAN_SHARE * len(rows)
        shared = NormalGamma(0.0, cells, cells / 2, cells / 2)
        self.prior = BlendPrior(OWN_GAUSSIAN, shared, LEVEL_SCALE, OFFSET_SCALE, *ALPHA_LIMITS)

    def advance(self, moves: Moves, n_sweeps: int) -> None:
        advance_blends(self.chain, self.prior, moves, n_sweeps, self.rng)

    def set_gaussians(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """Both have shape (processes, features), and are for the rows' standardised cells."""
        self.chain.mean[:] = (mean - self.center) / self.scale
        self.chain.precision[:] = self.scale**2 / variance

    def steps(self, moves: Moves, n_sweeps: int, n_draws: int) -> Iterator[bool]:
        """Run the chain, pausing at even steps. It yields False in the first third, and then True ``n_draws`` times."""
        self.advance(moves._replace(features=False, alpha=False), SETTLING_SWEEPS)
        spacing, n_warmup = max(round(2 / 3 * n_sweeps / n_draws), 1), n_draws // 2
        with task("Sampling blends", n_warmup + n_draws) as report:
            for step in counted(range(n_warmup + n_draws), report):
                self.advance(moves, spacing)
                yield step >= n_warmup

    def draws(self, moves: Moves, n_sweeps: int, n_draws: int) -> tuple[np.ndarray, np.ndarray]:
        """Alpha, of shape (draws, processes), and the blends, of shape (draws, blocks, processes).

        Processes can trade places in a chain, so each draw is put in the order of the sum of those before it.
        """
        latest = self.chain.blends
        reference, alphas, blends = latest.copy(), [], []
        for is_kept in self.steps(moves, n_sweeps, n_draws):
            order = matching(reference, latest) if moves.gaussians else np.arange(latest.shape[1])
            reference += latest[:, order]
            if is_kept:
                alphas.append(self.chain.alpha[order])
                blends.append(latest[:, order])
        return np.array(alphas), np.array(blends)

    def log_densities(self, rows: Rows, cells: np.ndarray) -> np.ndarray:
        """Of the standardised cells in this mask, under the latest draw. ``rows`` are the chain's, with those cells."""
        chain, (row, feature) = self.chain, cells.nonzero()
        mean, scale = (self.center + self.scale * chain.mean).T, (self.scale / np.sqrt(chain.precision)).T
        z = (rows.x.numpy()[cells][:, None] - mean[feature]) / scale[feature]
        log_density = -(z**2 + LOG_2PI) / 2 - np.log(scale)[feature]
        censored = rows.censored.numpy()[cells]
        log_density[censored] = log_ndtr(z[censored])
        return logsumexp(log_density, 1, b=chain.blends[chain.block[row]])


def matching(reference: np.ndarray, blends: np.ndarray) -> np.ndarray:
    """The order of the columns of ``blends`` (rows, processes) that brings them closest to ``reference``."""
    return linear_sum_assignment(reference.T @ blends, maximize=True)[1]


def _uncensored_moments(
    x: np.ndarray, observed: np.ndarray, censored: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation that each column would have without its floor, by EM for one Gaussian."""
    center, scale = np.zeros(x.shape[1]), np.ones(x.shape[1])
    exact = observed & ~censored
    floored = censored.any(0) & exact.any(0)
    if not floored.any():
        return center, scale
    x, exact, censored = x[:, floored], exact[:, floored], censored[:, floored]
    limit, n_censored = tensor(x.max(0, where=censored, initial=-np.inf)), censored.sum(0)
    total, square, count = (x * exact).sum(0), (x**2 * exact).sum(0), exact.sum(0) + n_censored
    for _ in range(CENSORED_EM_STEPS):
        below = NormalBelow(tensor(center[floored]), tensor(scale[floored]), limit)
        mean = (total + n_censored * below.mean.numpy()) / count
        second = (square + n_censored * (below.mean**2 + below.variance).numpy()) / count
        center[floored], scale[floored] = mean, np.sqrt(second - mean**2)
    return center, scale
