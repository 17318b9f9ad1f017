"""Latent process decomposition's settings, and the inference of rows' proportions under fitted parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.nn.functional import one_hot

from mixzoo.data.chunks import map_chunks, sum_chunks
from mixzoo.data.rows import Rows
from mixzoo.distributions.doubles import gamma, precision_from_scale
from mixzoo.distributions.joint import Factors
from mixzoo.guides.lpd import (
    LPDGuide,
    LPDStatistics,
    MaximumLikelihoodLPD,
    MaximumPosteriorLPD,
    VariationalLPD,
)
from mixzoo.guides.lpd_blends import ModelledBlendsLPD
from mixzoo.guides.lpd_marginalized import MarginalizedLPD
from mixzoo.inference.ascent import Fit
from mixzoo.inference.sweep import sweep
from mixzoo.models.base import work_per_row
from mixzoo.models.lpd import LPDModel
from mixzoo.models.priors import read_priors

# The share of a blurred start that is spread evenly, so that every process has a chance to claim cells.
BLUR = 0.5

# Fixed, so that the choice of a row's start does not depend on the other rows.
TRIAL_SWEEPS = 20

MOST_SWEEPS = 500


@dataclass(frozen=True)
class LPDFamily:
    """The settings from which a model and guide can be built for any rows."""

    method: str  # "marginalized", "vb", "ml" or "map"
    concentration: Tensor  # alpha, (processes,)
    learns_concentration: bool
    priors: Any  # the user's plain ones, by name
    paper_expansion: bool
    min_variance: float
    modelled: dict[str, Any] = field(default_factory=dict)  # the user's other priors, as in `Given`
    # If one of those is of the blends, its `expected_prior`. The concentration is then that of the nearest Dirichlet.
    blend_prior: TorchDistribution | None = None

    @property
    def size(self) -> int:
        return len(self.concentration)

    def model(self, rows: Rows) -> LPDModel:
        flat = self.method == "ml"
        priors = read_priors(self.priors, {} if flat else LPDModel.accepted_priors).plain
        model = LPDModel(rows, self.concentration, flat=flat, modelled=self.modelled)
        model.mean_prior = priors.get("mean", model.mean_prior)
        if "scale" in priors:
            model.precision_prior = precision_from_scale(priors["scale"])
        elif "precision" in priors:
            model.precision_prior = priors["precision"]
        elif self.method == "map":
            model.precision_prior = gamma(1.0, 0.1)
        return model

    def guide(self, rows: Rows, factors: Factors | None = None) -> LPDGuide:
        """A guide for these rows, not yet started but for any ``factors`` that are given."""
        model, learns = self.model(rows), self.learns_concentration
        guide: LPDGuide
        if "proportions" in self.modelled:
            guide = ModelledBlendsLPD(model)
        elif self.method == "marginalized":
            guide = MarginalizedLPD(model, learns, self.paper_expansion)
        elif self.method == "vb":
            guide = VariationalLPD(model, learns)
        elif self.method == "ml":
            guide = MaximumLikelihoodLPD(model, learns, self.min_variance)
        else:
            guide = MaximumPosteriorLPD(model, learns, self.min_variance)
        guide.factors.update(factors or {})
        return guide


def expected_counts(family: LPDFamily, factors: Factors, rows: Rows) -> Tensor:
    """The cells that each process takes in each new, unlabelled row, shape (rows, processes).

    Under another prior of the blends, they are what the row's factor has beyond the family's concentration.
    """

    def counts(chunk: Rows) -> Tensor:
        guide = family.guide(Rows(chunk.values, chunk.labels, chunk.units), factors)
        if not isinstance(guide, ModelledBlendsLPD):
            return infer_proportions(guide).row_counts[:, 0]
        guide.fixed_prior = family.blend_prior
        return guide.best_blends(infer_proportions(guide, tol=1e-6).row_counts[:, 0]) - family.concentration

    return torch.cat(list(map_chunks(counts, rows, rows.n_features * family.size)))


def with_blend_prior(family: LPDFamily, guide: LPDGuide, counts: Tensor) -> tuple[LPDFamily, Tensor]:
    """The family with the guide's prior of the blends, and the blocks' counts as `expected_counts` has them."""
    if not isinstance(guide, ModelledBlendsLPD):
        return replace(family, concentration=guide.concentration), counts
    nearest = guide.best_blends(torch.zeros_like(counts[:1]))[0]
    family = replace(family, concentration=nearest, blend_prior=guide.expected_prior())
    return family, guide.best_blends(counts) - nearest


def process_moments(factors: Factors) -> tuple[Tensor, Tensor]:
    """The mean and variance of a new standardised cell in each process, each of shape (processes, features)."""
    mean, precision = factors["mean"], factors["precision"]
    return mean.mean.T, (1 / precision.mean + mean.variance).T


def mean_proportions(alpha: Tensor, counts: Tensor) -> np.ndarray:
    """The posterior mean of the proportions given the counts, shape (blocks, processes)."""
    concentration = alpha + counts
    return (concentration / concentration.sum(1, keepdim=True)).numpy()


def infer_proportions(guide: Any, counts: Tensor | None = None, tol: float = 1e-9) -> LPDStatistics:
    """Iterate an LPD guide's local factors alone, from ``counts`` (blocks, processes) if they are given."""
    counts = (_best_start(guide) if counts is None else counts) + 1e-300
    return _iterate(guide, counts / counts.sum(-1, keepdim=True), MOST_SWEEPS, tol)


