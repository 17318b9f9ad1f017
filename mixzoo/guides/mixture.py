"""The closed-form guide of a composed mixture."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self, cast

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions import Categorical, TorchDistribution
from torch import Tensor
from torch.nn.functional import one_hot

from mixzoo.data.rows import Rows
from mixzoo.data.statistics import Statistics
from mixzoo.distributions.joint import Factors, Parameters, Sampled
from mixzoo.guides.base import Guide, Local, PyroProgram, Term
from mixzoo.guides.emissions.base import Emission, Totals
from mixzoo.guides.emissions.families import DerivedUpdates, derive_updates
from mixzoo.guides.gradients import GRADIENT_STEPS, take_gradient_steps
from mixzoo.guides.hierarchy import Hierarchy, corrected_bound
from mixzoo.guides.parts import Derivation, FittedPart, Posterior, one_local_step
from mixzoo.guides.supervision import Supervision
from mixzoo.guides.weights import Weights
from mixzoo.models.hmrf import FieldModel
from mixzoo.models.mixture import FeatureGroup, MixtureModel

# The guide's parts come in this order, with one emission for each group of features.
WEIGHTS, SUPERVISION, FIRST_EMISSION = range(3)

# In rows. A component with less is left out, or its wide predictive density would claim every outlier.
EMPTY_COMPONENT = 1e-3


@dataclass(frozen=True)
class MixtureStatistics(Statistics):
    per_row: ClassVar = ("linked",)

    counts: Tensor  # (label groups, components): the responsibilities, summed over each group's rows
    sums: tuple[tuple[Tensor, ...], ...]  # each emission's sufficient statistics
    constant: Tensor  # the local factors' entropy, and the other terms of the bound that hold no parameter
    linked: Tensor  # (linked rows, components): their responsibilities

    @property
    def sizes(self) -> Tensor:
        """The rows that each component holds, shape (components,)."""
        return self.counts.sum(0)


class MixtureGuide(Guide[MixtureModel, MixtureStatistics]):
    """Mean field over the weights, the supervision's parameters, each emission and the assignments."""

    def __init__(self, model: MixtureModel) -> None:
        super().__init__(model)
        self.feature_groups = cast(tuple[FeatureGroup[Emission], ...], model.feature_groups)
        self.supervision = cast(Supervision, model.supervision)
        self.links = self.supervision.link_terms()
        self._parts: list[FittedPart] = []
        self.hierarchies: dict[str, Hierarchy] = {}  # by the site of the parameter
        self._add_part(cast(Weights, model.weights), model.weight_priors, "")
        self._add_part(self.supervision, model.supervision_priors, "")
        for group, own, prior in zip(
            self.feature_groups, model.declared_priors, model.emission_priors, strict=True
        ):
            self._add_part(group.emission, prior, group.prefix, derive_updates(group.emission, own, prior))
        self._log_prior: tuple[FittedPart, FittedPart, Tensor] | None = None

    def _add_part(
        self, part: Derivation, prior: Factors, prefix: str, derived: DerivedUpdates | None = None
    ) -> None:
        start = part.start(prior) if derived is None else derived.start
        fitted = FittedPart(part, prior, Posterior(start), prefix, derived)
        for name in (name for name in start if prefix + name in self.model.prior_models):
            has_message = derived is None or name in derived.families or name not in derived.stepped
            has_message = has_message and name not in part.without_update
            stand_in = start[name] if name in fitted.without_closed_form else prior[name]
            self.hierarchies[prefix + name] = Hierarchy(
                self.model.prior_models[prefix + name], stand_in, has_message
            )
        self._parts.append(fitted)
        self.factors |= {prefix + name: factor for name, factor in start.items()}

    def modelled(self, fitted: FittedPart) -> dict[str, Hierarchy]:
        """The part's parameters whose priors are models of their own."""
        names = (name for name in fitted.posterior if fitted.prefix + name in self.hierarchies)
        return {name: self.hierarchies[fitted.prefix + name] for name in names}

    def stand_in_priors(self, fitted: FittedPart) -> Factors:
        """The part's priors, with a conjugate stand-in for each that is a model of its own."""
        return fitted.prior | {name: each.stand_in for name, each in self.modelled(fitted).items()}

    def part(self, index: int) -> FittedPart:
        """A part with its current factors."""
        current = self._parts[index] = self._parts[index].with_factors(self.factors)
        return current

    @property
    def parts(self) -> list[FittedPart]:
        return [self.part(index) for index in range(len(self._parts))]

    @property
    def weights(self) -> FittedPart[Weights]:
        return self.part(WEIGHTS)

    @property
    def emissions(self) -> list[tuple[FeatureGroup[Emission], Factors]]:
        """Each group of features, with the factors of its emission."""
        return [
            (group, self.part(index).posterior)
            for index, group in enumerate(self.feature_groups, FIRST_EMISSION)
        ]

    def copy(self) -> Self:
        twin = super().copy()
        twin.links, twin._parts = copy(self.links), list(self._parts)
        return twin

    @property
    def not_a_bound(self) -> str | None:
        if self.model.row_weights is not None:
            return "unlabelled rows count for less than labelled ones"
        return self.supervision.not_a_model or super().not_a_bound

    # The local step

    def expected_log_prior(self) -> Tensor:
        """E[log p(component, label)], shape (label groups, components)."""
        weights, labels, known = self.weights, self.part(SUPERVISION), self._log_prior
        # The sweep and the bound both need it, so it is kept until a factor changes.
        if known is None or known[0] is not weights or known[1] is not labels:
            log_weights = weights.part.expected_log_weights(weights.posterior)
            log_prior = self.supervision.expected_log_prior(labels.posterior, log_weights)
            known = self._log_prior = weights, labels, log_prior
        return known[2]

    def group_logits(self) -> Tensor:
        """`expected_log_prior` plus the link terms that a group shares, shape (label groups, components)."""
        return self.links.add_group_terms(self.expected_log_prior())

    def expected_log_likelihood(self, rows: Rows) -> Tensor:
        """E[log p(cells | component)] up to a constant for each row, shape (rows, components)."""
        terms = [group.emission.expected_log_likelihood(q, *group.cells(rows)) for group, q in self.emissions]
        return sum(terms[1:], terms[0])

    def logits(self, rows: Rows) -> Tensor:
        """Echraibi et al. (2019), equation 2: the unnormalised log responsibilities, shape (rows, components)."""
        return self.logits_given(rows, self.expected_log_likelihood(rows))

    def logits_given(self, rows: Rows, log_likelihood: Tensor) -> Tensor:
        logits = self.group_logits()[self.supervision.label_groups(rows)] + log_likelihood
        if len(linked := self.links.linked(rows)):
            logits[linked] += self.links.row_terms(rows)
        return logits

    def responsibilities(self, rows: Rows) -> Local:
        return {"component": self.logits(rows).softmax(-1)}

    def statistics(self, rows: Rows, local: Local) -> MixtureStatistics:
        def totals(weight: Tensor) -> tuple[list[Totals], Tensor | float]:
            by_group = [group.emission.totals(q, *group.cells(rows), weight) for group, q in self.emissions]
            return by_group, weight.sum(1) @ rows.log_jacobian

        return self.statistics_given(rows, local["component"], totals)

    def statistics_given(
        self, rows: Rows, share: Tensor, totals: Callable[[Tensor], tuple[list[Totals], Tensor | float]]
    ) -> MixtureStatistics:
        """``totals`` gives each group's sums under a weight (rows, components), and that of the log Jacobians."""
        share = self.supervision.restrict(rows, share)
        row_weights = self.model.row_weights
        weight = share if row_weights is None else share * torch.tensor(row_weights[rows.span])[:, None]
        counts = weight.new_zeros((self.supervision.n_label_groups, weight.shape[1]))
        counts = counts.index_add(0, self.supervision.label_groups(rows), weight)
        by_group, log_jacobian = totals(weight)
        constant = log_jacobian - (weight * share.clamp(min=1e-300).log()).sum()
        sums, constants = zip(*by_group, strict=True)
        return MixtureStatistics(counts, sums, sum(constants, constant), share[self.links.linked(rows)])

    def local_step(self, rows: Rows) -> MixtureStatistics:
        with one_local_step():
            return super().local_step(rows)

    @property
    def n_observations(self) -> int:
        by_cell = any(group.emission.converges_by_cell for group in self.feature_groups)
        return len(self.model.rows) * (self.model.rows.n_features if by_cell else 1)

    @property
    def settling_rounds(self) -> int:
        return max(group.emission.settling_rounds for group in self.feature_groups)

    def settle(self, stats: MixtureStatistics) -> None:
        self.global_step(stats)
        for group, sums in zip(self.feature_groups, stats.sums, strict=True):
            guessed = group.prefixed(group.emission.guess(sums))
            self.factors |= {name: factor for name, factor in guessed.items() if name not in self.hierarchies}

    def possible(self) -> Local:
        return {"component": self.supervision.restrict(self.model.rows, super().possible()["component"])}

    def before_sweep(self) -> None:
        def logits_without_links(positions: np.ndarray) -> Tensor:
            rows = self.model.rows
            groups = self.supervision.label_groups(rows)[positions]
            return self.group_logits()[groups] + self.expected_log_likelihood(rows.take(positions))

        self.links.prepare(logits_without_links, self.distances)

    def after_sweep(self, stats: MixtureStatistics) -> None:
        self.links.remember(stats.counts, stats.linked)

    def distances(self) -> Tensor:
        """The symmetric KL divergence between the components' posteriors, shape (components, components)."""
        # An emission that all components share has only one row of factors.
        by_group = (group.emission.distances(q) for group, q in self.emissions)
        return sum(by_group, torch.zeros((self.model.n_components,) * 2, dtype=torch.float64))

    # The global step

    def updates(self) -> dict[str, Callable[[MixtureStatistics], None]]:
        return {
            name: update
            for index in range(len(self._parts))
            for name, update in self._updates_of(index).items()
        }

    def _updates_of(self, index: int) -> dict[str, Callable[[MixtureStatistics], None]]:
        fitted, updates = self._parts[index], dict[str, Callable[[MixtureStatistics], None]]()
        for name in fitted.posterior:
            updates[fitted.prefix + name] = partial(self._update, index, name)
            if hierarchy := self.hierarchies.get(fitted.prefix + name):
                updates |= hierarchy.updates(lambda: self.factors, partial(self._under_stand_in, index, name))
        return updates

    def _under_stand_in(self, index: int, name: str, stats: MixtureStatistics) -> TorchDistribution:
        return self._optimal(index, self.stand_in_priors(self._parts[index]), stats)[name]

    def _optimal(self, index: int, prior: Factors, stats: MixtureStatistics) -> Factors:
        """The closed-form optimum of each of a part's factors, given the others."""
        if index == WEIGHTS:
            totals: tuple[Tensor, ...] = (self.supervision.count_for_weights(stats.counts),)
        elif index == SUPERVISION:
            totals = (stats.counts,)
        else:
            totals = stats.sums[index - FIRST_EMISSION]
        fitted = self.part(index)
        return fitted.optimal(prior, dict(fitted.posterior), *totals)

    def _update(self, index: int, name: str, stats: MixtureStatistics) -> None:
        fitted = self._parts[index]
        if name in fitted.without_closed_form:
            take_gradient_steps(self, fitted.prefix + name, stats)
            return
        optimal = self._optimal(index, self.stand_in_priors(fitted), stats)
        if name not in optimal:
            raise ValueError(
                f"{type(fitted.part).__name__}.update() returns no factor for {name!r}. Return every factor, or leave "
                "update() out to have them all derived."
            )
        self.factors[fitted.prefix + name] = optimal[name]

    def global_step(self, stats: MixtureStatistics) -> None:
        for index, fitted in enumerate(self._parts):
            modelled = self.modelled(fitted)
            if not all(each.is_started(self.factors) for each in modelled.values()):
                self._start_part(index, stats)
            if fitted.part.separable and fitted.derived is None and not modelled:
                optimal = self._optimal(index, fitted.prior, stats)
                self.factors |= {fitted.prefix + name: factor for name, factor in optimal.items()}
            else:
                for update in self._updates_of(index).values():
                    update(stats)

    def _start_part(self, index: int, stats: MixtureStatistics) -> None:
        """Two rounds of the closed form under conjugate priors find the start for any other kind of update."""
        fitted = self._parts[index]
        stand_ins = fitted.stand_in_priors() if fitted.without_closed_form else fitted.prior
        for name in list(fitted.posterior) * 2:
            self.factors[fitted.prefix + name] = self._optimal(index, stand_ins, stats)[name]
        for hierarchy in self.modelled(fitted).values():
            self.factors |= hierarchy.start(self.factors[hierarchy.site])

    def initialise(self, stats: MixtureStatistics) -> None:
        for index, fitted in enumerate(self._parts):
            if fitted.without_closed_form or self.modelled(fitted):
                self._start_part(index, stats)
        self.global_step(stats)

    @property
    def approximate(self) -> dict[str, str]:
        stepped = [fitted.prefix + name for fitted in self._parts for name in fitted.without_closed_form]
        reasons = dict.fromkeys(stepped, GRADIENT_STEPS)
        for site, hierarchy in self.hierarchies.items():
            if hierarchy.family is not None:
                reasons.pop(site, None)
            reasons |= hierarchy.approximate
        if len(self.links.linked(self.model.rows)):
            reasons["component"] = "moves linked rows one at a time"
        for group in self.feature_groups:
            if reason := group.emission.approximate_local_step:
                reasons["component"] = reason
        return reasons

    # The bound

    def bound(self, stats: MixtureStatistics) -> Tensor:
        terms = [
            (stats.counts * self.expected_log_prior()).sum(),
            self.links.expected_log_potential(stats.counts, stats.linked),
            self.supervision.log_constant(self.model.n_components),
        ]
        for (group, q), sums in zip(self.emissions, stats.sums, strict=True):
            terms.append(group.emission.expected_total(q, sums))
        if not self.model.flat:
            terms += [-fitted.divergence(self.modelled(fitted)) for fitted in self.parts]
            terms += [-each.divergence(self.factors) for each in self.hierarchies.values()]
        # Adding a plain 0 costs torch more than adding a tensor.
        return cast(Tensor, sum((term for term in terms if isinstance(term, Tensor) or term), stats.constant))

    def estimate_bound(self, stats: MixtureStatistics) -> tuple[float, float]:
        return corrected_bound(self.bound(stats), self.hierarchies.values(), self.factors)

    def divergences(self) -> list[Term]:
        terms = []
        for fitted in self.parts:
            modelled = self.modelled(fitted)
            own = {name: factor for name, factor in fitted.posterior.items() if name not in modelled}
            if own and not self.model.flat:
                trace = poutine.trace(fitted.part.draw).get_trace(own, fitted.prefix)
                name = ", ".join(fitted.prefix + name for name in own)
                terms.append(Term(name, tuple(trace.stochastic_nodes), fitted.divergence(modelled)))
        return terms + [each.term(self.factors) for each in self.hierarchies.values()]

    # Using the fit. ``sizes`` are the rows that each component holds.

    def mean_weights(self, sizes: Tensor) -> Tensor:
        return self.weights.part.mean_weights(self.weights.posterior)

    def log_predictive_weights(self, sizes: Tensor) -> Tensor:
        """What a new row's log density under each component is added to."""
        return (sizes / sizes.sum()).where(sizes > EMPTY_COMPONENT, 0.0).log()

    # The Pyro guide

    def draw(self, local: Local) -> None:
        self._draw(local, self.feature_groups)

    def _draw(self, local: Local, feature_groups: tuple[FeatureGroup[Emission], ...]) -> None:
        rows = self.model.rows
        for fitted in self.parts:
            modelled = {
                name: Sampled(partial(self._draw_modelled, each))
                for name, each in self.modelled(fitted).items()
            }
            fitted.part.draw(fitted.posterior | modelled, fitted.prefix)
        with pyro.plate("rows", len(rows), dim=-1), self.model.weighted_rows():
            share = self.supervision.restrict(rows, local["component"])
            component = pyro.sample("component", Categorical(logits=share.clamp(min=1e-300).log()))
            choice = one_hot(component, self.model.n_components)
            for group, (_, q) in zip(feature_groups, self.emissions, strict=True):
                group.emission.draw_cells(q, *group.cells(rows), choice, group.prefix)

    def _draw_modelled(self, hierarchy: Hierarchy) -> Parameters:
        factor, n_dims = hierarchy.draw_hyper_sites(self.factors), len(hierarchy.stand_in.shape())
        value = pyro.sample(hierarchy.site, factor.to_event(n_dims - factor.event_dim))
        return {hierarchy.prior.target.site: value}

    def enumerable(self, local: Local) -> tuple[PyroProgram, PyroProgram]:
        """Pyro cannot enumerate linked rows, so the links' factor is swapped for its exact expectation."""
        model = copy(self.model)
        model.feature_groups = tuple(
            replace(group, emission=group.emission.enumerable(q)) for group, q in self.emissions
        )
        if isinstance(field := model.supervision, FieldModel):
            model.supervision = replace(field, cannot_link=field.cannot_link[:0])

        def with_expected_links() -> None:
            model()
            if len(self.links.linked(model.rows)):
                stats = self.statistics(model.rows, local)
                pyro.factor(
                    "links", torch.as_tensor(self.links.expected_log_potential(stats.counts, stats.linked))
                )

        return with_expected_links, partial(self._draw, local, model.feature_groups)
