"""A Pyro function's log density as a sum of terms, each a function of the latent sites that it depends on."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from mixzoo.distributions.doubles import as_double, map_tensors
from mixzoo.distributions.joint import Parameters
from mixzoo.models.recorded.densities import SELF_CONTAINED, Density
from mixzoo.models.recorded.doubles import InDoubles
from mixzoo.models.recorded.plain import MixedPrecisionError, check_shape, check_term, run_plainly
from mixzoo.models.recorded.program import Program
from mixzoo.models.recorded.runs import Repeat, Run, changing
from mixzoo.models.recorded.sites import (
    IMPROPER,
    Plate,
    Site,
    checked_observation,
    latent_mask,
    loop_of,
    plates_of,
    unwrap,
)
from mixzoo.models.recorded.tape import Tape, UnsupportedModelError, quoted
from mixzoo.models.recorded.values import Typical, draw_quietly, draw_under_vmap, prior_spreads, scattered
from mixzoo.runtime.memory import without_collection

# Random values at which it is tested whether a site's masked entries affect anything.
IDLE_TRIALS = 8
# Of the terms that one line of a loop makes, so many are set beside the function's and Pyro's.
MOST_CHECKED = 50
# In steps. From here on, recording every call of every `log_prob` would take most of the time.
LONG_LOOP = 100


@dataclass(frozen=True, eq=False)
class Term:
    """One site's log probabilities, or the value of a `pyro.deterministic`."""

    name: str
    program: Program
    shape: torch.Size
    plates: tuple[Plate, ...]
    extra_dim: int  # how many of its last dimensions lie right of the plates
    observed: Tensor | None = None  # None for a latent site; empty for a `pyro.factor`
    # Whether it is the normalised density of what is observed, neither scaled nor masked.
    is_density: bool = False
    distribution: type | None = None  # its class, without wrappers
    # Those of its `Density`. Together they give what ``program`` does.
    parts: Mapping[str, Program] = field(default_factory=dict)
    is_deferred: bool = False  # whether it was too large to run when it was recorded
    site: str | None = None  # the latent site whose prior it is

    @property
    def parents(self) -> tuple[str, ...]:
        return self.program.parents


def _is_deterministic(node: Any) -> bool:
    return bool(node["infer"].get("_deterministic"))


