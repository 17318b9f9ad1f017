"""Mean field for hidden Markov random fields. A group enters only through its summed responsibilities."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from pyro.distributions import Normal
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.compiler import kernel
from mixzoo.guides.factors import Factors
from mixzoo.guides.supervision import Supervision
from mixzoo.models.base import Parameters
from mixzoo.models.hmrf import FieldStory, PottsStory
from mixzoo.models.rows import Rows

__all__ = ["Field", "Potts", "SymmetricKL"]

# In a larger group no single row sways the rest, and all can move at once.
LARGEST_TAKING_TURNS = 500


class Field(FieldStory, Supervision):
    """Rows that pull on each other directly take turns, since at once they could swap places for ever."""

    memory: Tensor  # (linked rows, components): their responsibilities in the last sweep
    counts: Tensor  # (codes, components): and each group's
    cost: Tensor  # (components, components): what two linked rows of a group pay for their components
    clash_cost: float  # what a cannot-link pair pays for sharing one
    turn_pulls: Tensor

    @abstractmethod
    def costs(self, distances: Callable[[], Tensor]) -> tuple[Tensor, float]: ...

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
    def takers(self) -> np.ndarray:
        """Which linked rows take turns."""
        small = np.concatenate([[True], self.sizes <= LARGEST_TAKING_TURNS])
        return np.flatnonzero(small[self.groups[self.members]] | np.isin(self.members, self.cannot_link))

    @cached_property
    def opponents(self) -> sparse.csr_array:
        """The cannot-links among the rows that take turns."""
        size, pairs = len(self.takers), self.members[self.takers].searchsorted(self.cannot_link)
        one_way = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
        return (one_way + one_way.T).tocsr()

    def _among_linked(self, rows: Rows) -> slice:
        return slice(*self.members.searchsorted([rows.span.start, rows.span.stop]))

    def linked(self, rows: Rows) -> np.ndarray:
        return self.members[self._among_linked(rows)] - rows.start

    def remember(self, counts: Tensor, linked: Tensor) -> None:
        self.counts, self.memory = counts, linked

    def prepare(self, logits: Callable[[np.ndarray], Tensor], distances: Callable[[], Tensor]) -> None:
        self.cost, self.clash_cost = self.costs(distances)
        if len(self.takers):
            rows, graph = self.members[self.takers], self.opponents
            state = self.memory[self.takers].numpy(), self.counts.numpy().copy(), self.groups[rows]
            links = self.cost.contiguous().numpy(), self.clash_cost, graph.indptr, graph.indices
            self.turn_pulls = torch.from_numpy(_take_turns(logits(rows).numpy(), *state, *links))

    def pull(self, rows: Rows) -> Tensor:
        """The last term of Echraibi et al. (2019), equation 2."""
        span = self._among_linked(rows)
        groups = torch.from_numpy(self.groups[self.members[span]])
        pull = (self.memory[span] - self.counts.index_select(0, groups)) @ self.cost
        turns = slice(*self.takers.searchsorted([span.start, span.stop]))
        if turns.stop > turns.start:
            pull[self.takers[turns] - span.start] = self.turn_pulls[turns]
        return pull

    def link_term(self, counts: Tensor, linked: Tensor) -> Tensor | float:
        if not len(self.cannot_link):
            return 0.0
        first, second = self.members.searchsorted(self.cannot_link).T
        return -self.clash_cost * (linked[first] * linked[second]).sum()


@kernel
def _take_turns(
    logits: np.ndarray,
    memory: np.ndarray,
    counts: np.ndarray,
    groups: np.ndarray,
    cost: np.ndarray,
    clash_cost: float,
    starts: np.ndarray,
    opponents: np.ndarray,
) -> np.ndarray:
    """Update the rows one by one, and return the pull that each felt."""
    pulls = np.zeros(logits.shape)
    for row, group in enumerate(groups):
        if group:
            pulls[row] -= (cost * (counts[group] - memory[row])).sum(1)
        for opponent in opponents[starts[row] : starts[row + 1]]:
            pulls[row] -= clash_cost * memory[opponent]
        total = logits[row] + pulls[row]
        share = np.exp(total - total.max())
        share /= share.sum()
        counts[group] += share - memory[row]
        memory[row] = share
    return pulls


class Potts(PottsStory, Field):
    """The groups' vectors u get Normal factors, given which a group's rows are independent.

    So they can all move at once and the bound still never falls. Only cannot-links pull directly.
    """

    def costs(self, distances: Callable[[], Tensor]) -> tuple[Tensor, float]:
        return self.counts.new_zeros(self.counts.shape[1:] * 2), float(self.strength)

    def expected_table(self, q: Factors, log_weights: Tensor) -> Tensor:
        return self.table(log_weights[None], {name: factor.mean for name, factor in q.items()})

    def update(self, prior: Factors, q: Factors, counts: Tensor) -> Factors:
        return {
            "field": Normal(math.sqrt(self.strength) * counts[1:], prior["field"].scale, validate_args=False)
        }


class SymmetricKL(Field):
    """Echraibi et al. (2019), equation 3: neighbours pay the distance between their components' posteriors."""

    not_a_model = (
        "the symmetric-KL potential depends on the variational posterior, so it defines no fixed model"
    )

    @property
    def coupled(self) -> str | None:
        return self.not_a_model

    @cached_property
    def members(self) -> np.ndarray:
        return np.union1d(np.flatnonzero(self.groups), self.cannot_link).astype(np.int64)

    def table(self, log_weights: Tensor, natural: Parameters) -> Tensor:
        return pad(log_weights, (0, 0, 0, len(self.sizes)))

    def costs(self, distances: Callable[[], Tensor]) -> tuple[Tensor, float]:
        """The paper has no cannot-links. Here a broken one costs the mean distance between components."""
        cost, sizes = self.strength * distances(), self.counts.sum(0)
        pairs = sizes.outer(sizes).fill_diagonal_(0)
        return cost, float((pairs * cost).sum() / pairs.sum().clamp(min=1e-300))

    def link_term(self, counts: Tensor, linked: Tensor) -> Tensor | float:
        grouped = linked[self.groups[self.members] > 0] if len(self.cannot_link) else linked
        between_rows = counts[1:].T @ counts[1:] - grouped.T @ grouped
        return super().link_term(counts, linked) - (self.cost * between_rows).sum() / 2
