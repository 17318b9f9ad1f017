"""Mean field for hidden Markov random fields. A group enters only through its summed responsibilities."""

import math

import numpy as np
import torch
from pyro.distributions import Normal
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.guides.links import Distances, FieldTerms, LinkTerms
from mixzoo.guides.supervision import Supervision
from mixzoo.models.hmrf import FieldModel, PottsModel

# A group of more rows than this is updated together, an approximation that counts each row as its own neighbour.
LARGEST_SEQUENTIAL_GROUP = 500


class Potts(PottsModel, Supervision):
    """Each group's vector u gets a Normal factor, given which the group's rows are independent.

    So they can be updated together, and the bound still never falls. Only cannot-links link rows directly.
    """

    saved_as = "potts"
    saved_fields = ("groups", "cannot_link", "strength")

    def expected_log_prior(self, q: Factors, log_weights: Tensor) -> Tensor:
        return self.log_prior_by_group(log_weights[None], {name: factor.mean for name, factor in q.items()})

    def count_for_weights(self, counts: Tensor) -> Tensor:
        return counts[0]

    def update(self, prior: Factors, q: Factors, counts: Tensor) -> Factors:
        return {
            "field": Normal(math.sqrt(self.strength) * counts[1:], prior["field"].scale, validate_args=False)
        }

    def link_terms(self) -> LinkTerms:
        return FieldTerms(self, sequential=np.zeros(self.n_label_groups, dtype=bool))


class SymmetricKL(FieldModel, Supervision):
    """Echraibi et al. (2019), equation 3: two neighbours cost the distance between their components' posteriors."""

    saved_as = "symmetric_kl"
    saved_fields = ("groups", "cannot_link", "strength")
    not_a_model = (
        "the symmetric-KL potential depends on the variational posterior, so it defines no fixed model"
    )

    @property
    def coupled(self) -> str | None:
        return self.not_a_model

    def log_prior_by_group(self, log_weights: Tensor, natural: Parameters) -> Tensor:
        return pad(log_weights, (0, 0, 0, len(self.sizes)))

    def count_for_weights(self, counts: Tensor) -> Tensor:
        return counts[0]

    def link_terms(self) -> LinkTerms:
        return DistanceTerms(self)


class DistanceTerms(FieldTerms):
    """The links of `SymmetricKL`."""

    def __init__(self, field: FieldModel) -> None:
        large = field.sizes > LARGEST_SEQUENTIAL_GROUP
        super().__init__(field, sequential=np.concatenate([[False], ~large]))
        self.large = torch.from_numpy(np.concatenate([[False], large]))

    def costs(self, distances: Distances) -> tuple[Tensor, float]:
        """The paper has no cannot-links. Here a broken one costs the mean distance between components."""
        cost, sizes = self.field.strength * distances(), self.counts.sum(0)
        pairs = sizes.outer(sizes).fill_diagonal_(0)
        return cost, float((pairs * cost).sum() / pairs.sum().clamp(min=1e-300))

    def add_group_terms(self, log_prior: Tensor) -> Tensor:
        return log_prior - (self.counts * self.large[:, None]) @ self.pair_cost

    def expected_log_potential(self, counts: Tensor, linked: Tensor) -> Tensor | float:
        grouped = linked[np.flatnonzero(self.member_groups)]
        between_rows = counts[1:].T @ counts[1:] - grouped.T @ grouped
        return super().expected_log_potential(counts, linked) - (self.pair_cost * between_rows).sum() / 2
