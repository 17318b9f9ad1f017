"""Annealed importance sampling (Neal 2001) from the prior, along which all modes and labellings count."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from scipy.stats import binom
from torch import Tensor

from mixzoo.diagnostics.evidence.estimates import (
    LEAST_EFFECTIVE,
    Evidence,
    effective_draws,
    from_weights,
    labelling_weights,
)
from mixzoo.diagnostics.evidence.hamiltonian import hamiltonian_evidence
from mixzoo.diagnostics.evidence.vague import RaisedPriors
from mixzoo.distributions.joint import Parameters
from mixzoo.guides.base import Guide
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.inference.draws import draw_parameters, log_density, trace_draws
from mixzoo.inference.gibbs.base import GibbsSampler, NoSamplerError
from mixzoo.inference.gibbs.choose import gibbs_sampler
from mixzoo.inference.gibbs.derived import DerivedSampler
from mixzoo.inference.gibbs.path import AnnealingPath
from mixzoo.inference.unconstrained import angle_obstacle
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.progress import task

RUNS = 32
# The default effort grows until the log weights' variance is below this.
TARGET_VARIANCE = 0.9
# It stops growing at about this many seconds of one core, by the sampler's own rough count.
MOST_SECONDS = 100.0
# Runs whose log weights spread wider than this miss the rare ones that carry the mean.
MOST_VARIANCE = 2.5
# The most that a round grows over the first, and over a later one.
FIRST_GROWTH, MOST_GROWTH = 4, 8

# The guide's mode is where it has this share of its draws. The runs have missed it if it is this unlikely that so
# few of them end there.
MODE_SHARE, MODE_DRAWS, MISSED_MODE = 0.99, 1000, 0.01

# The effort of annealing from the guide.
HAMILTONIAN_RUNS, HAMILTONIAN_STEPS = 64, 200


class NoEstimateError(ValueError):
    """Neither kind of annealing can run on the model."""


class Annealed(NamedTuple):
    log_weights: np.ndarray  # (runs,): each an estimate of the log evidence that is too low on average
    levels: np.ndarray
    better_path: AnnealingPath  # for a next round, with more steps where these runs drifted apart
    states: Any  # where the runs ended

    @property
    def variance(self) -> float:
        return float(self.log_weights.var(ddof=1))


def anneal_from_prior(
    sampler: GibbsSampler, n_runs: int, n_steps: int | None, rng: np.random.Generator
) -> Annealed:
    """Without ``n_steps``, rounds of growing length run until the runs agree or the next would take too long.

    Each round shares its steps out by what the one before showed, and only the last makes the estimate. A long
    run of a given length has one short round before it.
    """
    path = sampler.path
    if n_steps is not None:
        if n_steps >= 10 * sampler.first_steps:
            path = _forwards(sampler, path, n_runs, n_steps // 10, rng).better_path
        return _forwards(sampler, path, n_runs, n_steps, rng)
    most = max(1, int(MOST_SECONDS / sampler.sweep_seconds(n_runs * sampler.population(n_runs))))
    n_steps, most_growth = min(sampler.first_steps, most), FIRST_GROWTH
    while True:
        annealed = _forwards(sampler, path, n_runs, n_steps, rng)
        even = effective_draws(torch.from_numpy(annealed.log_weights)) >= min(LEAST_EFFECTIVE, n_runs / 3)
        if (
            (annealed.variance <= TARGET_VARIANCE and even)
            or n_steps > most / 2
            or math.isnan(annealed.variance)
        ):
            return annealed
        # The variance falls as 1 / steps, and aiming past the target saves a round. But a short round's path is
        # not yet well spread, so a large variance overstates the need.
        growth = min(max(2 * annealed.variance / TARGET_VARIANCE, 2), most_growth)
        n_steps, path, most_growth = min(int(growth * n_steps), most), annealed.better_path, MOST_GROWTH


def _forwards(
    sampler: GibbsSampler, path: AnnealingPath, n_runs: int, n_steps: int, rng: np.random.Generator
) -> Annealed:
    states, gains, done = sampler.from_prior(n_runs, rng), [], 0
    total = int(path.steps(n_steps).sum())
    with task(f"Annealing for the evidence in {total:,} steps", total) as report:
        for levels in path.stretches(n_steps):
            gains.append(sampler.anneal(states, levels, rng, lambda step, done=done: report(done + step)))  # type: ignore[misc]
            done += len(levels) - 1
    log_weights = np.sum(gains, 0) + sampler.log_constant
    return Annealed(log_weights, path.levels(n_steps), path.adapted(n_steps, np.var(gains, 1)), states)


def summarise_runs(annealed: Annealed, labellings: float = math.nan, *others: str | None) -> Evidence:
    """``others`` are any further doubts."""
    variance, doubts = annealed.variance, list(filter(None, others))
    if not variance <= MOST_VARIANCE:
        doubts.append(f"its runs differ by {math.sqrt(variance):.1f} nats, so it needs more steps")
    return from_weights(
        torch.from_numpy(annealed.log_weights), "annealing from the prior", labellings, doubts
    )


def annealed_evidence(guide: Guide, n_runs: int | None, n_steps: int | None, seed: int) -> Evidence:
    """From the prior with Gibbs transitions if the model has them, and otherwise from the guide."""
    rng = np.random.default_rng(seed)
    try:
        if isinstance(guide.model, RecordedModel):
            return _of_recorded_model(guide, n_runs or RUNS, n_steps, seed)
        annealed = _finite(anneal_from_prior(gibbs_sampler(guide), n_runs or RUNS, n_steps, rng))
    except NoSamplerError as reason:
        with isolated(seed):
            if obstacle := guide.model.coupled or angle_obstacle(guide.fitted_model()):
                raise NoEstimateError(f"The evidence cannot be annealed: {reason}, and {obstacle}.") from None
            return hamiltonian_evidence(guide, n_runs or HAMILTONIAN_RUNS, n_steps or HAMILTONIAN_STEPS)
    with isolated(seed), torch.no_grad():
        gains = labelling_weights(guide, draw_parameters(guide.fitted_model(), guide, HAMILTONIAN_RUNS))
    labellings = math.nan if gains is None else float(gains.logsumexp(0)) - math.log(len(gains))
    return summarise_runs(annealed, labellings)


def _finite(annealed: Annealed) -> Annealed:
    if np.isnan(annealed.log_weights).any():
        raise NoEstimateError(
            "The evidence cannot be annealed: the model's density is NaN at draws of its prior."
        )
    return annealed


def _of_recorded_model(guide: Guide, n_runs: int, n_steps: int | None, seed: int) -> Evidence:
    with isolated(seed), torch.no_grad():
        raised = RaisedPriors(guide)
        if reason := raised.too_vague():
            raise NoSamplerError(reason)
    sampler = DerivedSampler(guide, raised.model)
    annealed = _finite(anneal_from_prior(sampler, n_runs, n_steps, np.random.default_rng(seed)))
    with isolated(seed), torch.no_grad():
        doubts = raised.mass_in_a_tail(annealed.states.values), _missed_mode(guide, annealed)
    return summarise_runs(annealed, math.nan, *doubts)


def _missed_mode(guide: Guide, annealed: Annealed) -> str | None:
    """The guide's mode holds at least its bound's share of the evidence. A doubt, if far fewer chains ended in it."""
    if not isinstance(guide, DerivedGuide):
        return None

    def log_q(values: Parameters) -> Tensor:
        """At these values of all the sites, or else at draws."""
        sites, size = guide.recording.sites, len(next(iter(values.values()))) if values else MODE_DRAWS
        padded = {
            name: value.reshape(
                size, *[1] * (guide.model.plate_nesting - len(sites[name].batch_shape)), *sites[name].shape
            )
            for name, value in values.items()
        }
        return log_density(
            trace_draws(poutine.condition(guide, padded), size, guide.model.plate_nesting), size
        )

    own = log_q({})
    log_weights = torch.from_numpy(annealed.log_weights)
    is_inside = log_q(annealed.states.values) >= own.quantile(1 - MODE_SHARE, interpolation="lower") - 1e-6
    share = float(log_weights.softmax(0) @ is_inside.double().reshape(len(log_weights), -1).mean(1))
    gap = max(0.0, float(log_weights.logsumexp(0)) - math.log(len(log_weights)) - guide.estimate_bound()[0])
    # Half of that share, for what the mode's own edge and the estimate's error may cost.
    least, size = math.exp(-gap / MODE_SHARE) / 2, round(effective_draws(log_weights))
    if binom.cdf(round(share * size), size, least) < MISSED_MODE:
        return "its runs have missed the guide's mode"
    return None


def not_below(estimate: Evidence, bound: float) -> Evidence:
    """An estimate that lies well below a true bound has missed the guide's mode, or else the bound is wrong."""
    if estimate.doubt or estimate.value + 4 * estimate.standard_error + 1e-6 * (1 + abs(bound)) >= bound:
        return estimate
    doubt = f"it lies {bound - estimate.value:.1f} nats below the fit's bound, so one of the two is wrong"
    return replace(estimate, standard_error=math.nan, doubt=doubt)
