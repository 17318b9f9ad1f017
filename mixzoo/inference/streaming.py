"""Stochastic variational inference with natural gradients (Hoffman et al. 2013).

For conjugate factors a natural-gradient step is a running average of the sufficient statistics, followed by
the usual global step.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.statistics import running_average, scaled
from mixzoo.distributions.concentration import CONCENTRATION_RANGE
from mixzoo.distributions.point import Point
from mixzoo.guides.lpd import LPDGuide, LPDStatistics
from mixzoo.guides.mixture import MixtureGuide, MixtureStatistics
from mixzoo.inference.lpd import infer_proportions
from mixzoo.inference.sweep import sweep

# Step t has size t^-FORGETTING. Any exponent in (0.5, 1] converges.
FORGETTING = 0.6

# Fewer rows than this are a poor picture of a table. A stream starts afresh until it has had as many, and later a
# smaller batch takes only its share of the step of such a one.
SOUND_ROWS = 1000


class EarlyRows(NamedTuple):
    """All the rows of a stream that is still short, as they were given."""

    cells: np.ndarray  # (rows, features), as objects if any column is categorical
    labels: np.ndarray  # (rows,) of objects
    n_fitted: int  # how many of them the latest search saw


class Unexplained(NamedTuple):
    """Rows that no component explains. They wait outside the averages, in case they found a component."""

    values: np.ndarray  # (rows, features), as in `Rows`
    labels: np.ndarray  # (rows,)


@dataclass(frozen=True)
class Stream:
    """What the next batch needs to know of the earlier ones."""

    averages: dict[str, Any]  # the global statistics of an average row
    n_rows: int  # the rows that they stand for
    n_batches: int = 1
    early: EarlyRows | None = None
    unexplained: Unexplained | None = None

    def after(self, averages: dict[str, Any], n_rows: int) -> "Stream":
        """With the averages of some more rows. A small batch after large ones counts for no more than its share."""
        seen = self.n_rows + n_rows
        whole = max(n_rows, SOUND_ROWS) if seen > SOUND_ROWS else n_rows
        step = (whole / seen) ** FORGETTING * (n_rows / whole)
        return replace(self, averages=running_average(self.averages, averages, step), n_rows=seen)


def mixture_averages(stats: MixtureStatistics, n_rows: int) -> dict[str, Any]:
    return scaled({"counts": stats.counts, "sums": stats.sums, "constant": stats.constant}, 1 / n_rows)


def mixture_totals(averages: dict[str, Any], n_rows: int) -> MixtureStatistics:
    totals = scaled(averages, n_rows)
    return MixtureStatistics(totals["counts"], totals["sums"], totals["constant"], linked=torch.empty(0))


def lpd_averages(guide: LPDGuide, stats: LPDStatistics) -> dict[str, Any]:
    sums = {"count": stats.count, "total": stats.total, "square": stats.square}
    return scaled(sums, 1 / len(guide.model.rows)) | {"log_alpha": guide.best_concentration(stats).log()}


def mixture_step(guide: MixtureGuide, stream: Stream, total_rows: int | None) -> tuple[Stream, Tensor]:
    """Update the guide from its own rows as the next batch. Returns the stream and the components' sizes."""
    n_rows = len(guide.model.rows)
    stream = stream.after(mixture_averages(sweep(guide), n_rows), n_rows)
    stats = mixture_totals(stream.averages, total_rows or stream.n_rows)
    guide.global_step(stats)
    return stream, stats.sizes


def lpd_step(guide: LPDGuide, stream: Stream, total_rows: int | None) -> tuple[Stream, Tensor]:
    """Update the guide from its own rows as the next batch. Returns the stream and the blocks' counts."""
    batch = infer_proportions(guide, tol=1e-4)
    stream = stream.after(lpd_averages(guide, batch), len(guide.model.rows))
    totals = scaled(stream.averages, total_rows or stream.n_rows)
    stats = replace(batch, count=totals["count"], total=totals["total"], square=totals["square"])
    for update in guide.gaussian_updates().values():
        update(stats)
    if "concentration" in guide.factors:
        guide.factors["concentration"] = Point(stream.averages["log_alpha"].exp(), CONCENTRATION_RANGE)
    return stream, guide.model.block_totals(batch.row_counts[:, 0])
