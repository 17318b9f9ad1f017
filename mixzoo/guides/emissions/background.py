"""Closed-form updates of an emission with a background.

Whether a row is a stray gets a factor for each component. The ordinary emission then sees each row with its
responsibility times the probability that it is none. The sums are the counts of both kinds, and then its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import pyro
import torch
from pyro.distributions import Categorical, Dirichlet
from torch import Tensor

from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.expectations import divergence, expected_log
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.simplex import SparseDirichlet
from mixzoo.guides.emissions.base import Emission, Shapes, Totals
from mixzoo.guides.emissions.student import FARTHEST_START, unit_start
from mixzoo.guides.parts import computed_once_a_step
from mixzoo.models.emissions.background import STRAY_PRIOR, BackgroundStory, without_share
from mixzoo.models.hierarchy.targets import InPairs, Target


@dataclass
class WithBackground(BackgroundStory, Emission):
    saved_as = "with_background"
    saved_fields = ("ordinary", "limit")
    no_sampler = "it has no move for whether a row is a stray"
    # At first the strays are those of one Gaussian over the whole table.
    settling_rounds = 3

    ordinary: Emission

    @property
    def converges_by_cell(self) -> bool:
        return self.ordinary.converges_by_cell

    @property
    def approximate_local_step(self) -> str | None:
        return self.ordinary.approximate_local_step

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.ordinary.separable

    @property
    def conjugate(self) -> dict[str, type]:  # type: ignore[override]
        return self.ordinary.conjugate

    def conjugate_priors(self, shape: tuple[int, ...]) -> Factors:
        return self.ordinary.conjugate_priors(shape) | {"stray_share": SparseDirichlet(tensor(STRAY_PRIOR))}

    def accepts(self, shape: tuple[int, int]) -> dict[str, Any]:
        return self.ordinary.accepts(shape)

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> Self:
        return replace(self, ordinary=self.ordinary.under_priors(given, shape))

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        share = Target("stray_share", self.priors(shape)["stray_share"], InPairs(1), dims=(None,))
        return self.ordinary.targets(shape) | {"stray_share": share}

    def separated(self, shape: tuple[int, int]) -> Self:
        return replace(self, ordinary=cast(Emission, self.ordinary.separated(shape)))

    def start(self, prior: Factors) -> Factors:
        ordinary = self.ordinary.start(without_share(prior))
        return ordinary | unit_start(ordinary) | {"stray_share": prior["stray_share"]}

    @computed_once_a_step
    def log_joint(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """E[log p(row, whether it is a stray | component)], shape (rows, components, 2)."""
        as_ordinary = self.ordinary.expected_log_likelihood(q, x, observed)
        both = self.either(expected_log(q["stray_share"]), as_ordinary, x, observed)
        return torch.stack(torch.broadcast_tensors(*both), -1)

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        return self.log_joint(q, x, observed).logsumexp(-1)

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        log_shares = self.log_joint(q, x, observed).log_softmax(-1)
        split = weight[..., None] * log_shares.exp()
        sums, constant = self.ordinary.totals(q, x, observed, split[..., 0])
        of_strays = split[..., 1].sum(1) @ self.log_background(x, observed)
        return Totals((split.sum((0, 1)), *sums), constant + of_strays - (split * log_shares).sum())

    def update(self, prior: Factors, q: Factors, counts: Tensor, *sums: Tensor) -> Factors:
        share = Dirichlet(prior["stray_share"].concentration + counts, validate_args=False)
        return self.ordinary.update(prior, q, *sums) | {"stray_share": share}

    def prior_penalty(self, n_rows: float) -> float:
        return self.ordinary.prior_penalty(n_rows)

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        return replace(self, ordinary=self.ordinary.tuned(strength, sums[1:]))

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        return sums[0] @ expected_log(q["stray_share"]) + self.ordinary.expected_total(q, sums[1:])

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        return divergence(q["stray_share"], prior["stray_share"]) + self.ordinary.divergence(
            prior, without_share(q)
        )

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        logits = (choice[..., None] * self.log_joint(q, x, observed).log_softmax(-1)).sum(-2)
        stray = pyro.sample(prefix + "stray", Categorical(logits=logits)) == 1
        with pyro.poutine.mask(mask=cast(torch.BoolTensor, ~stray)):
            self.ordinary.draw_cells(q, x, observed, choice, prefix)

    def point(self, q: Factors) -> Parameters:
        return self.ordinary.point(q) | {"stray_share": q["stray_share"].mean}

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        as_ordinary = self.ordinary.log_predictive(q, x, observed)
        return torch.logaddexp(*self.either(q["stray_share"].mean.log(), as_ordinary, x, observed))

    def distances(self, q: Factors) -> Tensor:
        return self.ordinary.distances(q)

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.ordinary.embed(x.clamp(-FARTHEST_START, FARTHEST_START), observed)

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        return self.ordinary.moments(q)

    def shapes(self, q: Factors) -> Shapes | None:
        return self.ordinary.shapes(q)


def without_background(emission: Emission) -> Emission:
    return emission.ordinary if isinstance(emission, WithBackground) else emission
