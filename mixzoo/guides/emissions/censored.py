"""The guide of correlated Gaussian features with detection floors."""

import pyro
import torch
from torch import Tensor

from mixzoo.distributions.joint import Factors
from mixzoo.distributions.missing import Gaps
from mixzoo.distributions.truncated import NormalBelow, is_censored
from mixzoo.guides.emissions.gaussian.full import FullCovariance
from mixzoo.guides.emissions.hidden import HiddenGaussian
from mixzoo.models.emissions.censored import CensoredModel


class Censored(CensoredModel, HiddenGaussian):
    saved_as = "censored"
    saved_fields = ("inner", "limit")

    inner: FullCovariance

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        censored = is_censored(x, observed, self.limit)
        if (exact := observed & ~censored).all():
            return
        _, precision, mean = self.inner.expectations(q)
        factor, slots = self.hidden_cells(q, x, observed).factor, Gaps(mean, precision, x, exact).slots

        def in_slots(by_component: Tensor) -> Tensor:
            return torch.einsum("...i,...si->...s", (choice[..., None] * by_component).sum(-2), slots)

        # A spare slot is a standard normal, as in the model.
        scale = in_slots(factor.scale.expand_as(factor.loc)) + 1 - slots.sum(-1)
        upper = (slots * x[:, None]).sum(-1).where((slots * censored[:, None]).sum(-1) > 0, torch.inf)
        pyro.sample(prefix + "missing", NormalBelow(in_slots(factor.loc), scale, upper).to_event(1))
