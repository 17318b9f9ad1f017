"""New rows under a fitted mixture."""

from torch import Tensor

from mixzoo.guides.mixture import MixtureGuide
from mixzoo.models.rows import Rows


def log_joint(guide: MixtureGuide, sizes: Tensor, rows: Rows) -> Tensor:
    """(rows, components): log p(row, component) on the standardised scale, knowing nothing of labels.

    Components are weighted by their sizes, so that an empty one's wide predictive claims no outlier.
    """
    total = (sizes / sizes.sum()).where(sizes > 1e-3, 0.0).log()
    for block, q in guide.emitting():
        total = total + block.emission.log_predictive(q, *block.cells(rows))
    return total
