"""Local steps over a whole table, fused where a kernel exists."""

from collections.abc import Callable
from typing import Any

from mixzoo.data.chunks import FUSED_WORK, PLAIN_WORK, sum_chunks
from mixzoo.data.rows import Rows
from mixzoo.data.statistics import Statistics
from mixzoo.guides.base import Guide
from mixzoo.guides.lpd import VariationalLPD
from mixzoo.guides.lpd_marginalized import MarginalizedLPD
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.fused import gaussian, lpd, sesproc
from mixzoo.inference.fused.arguments import keeps
from mixzoo.models.base import has_rows, work_per_row

Step = Callable[[Rows], Any]

# Each entry reads the guide once and returns the step for a chunk, or None if its kernel does not apply.
_KERNELS: dict[type, Callable[[Any], Step | None]] = {
    VariationalLPD: lpd.mean_field_step,
    MarginalizedLPD: lpd.marginalized_step,
    MixtureGuide: lambda guide: gaussian.gaussian_step(guide) or sesproc.subspace_step(guide),
}


def fused_step(guide: Guide) -> Step | None:
    """The fused twin of the guide's local step. A subclass that changes that step has none, nor do censored cells."""
    if has_rows(guide.model) and guide.model.rows.units.limit is not None:
        return None
    for family, prepare in _KERNELS.items():
        if keeps(guide, family, "local_step", "responsibilities", "statistics"):
            return prepare(guide)
    return None


class _LocalStep:
    """A guide's local step that can go to another process, which then looks its own compiled kernel up."""

    def __init__(self, guide: Guide, fused: bool) -> None:
        self.guide, self.fused = guide, fused
        self.kernel = fused_step(guide) if fused else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _LocalStep, (self.guide, self.fused)

    def __call__(self, rows: Rows) -> Any:
        return (self.kernel or self.guide.local_step)(rows)


def sweep(guide: Guide, *, fused: bool = True) -> Any:
    """Run the local step on every row and return the summed statistics. A model without rows has none."""
    if not has_rows(guide.model):
        return Statistics()
    guide.before_sweep()
    step = _LocalStep(guide, fused)
    stats = sum_chunks(
        step, guide.model.rows, work_per_row(guide.model), FUSED_WORK if step.kernel else PLAIN_WORK
    )
    guide.after_sweep(stats)
    return stats
