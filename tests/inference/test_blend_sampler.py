"""The sampler that chooses LPD's alpha, against exact enumeration of its model."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from mixzoo.data.rows import Rows
from mixzoo.inference.gibbs.blends import BlendSampler, Moves

# Two rows share a label, one cell is missing, and the first is at its column's floor.
CELLS = np.array([[-1.0, -1.2], [-0.7, np.nan], [1.4, 0.9], [0.8, 1.3]])
LABELS, BLOCK = np.array([0, 0, -1, -1]), np.array([0, 0, 1, 2])


def sampler_of(cells, labels, floor, seed=0):
    rows = Rows.of(cells, labels)
    rows = replace(rows, units=replace(rows.units, floor=floor))
    return BlendSampler(rows, np.full((len(rows), 2), 0.5), np.ones(2), np.random.default_rng(seed))


def exact_means(x, prior, is_censored):
    """Of the quantities that the test tracks. The hidden value and alpha are integrated on grids."""
    hidden = x[0, 0] - (np.geomspace(1e-4, 200, 400) if is_censored else np.zeros(1))

    @cache
    def evidence(gaussian, feature, rows):
        if not rows:
            return 1.0
        shape = gaussian.rate / gaussian.shape * (np.eye(len(rows)) + 1 / gaussian.cells)
        density, values = stats.multivariate_t(shape=shape, df=2 * gaussian.shape).pdf, x[list(rows), feature]
        if not (is_censored and feature == 0 and 0 in rows):
            return density(values)
        along = density(np.column_stack([hidden, np.tile(values[1:], (len(hidden), 1))]))
        return np.sum((along[1:] + along[:-1]) / 2 * -np.diff(hidden))

    edges = np.linspace(np.log(prior.least_alpha), np.log(prior.most_alpha), 181)
    logs = np.array(list(product((edges[1:] + edges[:-1]) / 2, repeat=2)))
    alpha, level, contrast = np.exp(logs), logs.mean(1), (logs[:, 0] - logs[:, 1]) / np.sqrt(2)
    of_alpha = stats.norm.pdf(level, 0, prior.level_scale) * stats.cauchy.pdf(contrast, 0, prior.offset_scale)

    rows, features = np.nonzero(~np.isnan(CELLS))
    # For each table of counts, the evidence with the first feature uninformative, and informative.
    by_counts = defaultdict(lambda: np.zeros(2))
    for process in map(np.array, product((0, 1), repeat=len(rows))):
        of_features = [
            [
                evidence(prior.shared, feature, tuple(rows[own])),
                np.prod([evidence(prior.own, feature, tuple(rows[own & (process == k)])) for k in (0, 1)]),
            ]
            for feature, own in enumerate([features == 0, features == 1])
        ]
        # Under a uniform share, 0, 1 and 2 informative features are equally likely.
        joint = np.outer(*of_features) * [[1 / 3, 1 / 6], [1 / 6, 1 / 3]]
        by_counts[tuple(np.bincount(2 * BLOCK[rows] + process, minlength=6))] += joint.sum(1)

    total, sums = 0.0, np.zeros(4)
    for counts, evidences in by_counts.items():
        after = alpha + np.reshape(counts, (3, 1, 2))
        of_counts = (
            (gammaln(after) - gammaln(alpha)).sum(-1) + gammaln(alpha.sum(-1)) - gammaln(after.sum(-1))
        )
        weights, blends = of_alpha * np.exp(of_counts.sum(0)), after / after.sum(-1, keepdims=True)
        total += evidences.sum() * weights.sum()
        sums[0] += evidences[1] * weights.sum()
        sums[1:] += (
            evidences.sum() * np.array([level, np.abs(contrast), (blends[0] * blends[1]).sum(-1)]) @ weights
        )
    return sums / total


@pytest.mark.parametrize("floor", [None, np.array([-1.0, -np.inf])], ids=["exact", "censored"])
def test_the_chain_has_the_exact_posterior(floor):
    sampler = sampler_of(CELLS, LABELS, floor)
    chain, draws = sampler.chain, []
    expected = exact_means(chain.x.copy(), sampler.prior, floor is not None)
    for _ in range(10_000):
        sampler.advance(Moves(gaussians=True, features=True, alpha=True), 20)
        first, second = np.log(chain.alpha)
        overlap = chain.blends[0] @ chain.blends[1]
        draws.append([chain.informative[0], (first + second) / 2, abs(first - second) / np.sqrt(2), overlap])
    batches = np.reshape(draws, (50, -1, 4)).mean(1)
    error = stats.sem(batches)
    assert (error < 0.03).all()
    assert (np.abs(batches.mean(0) - expected) < 4 * error).all()


def test_a_floored_column_is_standardised_as_if_it_had_no_floor():
    cells = np.random.default_rng(0).normal(0.3, 1.5, (400, 1)).clip(min=0)
    sampler = sampler_of(cells, None, np.zeros(1))
    expected = stats.norm.fit(stats.CensoredData.left_censored(cells[:, 0], cells[:, 0] == 0))
    np.testing.assert_allclose([*sampler.center, *sampler.scale], expected, atol=1e-3)
