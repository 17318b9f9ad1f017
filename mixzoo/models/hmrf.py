"""Hidden Markov random fields over the assignments (Echraibi et al. 2019)."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pyro
import torch
from scipy.special import gammaln
from torch import Tensor

from mixzoo.classical.linked.links import Links
from mixzoo.data.rows import Rows
from mixzoo.distributions.doubles import normal
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.kernels.hmrf import log_convolve
from mixzoo.models.supervision import SupervisionModel

# The exact normaliser takes time quadratic in the size of a group.
LARGEST_EXACT = 5000


@dataclass(eq=False)
class FieldModel(SupervisionModel):
    """Groups of rows that should share a component, and pairs that should not.

    The prior of a row in a group depends on the group's other rows, and not on the mixture's weights.
    """

    groups: np.ndarray  # (rows,): the row's group, counted from 1, or 0
    cannot_link: np.ndarray  # (pairs, 2)
    strength: float = 1.0  # lambda

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows in each group, shape (groups,)."""
        return np.bincount(self.groups)[1:]

    @property
    def n_label_groups(self) -> int:
        return len(self.sizes) + 1

    def label_groups(self, rows: Rows) -> Tensor:
        return torch.from_numpy(self.groups[rows.span])

    def follows_weights(self, rows: Rows) -> Tensor:
        """As in the paper's main text; its appendix also counts the rows that have neighbours."""
        return self.label_groups(rows) == 0


class PottsModel(FieldModel):
    """Each pair in a group that shares a component multiplies the prior by exp(strength).

    That is exp(strength / 2 * sum_k n_k^2) up to a constant, and the same as giving the group a standard normal
    vector u and its rows independent weights exp(sqrt(strength) u_k). A cannot-link is an observation, made
    with probability exp(-strength) if the pair does share a component.
    """

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"field": normal(0.0, 1.0).expand((len(self.sizes), shape[0]))} if len(self.sizes) else {}

    def natural_parameters(self, parameters: Parameters) -> Parameters:
        return parameters

    def log_prior_by_group(self, log_weights: Tensor, natural: Parameters) -> Tensor:
        return (
            torch.cat([log_weights, math.sqrt(self.strength) * natural["field"]], -2)
            if natural
            else log_weights
        )

    def log_constant(self, n_components: int) -> float:
        return -_log_normalisers(tuple(self.sizes.tolist()), n_components, float(self.strength))

    def observe_links(self, component: Tensor) -> None:
        if len(self.cannot_link):
            first, second = component[..., self.cannot_link].unbind(-1)
            pyro.factor("cannot_link", -self.strength * (first == second).double().sum(-1, keepdim=True))

    @property
    def coupled(self) -> str | None:
        return "cannot-link pairs tie the rows' assignments together" if len(self.cannot_link) else None


@cache
def _log_normalisers(sizes: tuple[int, ...], n_components: int, strength: float) -> float:
    return float(potts_log_normaliser(np.array(sizes, dtype=np.int64), n_components, strength).sum())


def potts_log_normaliser(sizes: np.ndarray, n_components: int, strength: float) -> np.ndarray:
    """For each group size n, the log of the sum over assignments of exp(strength / 2 * sum_k n_k^2).

    As sum_k n_k^2 <= n max_k n_k, it is at most K (exp(strength n / 2) + K - 1)^n, which is exact to rounding
    once strength * n passes about 80. A group of over 5,000 rows always gets that value: too large a
    normaliser only lowers a bound. Other groups get the sum over their counts, by convolution.
    """
    slack = sizes * np.log1p((n_components - 1) * np.exp(-strength * sizes / 2))
    result = math.log(n_components) + strength * sizes**2.0 / 2 + slack
    exact = (slack > 1e-12) & (sizes <= LARGEST_EXACT)
    if exact.any():
        count = np.arange(sizes[exact].max() + 1)
        total = one = strength * count**2.0 / 2 - gammaln(count + 1)
        for bit in f"{n_components:b}"[1:]:
            total = log_convolve(total, total)
            total = log_convolve(total, one) if bit == "1" else total
        result[exact] = (total + gammaln(count + 1))[sizes[exact]]
    return result


def link_groups(labels: np.ndarray, must_link: np.ndarray) -> np.ndarray:
    """Each row's group of rows that shared labels and must-links join, counted from 1, shape (rows,).

    A row that is joined to no other has no neighbours, whatever its label, and gets 0.
    """
    joined = Links(must_link, must_link[:0], labels).blocks + 1 if len(must_link) else labels + 1
    has_neighbours = np.bincount(joined) > 1
    has_neighbours[0] = False
    return np.where(has_neighbours, has_neighbours.cumsum(), 0)[joined].astype(np.int64)
