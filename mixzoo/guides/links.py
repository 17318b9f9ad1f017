"""What the links of a random field add to the rows' logits and to the objective.

A *linked row* is one whose term depends on particular other rows. Linked rows are updated one at a time, since
updated together they could swap components for ever. Their responsibilities are kept from sweep to sweep.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.kernels.hmrf import update_linked_rows
from mixzoo.models.hmrf import FieldModel

# Takes the positions of some rows, and gives their logits without the links, shape (rows, components).
RowLogits = Callable[[np.ndarray], Tensor]
# Gives the distances between the components' posteriors, shape (components, components).
Distances = Callable[[], Tensor]


class LinkTerms:
    """No links, and the base of the rest. Attributes are replaced and never changed, so a copy is independent."""

    def linked(self, rows: Rows) -> np.ndarray:
        """The positions of the linked rows within a chunk."""
        return np.empty(0, dtype=np.int64)

    def row_terms(self, rows: Rows) -> Tensor:
        """What the links add to the logits of a chunk's linked rows, shape (linked rows, components)."""
        raise NotImplementedError

    def add_group_terms(self, log_prior: Tensor) -> Tensor:
        """``log_prior`` plus the terms that all rows of a group share, shape (label groups, components)."""
        return log_prior

    def expected_log_potential(self, counts: Tensor, linked: Tensor) -> Tensor | float:
        """What the links add to the objective, given the groups' and the linked rows' responsibilities."""
        return 0.0

    def prepare(self, logits: RowLogits, distances: Distances) -> None:
        """Compute the terms of the next sweep."""

    def remember(self, counts: Tensor, linked: Tensor) -> None:
        """Keep a sweep's responsibilities: each group's sum, and each linked row's."""

    def state(self) -> dict[str, Tensor]:
        """What `restore` needs to return to the latest sweep."""
        return {}

    def restore(self, state: dict[str, Tensor], distances: Distances) -> None:
        """Return to the sweep that `state` describes."""


class FieldTerms(LinkTerms):
    """Cannot-links at a fixed cost, as the Potts model has them.

    ``sequential`` has shape (label groups,), and marks groups whose rows are linked to each other too.
    """

    counts: Tensor  # (label groups, components): each group's responsibilities in the latest sweep
    responsibilities: Tensor  # (linked rows, components)
    terms: Tensor  # (linked rows, components): what the links add to those rows' logits
    pair_cost: Tensor  # (components, components): the cost of two rows of a group, by their components
    cannot_link_cost: float  # the cost of a cannot-link pair that shares a component

    def __init__(self, field: FieldModel, sequential: np.ndarray) -> None:
        self.field = field
        self.members = np.union1d(np.flatnonzero(sequential[field.groups]), field.cannot_link).astype(
            np.int64
        )
        groups = field.groups[self.members]
        self.member_groups = groups * sequential[groups]  # 0 for a row that has cannot-links alone
        self.pairs = self.members.searchsorted(field.cannot_link)
        size = len(self.members)
        one_way = sparse.csr_array((np.ones(len(self.pairs)), tuple(self.pairs.T)), shape=(size, size))
        self.cannot_link_graph = (one_way + one_way.T).tocsr()
        self.terms = torch.empty(0, dtype=torch.float64)

    def costs(self, distances: Distances) -> tuple[Tensor, float]:
        """``pair_cost`` and ``cannot_link_cost``."""
        return self.counts.new_zeros(self.counts.shape[1:] * 2), float(self.field.strength)

    def _among_members(self, rows: Rows) -> slice:
        return slice(*self.members.searchsorted([rows.span.start, rows.span.stop]))

    def linked(self, rows: Rows) -> np.ndarray:
        return self.members[self._among_members(rows)] - rows.start

    def row_terms(self, rows: Rows) -> Tensor:
        """The last term of Echraibi et al. (2019), equation 2."""
        return self.terms[self._among_members(rows)]

    def expected_log_potential(self, counts: Tensor, linked: Tensor) -> Tensor | float:
        if not len(self.pairs):
            return 0.0
        first, second = self.pairs.T
        return -self.cannot_link_cost * (linked[first] * linked[second]).sum()

    def prepare(self, logits: RowLogits, distances: Distances) -> None:
        self.pair_cost, self.cannot_link_cost = self.costs(distances)
        if len(self.members):
            terms = update_linked_rows(
                logits(self.members).numpy(),
                self.responsibilities.detach().numpy().copy(),
                self.counts.detach().numpy().copy(),
                self.member_groups,
                self.pair_cost.contiguous().numpy(),
                self.cannot_link_cost,
                self.cannot_link_graph.indptr,
                self.cannot_link_graph.indices,
            )
            self.terms = torch.from_numpy(terms)

    def remember(self, counts: Tensor, linked: Tensor) -> None:
        self.counts, self.responsibilities = counts, linked

    def state(self) -> dict[str, Tensor]:
        return {"counts": self.counts, "responsibilities": self.responsibilities, "terms": self.terms}

    def restore(self, state: dict[str, Tensor], distances: Distances) -> None:
        self.remember(state["counts"], state["responsibilities"])
        self.terms = state["terms"]
        self.pair_cost, self.cannot_link_cost = self.costs(distances)
