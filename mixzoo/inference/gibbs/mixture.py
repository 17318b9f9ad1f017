"""Blocked Gibbs sampling for any conjugate mixture, a user's emission included.

The parameters are drawn from the guide's updates, and the assignments from the Pyro model's own densities. A level
is the power of p(component, label, cells | parameters). At level 0 the components are uniform.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyro.distributions import Gamma
from torch import Tensor
from torch.nn.functional import one_hot

from mixzoo.distributions.joint import Parameters
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.draws import draw_parameters, prior_draws
from mixzoo.inference.gibbs.base import GibbsSampler, NoSamplerError, torch_seed
from mixzoo.inference.gibbs.conditionals import Completed, Conditionals, fills_gaps
from mixzoo.inference.gibbs.gaps import TemperedGaps
from mixzoo.inference.gibbs.path import AnnealingPath
from mixzoo.inference.gibbs.proposals import propose_exchange, propose_split_or_merge
from mixzoo.inference.mixture import family_of
from mixzoo.models.base import work_per_row
from mixzoo.models.emissions.student import StudentModel, scale_given
from mixzoo.models.hmrf import FieldModel
from mixzoo.models.mixture import MixtureModel
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.progress import Report

# A move on whole components costs about two sweeps, so one comes after this many.
SWEEPS_PER_MOVE = 4


@dataclass
class Chains:
    values: Parameters  # (chains, 1, ...)
    component: Tensor  # (chains, rows)
    sweeps: int = 0


class MixtureSampler(GibbsSampler[Chains]):
    model: MixtureModel

    def __init__(self, guide: MixtureGuide) -> None:
        self.model, self.conditionals = guide.model, Conditionals(guide)
        model, supervision = guide.model, guide.supervision
        self.points = family_of(guide).embed(model.rows)
        self.with_gaps = [group for group in model.feature_groups if fills_gaps(group, model.rows)]
        self.pairs, self.link_cost = torch.empty((0, 2), dtype=torch.int64), 0.0
        if isinstance(supervision, FieldModel):
            self.pairs, self.link_cost = torch.from_numpy(supervision.cannot_link), supervision.strength
        self.linked = self.pairs.unique()
        self.is_linked = torch.zeros(len(model.rows), dtype=torch.bool).index_fill(0, self.linked, True)
        with isolated(0), torch.no_grad():
            self._check_conditionals()

    def _check_conditionals(self) -> None:
        """A conditional is proportional to the Pyro model's joint density. Test that, and do not assume it."""
        conditionals, model = self.conditionals, self.model
        values = _repeat(draw_parameters(model, conditionals.guide, 1), 3)
        choice = (
            one_hot(self._sample(model.log_joint(values))[:1], model.n_components).double().expand(3, -1, -1)
        )
        drawn = self._completed(values, choice, 1.0)
        given = Completed(choice, *(None if each is None else each[:1].expand_as(each) for each in drawn[1:]))
        for index, names in conditionals.blocks:
            name = conditionals.parts[index].prefix + names[0]
            try:
                factors = conditionals.factors(index, names, values, given)
            except (AttributeError, KeyError, TypeError) as error:
                raise NoSamplerError(
                    f"the update of {name!r} cannot take values for the other factors ({error})"
                ) from None
            changed = values | conditionals.draw_block(index, factors)
            ratio = self._log_density(changed, given) - conditionals.log_block(index, factors, changed)
            if not ratio.max() - ratio.min() < 1e-6 * (1 + 1e-3 * ratio.abs().max()):
                raise NoSamplerError(f"the update of {name!r} is not its exact conditional")

    def sweep_seconds(self, n_chains: int) -> float:
        cells = n_chains * len(self.model.rows) * work_per_row(self.model)
        return (
            1.5e-3 * len(self.conditionals.blocks)
            + sum(each.sweep_seconds(n_chains) for each in self.conditionals.hierarchies.values())
            + 1e-4 * len(self.linked)
            + cells * (1e-7 if self.with_gaps else 1e-8)
        )

    @property
    def path(self) -> AnnealingPath:
        return AnnealingPath.of_powers(4)

    @property
    def log_constant(self) -> float:
        size = self.model.n_components
        uniform = len(self.model.rows) * math.log(size)
        return super().log_constant + uniform + self.model.supervision.log_constant(size)

    def from_prior(self, n_chains: int, rng: np.random.Generator) -> Chains:
        with isolated(torch_seed(rng)):
            component = torch.randint(self.model.n_components, (n_chains, len(self.model.rows)))
            return Chains(prior_draws(self.model, n_chains), component)

    def from_parameters(self, parameters: Parameters, rng: np.random.Generator) -> Chains:
        with isolated(torch_seed(rng)):
            return Chains(dict(parameters), self._sample(self.model.log_joint(parameters)))

    @torch.no_grad()
    def anneal(
        self, states: Chains, levels: np.ndarray, rng: np.random.Generator, report: Report
    ) -> np.ndarray:
        log_weights = torch.zeros(len(states.component), dtype=torch.float64)
        with isolated(torch_seed(rng)):
            for step, (before, power) in enumerate(itertools.pairwise(levels.tolist()), 1):
                log_joint = self.model.log_joint(states.values)
                logits = self._tempered(states.values, log_joint, power)
                if power != before:
                    earlier = self._tempered(states.values, log_joint, before)
                    log_weights += self._log_level(states, logits, power) - self._log_level(
                        states, earlier, before
                    )
                self._sweep(states, logits, power)
                report(step)
        return log_weights.numpy()

    @torch.no_grad()
    def run(
        self, states: Chains, n_draws: int, thin: int, rng: np.random.Generator, report: Report
    ) -> Parameters:
        kept = []
        with isolated(torch_seed(rng)):
            for draw in range(n_draws):
                for _ in range(thin):
                    self._sweep(states, self.model.log_joint(states.values), 1.0)
                kept.append(states.values)
                report(draw + 1)
        return {name: torch.stack([values[name] for values in kept], 1) for name in kept[0]}

    # The density at a level

    def _gaps(self, values: Parameters, group: Any, power: float) -> TemperedGaps:
        own = self.model.emission_parameters(group, values)
        return TemperedGaps(group.emission.gaps(own, *group.cells(self.model.rows)), power)

    def _tempered(self, values: Parameters, log_joint: Tensor, power: float) -> Tensor:
        """The logits of the rows' components, without cannot-links, shape (chains, rows, components)."""
        logits = power * log_joint if power else torch.zeros_like(log_joint)
        if 0 < power < 1:
            for group in self.with_gaps:
                logits = logits + self._gaps(values, group, power).log_integral()
        return logits

    def _log_links(self, component: Tensor) -> Tensor:
        return (
            -self.link_cost
            * (component[:, self.pairs[:, 0]] == component[:, self.pairs[:, 1]]).sum(1).double()
        )

    def _log_level(self, states: Chains, logits: Tensor, power: float) -> Tensor:
        """The tempered log likelihood, with the components of all rows but the linked ones summed out."""
        own = logits.gather(2, states.component[..., None])[..., 0]
        return own.where(self.is_linked, logits.logsumexp(-1)).sum(1) + power * self._log_links(
            states.component
        )

    def _log_density(self, values: Parameters, given: Completed) -> Tensor:
        """The log prior plus the weighted log likelihood of complete rows, shape (chains,)."""
        model = self.model
        log_joint = model.log_prior(values)
        for group in model.feature_groups:
            own, emission = model.emission_parameters(group, values), group.emission
            if given.x is not None and any(group is each for each in self.with_gaps):
                log_joint = log_joint + emission.log_complete(own, given.x[..., group.columns])
            elif isinstance(emission, StudentModel) and given.scale is not None:
                # The rest of the density given a scale is the same for all parameters and components.
                terms = emission.row_terms(own, *group.cells(model.rows))
                log_joint = log_joint + terms.constant - given.scale[..., None] * terms.distance / 2
            else:
                log_joint = log_joint + emission.log_likelihood(own, *group.cells(model.rows))
        return self.conditionals.log_prior(values) + (given.weight * log_joint).where(
            given.weight > 0, 0.0
        ).sum((1, 2))

    # Transitions

    @staticmethod
    def _sample(logits: Tensor) -> Tensor:
        return (logits - torch.empty_like(logits).exponential_().log()).argmax(-1)

    def _fill_gaps(self, values: Parameters, choice: Tensor, power: float) -> Tensor | None:
        if not self.with_gaps:
            return None
        x = self.model.rows.x.repeat(len(choice), 1, 1)
        for group in self.with_gaps:
            x[..., group.columns] = self._gaps(values, group, power).draw(choice)
        return x

    def _draw_scales(self, values: Parameters, choice: Tensor, power: float) -> Tensor | None:
        """Each row's scale under a Student-t emission. A power of that density is a Gamma mixture of powers too."""
        for group in self.model.feature_groups:
            if isinstance(group.emission, StudentModel):
                own = self.model.emission_parameters(group, values)
                terms = group.emission.row_terms(own, *group.cells(self.model.rows))
                shape, rate = scale_given(terms, group.emission.tail_df)
                # At level 0 the rows have no weight, and any scale will do.
                return Gamma((power or 1) * shape[:, 0], (power or 1) * (choice * rate).sum(-1)).sample()
        return None

    def _completed(self, values: Parameters, choice: Tensor, power: float) -> Completed:
        """The components with draws of the rows' other latent values."""
        return Completed(
            power * choice, self._fill_gaps(values, choice, power), self._draw_scales(values, choice, power)
        )

    def _sweep(self, states: Chains, logits: Tensor, power: float) -> None:
        size = self.model.n_components
        component = states.component.where(self.is_linked, self._sample(logits))
        for row in self.linked.tolist():
            partners = self.pairs.flip(1)[self.pairs == row]
            clashes = one_hot(component[:, partners], size).sum(1)
            component[:, row] = self._sample(logits[:, row] - power * self.link_cost * clashes.double())
        choice = one_hot(component, size).double()
        given = self._completed(states.values, choice, power)

        states.component, states.sweeps = component, states.sweeps + 1
        can_move = self.conditionals.are_joint and size > 1 and len(self.model.rows) > 1
        if can_move and states.sweeps % SWEEPS_PER_MOVE == 0:
            self._move_components(states, given, power)
        else:
            states.values = self.conditionals.draw(states.values, given)

    def _move_components(self, states: Chains, given: Completed, power: float) -> None:
        """A Metropolis-Hastings move on the assignments with the parameters integrated out, and then their draw.

        For any values, the joint density over their conditional is the marginal density of the assignments.
        """
        size, n_chains = self.model.n_components, len(states.component)
        if states.sweeps % (3 * SWEEPS_PER_MOVE):
            proposal, log_ratio = propose_split_or_merge(states.component, size, self.points)
        else:
            proposal, log_ratio = propose_exchange(states.component, size)
        # The present assignments and the proposed ones go through the updates together.
        both = torch.cat([states.component, proposal])
        twice = (None if each is None else torch.cat([each, each]) for each in given[1:])
        given = Completed(power * one_hot(both, size).double(), *twice)
        values, log_marginal = _repeat(states.values, 2), power * self._log_links(both)
        for index, names in self.conditionals.blocks:
            factors = self.conditionals.factors(index, names, values, given)
            values |= self.conditionals.draw_block(index, factors)
            log_marginal = log_marginal - self.conditionals.log_block(index, factors, values)
        present, proposed = (log_marginal + self._log_density(values, given)).split(n_chains)

        accepted = torch.rand_like(present).log() < proposed - present + log_ratio
        chosen = torch.arange(n_chains) + n_chains * accepted
        states.component, states.values = (
            both[chosen],
            {name: value[chosen] for name, value in values.items()},
        )


def _repeat(values: Parameters, times: int) -> Parameters:
    return {name: torch.cat([value] * times) for name, value in values.items()}
