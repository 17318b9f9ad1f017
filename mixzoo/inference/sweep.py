"""Local steps over a whole table, fused where a kernel exists.

The size of a chunk depends only on the table's shape, and sums are taken in order, so the number of threads does
not change a result. Kernels release the GIL, and run in a pool of ``torch.get_num_threads()`` Python threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from mixzoo.data.chunks import FUSED_WORK, PLAIN_WORK, sum_chunks
from mixzoo.data.rows import Rows
from mixzoo.data.statistics import Statistics
from mixzoo.guides.base import Guide
from mixzoo.guides.lpd import VariationalLPD
from mixzoo.guides.lpd_marginalized import MarginalizedLPD
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.fused import lpd, sesproc
from mixzoo.inference.fused.arguments import keeps
from mixzoo.inference.fused.mixture import FusedMixture
from mixzoo.inference.fused.one_pass import one_pass_step
from mixzoo.models.base import has_rows, work_per_row

_LOCAL_STEP = ("local_step", "responsibilities", "statistics")


class Step(NamedTuple):
    """A local step that has read its guide, and is ready for any chunk."""

    run: Callable[[Rows], Any]
    row_work: int  # what a row takes of the `FUSED_WORK` of a chunk


def fused_mixture(guide: Guide, table: Rows | None = None) -> FusedMixture | None:
    """For this table, by default the guide's own. None if no group of features has a kernel."""
    if not keeps(guide, MixtureGuide, *_LOCAL_STEP, "assigned", "logits", "expected_log_likelihood"):
        return None
    assert isinstance(guide, MixtureGuide)
    fused = FusedMixture(guide, guide.model.rows if table is None else table)
    return fused if fused.has_kernel else None


def fused_step(guide: Guide) -> Step | None:
    """The fused twin of the guide's local step. A subclass that changes that step has none, nor do censored cells."""
    if not has_rows(guide.model) or guide.model.rows.units.limit is not None:
        return None
    run: Callable[[Rows], Any] | None = None
    if isinstance(guide, VariationalLPD) and keeps(guide, VariationalLPD, *_LOCAL_STEP):
        run = lpd.mean_field_step(guide)
    elif isinstance(guide, MarginalizedLPD) and keeps(guide, MarginalizedLPD, *_LOCAL_STEP):
        run = lpd.marginalized_step(guide)
    elif (fused := fused_mixture(guide)) is not None:
        run = one_pass_step(fused.guide, fused.pieces[0]) if len(fused.pieces) == 1 else None
        if run is None:
            return Step(fused.local_step, fused.row_work)
    elif isinstance(guide, MixtureGuide) and keeps(guide, MixtureGuide, *_LOCAL_STEP):
        run = sesproc.subspace_step(guide)
    return None if run is None else Step(run, work_per_row(guide.model))


class _LocalStep:
    """A guide's local step that can go to another process, which then looks its own compiled kernel up."""

    def __init__(self, guide: Guide, fused: bool) -> None:
        self.guide, self.fused = guide, fused
        self.step = fused_step(guide) if fused else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _LocalStep, (self.guide, self.fused)

    def __call__(self, rows: Rows) -> Any:
        return self.guide.local_step(rows) if self.step is None else self.step.run(rows)


def sweep(guide: Guide, *, fused: bool = True) -> Any:
    """Run the local step on every row and return the summed statistics. A model without rows has none."""
    if not has_rows(guide.model):
        return Statistics()
    guide.before_sweep()
    local = _LocalStep(guide, fused)
    if local.step is None:
        stats = sum_chunks(local, guide.model.rows, work_per_row(guide.model), PLAIN_WORK)
    else:
        stats = sum_chunks(local, guide.model.rows, local.step.row_work, FUSED_WORK)
    guide.after_sweep(stats)
    return stats


def sweep_assigned(guide: Guide, membership: Callable[[Rows], Tensor]) -> Any:
    """The summed statistics of `Guide.assigned`. ``membership`` gives that of a chunk, shape (rows, components)."""
    rows, fused = guide.model.rows, fused_mixture(guide)
    if fused is None:
        return sum_chunks(
            lambda chunk: guide.assigned(chunk, membership(chunk)), rows, work_per_row(guide.model)
        )
    # ``membership`` may hold a few copies of a dense chunk.
    row_work = max(fused.row_work, 0 if rows.is_sparse else rows.n_features * FUSED_WORK // PLAIN_WORK)
    return sum_chunks(lambda chunk: fused.assigned(chunk, membership(chunk)), rows, row_work, FUSED_WORK)


def logits(guide: MixtureGuide, rows: Rows) -> Tensor:
    """`MixtureGuide.logits`, through the kernels where they apply."""
    if (fused := fused_mixture(guide, rows)) is None:
        return guide.logits(rows)
    return guide.logits_given(rows, fused.expected_log_likelihood(rows))
