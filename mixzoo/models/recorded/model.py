"""A recording as a `Model`, so that the samplers and the diagnostics take it like any other."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.models.base import Model, Variable
from mixzoo.models.recorded.ownership import find_owners, level_totals
from mixzoo.models.recorded.recording import Recording, Term
from mixzoo.models.recorded.sites import Plate, Site, Unscored
from mixzoo.models.recorded.tape import quoted
from mixzoo.runtime.isolation import isolated


class Group(NamedTuple):
    """Sites that share one factor."""

    key: str | tuple[str, ...]  # what the user calls it
    sites: tuple[str, ...]  # of the recording


class RecordedModel(Model):
    """It broadcasts over a plate of draws, whether or not the function does. Create it inside `isolated`.

    Attributes
    ----------
    discrete : list of str
        The discrete sites.
    summarised : sequence of str or None
        The variables by which samplers are judged and methods compared. By default the continuous sites.
    """

    def __init__(self, recording: Recording, least_nesting: int = 0) -> None:
        self.recording, self.groups = recording, tuple[Group, ...]()
        self.summarised: Sequence[str] | None = None
        sites = recording.sites.values()
        ranks = [len(term.shape) - term.extra_dim for term in recording.terms.values()]
        self.plate_nesting = max(least_nesting, *ranks)  # type: ignore[misc]
        self.discrete = [site.name for site in sites if site.is_discrete]
        self._owners: dict[tuple[str, str], Tensor | None] = {}
        # A model without a continuous site reports its discrete ones.
        self.reported = [site for site in sites if not site.is_discrete] or list(sites)

    def of(self, recording: Recording) -> "RecordedModel":
        """Another recording with the same sites, grouped as these are."""
        return RecordedModel(recording, self.plate_nesting)

    def owners(self, name: str, terms: Sequence[Term] | None = None) -> dict[str, Any]:
        """What `find_owners` finds of a discrete site in each of these terms, by default in all of its own."""
        found = {}
        for term in self.recording.terms_with(name) if terms is None else terms:
            if (name, term.name) not in self._owners:
                with isolated(0), torch.no_grad():
                    site, recorded = self.recording.sites[name], self.recording.terms[term.name]
                    self._owners[name, term.name] = find_owners(self.recording, site, recorded)
            found[term.name] = self._owners[name, term.name]
        return found

    @property
    def work_per_draw(self) -> int:
        most_levels = max(
            1 if site.levels is None else len(site.levels) for site in self.recording.sites.values()
        )
        return most_levels * sum(term.shape.numel() for term in self.recording.terms.values())

    def _sample(self, sites: Sequence[Site]) -> Parameters:
        """Their density is in the model's one factor."""
        example = self.recording.example
        return {
            site.name: pyro.sample(
                site.name, Unscored(example[site.name], site.support, len(site.event_shape))
            )
            for site in sites
        }

    def sample_parameters(self) -> Parameters:
        return self._sample(self.reported)

    def as_draws(self, values: Parameters) -> Parameters:
        """The values without the dimensions that plates pad them with, shape (draws, ...)."""
        return {name: value.reshape(-1, *self.recording.sites[name].shape) for name, value in values.items()}

    def _add_density(self, values: Parameters, density: Tensor) -> None:
        name, value = next(iter(values.items()))
        leading = value.shape[: value.dim() - len(self.recording.sites[name].shape)][:1]
        has_draws = value.dim() - len(self.recording.sites[name].event_shape) > self.plate_nesting
        pyro.factor("_density", density.reshape(leading + (1,) * self.plate_nesting if has_draws else ()))

    def total(self, terms: Sequence[Term], draws: Parameters) -> Tensor:
        """The sum of these terms, shape (draws,)."""
        n_draws = len(next(iter(draws.values())))
        sums = [self.recording.at_draws(term, draws).reshape(n_draws, -1).sum(1) for term in terms]
        return sum(sums, torch.zeros(n_draws, dtype=torch.float64))

    def log_joint(self, draws: Parameters) -> Tensor:
        """Shape (draws,). A guide masks the idle entries of the model's own sites, so they are left out here too."""
        density = self.total(list(self.recording.terms.values()), draws)
        for site in self.recording.sites.values():
            if site.mask is not None and not site.members:
                idle = site.idle_log_prob(draws[site.name]).expand(len(density), *site.entry_shape)
                density = density - idle.where(~site.mask, 0.0).reshape(len(density), -1).sum(1)
        return density

    def __call__(self) -> None:
        values = self._sample(list(self.recording.sites.values()))
        self._add_density(values, self.log_joint(self.as_draws(values)))

    @cached_property
    def coupled(self) -> str | None:
        if self.reported[0].is_discrete:
            return "the model has no continuous site"
        return self.cannot_sum_out(self.discrete)

    def cannot_sum_out(self, names: Sequence[str]) -> str | None:
        """Why these discrete sites cannot be summed out one entry at a time, or None if they can."""
        for name in names:
            if any(each is None for each in self.owners(name).values()):
                return f"the entries of {name!r} depend on each other, so they cannot be summed out"
        for term in self.recording.terms.values():
            if len(discrete := set(names) & set(term.parents)) > 1:
                return f"{term.name!r} depends on both {quoted(discrete)}, so they cannot be summed out"
        return None

    def summed_out(self, name: str, draws: Parameters) -> Tensor:
        """The terms of each entry of a discrete site, summed over its levels, shape (draws, entries)."""
        latent, observed = level_totals(self.recording, self.recording.sites[name], self.owners(name), draws)
        return (latent + observed).logsumexp(0)

    def summed(self) -> None:
        if self.coupled:
            raise ValueError(f"The model has no summed form: {self.coupled}.")
        values = self.sample_parameters()
        draws, terms = self.as_draws(values), self.recording.terms.values()
        density = self.total([term for term in terms if set(self.discrete).isdisjoint(term.parents)], draws)
        for name in self.discrete:
            density = density + self.summed_out(name, draws).sum(1)
        self._add_density(values, density)

    @property
    def variable_names(self) -> list[str]:
        """The reported sites, and the deterministic ones that depend on those alone."""
        names = [site.name for site in self.reported]
        terms = self.recording.deterministic.values()
        return names + [term.name for term in terms if set(term.parents) <= set(names)]

    def variables(self, parameters: Parameters) -> dict[str, Variable]:
        draws, variables = self.as_draws(parameters), {}
        for name in self.variable_names:
            if site := self.recording.sites.get(name):
                values, plates, extra_dim = draws[name], site.plates, len(site.event_shape)
            else:
                term = self.recording.deterministic[name]
                values, plates, extra_dim = self.recording.at_draws(term, draws), term.plates, term.extra_dim
            variables[name] = Variable(
                dimension_names(name, values.shape[1:], plates, extra_dim), values.double()
            )
        return variables

    def judged(self, variables: dict[str, Variable]) -> list[str]:
        return list(self.summarised or (site.name for site in self.reported))

    def pointwise(self, parameters: Parameters) -> dict[str, Variable]:
        """The normalised log density of each observation, for the observed sites that have one.

        Any discrete site is summed out, so it must have one entry for each observation and affect nothing else.
        """
        draws, found = self.as_draws(parameters), {}
        for name, term in self.recording.terms.items():
            batch_shape = term.shape[: len(term.shape) - term.extra_dim]
            hidden = [parent for parent in term.parents if parent not in draws]
            if term.is_density and not hidden:
                values = self.recording.at_draws(term, draws)
            elif (
                term.is_density
                and not self.coupled
                and self.owners(hidden[0]).keys() == {hidden[0], name}
                and self.recording.sites[hidden[0]].batch_shape == batch_shape
                and self.recording.sites[hidden[0]].plates == term.plates
            ):
                values = self.summed_out(hidden[0], draws)
            else:
                continue
            values = values.reshape(len(values), *batch_shape, -1).sum(-1)
            found[name] = Variable(dimension_names(name, batch_shape, term.plates, 0), values)
        return found

    def without_pointwise(self) -> list[str]:
        """The observed sites that `pointwise` leaves out. A `pyro.factor` observes nothing."""
        found = self.pointwise({site.name: self.recording.example[site.name] for site in self.reported})
        observed = [term for term in self.recording.terms.values() if term.observed is not None]
        return [
            term.name
            for term in observed
            if term.observed is not None and term.observed.numel() and term.name not in found
        ]


def dimension_names(
    name: str, shape: Sequence[int], plates: Sequence[Plate], extra_dim: int
) -> tuple[str, ...]:
    """A plate's name for each dimension that it spans, and a numbered one for the others."""
    names = [f"{name}_dim_{position}" for position in range(len(shape))]
    for plate in plates:
        position = len(shape) - extra_dim + plate.dim
        if position >= 0 and shape[position] == plate.size and plate.name not in ("chain", "draw"):
            names[position] = plate.name
    return tuple(names)