def _best_start(guide: Any) -> Tensor:
    """The counts to start from, shape (blocks, processes): for each block, those of its best trial."""
    counts, bounds = [], []
    for stats in trials(guide):
        counts.append(guide.model.block_totals(stats.row_counts[:, 0]))
        bounds.append(cell_bounds(guide) + (guide.concentration + counts[-1]).lgamma().sum(-1))
    return torch.stack(counts)[torch.stack(bounds).argmax(0), torch.arange(guide.model.n_blocks)]


def trials(guide: Any) -> Iterator[LPDStatistics]:
    """Run the guide's local factors from each of two starts, and yield the statistics after each.

    Under a small alpha a block has a local optimum for each set of processes that it might use. So it starts
    once wholly in its likeliest process, and once blurred.
    """
    size = guide.model.n_components
    logits = _by_block(guide, guide.expected_log_density) + guide.concentration.log()
    for start in (one_hot(logits.argmax(-1), size).double(), (1 - BLUR) * logits.softmax(-1) + BLUR / size):
        yield _iterate(guide, start, TRIAL_SWEEPS, 0)


def cell_bounds(guide: Any) -> Tensor:
    """Each block's expected log likelihood plus the entropy of its cells' processes, shape (blocks,)."""

    def of_cells(chunk: Rows) -> Tensor:
        share = guide.responsibilities(chunk)["process"]
        return (guide.expected_log_density(chunk) - share.clamp(min=1e-300).log_()).mul_(share)

    return _by_block(guide, of_cells).sum(-1)


def _by_block(guide: Any, cells: Callable[[Rows], Tensor]) -> Tensor:
    """Sum a function's values (rows, features, processes) over each block's observed cells."""
    model = guide.model
    sums = map_chunks(
        lambda chunk: (cells(chunk) * chunk.observed[..., None]).sum(1), model.rows, work_per_row(model)
    )
    return model.block_totals(torch.cat(list(sums)))


def _iterate(guide: Any, share: Tensor, max_sweeps: int, tol: float) -> LPDStatistics:
    model, rows = guide.model, guide.model.rows
    work = rows.n_features * model.n_components
    stats = sum_chunks(lambda chunk: guide.assigned(chunk, share[model.block[chunk.span]]), rows, work)
    guide.after_sweep(stats)
    update = guide.mixing_updates().get("proportions", lambda stats: None)
    for _ in range(max_sweeps):
        update(stats)
        before, stats = stats, sweep(guide)
        if (stats.row_counts[:, 0] - before.row_counts[:, 0]).abs().max() < tol * rows.n_features:
            break
    return stats


def reinfer_blocks(fit: Fit[LPDGuide]) -> Fit[LPDGuide]:
    """A new fit in which each block has the best of its present local optimum and those of `trials`."""
    guide, trial = fit.guide.copy(), fit.guide.copy()
    best = cell_bounds(guide) + guide.block_log_prior(fit.stats)
    for stats in trials(trial):
        bounds = cell_bounds(trial) + trial.block_log_prior(stats)
        guide.take_blocks(trial, bounds > best)
        best = bounds.maximum(best)
    return Fit(guide, sweep(guide), fit.history)
