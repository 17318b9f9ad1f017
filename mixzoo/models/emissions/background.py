"""A background for rows that belong nowhere.

With a small probability a row is a stray. Its cells then ignore its component, and are independent Cauchy draws around
the middle of the table.
"""

from dataclasses import dataclass
from typing import Any, cast

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mixzoo.data.units import Units
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.simplex import SparseDirichlet
from mixzoo.distributions.truncated import is_censored
from mixzoo.models.base import Variable
from mixzoo.models.emissions.wrapper import WrapperModel

# In standard deviations of a feature. Half of a stray's cells lie further out.
STRAY_SCALE = 2.0
# The prior's counts of ordinary rows and of strays.
STRAY_PRIOR = (19.0, 1.0)


def without_share(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name != "stray_share"}


@dataclass
class BackgroundModel(WrapperModel):
    """``inner`` emits the rows that are no strays."""

    limit: Any = None  # (features,): the detection floors, or None

    def priors(self, shape: tuple[int, int]) -> Factors:
        return self.inner.priors(shape) | {"stray_share": SparseDirichlet(tensor(STRAY_PRIOR))}

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        stray = pyro.sample(prefix + "stray", dist.Categorical(logits=parameters["stray_share"].log())) == 1
        pyro.factor(prefix + "stray_x", self.log_background(x, observed).where(stray, 0.0))
        with pyro.poutine.mask(mask=cast(torch.BoolTensor, ~stray)):
            self.inner.observe(without_share(parameters), x, observed, choice, prefix)

    @property
    def background(self) -> dist.Cauchy:
        return dist.Cauchy(tensor(0.0), tensor(STRAY_SCALE))

    def log_background(self, x: Tensor, observed: Tensor) -> Tensor:
        """The log density of each row as a stray, shape (rows,)."""
        cells = self.background.log_prob(x)
        if self.limit is not None:
            cells = self.background.cdf(x).log().where(is_censored(x, observed, self.limit), cells)
        return cells.where(observed, 0.0).sum(-1)

    def either(
        self, log_share: Tensor, as_ordinary: Tensor, x: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The log joint of being ordinary and of being a stray, which broadcast to (..., rows, components)."""
        return log_share[..., :1] + as_ordinary, log_share[..., 1:] + self.log_background(x, observed)[
            :, None
        ]

    def log_likelihood(self, parameters: Parameters, x: Tensor, observed: Tensor) -> Tensor:
        as_ordinary = self.inner.log_likelihood(without_share(parameters), x, observed)
        return torch.logaddexp(*self.either(parameters["stray_share"].log(), as_ordinary, x, observed))

    def inexact_likelihood(self, x: Tensor, observed: Tensor) -> str | None:
        return self.inner.inexact_likelihood(x, observed)

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        rows = self.inner.replicate(without_share(parameters), x)
        stray = torch.rand_like(rows[..., :1]) < parameters["stray_share"][..., 1:, None]
        return self.background.sample(rows.shape).where(stray, rows)

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        share = Variable((), parameters["stray_share"][:, 1])
        return self.inner.variables(without_share(parameters), units) | {"stray_share": share}
