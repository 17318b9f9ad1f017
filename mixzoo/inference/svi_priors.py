"""A model and guide for SVI, where a prior has discrete hyperparameters."""

from collections.abc import Collection
from copy import copy
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import Normal
from pyro.poutine.messenger import Messenger

from mixzoo.distributions.switched import SwitchedNormal
from mixzoo.guides.base import Guide, Local, PyroProgram


class _Unscored(Messenger):
    def __init__(self, sites: Collection[str]) -> None:
        super().__init__()
        self.sites = sites

    def _pyro_sample(self, site: Any) -> None:
        if site["name"] in self.sites:
            site["mask"] = False


def enumerable_programs(guide: Guide, local: Local) -> tuple[PyroProgram, PyroProgram]:
    """As `Guide.enumerable`. Pyro cannot enumerate those, so their prior's terms are swapped for their expectation.

    The likelihood is quadratic in a switched parameter, so a normal with the same moments can stand for it.
    """
    hierarchies = getattr(guide, "hierarchies", {})
    swapped = {site: each for site, each in hierarchies.items() if each.prior.recorded.discrete}
    if not swapped:
        return guide.enumerable(local)
    twin: Any = copy(guide)
    twin.hierarchies = {site: each for site, each in hierarchies.items() if site not in swapped}
    twin.factors = {
        name: Normal(factor.mean, factor.stddev)
        if isinstance(factor, SwitchedNormal) and name in swapped
        else factor
        for name, factor in guide.factors.items()
    }
    model, draw = twin.enumerable(local)
    hidden = [each.prior.prefix + name for each in swapped.values() for name in each.prior.hyper_sites]

    def with_expected_priors() -> None:
        with poutine.block(hide=hidden), _Unscored(swapped):
            model()
        pyro.factor(
            "priors", -torch.stack([each.divergence(guide.factors) for each in swapped.values()]).sum()
        )

    return with_expected_priors, _Unscored(swapped)(draw)
