"""Running a Pyro function in float64, with chosen values at its latent sites."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from mixzoo.distributions.arguments import without_validation
from mixzoo.distributions.doubles import map_tensors
from mixzoo.distributions.joint import Parameters
from mixzoo.models.recorded.doubles import InDoubles
from mixzoo.models.recorded.frames import named_tensors
from mixzoo.models.recorded.sites import Site, latent_site, loop_of, tensors_of
from mixzoo.models.recorded.tape import Tape, UnsupportedModelError, quoted
from mixzoo.runtime.isolation import outside_plates
from mixzoo.runtime.memory import check_memory

# What a fit holds at once: the old, the new and the best start's, each with its logits.
COPIES_OF_A_FACTOR = 8

# Takes a latent site and its prior, and returns its value.
Choose = Callable[[Site, Any], Tensor]


class HasParamsError(UnsupportedModelError):
    """`params.py` turns such a model into one that can be recorded."""


class Run(Messenger):
    """Runs a model in float64, with chosen values at its latent sites, and keeps what each site saw."""

    def __init__(self, function: Callable[[], object], choose: Choose, mode: InDoubles) -> None:
        super().__init__()
        self.choose, self.mode = choose, mode
        self.nodes: dict[str, Any] = {}
        self.sites: dict[str, Site] = {}
        # The model's own names for its tensors, by their ids. Only a run on a tape collects them.
        self.named: dict[int, tuple[str, Tensor]] = {}
        self._frame = inspect.currentframe()
        try:
            with poutine.block(), outside_plates(), self, mode:
                function()
        finally:
            self._frame = None

    def _pyro_param(self, node: Any) -> None:
        raise HasParamsError(
            f"The model has the pyro.param {node['name']!r}, which only MeanField learns. "
            "Make it a constant, or give it a prior."
        )

    def _pyro_sample(self, node: Any) -> None:
        name = node["name"]
        if site_is_subsample(node):
            return
        if name in self.nodes:
            raise UnsupportedModelError(f"The model has two sites named {name!r}.")
        self.nodes[name] = node
        if isinstance(self.mode, Tape):
            self._on_tape(node, self.mode)
        elif not node["is_observed"]:
            node["value"] = self.choose(self.site(node), node["fn"])

    def _on_tape(self, node: Any, tape: Tape) -> None:
        for name, value in named_tensors(self._frame):
            self.named.setdefault(id(value), (name, value))
        if not node["is_observed"]:
            with tape.paused():
                _check_size(site := self.site(node))
                # A copy, since a draw leaves tensors such as `probs` on a distribution, which would pass for constants.
                prior = without_validation(node["fn"])
                prior = map_tensors(tape.computed, prior) if tape.has_deferred else prior
                node["value"] = self.choose(site, prior).clone()
                tape.watch(node["name"], node["value"])

    def site(self, node: Any) -> Site:
        site = latent_site(node)
        if isinstance(self.mode, Tape):
            parents = [each for value in tensors_of(node["fn"]).values() for each in self.mode.sources(value)]
            like = [
                each
                for each in parents
                if loop_of(each) == loop_of(site.name) and self.sites[each].shape == site.shape
            ]
            site = replace(site, follows=max(like, default=None))
        return self.sites.setdefault(site.name, site)

    @property
    def values(self) -> Parameters:
        return {name: self.nodes[name]["value"] for name in self.sites}


class Repeat(Run):
    """A run whose sites are known, and are not looked into again."""

    def __init__(
        self, function: Callable[[], object], sites: dict[str, Site], choose: Choose, mode: InDoubles
    ) -> None:
        self.known = sites
        super().__init__(function, choose, mode)
        if self.sites.keys() != sites.keys():
            raise changing(f"the site {quoted(sites.keys() - self.sites.keys())} comes and goes")

    def site(self, node: Any) -> Site:
        if node["name"] not in self.known:
            raise changing(f"the site {node['name']!r} comes and goes")
        if node["fn"].shape() != self.known[node["name"]].shape:
            raise changing(f"the shape of {node['name']!r} changes")
        return self.sites.setdefault(node["name"], self.known[node["name"]])


def _check_size(site: Site) -> None:
    n_numbers = site.shape.numel() if site.levels is None else site.entry_shape.numel() * len(site.levels)
    what = f"The site {site.name!r}, with {n_numbers:,} numbers in its factor,"
    check_memory(COPIES_OF_A_FACTOR * n_numbers, what, "Use fewer rows or levels.")


def changing(how: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The model's structure is not the same on each call: {how}. It must have fixed sites and shapes, and "
        "draw random numbers through pyro.sample alone."
    )
