"""A chunk's labels, links and row weights, as the kernels take them."""

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.fused.arguments import array, doubles


class Labelling:
    """``shared`` is what each label group adds to its rows' logits, shape (label groups, components)."""

    def __init__(self, guide: MixtureGuide, rows: Rows, shared: Tensor) -> None:
        groups, group_logits, linked = (
            guide.supervision.label_groups(rows).numpy(),
            shared,
            guide.links.linked(rows),
        )
        self.n_rows, self.n_groups, self.linked_groups = len(rows), len(shared), groups[linked]
        if len(linked):
            # Each linked row becomes a group of its own, so that the kernel returns its responsibilities.
            group_logits = torch.cat([shared, shared[self.linked_groups] + guide.links.row_terms(rows)])
            groups = groups.copy()
            groups[linked] = len(shared) + np.arange(len(linked))
        row_weights = guide.model.row_weights
        self.row_weights = doubles(np.empty(0) if row_weights is None else row_weights[rows.span])
        self.arguments = array(group_logits), array(groups), self.row_weights

    @property
    def weight_of_rows(self) -> np.ndarray:
        return self.row_weights if len(self.row_weights) else np.ones(self.n_rows)

    def split(self, group_counts: np.ndarray) -> tuple[Tensor, Tensor]:
        """From the kernel's sums of responsibilities to those of each label group, and those of each linked row."""
        counts, linked = (
            torch.from_numpy(group_counts[: self.n_groups]),
            torch.from_numpy(group_counts[self.n_groups :]),
        )
        if len(linked):
            counts = counts.index_add(0, torch.from_numpy(self.linked_groups), linked)
        return counts, linked
