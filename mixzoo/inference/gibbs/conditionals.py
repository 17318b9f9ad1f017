"""A mixture's complete conditionals, read off its guide's updates.

A conjugate update is the expectation of a complete conditional's natural parameters. Given assignments in place of
responsibilities, and values in place of the other factors, it is that conditional itself.

Throughout, parameters have shape (chains, 1, ...), as the model takes them.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.poutine import Trace
from torch import Tensor
from torch.distributions import Independent

from mixzoo.data.rows import Rows
from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.joint import Factors, Parameters, sample_factors
from mixzoo.distributions.point import Point
from mixzoo.guides.emissions.student import Student
from mixzoo.guides.mixture import FIRST_EMISSION, WEIGHTS, MixtureGuide
from mixzoo.inference.gibbs.base import NoSamplerError
from mixzoo.inference.gibbs.hierarchy import HierarchySampler
from mixzoo.models.emissions.gaussian import FullGaussianModel
from mixzoo.models.mixture import FeatureGroup
from mixzoo.models.sesproc import SubspaceModel


class Completed(NamedTuple):
    """What the parameters are conditioned on."""

    weight: Tensor  # (chains, rows, components): each row's component, one-hot, times the likelihood's power
    x: Tensor | None = None  # (chains, rows, features): the cells with gaps filled, if an emission needs that
    scale: Tensor | None = None  # (chains, rows): each row's scale, under a Student-t emission
    relevant: Tensor | None = None  # (chains, rows, features): 1 or 0 for each cell, in SeSProC


def fills_gaps(group: FeatureGroup, rows: Rows) -> bool:
    """Whether the emission is conjugate only given its missing cells. Independent cells simply drop out."""
    return isinstance(group.emission.core, FullGaussianModel) and not bool(group.cells(rows)[1].all())


class Conditionals:
    def __init__(self, guide: MixtureGuide) -> None:
        self.guide, self.model, self.parts = guide, guide.model, guide.parts
        self.label_groups = guide.supervision.label_groups(guide.model.rows)
        self.vectorised = [True] * len(self.parts)
        for group in guide.feature_groups:
            if group.emission.no_sampler:
                raise NoSamplerError(group.emission.no_sampler)
            if isinstance(group.emission, Student) and fills_gaps(group, self.model.rows):
                raise NoSamplerError("it has no move for missing cells under correlated Student-t components")
        # The blocks of a sweep: a part's position, and those of its factors that are independent of each other.
        self.blocks: list[tuple[int, list[str]]] = []
        for index, fitted in enumerate(self.parts):
            if stepped := [name for name in fitted.without_closed_form if name not in guide.modelled(fitted)]:
                raise NoSamplerError(f"the prior of {fitted.prefix + stepped[0]!r} is not conjugate")
            names = list(fitted.posterior)
            together = [names] if fitted.part.separable else [[name] for name in names]
            self.blocks += [(index, block) for block in together if block]
        self.hierarchies = {site: HierarchySampler(each, 1) for site, each in guide.hierarchies.items()}
        # The conditionals are those of the model in which a stand-in takes the place of each prior's model.
        self.priors, self.plain = [guide.stand_in_priors(fitted) for fitted in self.parts], copy(self.model)
        self.plain.prior_models, self.plain.emission_priors = {}, self.priors[FIRST_EMISSION:]

    @property
    def are_joint(self) -> bool:
        """Whether each part is drawn in one block, so that a draw does not depend on the previous one."""
        return len({index for index, _ in self.blocks}) == len(self.blocks) and not self.hierarchies

    def _totals(self, index: int, given: Completed) -> tuple[Tensor, ...]:
        """One chain's statistics, as the part's update takes them."""
        weight, x, scale, relevant = given
        supervision, rows = self.guide.supervision, self.model.rows
        if index < FIRST_EMISSION:
            counts = weight.new_zeros((supervision.n_label_groups, weight.shape[1]))
            counts = counts.index_add(0, self.label_groups, weight)
            return (supervision.count_for_weights(counts) if index == WEIGHTS else counts,)
        group = self.guide.feature_groups[index - FIRST_EMISSION]
        cells, observed = group.cells(rows)
        if x is not None and fills_gaps(group, rows):
            cells, observed = x[:, group.columns], torch.ones_like(observed)
        if relevant is not None:
            sides = (observed * (1 - relevant), observed * relevant)
            return tuple(weight.T @ (side * cells**power) for side in sides for power in range(3))
        if isinstance(group.emission, Student):
            assert scale is not None
            posterior = self.parts[index].posterior
            return group.emission.sums_given_scales(posterior, cells, observed, weight, scale[:, None]).sums
        return group.emission.totals(self.parts[index].posterior, cells, observed, weight).sums

    def factors(self, index: int, names: list[str], values: Parameters, given: Completed) -> Factors:
        """The conditionals of a block, each with the chains along its first axis."""
        fitted, examples = self.parts[index], {}
        others = {
            name: values[fitted.prefix + name][:, 0]
            for name in fitted.posterior
            if fitted.prefix + name in values
        }

        def one_chain(data: dict[str, Tensor], others: Parameters) -> dict[str, dict[str, Tensor]]:
            q = dict(fitted.posterior) | {name: Point(value) for name, value in others.items()}
            optimal = fitted.optimal(self.priors[index], q, *self._totals(index, Completed(**data)))
            examples.update(optimal)
            return {name: arguments(optimal[name]) for name in names}

        data = {name: value for name, value in given._asdict().items() if value is not None}
        found = self._for_each_chain(index, one_chain, data, others)
        return {
            name: type(examples[name])(**{key: value[:, None] for key, value in found[name].items()})
            for name in names
        }

    def _for_each_chain(self, index: int, function: Callable[..., Any], *inputs: dict[str, Tensor]) -> Any:
        if self.vectorised[index]:
            try:
                return torch.vmap(function)(*inputs)
            except RuntimeError:
                # An update that calls numpy or branches on its values has to take the chains one by one.
                self.vectorised[index] = False
        results = [
            function(*({name: value[chain] for name, value in each.items()} for each in inputs))
            for chain in range(len(inputs[0]["weight"]))
        ]
        return {
            name: {key: torch.stack([result[name][key] for result in results]) for key in first}
            for name, first in results[0].items()
        }

    def draw(self, values: Parameters, given: Completed) -> Parameters:
        """One sweep over the parameters."""
        values = dict(values)
        for index, names in self.blocks:
            factors, prefix = self.factors(index, names, values, given), self.parts[index].prefix
            for name in (name for name in names if prefix + name in self.hierarchies):
                values |= self.hierarchies[prefix + name].draw(values, factors.pop(name))
            values |= self.draw_block(index, factors)
        return values

    def draw_block(self, index: int, factors: Factors) -> Parameters:
        prefix = self.parts[index].prefix
        return {prefix + name: value for name, value in self._sample(index, factors).items()}

    def _sample(self, index: int, factors: Factors) -> Parameters:
        """SeSProC names the sites of its two sides itself."""
        fitted = self.parts[index]
        return (fitted.part.sample if isinstance(fitted.part, SubspaceModel) else sample_factors)(
            factors, fitted.prefix
        )

    def log_block(self, index: int, factors: Factors, values: Parameters) -> Tensor:
        """The log density of the values under a block's conditionals, shape (chains,)."""
        return _log_prob(poutine.trace(poutine.condition(self._sample, values)).get_trace(index, factors))

    def log_prior(self, values: Parameters) -> Tensor:
        """The parameters' log prior under the Pyro model with its stand-ins, shape (chains,)."""
        return _log_prob(poutine.trace(poutine.condition(self.plain.sample_parameters, values)).get_trace())


def _log_prob(trace: Trace) -> Tensor:
    total = torch.zeros((), dtype=torch.float64)
    for site in trace.nodes.values():
        if site["type"] == "sample":
            distribution: Any = site["fn"]
            while isinstance(distribution, Independent):
                distribution = distribution.base_dist
            log_prob = distribution.log_prob(site["value"])
            total = total + log_prob.reshape(len(log_prob), -1).sum(1)
    return total
