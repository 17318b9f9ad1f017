"""Correlated Gaussian features with detection floors: a value below its floor is recorded as the floor."""

from dataclasses import dataclass
from typing import Any

import pyro
import torch
from torch import Tensor

from mixzoo.distributions.hidden import Limits
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.truncated import AT_LIMIT, is_censored, log_indicator
from mixzoo.models.emissions.base import Emitted
from mixzoo.models.emissions.hidden import HiddenGaussianModel


@dataclass
class CensoredModel(HiddenGaussianModel):
    limit: Any = None  # (features,): the standardised floors, -inf for a feature without one

    def limits(self, x: Tensor, observed: Tensor) -> Limits:
        exact = observed & ~is_censored(x, observed, self.limit)
        return Limits(x.where(exact, -torch.inf), x.where(observed, torch.inf))

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        # The exact cells are observed, and the others are drawn given them. The censored ones fell below their floors.
        censored = is_censored(x, observed, self.limit)
        exact = observed & ~censored
        pyro.sample(prefix + "x", Emitted(self.inner, parameters, x, exact, choice), obs=x)
        if not exact.all():
            gaps = self.inner.gaps(parameters, x, exact)
            drawn = pyro.sample(prefix + "missing", gaps.distribution(choice))
            cells = torch.einsum("...s,...si->...i", drawn, gaps.slots)
            pyro.factor(prefix + "below_floor", log_indicator((cells <= x + AT_LIMIT) | ~censored))
