"""Pyro's stochastic variational inference, for any model and guide in the zoo."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.infer.autoguide import AutoDelta, AutoGuideList, AutoNormal
from pyro.optim import ClippedAdam
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions.constraints import Constraint

from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.point import Point
from mixzoo.guides.base import Guide, Local, PyroProgram, local_factors
from mixzoo.inference.draws import draw_parameters, weighted_draws
from mixzoo.inference.svi_priors import enumerable_programs
from mixzoo.inference.unconstrained import LOCATING_DRAWS, Unconstrained
from mixzoo.models.base import Model
from mixzoo.runtime.progress import task

# The bound is looked at after this many steps.
WINDOW = 25
# In nats. After a window that gains less on the best so far, the learning rate falls.
LEAST_GAIN = 0.1
# Draws with which an autoguide's bound is watched. They are the same each time, so that changes show.
WATCHING_DRAWS = 64


@dataclass(frozen=True)
class Schedule:
    """Adam's learning rate, from the first to the last.

    With ``steps`` it decays geometrically over that many. Without, it falls whenever the bound stalls, and SVI has
    converged once it is below the last.
    """

    steps: int | None = None
    first_rate: float = 0.1
    last_rate: float = 0.002
    seconds: float = math.inf  # the time after which a run without ``steps`` gives up
    # The rate's factor after a stall. A steeper fall would end a slow climb that is hidden in the noise.
    drop: float = 0.9

    def optimiser(self) -> Any:
        decay = 1.0 if self.steps is None else (self.last_rate / self.first_rate) ** (1 / self.steps)
        # A short memory of squared gradients lets saturating logits keep moving.
        return ClippedAdam({"lr": self.first_rate, "lrd": decay, "betas": (0.9, 0.99), "clip_norm": math.inf})


class Descent(NamedTuple):
    """How a run of SVI went."""

    seconds: list[float]  # at each look at the bound, without the time of looking
    bounds: list[float]
    n_steps: int
    converged: bool | None  # None if the number of steps was fixed


class FreeGuide:
    """A closed-form guide's family, with every variational parameter a `pyro.param`.

    That includes each assignment's probabilities. None of the guide's updates is used.
    """

    def __init__(self, start: Guide, least_probability: float = 1e-4) -> None:
        self.guide = start.copy()
        # A probability of 0 has no logit, and next to it the gradient vanishes.
        self.logits = {name: (p + least_probability).log() for name, p in local_factors(start).items()}
        self.start = dict(start.factors)

    def current(self) -> tuple[Guide, Local]:
        """The guide and the assignments' probabilities, as the parameter store has them now."""

        def free(site: str, name: str, value: Tensor, domain: Constraint) -> Tensor:
            return pyro.param(f"{site}.{name}", lambda: value.clone(), constraint=domain)

        self.guide.factors = {
            site: map_parameters(factor, partial(free, site)) for site, factor in self.start.items()
        }
        local = {
            name: pyro.param(f"{name}.logits", logits.clone).softmax(-1)
            for name, logits in self.logits.items()
        }
        return self.guide, local

    def loss(self, *_: Any) -> Tensor:
        guide, local = self.current()
        model, enumerable = enumerable_programs(guide, local)
        elbo = TraceEnum_ELBO(max_plate_nesting=guide.model.plate_nesting)
        return elbo.differentiable_loss(model, config_enumerate(enumerable))

    @torch.no_grad()
    def programs(self) -> tuple[Model, PyroProgram]:
        """The model and the Pyro guide as they stand, detached from the parameter store."""
        guide, local = self.current()
        guide = guide.copy()
        guide.factors = {
            site: map_parameters(factor, lambda _, value, domain: value.detach().clone())
            for site, factor in guide.factors.items()
        }
        return guide.fitted_model(), partial(guide.draw, local)

    @torch.no_grad()
    def bound(self) -> float:
        """The guide's closed-form bound at the present parameters. It has no noise, so it shows when SVI stalls."""
        guide, local = self.current()
        return float(guide.bound_given(local))


def take_step(svi: SVI, description: str) -> None:
    if not math.isfinite(svi.step()):
        raise FloatingPointError(f"{description}: the loss is not finite.")


def optimise(svi: SVI, schedule: Schedule, bound: Callable[[], float], description: str) -> Descent:
    deadline = time.perf_counter() + schedule.seconds if schedule.steps is None else math.inf
    seconds, bounds, rate, step = [0.0], [bound()], schedule.first_rate, 0
    with task(description, schedule.steps) as report:
        while step != schedule.steps:
            began = time.perf_counter()
            for _ in range(min(WINDOW, (schedule.steps or sys.maxsize) - step)):
                take_step(svi, description)
                step += 1
                report(step)
                if time.perf_counter() > deadline:
                    break
            seconds.append(seconds[-1] + time.perf_counter() - began)
            bounds.append(bound())
            if schedule.steps is None:
                if bounds[-1] < max(bounds[:-1]) + LEAST_GAIN:
                    rate *= schedule.drop
                    _set_rate(svi.optim, rate)
                if rate < schedule.last_rate or time.perf_counter() > deadline:
                    return Descent(seconds, bounds, step, converged=rate < schedule.last_rate)
    return Descent(seconds, bounds, step, converged=None)


def _set_rate(optimiser: Any, rate: float) -> None:
    for adam in optimiser.optim_objs.values():
        for group in adam.param_groups:
            group["lr"] = rate


def same_family(free: FreeGuide, schedule: Schedule) -> SVI:
    """SVI on a closed-form guide's own parameters, from where it stands."""
    return SVI(None, None, schedule.optimiser(), loss=free.loss)


def without_reparameterised_draws(guide: Guide) -> list[str]:
    """The continuous sites whose gradients Pyro has to estimate by the score function, which is far noisier."""
    sites: Any = prune_subsample_sites(poutine.trace(guide).get_trace()).nodes.items()
    return [
        name
        for name, site in sites
        if site["type"] == "sample" and not site["fn"].has_rsample and site["value"].is_floating_point()
    ]


def auto_svi(
    model: Model, start: Guide, schedule: Schedule, n_watching: int = WATCHING_DRAWS
) -> tuple[Callable[[], Any], Descent]:
    """Fit `AutoNormal` to the summed model, from the middle of ``start``. Point estimates stay points."""
    space = Unconstrained(model)
    middle = space.constrain(space.locate(draw_parameters(model, start, LOCATING_DRAWS))[0])

    def initial(site: Any) -> Tensor:
        return middle[site["name"]].reshape(site["fn"].shape())

    points = [name for name in space.sites if isinstance(start.factors.get(name), Point)]
    guide = AutoGuideList(model.summed)
    if points:
        guide.append(AutoDelta(poutine.block(model.summed, expose=points), init_loc_fn=initial))
    if rest := [name for name in space.sites if name not in points]:
        guide.append(AutoNormal(poutine.block(model.summed, expose=rest), init_loc_fn=initial))
    guide()

    def bound() -> float:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return float(weighted_draws(model, model.summed, guide, n_watching)[1].mean())

    svi = SVI(model.summed, guide, schedule.optimiser(), Trace_ELBO(max_plate_nesting=model.plate_nesting))
    return guide, optimise(svi, schedule, bound, "SVI with an autoguide")
