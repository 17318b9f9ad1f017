"""A prior's hyperparameters and its parameter: their Pyro model, and how they enter a zoo model."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, Independent

from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.logistic_normal import StickBroken, logits_of
from mixzoo.distributions.powers import power_of
from mixzoo.distributions.supports import base_support, kind_of_support
from mixzoo.models.base import Variable
from mixzoo.models.hierarchy.sites import GivenParents, Layout
from mixzoo.models.hierarchy.targets import Target
from mixzoo.models.priors import RANGES
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.ownership import level_totals
from mixzoo.models.recorded.recording import Recording
from mixzoo.models.recorded.tape import quoted
from mixzoo.runtime.isolation import isolated, outside_plates


class PriorModel:
    """The prior is run only when it is needed, so a model that has lost its code can still predict.

    Parameters
    ----------
    key : str
        Its name in ``priors=``.
    given : callable or Distribution
    prefix : str
        What the names of its sites start with in the zoo's model. All other names here are without it.
    n_rows : int, optional
        For a parameter that each of so many rows has, with one prior for all.
    """

    def __init__(
        self, key: str, given: Any, target: Target, prefix: str = "", n_rows: int | None = None
    ) -> None:
        self.key, self.given, self.target, self.prefix = key, given, target, prefix
        self.name, self.site = target.name, prefix + target.site
        self.row_shape = target.like.shape()
        self.value_shape = self.row_shape if n_rows is None else torch.Size([n_rows, *self.row_shape])

    # The small model

    def distribution(self) -> TorchDistribution:
        """Sample the hyperparameters, and return the parameter's prior as one event."""
        prior = self.given if isinstance(self.given, Distribution) else self.given(tuple(self.row_shape[:2]))
        if not isinstance(prior, Distribution):
            raise ValueError(f"priors[{self.key!r}] must return the parameter's distribution; got {prior!r}.")
        while isinstance(prior, Independent):
            prior = prior.base_dist
        if not callable(prior):
            # One of torch's, which Pyro has under the same name.
            prior = getattr(pyro.distributions, type(prior).__name__)(**arguments(prior))
        self._check(prior)
        if (logits := logits_of(prior)) is not None:
            prior = StickBroken(logits)
        batch_shape = self.value_shape[: len(self.value_shape) - len(prior.event_shape)]
        return power_of(prior, self.target.power).expand(batch_shape).to_event()

    def _check(self, prior: Any) -> None:
        wanted, kind = kind_of_support(self.target.like.support), kind_of_support(prior.support)
        lowest = torch.as_tensor(getattr(base_support(prior.support), "lower_bound", -1.0))
        is_narrower = wanted == "positive" and kind != "discrete" and bool((lowest >= 0).all())
        if kind != wanted and not is_narrower:
            or_part = ", or some of them" * (wanted == "positive")
            raise ValueError(
                f"priors[{self.key!r}] must range over {RANGES[wanted][1]}{or_part}; got {prior!r}."
            )
        own, n_event = prior.batch_shape + prior.event_shape, len(prior.event_shape)
        sizes = enumerate(zip(own[::-1], self.row_shape[::-1], strict=False))
        if len(own) > len(self.row_shape) or any(a != b and (a != 1 or at < n_event) for at, (a, b) in sizes):
            raise ValueError(
                f"priors[{self.key!r}] has the shape {tuple(own)}, which does not broadcast to the parameter's, "
                f"{tuple(self.row_shape)}. Its features are the columns of its own emission, and a prior that differs "
                "by component needs a fixed number of them."
            )

    def generate(self) -> Tensor:
        return pyro.sample(self.name, self.distribution())

    @cached_property
    def recorded(self) -> RecordedModel:
        with isolated(0), torch.no_grad():
            model = RecordedModel(Recording(self.generate))
        if observed := [name for name, term in model.recording.terms.items() if term.observed is not None]:
            raise ValueError(
                f"priors[{self.key!r}] observes or scores {quoted(observed)}. A prior may only sample."
            )
        return model

    @property
    def recording(self) -> Recording:
        recording = self.recorded.recording
        # A recording loses its function on the way to another process.
        recording.function = self.generate
        return recording

    @property
    def hyper_sites(self) -> list[str]:
        return [name for name in self.recording.sites if name != self.name]

    @cached_property
    def coupled(self) -> str | None:
        """Why the discrete hyperparameters cannot be summed out, or None if they can."""
        for name in self.recorded.discrete:
            if others := {term.name for term in self.recording.terms_with(name)} - {name, self.name}:
                return f"{quoted(others)} depends on the discrete {name!r}, which so cannot be summed out"
        return self.recorded.cannot_sum_out(self.recorded.discrete)

    @cached_property
    def _summed_site(self) -> str | None:
        parents = self.recording.terms[self.name].parents
        return (
            None if self.coupled else next((name for name in self.recorded.discrete if name in parents), None)
        )

    @cached_property
    def is_exchangeable(self) -> bool:
        """Whether relabelling the parameter's components is sure to leave its density as it was.

        Under another prior of the weights, the assignments have no known prior to weigh their labellings by.
        """
        if self.target.dims[0] != "component" or self.target.site in ("weights", "sticks", "proportions"):
            return self.target.dims[0] != "component"
        values, term = self.recording.example, self.recording.terms[self.name]
        rolled = values | {self.name: values[self.name].roll(1, 0)}
        first, second = (
            term.program(*map(each.__getitem__, term.parents)).sum() for each in (values, rolled)
        )
        return bool(first.isclose(second, 1e-10))

    # Within a zoo model

    def sample_hyper_sites(self, summed: bool) -> Parameters:
        """Call it outside the zoo's plates. With ``summed``, discrete sites are left out if they can be."""
        values: Parameters = {}
        for name in self.hyper_sites:
            site = self.recording.sites[name]
            if site.is_discrete and summed and not self.coupled:
                continue
            parents = self._parents([name], values)
            # torch's distributions of matrices have no bijection for NUTS to use.
            if site.support.event_dim < 2 and all(value.shape == shape for value, shape in parents.values()):
                prior = self.recording.priors_at(
                    self.recording.example | {each: values[each] for each in parents}
                )[name].to_event()
            else:
                layout = Layout(site.shape, site.support)
                prior = GivenParents(
                    layout, parents, partial(self._log_density, name), partial(self._draw, name)
                )
            values[name] = pyro.sample(self.prefix + name, prior)
        return values

    def parameter_prior(self, values: Parameters, plates: tuple[int, ...] = ()) -> TorchDistribution:
        """The site's distribution given the hyperparameters. Its first dimension may lie in ``plates``."""
        form, summed = self.target.form, self._summed_site if self._summed_site not in values else None
        shape = form.to_site(self.recording.example[self.name]).shape

        def log_density(parents: Parameters, site_values: Tensor) -> Tensor:
            site_values = site_values.reshape(-1, *shape)
            own = form.from_site(site_values)
            if summed is None:
                return self._log_density(self.name, parents, own) + form.log_jacobian(site_values)
            return self.recorded.summed_out(summed, parents | {self.name: own}).sum(1) + form.log_jacobian(
                site_values
            )

        support = self.recording.sites[self.name].support
        if kind_of_support(support) != "other":
            support = base_support(self.target.own_prior.support)
        elif plates:
            support = type(support)(**{end: _as_site(form, value) for end, value in vars(support).items()})
        return GivenParents(
            Layout(shape[bool(plates) :], support, plates),
            self._parents([self.name] if summed is None else [self.name, summed], values),
            log_density,
            lambda parents, n_draws: form.to_site(self._draw(self.name, parents, n_draws)),
        )

    def sample(self, summed: bool) -> Parameters:
        """The hyperparameters, and the parameter as one event."""
        values = self.sample_hyper_sites(summed)
        return values | {self.target.site: pyro.sample(self.site, self.parameter_prior(values))}

    def _parents(self, names: Iterable[str], values: Parameters) -> dict[str, tuple[Tensor, torch.Size]]:
        parents = (
            parent for name in names for parent in self.recording.terms[name].parents if parent in values
        )
        return {parent: (values[parent], self.recording.sites[parent].shape) for parent in parents}

    def _log_density(self, name: str, parents: Parameters, values: Tensor) -> Tensor:
        term, draws = self.recording.terms[name], parents | {name: values}
        if len(values) > 1:
            return self.recorded.total([term], draws)
        # Without vmap, so that a recording of the whole model sees the term's own calls.
        return term.program(*(draws[parent][0] for parent in term.parents)).sum()[None]

    def _draw(self, name: str, parents: Parameters, n_draws: int) -> Tensor:
        return self.recording.prior_draws(n_draws, parents)[name]

    # Draws of the zoo's model

    def own_draws(self, parameters: Parameters) -> Parameters:
        """Those of its sites that are among the zoo model's parameters, each of shape (draws, ...)."""
        draws = {
            name: parameters[self.prefix + name]
            for name in self.hyper_sites
            if self.prefix + name in parameters
        }
        shape = self.target.form.to_site(self.recording.example[self.name]).shape
        return self.recorded.as_draws(draws) | {
            self.name: self.target.form.from_site(parameters[self.site].reshape(-1, *shape))
        }

    def level_logits(self, name: str, draws: Parameters) -> Tensor:
        """A discrete site's conditional given draws of the continuous ones, shape (draws, *entries, levels)."""
        site, others = self.recording.sites[name], {each: draws[each] for each in draws if each != name}
        logits = level_totals(self.recording, site, self.recorded.owners(name), others)[0]
        return logits.movedim(0, -1).reshape(-1, *site.entry_shape, len(logits))

    def variables(self, parameters: Parameters, taken: Iterable[str]) -> dict[str, Variable]:
        """The hyperparameters. For a discrete one that is summed out, its probabilities given the others."""
        draws, variables = self.own_draws(parameters), {}
        for name in self.hyper_sites:
            site, dims = self.recording.sites[name], self.dims[name]
            if site.is_discrete and not self.coupled:
                values = self.level_logits(name, draws).softmax(-1)
                is_binary = issubclass(site.prior, torch.distributions.Bernoulli)
                values, dims = (values[..., 1], dims) if is_binary else (values, (*dims, f"{name}_level"))
            else:
                values = draws[name].double()
            title = f"{self.key}_{name}" if self.prefix + name in taken else self.prefix + name
            variables[title] = Variable(dims[: values.dim() - 1], values)
        return variables

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """A dimension is of the components or features if it grows when the function is given more of them."""
        sites, shapes = self.recording.sites, dict[str, torch.Size]()
        larger = tuple(size + growth for size, growth in zip(self.row_shape, (1, 2), strict=False))
        # A function with constants of a fixed size runs on no other shape.
        with suppress(Exception), isolated(0), poutine.block(), outside_plates():
            trace: Any = poutine.trace(self.given).get_trace(larger)
            shapes = {name: trace.nodes[name]["value"].shape for name in self.hyper_sites}
        pairs = zip(self.row_shape, larger, self.target.dims, strict=False)
        titles = {
            (size, grown): dim if dim == "component" else self.prefix + dim
            for size, grown, dim in pairs
            if dim and size > 1
        }
        return {
            name: tuple(
                titles.get(sizes, f"{self.prefix}{name}_dim_{at}")
                for at, sizes in enumerate(zip(site.shape, shapes.get(name, site.shape), strict=True))
            )
            for name, site in sites.items()
        }


def _as_site(form: Any, end: Any) -> Any:
    return form.to_site(end) if isinstance(end, Tensor) and end.dim() > 1 else end
