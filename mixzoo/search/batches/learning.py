"""A result after one more batch."""

import warnings
from dataclasses import replace

import numpy as np
import torch

from mixzoo.data.rows import Rows
from mixzoo.inference.lpd import LPDFamily
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.streaming import Unexplained, lpd_step, mixture_step
from mixzoo.search.batches.founding import are_unexplained, found_component, has_room
from mixzoo.search.clusters import describe_rows
from mixzoo.search.constants import LEAST_BIRTH, MOST_WAITING_ROWS, TELLING_SHARE
from mixzoo.search.lpd import describe_blends
from mixzoo.search.result import Result, RowFacts
from mixzoo.search.row_weights import weigh_rows


def learn_from_batch(result: Result, rows: Rows, total_rows: int | None, may_grow: bool) -> Result:
    """One step of stochastic variational inference. ``may_grow`` allows more components than the model has."""
    assert result.stream is not None
    n_batches = result.stream.n_batches + 1
    if isinstance(result.family, LPDFamily):
        return as_after_batch(_learn_processes(result, rows, total_rows), n_batches)
    return as_after_batch(_learn_mixture(result, rows, total_rows, may_grow), n_batches)


def as_after_batch(result: Result, n_batches: int) -> Result:
    """Without what holds only for the rows of one fit."""
    assert result.stream is not None
    return replace(
        result,
        convergence=replace(
            result.convergence, elbo=None, why_no_elbo="the model has been updated from batches"
        ),
        row_facts=RowFacts(unlabelled_weight=result.row_facts.unlabelled_weight),
        stream=replace(result.stream, n_batches=n_batches),
        reports={name: report for name, report in result.reports.items() if name != "outliers"},
    )


def _learn_processes(result: Result[LPDFamily], rows: Rows, total_rows: int | None) -> Result:
    assert result.stream is not None
    guide = result.family.guide(rows, result.factors)
    stream, counts = lpd_step(guide, result.stream, total_rows)
    return replace(
        result,
        family=replace(result.family, concentration=guide.concentration),
        factors={name: guide.factors[name] for name in result.factors},
        clustering=describe_blends(
            guide.model, guide.concentration, counts, result.clustering.component_cluster
        ),
        stream=stream,
    )


def _learn_mixture(
    result: Result[MixtureFamily], batch: Rows, total_rows: int | None, may_grow: bool
) -> Result:
    result, rows = _set_aside_unexplained(result, batch, may_grow)
    assert result.stream is not None
    family, factors, stream = result.family, result.factors, result.stream
    sizes, weight = torch.tensor(result.clustering.sizes), result.row_facts.unlabelled_weight
    if len(rows):
        guide = family.guide(rows, row_weights=weigh_rows(rows.labels, weight), factors=factors)
        stream, sizes = mixture_step(guide, stream, total_rows)
        factors = {name: guide.factors[name] for name in factors}
    clustering = describe_rows(
        family.guide(batch, factors=factors), sizes, result.clustering.component_cluster
    )
    return replace(result, factors=factors, clustering=clustering, stream=stream)


def _set_aside_unexplained(result: Result[MixtureFamily], batch: Rows, may_grow: bool) -> tuple[Result, Rows]:
    """The result with any components that the unexplained rows found, and the rows to learn from now."""
    assert result.stream is not None
    unexplained = are_unexplained(result, batch)
    if not unexplained.any():
        return result, batch
    if not has_room(result, may_grow):
        if unexplained.sum() >= LEAST_BIRTH and unexplained.mean() >= TELLING_SHARE:
            warnings.warn(
                "Many rows of this batch fit no cluster, and the model has no component to spare for them, so they "
                "join the others. Raise n_components, or leave it at None.",
                stacklevel=5,
            )
        return result, batch

    ordinary, waiting = batch.take(np.flatnonzero(~unexplained)), batch.take(np.flatnonzero(unexplained))
    if (earlier := result.stream.unexplained) is not None:
        waiting = _joined(replace(waiting, values=earlier.values, labels=earlier.labels), waiting)
    while has_room(result, may_grow) and (founded := found_component(result, waiting)):
        result, waiting = founded
        unexplained = are_unexplained(result, waiting)
        ordinary = _joined(ordinary, waiting.take(np.flatnonzero(~unexplained)))
        waiting = waiting.take(np.flatnonzero(unexplained))
    # The rows that have waited longest are taken for the tails of the clusters that there are.
    n_released = max(len(waiting) - MOST_WAITING_ROWS, 0) if has_room(result, may_grow) else len(waiting)
    kept = Unexplained(waiting.values[n_released:], waiting.labels[n_released:])
    assert result.stream is not None
    stream = replace(result.stream, unexplained=kept if len(kept.labels) else None)
    return replace(result, stream=stream), _joined(ordinary, waiting.chunk(0, n_released))


def _joined(first: Rows, second: Rows) -> Rows:
    return replace(
        first,
        values=np.concatenate([first.values, second.values]),
        labels=np.concatenate([first.labels, second.labels]),
    )
