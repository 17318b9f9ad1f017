"""Gibbs sampling for a recorded model, with each complete conditional read off it.

A level is the power of the observed terms. A site that is not conjugate takes a Hamiltonian move in its turn, which
serves the evidence; as a method of `compare` the sampler is offered only where no site needs that.

Each run of an annealing is a population that is resampled at every step (Del Moral, Doucet and Jasra 2006). So chains
that a vague prior has put where no move could bring them back in time are replaced.

A first population finds the path. The estimate is not trusted if fewer chains end in the guide's mode than its
bound requires.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from pyro.distributions import Normal
from torch import Tensor
from torch.distributions import biject_to

from mixzoo.derivation.algebra import MOST_CANCELLATION, Algebra, Conditional
from mixzoo.derivation.analysis import analyse_site
from mixzoo.derivation.blocks.lookup import analyse, blocks_of
from mixzoo.derivation.discrete import with_entry_at_each_level
from mixzoo.derivation.expansion import expansion_of
from mixzoo.derivation.moments import indicators_at
from mixzoo.derivation.plan import terms_by_site, usable_terms
from mixzoo.derivation.points.conditionals import read_factor, tempered_terms
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.supports import kind_of_support
from mixzoo.guides.base import Guide
from mixzoo.inference.draws import draw_parameters
from mixzoo.inference.gibbs.base import GibbsSampler, torch_seed
from mixzoo.inference.gibbs.path import AnnealingPath
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.ownership import LOG_ZERO, level_totals
from mixzoo.models.recorded.recording import Term
from mixzoo.models.recorded.sites import Site
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.progress import Report, task

# Of the guide, to find where the real sites lie.
CENTRING_DRAWS = 8
LEAPFROGS, ACCEPTANCE = 4, 0.7
# In nats for each spread. A chain far out on a steep slope would otherwise overshoot and stay there. The move remains
# exact, as any force that depends on the position alone keeps it reversible.
STEEPEST = 5.0

# A run of the annealing is a population of chains. Together they have about this many cells, within these limits.
POPULATION_CELLS, MOST_CHAINS, LEAST_SCOUTS = 200_000, 4096, 128
# The scouts take each step of the path so long that their weights count for this share of equal ones.
SCOUTS_SHARE, MOST_POWERS, LEAST_POWER = 0.9, 1000, 1e-300


@dataclass
class Chains:
    values: Parameters  # of every latent site, shape (chains, ...)
    population: int = 1  # how many chains in a row make one run of an annealing
    step_sizes: dict[str, float] = field(default_factory=dict)  # of the Hamiltonian moves


class DerivedSampler(GibbsSampler[Chains]):
    model: RecordedModel

    def __init__(self, guide: Guide, model: RecordedModel | None = None) -> None:
        """By default the model is the guide's own."""
        self.guide, self.model = guide, model or guide.model
        self.recording = self.model.recording
        with isolated(0), torch.no_grad():
            self.blocks = blocks_of(self.model)
            self.conjugacy = analyse(self.model, self.recording.example)
            # The chains run near the prior and near the posterior, so conjugacy has to hold at both.
            draws = self.model.as_draws(draw_parameters(self.model, guide, CENTRING_DRAWS))
            near = self.recording.example | {name: value[0] for name, value in draws.items()}
            for name, found in self.conjugacy.items():
                if found.family is not None:
                    self.conjugacy[name] = analyse_site(
                        self.model, self.recording.sites[name], near, [found.family]
                    )
        self.algebra = _centred(self.model, self.blocks.reshaped_sites, draws)
        far = _too_far_to_square(self.model, draws)
        usable = usable_terms(expansion_of(self.model), self.conjugacy, far)
        usable |= {term.name: term for block in self.blocks.distinct for term in block.terms}
        self.expanded = terms_by_site(
            self.recording, {name: self.blocks.rewritten(term) for name, term in usable.items()}
        )
        self.at_points = {
            name: [term for term in self.recording.terms_with(name) if term.name not in usable]
            for name in self.recording.sites
        }
        self.observed = [term for term in self.recording.terms.values() if term.observed is not None]
        # The discrete sites that are summed out of the importance weights.
        is_coupled = any(self.conjugacy[name].obstacle for name in self.model.discrete) or self.model.coupled
        self.summed = [] if is_coupled else self.model.discrete

    @property
    def not_conjugate(self) -> str | None:
        """Why a site needs Hamiltonian moves, if any does."""
        for name, found in self.conjugacy.items():
            if found.obstacle and name not in self.model.discrete:
                return f"{name!r} {found.obstacle}"
        return None

    def population(self, n_runs: int) -> int:
        """On a small model torch's overhead outweighs the arithmetic, so more chains cost little."""
        return max(1, min(MOST_CHAINS, POPULATION_CELLS // self.model.work_per_draw) // n_runs)

    def sweep_seconds(self, n_chains: int) -> float:
        total = 0.0
        for name, site in self.recording.sites.items():
            calls, copies = 1, 3 if site.levels is None else len(site.levels)
            if self.conjugacy[name].obstacle:
                calls = site.entry_shape.numel() if site.is_discrete else LEAPFROGS + 1
            for term in self.recording.terms_with(name):
                total += calls * (5e-4 + 2e-8 * copies * n_chains * term.shape.numel())
        return total

    @cached_property
    def path(self) -> AnnealingPath:
        """As a population of scouts finds it. No fixed one would suit data in all units, or a vague prior."""
        powers = [0.0]
        with isolated(0), torch.no_grad():
            size = max(LEAST_SCOUTS, self.population(4))
            states = Chains(self.recording.prior_draws(size), size)
            while powers[-1] < 1:
                tempered = self._tempered(states)
                powers.append(_next_power(tempered, powers[-1]) if len(powers) < MOST_POWERS else 1.0)
                self._step(states, tempered(powers[-1]) - tempered(powers[-2]), powers[-1])
        return AnnealingPath.through(powers[1:])

    @property
    def first_steps(self) -> int:  # type: ignore[override]
        return 2 * len(self.path.shares)

    @property
    def log_constant(self) -> float:
        return 0.0

    def from_prior(self, n_chains: int, rng: np.random.Generator) -> Chains:
        with isolated(torch_seed(rng)), torch.no_grad():
            size = self.population(n_chains)
            return Chains(self.recording.prior_draws(n_chains * size), size)

    def from_parameters(self, parameters: Parameters, rng: np.random.Generator) -> Chains:
        values = self.model.as_draws(parameters)
        n_chains = len(next(iter(values.values())))
        missing = [site for name, site in self.recording.sites.items() if name not in values]
        states = Chains(
            values
            | {site.name: self.recording.example[site.name].expand(n_chains, *site.shape) for site in missing}
        )
        with isolated(torch_seed(rng)), torch.no_grad():
            for site in missing:
                self._move(states, site, 1.0)
        return states

    def warm_up(self, n_chains: int, n_sweeps: int, rng: np.random.Generator) -> Chains:
        """From draws of the guide. Chains in other modes could not be matched, as the symmetries are unknown."""
        with isolated(torch_seed(rng)):
            parameters = draw_parameters(self.model, self.guide, n_chains)
        states = self.from_parameters(parameters, rng)
        with task("Gibbs, warming up", n_sweeps) as report:
            self.run(states, n_sweeps, 1, rng, report)
        return states

    @torch.no_grad()
    def anneal(
        self, states: Chains, levels: np.ndarray, rng: np.random.Generator, report: Report
    ) -> np.ndarray:
        gains = []
        with isolated(torch_seed(rng)):
            for step, (before, power) in enumerate(itertools.pairwise(levels.tolist()), 1):
                tempered = self._tempered(states)
                gains.append(self._step(states, tempered(power) - tempered(before), power))
                report(step)
        return torch.stack(gains).sum(0).numpy()

    def _tempered(self, states: Chains) -> Callable[[float], Tensor]:
        """Each chain's log likelihood as a function of its power, with the discrete sites summed out if they can be."""
        direct = [term for term in self.observed if set(self.summed).isdisjoint(term.parents)]
        total = self.model.total(direct, states.values).clamp(min=LOG_ZERO)
        by_level = [
            level_totals(self.recording, self.recording.sites[name], self.model.owners(name), states.values)
            for name in self.summed
        ]
        return lambda power: sum(
            ((prior + power * likelihood).logsumexp(0).sum(1) for prior, likelihood in by_level),
            power * total,
        )

    def _step(self, states: Chains, log_weights: Tensor, power: float) -> Tensor:
        """Resample each population by these weights, and move its chains. Returns the log of its mean weight."""
        by_run, size = log_weights.reshape(-1, states.population), states.population
        if size > 1:
            # Systematic resampling, which changes little where the weights are even.
            marks = (torch.arange(size) + torch.rand_like(by_run[:, :1])) / size
            chosen = torch.searchsorted(by_run.softmax(1).cumsum(1), marks).clamp(max=size - 1)
            chosen = (chosen + size * torch.arange(len(by_run))[:, None]).flatten()
            states.values = {name: value[chosen] for name, value in states.values.items()}
        self.sweep(states, power)
        return by_run.logsumexp(1) - math.log(size)

    @torch.no_grad()
    def run(
        self, states: Chains, n_draws: int, thin: int, rng: np.random.Generator, report: Report
    ) -> Parameters:
        kept = []
        with isolated(torch_seed(rng)):
            for draw in range(n_draws):
                for _ in range(thin):
                    self.sweep(states, 1.0)
                kept.append({site.name: states.values[site.name] for site in self.model.reported})
                report(draw + 1)
        return {name: torch.stack([values[name] for values in kept], 1) for name in kept[0]}

    # Transitions

    def sweep(self, states: Chains, power: float) -> None:
        """Move each site once. Call it inside `isolated`."""
        # What an annealing's weights sum out comes first, as its values then no longer belong to the chains.
        names = (
            self.blocks[name].site.name if name in self.blocks else name
            for name in (*self.summed, *self.recording.sites)
        )
        for name in dict.fromkeys(names):
            self._move(states, self.recording.sites[name], power)

    def _conditional(self, values: Parameters, name: str, power: float) -> Conditional:
        # A switched effect has the same value at all its levels.
        values = values | {each: values[each][:, None] for each in self.blocks.reshaped_sites}
        return Conditional(
            self.algebra, name, self.expanded[name], self.algebra.at(values), len(values[name]), power
        )

    def _move(self, states: Chains, site: Site, power: float) -> None:
        name, values, family = site.name, states.values, self.conjugacy[site.name].family
        if name in self.blocks:
            drawn = self.blocks[name].drawn(
                lambda own, others: self._conditional({**values, **others}, own, power), values
            )
        elif site.is_discrete:
            drawn = {name: self._draw_levels(values, site, self._conditional(values, name, power), power)}
        elif family is not None:
            known, terms = self._conditional(values, name, power).natural(family), self.at_points[name]
            at_points = tempered_terms(name, terms, values, power)
            drawn = {
                name: family.draw(
                    read_factor(family, values[name], at_points, known) if terms else family.factor(known)
                )
            }
        else:
            drawn = {} if site.is_param else {name: self._hamiltonian(states, site, power)}
        # Far out in a vague prior, rounding can leave a chain without a conditional. It then stays.
        sound = [value.isfinite().reshape(len(value), -1).all(1) for value in drawn.values()]
        for own, value in drawn.items():
            values[own] = value.where(
                torch.stack(sound).all(0).reshape(-1, *(1,) * (value.dim() - 1)), values[own]
            )

    def _draw_levels(self, values: Parameters, site: Site, conditional: Conditional, power: float) -> Tensor:
        assert site.levels is not None
        owners = self.model.owners(site.name, self.at_points[site.name])
        if any(each is None for each in owners.values()):
            return self._entry_by_entry(values, site, power)
        logits = conditional.logits()
        if owners:
            prior, likelihood = level_totals(self.recording, site, owners, values)
            logits = logits + (prior + power * likelihood).transpose(0, 1)
        logits = _with_gumbel_noise(logits)
        if self.conjugacy[site.name].obstacle:
            one_hot, current = np.eye(len(site.levels)), indicators_at(site, values[site.name])
            coupling, current = conditional.coupling(), current.reshape(logits.shape)
            logits = coupling.sweep(logits, current, lambda own: one_hot[own.argmax(1)])[0]
        return site.levels[logits.argmax(1).reshape(-1, *site.entry_shape)]

    def _entry_by_entry(self, values: Parameters, site: Site, power: float) -> Tensor:
        value = values[site.name]
        for entry in range(site.entry_shape.numel()):
            choices = with_entry_at_each_level(site, value, entry)
            logits = torch.zeros(choices.shape[:2], dtype=torch.float64)
            for term in self.recording.terms_with(site.name):
                entries = term.program.on_grid(values | {site.name: choices}, [[site.name], term.parents])
                logits += _power_of(term, power) * entries.clamp(min=-1e12).reshape(*logits.shape, -1).sum(-1)
            value = choices[_with_gumbel_noise(logits).argmax(0), torch.arange(len(value))]
        return value

    def _hamiltonian(self, states: Chains, site: Site, power: float) -> Tensor:
        """One move in unconstrained coordinates, each scaled by its spread over the chains."""
        transform, terms = biject_to(site.support), self.recording.terms_with(site.name)
        start = transform.inv(states.values[site.name]).clamp(-1e100, 1e100)
        spread = 1.5 * (start - start.median(0).values).abs().quantile(0.5, 0) + 1e-12

        def each_chain(values: Tensor) -> Tensor:
            return values.reshape(len(start), -1).sum(1)

        def log_density(position: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                position = position.detach().requires_grad_()
                value = transform(position)
                total = each_chain(transform.log_abs_det_jacobian(position, value))
                for term in terms:
                    entries = self.recording.at_draws(term, states.values | {site.name: value})
                    total = total + _power_of(term, power) * each_chain(entries)
                gradient = torch.autograd.grad(total.sum(), position)[0].nan_to_num(0.0)
            return total.detach(), gradient.clamp(-STEEPEST / spread, STEEPEST / spread)

        by_chain = (len(start),) + (1,) * (start.dim() - 1)
        size = states.step_sizes.get(site.name, start[0].numel() ** -0.25)
        step, momentum = (
            size * spread * (0.5 + torch.rand(by_chain, dtype=torch.float64)),
            torch.randn_like(start),
        )
        (density, gradient), position = log_density(start), start
        energy = each_chain(momentum.square()) / 2 - density
        try:
            for _ in range(LEAPFROGS):
                momentum = momentum + step / 2 * gradient
                position = position + step * momentum
                density, gradient = log_density(position)
                momentum = momentum + step / 2 * gradient
            accepted = torch.rand_like(energy).log() < energy - (each_chain(momentum.square()) / 2 - density)
        except torch.linalg.LinAlgError:
            accepted = torch.zeros(len(start), dtype=torch.bool)
        states.step_sizes[site.name] = size * math.exp(0.5 * (float(accepted.double().mean()) - ACCEPTANCE))
        return transform(position.where(accepted.reshape(by_chain), start))


def _next_power(tempered: Callable[[float], Tensor], power: float) -> float:
    """By bisection on the logarithm of the step."""
    now = tempered(power)

    def is_short(step: float) -> bool:
        weights = (tempered(power + step) - now).softmax(0)
        # A NaN ends the path, and the estimate then says so.
        return not 1 / weights.square().sum() < SCOUTS_SHARE * len(weights)

    if is_short(1 - power):
        return 1.0
    low, high = math.log(max(LEAST_POWER, 1e-6 * power)), math.log(1 - power)
    while high - low > 0.05:
        middle = (low + high) / 2
        low, high = (middle, high) if is_short(math.exp(middle)) else (low, middle)
    return min(1.0, power + math.exp(low))


def _power_of(term: Term, power: float) -> float:
    return 1.0 if term.observed is None else power


def _with_gumbel_noise(logits: Tensor) -> Tensor:
    """The largest of them is then a draw of the level."""
    return logits - torch.empty(logits.shape, dtype=logits.dtype).exponential_().log()


def _too_far_to_square(model: RecordedModel, draws: Parameters) -> frozenset[str]:
    """The sites that lie far from 0 for their spread, and have no origin because their range has an end."""
    limit = 100 * MOST_CANCELLATION * model.recording.n_observations
    return frozenset(
        name
        for name, values in draws.items()
        if kind_of_support(model.recording.sites[name].support) in ("positive", "other")
        and (values.mean(0).square() > limit * values.var(0)).any()
    )


def _centred(model: RecordedModel, reshaped: dict[str, Site], draws: Parameters) -> Algebra:
    """With origins among these draws, for the real sites that lie far from 0."""
    sites = model.recording.sites
    factors = {
        name: Normal(values.mean(0), values.std(0), validate_args=False)
        for name, values in draws.items()
        if kind_of_support(sites[name].support) == "real" and name not in reshaped
    }
    return Algebra(sites | reshaped).centred_on(
        factors, 100 * MOST_CANCELLATION * model.recording.n_observations
    )
