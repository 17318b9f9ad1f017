"""Closed-form updates of an emission with a background.

Whether a row is a stray gets a factor for each component. The ordinary emission then sees each row with its
responsibility times the probability that it is none. The sums are the counts of both kinds, and then its own.
"""

from collections.abc import Sequence
from typing import Any, Self, cast

import pyro
import torch
from pyro.distributions import Categorical, Dirichlet
from torch import Tensor

from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.expectations import divergence, expected_log
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.simplex import SparseDirichlet
from mixzoo.guides.emissions.base import Emission, Totals
from mixzoo.guides.emissions.student import FARTHEST_START, unit_start
from mixzoo.guides.emissions.wrapper import Wrapper
from mixzoo.guides.parts import computed_once_a_step
from mixzoo.models.emissions.background import STRAY_PRIOR, BackgroundModel, without_share
from mixzoo.models.hierarchy.targets import InPairs, Target


class WithBackground(BackgroundModel, Wrapper):
    saved_as = "with_background"
    no_sampler = "it has no move for whether a row is a stray"
    # At first the strays are those of one Gaussian over the whole table.
    settling_rounds = 3

    inner: Emission

    def to_saved(self) -> dict[str, Any]:
        return {"ordinary": self.inner, "limit": self.limit}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        return cls(saved["ordinary"], saved["limit"])

    @property
    def converges_by_cell(self) -> bool:
        return self.inner.converges_by_cell

    @property
    def approximate_local_step(self) -> str | None:
        return self.inner.approximate_local_step

    def conjugate_priors(self, shape: tuple[int, ...]) -> Factors:
        return self.inner.conjugate_priors(shape) | {"stray_share": SparseDirichlet(tensor(STRAY_PRIOR))}

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        share = Target("stray_share", self.priors(shape)["stray_share"], InPairs(1), dims=(None,))
        return self.inner.targets(shape) | {"stray_share": share}

    def start(self, prior: Factors) -> Factors:
        ordinary = self.inner.start(without_share(prior))
        return ordinary | unit_start(ordinary) | {"stray_share": prior["stray_share"]}

    @computed_once_a_step
    def log_joint(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """E[log p(row, whether it is a stray | component)], shape (rows, components, 2)."""
        as_ordinary = self.inner.expected_log_likelihood(q, x, observed)
        both = self.either(expected_log(q["stray_share"]), as_ordinary, x, observed)
        return torch.stack(torch.broadcast_tensors(*both), -1)

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        return self.log_joint(q, x, observed).logsumexp(-1)

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        log_shares = self.log_joint(q, x, observed).log_softmax(-1)
        by_kind = weight[..., None] * log_shares.exp()
        as_ordinary, as_stray = by_kind.unbind(-1)
        sums, constant = self.inner.totals(q, x, observed, as_ordinary)
        of_strays = as_stray.sum(1) @ self.log_background(x, observed)
        entropy = -(by_kind * log_shares).sum()
        return Totals((by_kind.sum((0, 1)), *sums), constant + of_strays + entropy)

    def inner_sums(self, sums: Sequence[Tensor]) -> Sequence[Tensor]:
        return sums[1:]

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        share = Dirichlet(prior["stray_share"].concentration + sums[0], validate_args=False)
        return super().update(prior, q, *sums) | {"stray_share": share}

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        return sums[0] @ expected_log(q["stray_share"]) + self.inner.expected_total(q, sums[1:])

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        return divergence(q["stray_share"], prior["stray_share"]) + self.inner.divergence(
            prior, without_share(q)
        )

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        logits = (choice[..., None] * self.log_joint(q, x, observed).log_softmax(-1)).sum(-2)
        stray = pyro.sample(prefix + "stray", Categorical(logits=logits)) == 1
        with pyro.poutine.mask(mask=cast(torch.BoolTensor, ~stray)):
            self.inner.draw_cells(q, x, observed, choice, prefix)

    def point(self, q: Factors) -> Parameters:
        return self.inner.point(q) | {"stray_share": q["stray_share"].mean}

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        as_ordinary = self.inner.log_predictive(q, x, observed)
        return torch.logaddexp(*self.either(q["stray_share"].mean.log(), as_ordinary, x, observed))

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.inner.embed(x.clamp(-FARTHEST_START, FARTHEST_START), observed)

    def without_background(self) -> Emission:
        return self.inner

    def sums_without_background(self, sums: Sequence[Tensor]) -> Sequence[Tensor]:
        return self.inner_sums(sums)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"background": True}
