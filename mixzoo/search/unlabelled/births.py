"""Births from the worst-explained rows of the whole table, where a rare cluster hides from samples and splits."""

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.chunks import map_chunks
from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.ascent import Fit, ascend
from mixzoo.inference.mixture import family_of
from mixzoo.inference.predictive import log_joint
from mixzoo.models.base import work_per_row
from mixzoo.search.constants import (
    BIRTH_SEEDS,
    EMPTY_SIZE,
    HOLDS,
    LEAST_BIRTH,
    MODEL_MARGIN,
    MOVE_STAGES,
    TRIAL_TOLERANCE,
    WORST_ROWS,
)


def worst_rows(guide: MixtureGuide, sizes: Tensor, rows: Rows, count: int) -> np.ndarray:
    """The positions of the rows with the lowest predictive density for each observed cell, the worst first."""

    def of_chunk(chunk: Rows) -> tuple[np.ndarray, np.ndarray]:
        density = (log_joint(guide, sizes, chunk).logsumexp(-1) / chunk.observed.sum(1).clamp(min=1)).numpy()
        lowest = np.argsort(density, kind="stable")[:count]
        return density[lowest], chunk.start + lowest

    densities, positions = map(
        np.concatenate, zip(*map_chunks(of_chunk, rows, work_per_row(guide.model)), strict=True)
    )
    return positions[np.argsort(densities, kind="stable")[:count]]


def with_births(fit: Fit[MixtureGuide], rows: Rows, sampled: np.ndarray, room: int) -> Fit[MixtureGuide]:
    """The fit with any components that pay among the worst rows, up to ``room`` in all.

    ``fit`` is of the rows at the positions ``sampled``. The trials are on those and the worst rows, and the sampled
    ones are weighted to stand for the rest of the table.
    """
    family = family_of(fit.guide)
    if family.weights.finite or family.size >= room or len(rows) < 4 * LEAST_BIRTH:
        return fit
    worst = worst_rows(fit.guide, fit.stats.sizes, rows, min(WORST_ROWS, len(rows) // 4))
    positions = np.union1d(sampled, worst)
    some, worst, weights = rows.take(positions), np.searchsorted(positions, worst), None
    if len(positions) < len(rows):
        weights = np.full(len(positions), (len(rows) - len(worst)) / (len(positions) - len(worst)))
        weights[worst] = 1

    def trial(membership: Tensor) -> Fit[MixtureGuide]:
        return ascend(family.assign(some, membership, weights), MOVE_STAGES[1], TRIAL_TOLERANCE)

    membership = fit.guide.logits(some)[:, fit.stats.sizes > EMPTY_SIZE].softmax(-1)
    current, points, failures = trial(membership), family.embed(some)[worst], 0
    while failures < BIRTH_SEEDS and len(worst) >= LEAST_BIRTH and membership.shape[1] < room:
        near = _tightest_group(points)
        proposal = torch.cat([membership, membership.new_zeros((len(some), 1))], 1)
        proposal[worst[near]] = 0
        proposal[worst[near], -1] = 1
        born = trial(proposal)
        shares = born.guide.responsibilities(some)["component"]
        holds_the_group = shares[worst, -1].sum() >= max(LEAST_BIRTH - HOLDS, HOLDS * born.stats.sizes[-1])
        if holds_the_group and born.bound > current.bound + MODEL_MARGIN:
            fit, current, membership = born, born, shares
            near = near | (shares[worst, -1] > HOLDS).numpy()
        else:
            failures += 1
        worst, points = worst[~near], points[~near]
    return fit


def _tightest_group(points: Tensor) -> np.ndarray:
    """The group of points that lies closest together, relative to its distance from the table's centre."""
    distances = torch.cdist(points, points)
    radius = distances.kthvalue(LEAST_BIRTH, 1).values
    centre = int((radius / points.norm(dim=1).clamp(min=1e-300)).argmin())
    return (distances[centre] <= 2 * radius[centre]).numpy()
