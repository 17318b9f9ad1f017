"""Running each method on one model."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import torch
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

from mixzoo.diagnostics.alignment import MEMBERSHIP_DRAWS, align, guide_membership
from mixzoo.diagnostics.checking.findings import Finding
from mixzoo.diagnostics.checking.guides import check_updates
from mixzoo.diagnostics.checking.witness import witness_updates
from mixzoo.diagnostics.comparing.run import Run
from mixzoo.diagnostics.comparing.samplers import FIXED_DRAWS, Effort, run_gibbs, run_nuts
from mixzoo.diagnostics.evidence.estimates import pareto_k
from mixzoo.guides.base import Guide, PyroProgram
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.inference.ascent import Fit, Watch
from mixzoo.inference.derived.linear_response import LEFT_OUT, NoResponseError, Response, linear_response
from mixzoo.inference.derived.reportable import with_reportable_model
from mixzoo.inference.derived.svi import FreeDerivedGuide, can_enumerate
from mixzoo.inference.draws import weighted_draws
from mixzoo.inference.gibbs.base import GibbsSampler, NoSamplerError
from mixzoo.inference.gibbs.choose import gibbs_sampler
from mixzoo.inference.given.drawn import DrawnGuide
from mixzoo.inference.svi import (
    WATCHING_DRAWS,
    Descent,
    FreeGuide,
    Schedule,
    auto_svi,
    optimise,
    same_family,
    without_reparameterised_draws,
)
from mixzoo.inference.sweep import sweep
from mixzoo.inference.unconstrained import angle_obstacle
from mixzoo.models.base import Model, has_components
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.runtime.isolation import isolated

METHODS = ("cavi", "svi", "svi_auto", "nuts", "gibbs")
# It is not among the default ones.
LINEAR_RESPONSE = "linear_response"

# From the closed form's optimum SVI needs only small steps, and larger ones would throw it off.
FIRST_RATE_AT_OPTIMUM, LAST_RATE_AT_OPTIMUM = 0.005, 0.0003
# At those rates there is little noise to hide a gain, so a stall means more.
DROP_AT_OPTIMUM = 0.5
# An autoguide has no assignments' logits, whose slow drift is what the same family has to wait for.
AUTOGUIDE_DROP = 0.7

# The shares of a method's time for one set of draws from a guide, and for SVI from the closed form's optimum.
DRAWS_SHARE, CLIMB_SHARE = 0.1, 0.35
# The draws are timed on this many. A summary has at least twice as many.
TIMED_DRAWS = 8


class Subject(NamedTuple):
    """What is known of the guide under test, beside its factors."""

    # Sets the user's own work against what is derived from the model.
    check: Callable[[], list[Finding]] | None = None
    start_bounds: Sequence[float] = ()
    is_finished: bool = False  # whether it came fitted, so that there is no ascent to time or to race


@dataclass
class Methods:
    """A fitted guide, the ascent that led to it, and the settings of the methods that it is compared with.

    If the guide's model does not say how to report it, ``guide`` becomes a view with the model's recording, and
    ``own_guide`` stays as given.
    """

    guide: Guide
    restart: Callable[[], Fit]  # recreates the shared start
    converge: Callable[[Fit, Watch], Fit]  # repeats the ascent from there
    schedule: Schedule
    effort: Effort
    seed: int
    subject: Subject = field(default_factory=Subject)

    def __post_init__(self) -> None:
        self.own_guide = self.guide
        with isolated(self.seed):
            self.guide = with_reportable_model(self.guide)

    @cached_property
    def reference(self) -> Tensor | None:
        """The clustering that every draw is matched to, shape (rows, components)."""
        if not has_components(self.guide.model):
            return None
        with isolated(self.seed):
            return guide_membership(self.guide, min(MEMBERSHIP_DRAWS, self.n_draws))

    @cached_property
    def sampler(self) -> GibbsSampler | NoSamplerError:
        try:
            return gibbs_sampler(self.guide)
        except NoSamplerError as reason:
            return reason

    @cached_property
    def _seconds_a_draw(self) -> float:
        model, began = self.guide.fitted_model(), time.perf_counter()
        with isolated(self.seed):
            align(model, weighted_draws(model, model, self.guide, TIMED_DRAWS)[0], None)
        return (time.perf_counter() - began) / TIMED_DRAWS

    @cached_property
    def n_draws(self) -> int:
        """With which a variational method is summarised: fewer, if they would take too much of its time."""
        wanted = self.effort.chains * (self.effort.draws or FIXED_DRAWS)
        if self.effort.draws is not None:
            return wanted
        return min(
            wanted, max(2 * TIMED_DRAWS, int(DRAWS_SHARE * self.effort.seconds / self._seconds_a_draw))
        )

    def _seconds_left(self, began: float) -> float:
        """Of a method's time, without what its last draws will take."""
        drawing = min(self.n_draws * self._seconds_a_draw, DRAWS_SHARE * self.effort.seconds)
        return self.effort.seconds - (time.perf_counter() - began) - 2 * drawing

    @cached_property
    def _response(self) -> tuple[Response, float] | str:
        """And its seconds. Or why there is none."""
        if not isinstance(self.guide, DerivedGuide) or self.subject.is_finished:
            return "it needs a MeanField"
        began = time.perf_counter()
        try:
            with isolated(self.seed):
                response = linear_response(self.guide.copy())
        except NoResponseError as reason:
            return str(reason)
        if response.left_out:
            return f"it would leave out {response.left_out[0]!r}, as {LEFT_OUT}"
        return (
            (response, time.perf_counter() - began) if response.means else "the model has no continuous site"
        )

    def linear_response(self) -> Run:
        assert isinstance(self.guide, DerivedGuide)
        response, seconds = cast(tuple[Response, float], self._response)
        with isolated(self.seed):
            draws = response.draws(self.guide, self.n_draws)
            return Run(self.guide.model, draws, align(self.guide.model, draws, None), {"seconds": seconds})

    def obstacle(self, method: str) -> str | None:
        """Why the method cannot run on this model, if it cannot."""
        coupled = self.guide.model.coupled
        if method == LINEAR_RESPONSE:
            return self._response if isinstance(self._response, str) else None
        if method == "gibbs":
            return str(self.sampler) if isinstance(self.sampler, NoSamplerError) else None
        if method == "svi" and isinstance(self.guide, DrawnGuide):
            return self.guide.obstacle
        if method == "svi":
            return coupled if self.guide.not_a_bound else None
        if method == "svi_auto" and not coupled:
            with isolated(self.seed):
                return angle_obstacle(self.guide.fitted_model())
        return None if method == "cavi" else coupled

    def run(self, method: str) -> Run:
        if method.startswith("svi"):
            # torch's first optimiser spends seconds on imports, which are no part of any method's time.
            torch.optim.SGD([torch.zeros(1, requires_grad=True)])
        run = getattr(self, method)()
        if self.reference is not None:
            run.figures["agreement"] = adjusted_rand_score(
                self.reference.argmax(1), run.aligned.membership.argmax(1)
            )
        return run

    def _variational(self, model: Model, program: PyroProgram, guide: Callable[[], object]) -> Run:
        """The bound is Pyro's estimate. Call it inside `isolated`."""
        draws, weights = weighted_draws(model, program, guide, self.n_draws)
        figures = {"bound": float(weights.mean()), "bound_se": _standard_error(weights)}
        if not self.guide.not_a_bound:
            figures["pareto_k"] = pareto_k(weights)
        return Run(model, draws, align(model, draws, self.reference), figures)

    def cavi(self) -> Run:
        # Run again, so that the time is of the same work as SVI's, and holds no compilation.
        seconds, objectives, began = [], [], time.perf_counter()

        def watch(fit: Fit) -> None:
            seconds.append(time.perf_counter() - began)
            objectives.append(fit.history[-1])

        fit = self.converge(self.restart(), watch)
        bound, error = fit.guide.estimate_bound(fit.stats)
        took, model = time.perf_counter() - began, self.guide.fitted_model()
        with isolated(self.seed):
            run = self._variational(model, model, self.guide)
        pyro_bound = {"pyro_bound": run.figures["bound"], "pyro_bound_se": run.figures["bound_se"]}
        if not (self.guide.not_a_bound and self.guide.model.coupled):
            run.figures |= pyro_bound
        run.figures |= {"bound": bound, "bound_se": error}
        if not self.subject.is_finished:
            run.figures["seconds"], run.curve = took, ([*seconds, took], [*objectives, bound])
        return run

    def svi(self) -> Run:
        began = time.perf_counter()
        # First the run on which the verdict rests.
        climb, error, settled = self._climb()
        start = self.restart().guide
        with isolated(self.seed):
            free, schedule = _free(start), replace(self.schedule, seconds=self._seconds_left(began))
            descent = optimise(same_family(free, schedule), schedule, free.bound, "SVI in the same family")
            model, guide = self._programs(free)
            run = _with_descent(self._variational(model, model, guide), descent)
        run.figures |= {"climb": climb, "climb_se": error, "climb_settled": float(settled)}
        return run

    def _programs(self, free: FreeGuide) -> tuple[Model, PyroProgram]:
        model, guide = free.programs()
        return self.guide.model if isinstance(self.guide.model, RecordedModel) else model, guide

    def has_noisy_gradients(self) -> list[str]:
        """The sites whose gradients SVI has to estimate by the score function."""
        with isolated(self.seed):
            sites = without_reparameterised_draws(self.guide)
            if not isinstance(self.guide, DerivedGuide):
                return sites
            continuous = [name for name in sites if name not in self.guide.model.discrete]
            return continuous + ([] if can_enumerate(self.guide) else list(self.guide.model.discrete))

    def check(self, with_gradients: bool) -> list[Finding]:
        """The updates beside the derived ones where those can be had, and perhaps against the bound's gradient."""
        with isolated(self.seed):
            if self.subject.check is not None:
                return self.subject.check()
            findings = [] if self.guide is self.own_guide else witness_updates(self.own_guide)[0]
            if with_gradients:
                guide = self.own_guide.copy()
                findings += check_updates(guide, sweep(guide, fused=False), 1)
            return findings

    def _climb(self) -> tuple[float, float, bool]:
        """What SVI gains from the closed form's optimum by Pyro's ELBO, its error, and whether SVI had the time."""
        schedule = replace(
            self.schedule,
            first_rate=FIRST_RATE_AT_OPTIMUM,
            last_rate=LAST_RATE_AT_OPTIMUM,
            drop=DROP_AT_OPTIMUM,
            seconds=CLIMB_SHARE * self.effort.seconds,
        )
        with isolated(self.seed):
            free = _free(self.own_guide, least_probability=1e-10)
            before = self._programs(free)
            descent = optimise(
                same_family(free, schedule), schedule, free.bound, "SVI from the closed form's optimum"
            )
            after = self._programs(free)
        # The same random numbers serve both, so much of their noise cancels.
        weights = []
        for model, guide in (before, after):
            with isolated(self.seed):
                weights.append(weighted_draws(model, model, guide, self.n_draws)[1])
        gains = weights[1] - weights[0]
        return float(gains.mean()), _standard_error(gains), descent.converged is not False

    def svi_auto(self) -> Run:
        began, model, start = time.perf_counter(), self.guide.fitted_model(), self.restart().guide
        with isolated(self.seed):
            schedule = replace(self.schedule, drop=AUTOGUIDE_DROP, seconds=self._seconds_left(began))
            guide, descent = auto_svi(model, start, schedule, min(WATCHING_DRAWS, max(2, self.n_draws // 8)))
            return _with_descent(self._variational(model, model.summed, guide), descent)

    def nuts(self) -> Run:
        return run_nuts(self.guide, self.reference, self.effort, self.seed)

    def gibbs(self) -> Run:
        return run_gibbs(cast(GibbsSampler, self.sampler), self.reference, self.effort, self.seed)


def _free(start: Guide, **options: float) -> FreeGuide:
    return (
        FreeDerivedGuide(start, **options) if isinstance(start, DerivedGuide) else FreeGuide(start, **options)
    )


def _standard_error(values: Tensor) -> float:
    return float(values.std()) / math.sqrt(len(values))


def _with_descent(run: Run, descent: Descent) -> Run:
    run.figures["seconds"], run.curve = descent.seconds[-1], (descent.seconds, descent.bounds)
    steps = f"{descent.n_steps:,} steps"
    if descent.converged is not None:
        run.ending = f"converged in {steps}" if descent.converged else f"reached its time limit after {steps}"
        run.finished = descent.converged
    return run
