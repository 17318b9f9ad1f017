"""Mean field for hidden Markov random fields. A group enters only through its summed responsibilities."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from pyro.distributions import Normal
from scipy import sparse
from torch import Tensor

from mixzoo.compiler import kernel
from mixzoo.guides.factors import Factors
from mixzoo.guides.supervision import Supervision
from mixzoo.models.base import Parameters
from mixzoo.models.hmrf import FieldStory, PottsStory
from mixzoo.models.rows import Rows

__all__ = ["Field", "Potts", "SymmetricKL"]


class Field(FieldStory, Supervision):
    memory: Tensor | None = None  # (linked rows, components): their responsibilities

    @property
    def n_codes(self) -> int:
        return len(self.sizes) + 1

    def weighted_count(self, counts: Tensor) -> Tensor:
        """As in the paper's main text; its appendix also counts the rows that have neighbours."""
        return counts[0]

    @cached_property
    def members(self) -> np.ndarray:
        """The linked rows of the whole table, in order."""
        return np.unique(self.cannot_link)

    @cached_property
    def pairs(self) -> np.ndarray:
        """The cannot-links, as positions among the linked rows."""
        return self.members.searchsorted(self.cannot_link)

    @cached_property
    def opponents(self) -> sparse.csr_array:
        size = len(self.members)
        one_way = sparse.csr_array((np.ones(len(self.pairs)), tuple(self.pairs.T)), shape=(size, size))
        return (one_way + one_way.T).tocsr()

    def among_linked(self, rows: Rows) -> slice:
        return slice(*self.members.searchsorted([rows.span.start, rows.span.stop]))

    def linked(self, rows: Rows) -> np.ndarray:
        return self.members[self.among_linked(rows)] - rows.start

    def clashes(self, linked: Tensor) -> Tensor:
        """The expected number of cannot-link pairs that share a component."""
        return (linked[self.pairs[:, 0]] * linked[self.pairs[:, 1]]).sum()

    def remember(self, counts: Tensor, linked: Tensor) -> None:
        self.memory = linked


class Potts(PottsStory, Field):
    """The groups' vectors u get Normal factors, given which a group's rows are independent.

    So they can all move at once, and the bound still never falls.
    """

    pulls: Tensor

    def expected_table(self, q: Factors, log_weights: Tensor) -> Tensor:
        return self.table(log_weights[None], {name: factor.mean for name, factor in q.items()})

    def update(self, prior: Factors, q: Factors, counts: Tensor) -> Factors:
        return {
            "field": Normal(math.sqrt(self.strength) * counts[1:], prior["field"].scale, validate_args=False)
        }

    def prepare(self, logits: Callable[[np.ndarray], Tensor], distances: Callable[[], Tensor]) -> None:
        if len(self.members):
            own = logits(self.members)
            memory = own.softmax(-1) if self.memory is None else self.memory.clone()
            graph = self.opponents
            pulls = _take_turns(
                own.numpy(), memory.numpy(), graph.indptr, graph.indices, float(self.strength)
            )
            self.pulls = torch.from_numpy(pulls)

    def pull(self, rows: Rows) -> Tensor:
        return self.pulls[self.among_linked(rows)]

    def link_term(self, counts: Tensor, linked: Tensor) -> Tensor | float:
        return -self.strength * self.clashes(linked) if len(self.pairs) else 0.0


@kernel
def _take_turns(
    logits: np.ndarray, memory: np.ndarray, starts: np.ndarray, opponents: np.ndarray, strength: float
) -> np.ndarray:
    """Update cannot-linked rows one by one, since at once they could swap places for ever. Returns the pulls."""
    pulls = np.zeros(logits.shape)
    for row in range(len(logits)):
        for opponent in opponents[starts[row] : starts[row + 1]]:
            pulls[row] -= strength * memory[opponent]
        total = logits[row] + pulls[row]
        weights = np.exp(total - total.max())
        memory[row] = weights / weights.sum()
    return pulls


class SymmetricKL(Field):
    """Echraibi et al. (2019), equations 2 and 3: neighbours pay the distance between their components.

    The paper has no cannot-links. Here a broken one costs the mean distance between two different components.
    """

    not_a_model = (
        "the symmetric-KL potential depends on the variational posterior, so it defines no fixed model"
    )

    counts: Tensor
    cost: Tensor  # (components, components)
    clash_cost: Tensor

    @property
    def coupled(self) -> str | None:
        return self.not_a_model

    @cached_property
    def members(self) -> np.ndarray:
        return np.union1d(np.flatnonzero(self.groups), self.cannot_link).astype(np.int64)

    def table(self, log_weights: Tensor, natural: Parameters) -> Tensor:
        return torch.cat([log_weights, log_weights.new_zeros((len(self.sizes), log_weights.shape[-1]))], -2)

    def remember(self, counts: Tensor, linked: Tensor) -> None:
        # All rows move at once. Going half-way keeps a group from swinging between two components.
        first = self.memory is None
        self.counts = counts if first else self.counts.lerp(counts, 0.5)
        self.memory = linked if self.memory is None else self.memory.lerp(linked, 0.5)

    def prepare(self, logits: Callable[[np.ndarray], Tensor], distances: Callable[[], Tensor]) -> None:
        self.cost = self.strength * distances()
        sizes = self.counts.sum(0)
        pairs = sizes.outer(sizes).fill_diagonal_(0)
        self.clash_cost = (pairs * self.cost).sum() / pairs.sum().clamp(min=1e-300)

    def pull(self, rows: Rows) -> Tensor:
        assert self.memory is not None
        span = self.among_linked(rows)
        groups = torch.from_numpy(self.groups[self.members[span]])
        pull = (self.memory[span] - self.counts.index_select(0, groups)) @ self.cost
        if len(self.pairs):
            pull = pull * (groups[:, None] > 0) - self.clash_cost * torch.from_numpy(
                self.opponents[span] @ self.memory.numpy()
            )
        return pull

    def link_term(self, counts: Tensor, linked: Tensor) -> Tensor | float:
        grouped = linked[self.groups[self.members] > 0] if len(self.pairs) else linked
        between_rows = counts[1:].T @ counts[1:] - grouped.T @ grouped
        return -(self.cost * between_rows).sum() / 2 - self.clash_cost * self.clashes(linked)
