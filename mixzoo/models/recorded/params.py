"""A model's `pyro.param`s, as constants or as sites without a prior. Pyro's parameter store plays no part in either.

A param starts from the value that Pyro would give it. An `nn.Parameter` is refused, except that `pyro.module`
leaves float32 weights as constants, with a warning.
"""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial, update_wrapper
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.poutine.messenger import Messenger
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.supports import base_support, kind_of_support
from mixzoo.models.recorded.doubles import LEAST_PROBABILITY
from mixzoo.models.recorded.recording import Recording
from mixzoo.models.recorded.runs import HasParamsError, Run, changing
from mixzoo.models.recorded.sites import Unscored
from mixzoo.models.recorded.tape import Tape, UnsupportedModelError
from mixzoo.models.recorded.values import Typical


class Param(NamedTuple):
    value: Tensor
    support: constraints.Constraint


def find_params(function: Callable[[], object], stored: Any) -> dict[str, Param]:
    """Each with the value that Pyro would give it, if its store had this state. Call it inside `isolated`."""
    with pyro.get_param_store().scope(copy(stored)) as state:
        traced: Any = poutine.trace(function, param_only=True)
        Run(poutine.block(traced, hide_types=["param"]), Typical(), Tape())
    nodes = {name: node for name, node in traced.trace.nodes.items() if node["type"] == "param"}
    found = {}
    for name, node in nodes.items():
        value, support = node["value"].detach().double(), base_support(state["constraints"][name])
        if not (value.isfinite().all() and support.check(value).all()):
            raise UnsupportedModelError(f"The pyro.param {name!r} starts outside its range, {support}.")
        if kind_of_support(support) == "simplex":
            value = (value / value.sum(-1, keepdim=True)).clamp(min=LEAST_PROBABILITY)
        found[name] = Param(value, support)
    return found


class WithParams(Messenger):
    """Gives each `pyro.param` one of these values, in the precision of the model's own first value for it."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_param(self, node: Any) -> None:
        if node["name"] not in self.values:
            raise changing(f"the pyro.param {node['name']!r} comes and goes")
        first = node["args"][1] if len(node["args"]) > 1 else None
        first = first() if callable(first) else first
        own = first if isinstance(first, Tensor) else torch.zeros(())
        node["value"], node["done"], node["stop"] = self.values[node["name"]].to(own.dtype), True, True


def _call_with(function: Callable[..., object], values: Parameters, *args: Any, **kwargs: Any) -> object:
    with WithParams(values):
        return function(*args, **kwargs)


def with_values(function: Callable[..., object], values: Parameters) -> Callable[..., object]:
    """It has the function's signature."""
    return update_wrapper(partial(_call_with, function, values), function, updated=()) if values else function


def _call_with_sites(function: Callable[[], object], params: Mapping[str, Param]) -> object:
    values = {
        name: pyro.sample(name, Unscored(value, support, value.dim()))
        for name, (value, support) in params.items()
    }
    return _call_with(function, values)


def as_sites(function: Callable[[], object], params: Mapping[str, Param]) -> Callable[[], object]:
    return partial(_call_with_sites, function, params) if params else function


def record(function: Callable[[], object], stored: Any, learns: bool) -> tuple[Recording, dict[str, Param]]:
    """With its params as sites if it ``learns`` them, and otherwise as constants. Call it inside `isolated`."""
    try:
        return Recording(function), {}
    except HasParamsError:
        params = find_params(function, stored)
    values = {name: param.value for name, param in params.items()}
    recording = Recording(as_sites(function, params) if learns else with_values(function, values))
    if all(site.is_param for site in recording.sites.values()):
        raise UnsupportedModelError("The model has no latent site: it calls pyro.sample only with obs=.")
    if unused := [name for name in params if learns and not recording.terms_with(name)]:
        raise UnsupportedModelError(
            f"No site depends on what pyro.param returns for {unused[0]!r}, so it cannot be learned. That is so for "
            "an nn.Parameter, in a pyro.module or a PyroModule. Use pyro.param itself, or a PyroParam."
        )
    return recording, params
