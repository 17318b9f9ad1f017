"""Pyro's SVI on a derived guide's family. It runs the user's own function, so it owes nothing to the recording."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.poutine.messenger import Messenger
from torch import Tensor

from mixzoo.derivation import discrete
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.inference.svi import FreeGuide
from mixzoo.models.recorded.doubles import InDoubles
from mixzoo.models.recorded.ownership import owners_by_plates
from mixzoo.models.recorded.sites import Site


class FreeDerivedGuide(FreeGuide):
    """Create it inside `isolated`.

    Attributes
    ----------
    enumerates : bool
        Whether Pyro sums over the discrete sites. Otherwise it samples them, and its gradients are far noisier.
    """

    guide: DerivedGuide

    def __init__(self, start: DerivedGuide, least_probability: float = 1e-4) -> None:
        super().__init__(start, least_probability)
        for name in (name for name in start.model.discrete if not start.recording.sites[name].is_chain):
            logits = (discrete.probabilities(start.factors[name]) + least_probability).log()
            self.start[name] = discrete.from_logits(start.recording.sites[name], logits)
        self.enumerates = can_enumerate(start)

    def loss(self, *_: Any) -> Tensor:
        self.current()
        with _in_doubles(self.guide):
            return _elbo(self.guide, self.enumerates).differentiable_loss(
                *_programs(self.guide, self.enumerates)
            )


def _in_doubles(guide: DerivedGuide) -> AbstractContextManager:
    already = torch.get_default_dtype() == torch.float64 and not guide.recording.met_short_data
    return nullcontext() if already else InDoubles()


def _elbo(guide: DerivedGuide, enumerates: bool) -> Any:
    return TraceEnum_ELBO(max_plate_nesting=guide.model.plate_nesting) if enumerates else Trace_ELBO()


class _DiscreteMasks(Messenger):
    """Has a discrete site keep its prior under `poutine.mask`, as it does when Pyro enumerates it in the model."""

    def __init__(self, sites: dict[str, Site]) -> None:
        super().__init__()
        self.sites = sites

    def _pyro_sample(self, node: Any) -> None:
        if (site := self.sites.get(node["name"])) and site.is_discrete and site.mask is None:
            node["mask"] = None


def _programs(guide: DerivedGuide, enumerates: bool) -> tuple[Any, Any]:
    model, program = guide.recording.function, guide.draw_for_function
    model = _DiscreteMasks(guide.recording.plain.sites)(model)
    if guide.recording.filled:
        model = poutine.condition(model, guide.recording.filled)
    return model, config_enumerate(program) if enumerates else program


def can_enumerate(guide: DerivedGuide) -> bool:
    """Whether the model has discrete sites, and is written so that Pyro can enumerate them in parallel."""
    names = guide.model.discrete
    if not names or any(guide.conjugacy[name].obstacle for name in names):
        return False
    # Pyro takes the plates at their word, so a site's entries must line up with those that depend on them.
    for name in names:
        site, by_term = guide.recording.sites[name], guide.model.owners(name)
        for term in guide.recording.terms_with(name):
            aligned = owners_by_plates(site, term)
            if (
                not set(site.plates) <= set(term.plates)
                or aligned is None
                or by_term[term.name] is None
                or not (aligned == by_term[term.name]).all()
            ):
                return False
    try:
        with pyro.validation_enabled(True), _in_doubles(guide):
            return math.isfinite(_elbo(guide, True).loss(*_programs(guide, True)))
    except (ValueError, RuntimeError, IndexError, KeyError, AssertionError, NotImplementedError):
        # Pyro's shape checks and the model's own broadcasting raise all of these.
        return False