class Recording:
    """Create it inside `isolated`.

    Attributes
    ----------
    sites : dict
        The latent sites, in the model's order.
    terms : dict
        The log probabilities of each latent and observed site.
    deterministic : dict
    filled : dict
        The observations that have masked values which are not valid, with valid ones in their place.
    example, other_example : dict
        A typical value of each latent site. The first were those of the recorded run.
    spreads : dict
        Roughly how far each entry of a latent site ranges under its prior.
    named : list
        The model's constant tensors, each with the name of the variable that holds it.
    unchecked : str or None
        Why unmodified Pyro could not run the model, if it could not.
    """

    @without_collection()
    def __init__(self, function: Callable[[], object]) -> None:
        self.function = function
        first = Run(function, Typical(), tape := Tape())
        self.sites, self.example = first.sites, first.values
        if not self.sites:
            raise UnsupportedModelError("The model has no latent site: it calls pyro.sample only with obs=.")
        self._record(first, tape)
        self.spreads = {
            name: prior_spreads(site, map_tensors(tape.computed, first.nodes[name]["fn"]))
            for name, site in self.sites.items()
        }
        self.unchecked: str | None = None
        self._check_finite(dict(reversed(self._not_finite.items())))
        self.other_example = self._check_against_function()
        self.check_against_pyro(self.other_example)

    def _record(self, run: Run, tape: Tape) -> None:
        self.terms: dict[str, Term] = {}
        self.deterministic: dict[str, Term] = {}
        self.filled: Parameters = {}
        self._not_finite: dict[str, Tensor] = {}
        self._children: dict[str, list[Term]] = {name: [] for name in self.sites}
        lengths, shared = Counter(map(loop_of, run.nodes)), dict[tuple, tuple[Density, torch.Size]]()
        # Backwards, so that all the terms that depend on a site are known before its own.
        for name, node in reversed(run.nodes.items()):
            if _is_deterministic(node):
                value = node["value"]
                self.deterministic[name] = Term(
                    name, tape.program(value), value.shape, plates_of(node), node["fn"].event_dim
                )
            else:
                term = self.terms[name] = self._term(
                    node, tape, shared if lengths[loop_of(name)] >= LONG_LOOP else None
                )
                for parent in term.parents:
                    self._children[parent].append(term)
        self._children = {name: terms[::-1] for name, terms in self._children.items()}
        self.terms, self._shares_densities = dict(reversed(self.terms.items())), bool(shared)
        self.deterministic = dict(reversed(self.deterministic.items()))
        self.met_short_data, self.has_deferred = tape.met_short_data, tape.has_deferred
        if tape.has_deferred and tape.wrote_into_view:
            raise changing("it writes into a view of a tensor")
        self.named = [
            (name, tape.twin(value).detach()) for name, value in run.named.values() if not tape.sources(value)
        ]
        checksums: dict[int, int] = {}
        self.fingerprints = {
            name: term.program.fingerprint(checksums)
            for name, term in (self.terms | self.deterministic).items()
        }

    @without_collection()
    def describes(self, function: Callable[[], object]) -> bool:
        """Whether the function makes the recorded calls, on the same data as then."""
        again, tape = copy(self), Tape()
        again.function, again.sites = function, dict(self.sites)
        try:
            again._record(Repeat(function, self.sites, lambda site, _: self.example[site.name], tape), tape)  # noqa: SLF001
        except UnsupportedModelError:
            return False
        return again.fingerprints == self.fingerprints

    def _term(self, node: Any, tape: Tape, shared: dict[tuple, tuple[Density, torch.Size]] | None) -> Term:
        """In a long loop, terms of one form may share a density, which is then one step of each."""
        name, value = node["name"], node["value"]
        if site := self.sites.get(name):
            _check_fixed_support(name, unwrap(node["fn"]).distribution, tape)
            if site.mask is None and (counted := latent_mask(node, site)) is not None:
                if not tape.sources(node["mask"]) and self._affects_nothing(site, ~counted):
                    site = self.sites[name] = replace(site, mask=counted)
                elif not site.is_discrete:
                    raise UnsupportedModelError(f"The latent site {name!r} {IMPROPER}.")
        elif not tape.sources(value):
            with InDoubles():
                value = checked_observation(node)
            if value is not node["value"]:
                self.filled[name] = value
        with tape:
            density = Density(node, value, site)
        parts = {role: tape.twin(part) for role, part in density.parts.items()}
        distribution, extra_dim = density.distribution, density.extra_dim
        if (
            shared is not None
            and type(distribution) in SELF_CONTAINED
            and not tape.has_deferred
            and any(map(tape.sources, parts.values()))
        ):
            if density.form not in shared:
                shared[density.form] = density, density(*parts.values()).shape
            entries = tape.as_one_step(shared[density.form][0], list(parts.values()), shared[density.form][1])
        else:
            with tape:
                entries = density.entries()
        if entries.is_meta:
            check_shape(
                node | {"log_prob": entries.sum(list(range(-extra_dim, 0))) if extra_dim else entries}
            )
        if not entries.is_meta and not entries.isfinite().all():
            self._not_finite[name] = entries
        is_plain = "mask" not in parts and not density.is_weighted
        return Term(
            name,
            tape.program(entries),
            entries.shape,
            plates_of(node),
            extra_dim,
            None if site is not None else node["value"],
            site is None and is_plain and not isinstance(distribution, dist.Unit),
            type(distribution),
            {role: tape.program(part) for role, part in parts.items()},
            entries.is_meta,
            None if site is None else name,
        )

    def _affects_nothing(self, site: Site, entries: Tensor) -> bool:
        """Whether no term that is recorded so far changes with these entries of a site."""
        entries = entries.reshape(entries.shape + (1,) * (len(site.shape) - len(site.entry_shape)))
        for term in self._children[site.name]:
            if term.is_deferred:
                # It cannot be run, so it has to share the site's plates and mask. Its expansion confirms the rest.
                mask = term.parts["mask"].output if "mask" in term.parts else None
                if term.plates != site.plates or not isinstance(mask, Tensor) or not site.is_discrete:
                    return False
                if (mask & entries[(..., *[None] * term.extra_dim)]).any():
                    return False
            else:
                draws = {
                    name: scattered(self.sites[name], self.example[name], IDLE_TRIALS, 0.3)
                    for name in term.parents
                }
                own = draws[site.name]
                others = (own, own + 1 + own.abs()) if site.levels is None else site.levels
                outcomes = [
                    self.at_draws(term, draws | {site.name: each.where(entries, own)}) for each in others
                ]
                if not all(each.allclose(outcomes[0], 1e-11, 1e-11, equal_nan=True) for each in outcomes):
                    return False
        return True

    @property
    def _checked(self) -> dict[str, Term]:
        """The terms that can be run. Of a long loop's, only some."""
        by_form: dict[tuple, list[Term]] = {}
        for term in self.terms.values():
            if not term.is_deferred:
                form = loop_of(term.name), term.shape, len(term.program.steps)
                by_form.setdefault(form, []).append(term)
        chosen = {term for like in by_form.values() for term in like[:: -(-len(like) // MOST_CHECKED)]}
        return {name: term for name, term in self.terms.items() if term in chosen}

    def _mode(self) -> InDoubles:
        return Tape() if self.has_deferred else InDoubles()

    def _check_finite(self, by_term: Mapping[str, Tensor]) -> None:
        may_be_impossible = any(site.is_discrete for site in self.sites.values())
        for name, entries in by_term.items():
            if not (entries.isfinite() | ((entries == -torch.inf) & may_be_impossible)).all():
                # If Pyro has a reason, it is the more exact one.
                if not self.has_deferred:
                    with suppress(MixedPrecisionError):
                        run_plainly(self.function, self.example | self.filled)
                raise UnsupportedModelError(
                    f"The log probability of {name!r} is not finite at typical values of the latent sites. "
                    "Check that its parameters are valid, and that its values are finite and within its support."
                )

    def __getstate__(self) -> dict[str, Any]:
        """Another process needs only the terms, and the function may not be one that can be sent."""
        return vars(self) | {"function": None}

    @property
    def plain(self) -> "Recording":
        """The recording whose sites are the model's own."""
        return self

    def split(self, values: Parameters) -> Parameters:
        """Values of its sites as values of the model's own."""
        return values

    def terms_with(self, name: str) -> list[Term]:
        """The terms that depend on a site, its own among them."""
        return self._children[name]

    @property
    def n_observations(self) -> int:
        return max(1, sum(term.shape.numel() for term in self.terms.values() if term.observed is not None))

    def typical_values(self) -> Parameters:
        """Another random value of each latent site, near the middle of its prior."""
        return Repeat(self.function, self.sites, Typical(), self._mode()).values

    def spread(self, name: str) -> float:
        """1, or less for a site of real numbers whose prior is narrower than that."""
        return min(1.0, float(self.spreads[name].min()))

    def priors_at(self, values: Parameters) -> dict[str, Any]:
        """Each latent site's distribution, given these values of the sites before it."""
        run = Repeat(self.function, self.sites, lambda site, prior: values[site.name], InDoubles())
        return {name: run.nodes[name]["fn"] for name in self.sites}

    def prior_draws(self, n_draws: int, given: Parameters | None = None) -> Parameters:
        """Exact draws of the latent sites from the Pyro model, shape (draws, ...), after any ``given`` ones."""
        with InDoubles():
            roots = {
                name: draw_quietly(prior, (n_draws,))
                for name, prior in self.priors_at(self.example).items()
                if set(self.terms[name].parents) <= {name}
            } | (given or {})

        def complete(known: Parameters) -> Parameters:
            def choose(site: Site, prior: Any) -> Tensor:
                return known[site.name] if site.name in known else draw_under_vmap(prior)

            return Repeat(self.function, self.sites, choose, InDoubles()).values

        if len(roots) == len(self.sites):
            return roots
        try:
            with warnings.catch_warnings(action="ignore"):
                return torch.vmap(complete, randomness="different")(roots)
        except RuntimeError:
            # vmap takes no sampler or model that writes into a tensor.
            runs = [complete({name: value[at] for name, value in roots.items()}) for at in range(n_draws)]
            return {name: torch.stack([values[name] for values in runs]) for name in self.sites}

    def at_draws(self, term: Term, draws: Parameters) -> Tensor:
        """A term for values of shape (draws, ...), with the draws along its first axis."""
        if not term.parents:
            return term.program().expand(len(next(iter(draws.values()))), *term.shape)
        return term.program.on_grid(draws, [term.parents])

    def check_against_pyro(self, values: Parameters) -> None:
        """Raise an error unless unmodified Pyro accepts the model at these values, and has the same terms."""
        if self.has_deferred:
            self.unchecked = "the model is too large for a plain run in Pyro"
            return
        try:
            run = run_plainly(self.function, values | self.filled)
        except MixedPrecisionError as error:
            self.unchecked = f"Pyro cannot run the model, which mixes float32 and float64 ({error})"
            return
        if changed := run.nodes.keys() ^ (self.terms.keys() | self.deterministic.keys()):
            raise changing(f"the site {quoted(changed)} comes and goes")
        if self._shares_densities:
            self._check_finite({name: run.nodes[name]["log_prob"] for name in self.terms})
        for name, term in self._checked.items():
            entries = term.program(*(as_double(run.nodes[parent]["value"]) for parent in term.parents))
            check_term(run, name, entries, self.sites)

    def _check_against_function(self) -> Parameters:
        """Raise an error unless each term is what the function gives at other values, in float64. Returns those."""
        if self.has_deferred and not self.describes(self.function):
            raise changing("its calls or its constants differ")
        run = Repeat(self.function, self.sites, Typical(), self._mode())
        if changed := run.nodes.keys() ^ (self.terms.keys() | self.deterministic.keys()):
            raise changing(f"the site {quoted(changed)} comes and goes")
        values = run.values
        one_draw = {name: value[None] for name, value in values.items()}
        for name, term in self._checked.items():
            try:
                recorded = self.at_draws(term, one_draw)[0]
            except RuntimeError as error:
                raise UnsupportedModelError(
                    f"The site {name!r} cannot be computed for many values of {quoted(term.parents)} at once. "
                    "No shape may depend on a sampled value, and tensors of such values are built with "
                    f"torch.stack, not torch.tensor. torch says: {str(error).splitlines()[0]}"
                ) from None
            node, site = run.nodes[name], self.sites.get(name)
            with InDoubles():
                value = node["value"] if site else checked_observation(node)
                direct = Density(node, value, site).entries()
            if direct.shape != recorded.shape or not recorded.allclose(direct, 1e-9, 1e-9, equal_nan=True):
                raise changing(
                    f"the log probability of {name!r} differs between calls at the same values, or comes from "
                    "writing into a view of a tensor"
                )
        return values


def _check_fixed_support(name: str, prior: Any, tape: Tape) -> None:
    with tape:
        limits = list(vars(prior.support).values())
    if sources := frozenset().union(*map(tape.sources, limits)):
        raise UnsupportedModelError(
            f"The range of {name!r} depends on {quoted(sources)}, so their factors cannot be independent. "
            "Sample it on a fixed range, and scale it."
        )
