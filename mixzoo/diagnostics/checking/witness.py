"""Setting the updates of any `Guide` beside those that are read off its Pyro model.

This uses neither the guide's statistics nor its bound, so it is independent of the checks that do.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta, TorchDistribution
from torch import Tensor

from mixzoo.derivation import discrete
from mixzoo.derivation.algebra import MOST_CANCELLATION, Algebra, Conditional
from mixzoo.derivation.analysis import nonlinear_terms
from mixzoo.derivation.expanding.terms import Expanded
from mixzoo.derivation.expansion import expansion_of
from mixzoo.derivation.moments import has_expectation
from mixzoo.derivation.points.conditionals import expected_factor
from mixzoo.derivation.points.joints import KNOWN_JOINTS, derive_joint, joint_points
from mixzoo.derivation.points.quadrature import is_normal
from mixzoo.derivation.points.rules import DRAWS, Rule, expected_entries
from mixzoo.diagnostics.checking.explaining import right_update
from mixzoo.diagnostics.checking.findings import FAILED, Finding
from mixzoo.diagnostics.checking.parameters import set_beside
from mixzoo.distributions.families.lookup import family_of
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.guides.base import Guide, Local, local_factors
from mixzoo.guides.derived.setup import set_up
from mixzoo.inference.draws import log_density, trace_draws
from mixzoo.inference.sweep import sweep
from mixzoo.models.base import has_rows
from mixzoo.models.recorded.doubles import InDoubles
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.recording import Recording, Term
from mixzoo.models.recorded.sites import unwrap
from mixzoo.models.recorded.tape import UnsupportedModelError

# A guide's own constants may be float32, as Pyro makes them from plain numbers.
TOLERANCE = 1e-5
# A joint factor that was derived has the model's log density at this many draws, to this share of its size.
JOINT_DRAWS, JOINT_TOLERANCE = 16, 1e-8


class NotDerivableError(Exception):
    """The message is the reason."""


@torch.no_grad()
def witness_updates(guide: Guide) -> tuple[list[Finding], list[str]]:
    """Findings on one round of a copy of the guide, and notes on the updates that could not be derived."""
    guide = guide.copy()
    drawn: Any = poutine.trace(guide).get_trace()
    if any(
        isinstance(unwrap(drawn.nodes[name]["fn"]).distribution, Delta)
        for name in drawn.stochastic_nodes
        if name in guide.factors
    ):
        return [], ["No update is derived for point estimates."]
    stats, local = sweep(guide, fused=False), local_factors(guide)
    if has_rows(guide.model):
        stats = guide.statistics(guide.model.rows, local)
    try:
        witness = _Witness(guide, local)
    except UnsupportedModelError as error:
        return [], [f"No update can be derived from this model. {error}"]

    findings, notes = [], witness.notes
    steps = guide.updates()
    for name in [*steps, *local]:
        if name in steps and not witness.sites_of(name):
            # It is not run either, as a new hyperparameter would change the model that was recorded.
            notes.append(f"No update is derived for {name!r}: it is not the factor of a site by that name.")
            continue
        if name in steps:
            steps[name](stats)
        else:
            sweep(guide, fused=False)
            local = local_factors(guide)
        try:
            if name in guide.approximate:
                raise NotDerivableError(f"the update {guide.approximate[name]}")
            findings += witness.check(name, local)
        except NotDerivableError as reason:
            notes.append(f"No update is derived for {name!r}: {reason}.")
    return findings, notes


class _Witness:
    def __init__(self, guide: Guide, local: Local) -> None:
        self.guide, self.model = guide, RecordedModel(Recording(guide.fitted_model()))
        self.recording, self.notes = self.model.recording, list[str]()
        # On which other sites each one's factor depends, in the guide.
        drawn = Recording(partial(guide.draw, local))
        self.given = {name: set(drawn.terms[name].parents) - {name} for name in drawn.sites}
        self.joint_of = {
            site: name
            for name, factor in guide.factors.items()
            if isinstance(factor, KNOWN_JOINTS)
            for site in self.sites_of(name)
        }

    def sites_of(self, name: str) -> dict[str, str]:
        """The sites of a factor, each with its name within the factor."""
        sites = {name: name}
        if isinstance(factor := self.guide.factors.get(name), KNOWN_JOINTS):
            sites = {name.removesuffix("gaussian") + own: own for own in joint_points(factor)}
        return sites if sites.keys() <= self.recording.sites.keys() & self.given.keys() else {}

    def _site_factors(self, local: Local) -> Factors:
        with InDoubles():
            nodes: Any = poutine.trace(self.guide.draw).get_trace(local).nodes
        factors = {}
        for name in self.given.keys() & self.recording.sites.keys():
            factor, shape = unwrap(nodes[name]["fn"]).distribution, self.recording.sites[name].shape
            batch_shape = shape[: len(shape) - len(factor.event_shape)]
            factors[name] = factor if factor.batch_shape == batch_shape else factor.expand(batch_shape)
        return factors

    def _exact_family(self, name: str, factor: TorchDistribution, terms: list[Term]) -> Any:
        family = family_of(factor)
        site = self.recording.sites[name]
        if family is None or nonlinear_terms(
            expansion_of(self.model), site, family, terms, self.recording.example
        ):
            raise NotDerivableError(f"the model is not conjugate in the factor of {name!r}")
        return family

    def _rule(self, name: str, factors: Factors, shared: list[Term]) -> Rule:
        site = self.recording.sites[name]
        if joint := self.joint_of.get(name):
            return Rule(joint_points(self.guide.factors[joint])[self.sites_of(joint)[name]], joint)
        if self.given.get(name, True):
            raise NotDerivableError(f"the factor of {name!r} depends on other sites")
        if site.is_discrete:
            return discrete.level_rule(
                site, discrete.probabilities(factors[name]), self._owners(name, shared)
            )
        # Its own prior need not be conjugate, unless that is among the terms whose expectation is wanted.
        terms = [term for term in self.recording.terms_with(name) if term.name != name or term in shared]
        return Rule(self._exact_family(name, factors[name], terms).points(factors[name]), name)

    def _owners(self, name: str, terms: list[Term]) -> dict[str, Tensor]:
        if any(self.model.owners(name)[term.name] is None for term in terms if name in term.parents):
            raise NotDerivableError(f"the entries of {name!r} depend on each other")
        return self.model.owners(name)

    def check(self, name: str, local: Local) -> list[Finding]:
        own, factors = self.sites_of(name), self._site_factors(local)
        if not own or any(
            bool(given & own.keys()) != (site in own) for site, given in self.given.items() if given
        ):
            raise NotDerivableError("its factor is not independent of the others")
        if any(self.given[site] - own.keys() for site in own):
            raise NotDerivableError("its factor depends on other sites")
        terms = list(dict.fromkeys(term for site in own for term in self.recording.terms_with(site)))
        if name in self.joint_of.values():
            return self._check_joint(name, terms, self._rules(terms, own, factors))

        site, factor, counted = self.recording.sites[name], factors[name], None
        expanded = self._expanded(name, terms, factors)
        at_points = [term for term in terms if term.name not in expanded]
        rules = self._rules(at_points, own, factors)
        algebra = Algebra(self.recording.sites, {each: factors[each].event_dim for each in factors})
        normal = {each: factors[each] for each in factors if is_normal(factors[each])}
        algebra = algebra.centred_on(normal, MOST_CANCELLATION * self.recording.n_observations)
        conditional = Conditional(algebra, name, tuple(expanded.values()), algebra.under(factors))
        if site.is_discrete:
            self._owners(name, terms)
            logits = conditional.logits() + discrete.expected_logits(
                site, at_points, rules, self.model.owners(name)
            )
            derived = discrete.from_logits(site, logits)
            counted = None if site.mask is None else site.mask.expand(site.entry_shape)
        else:
            family = self._exact_family(name, factor, terms)
            derived = expected_factor(
                name, family, conditional.natural(family), self.recording.example[name], at_points, rules
            )
        findings = set_beside(name, factor, [derived], TOLERANCE, counted=counted)
        is_factorised = factors.keys() == self.recording.sites.keys() and not any(self.given.values())
        if findings[0].status == FAILED and not at_points and is_factorised:
            model, title, factors = self._smallest_model(name, factors)
            self.notes.append(right_update(set_up(model, {}, factors, None, 0).guide, title, factors[title]))
        return findings

    def _smallest_model(self, name: str, factors: Factors) -> tuple[RecordedModel, str, Factors]:
        """A hyperparameter's update is written in its prior's own model. Also returns its name and factors there."""
        for prior in getattr(self.guide.model, "prior_models", {}).values():
            if name in (prior.prefix + each for each in prior.hyper_sites):
                own = {each: self.guide.factors[prior.prefix + each] for each in prior.hyper_sites}
                own[prior.name] = prior.target.form.factor_from_site(self.guide.factors[prior.site])
                return prior.recorded, name.removeprefix(prior.prefix), own
        return self.model, name, factors

    def _rules(self, terms: list[Term], own: Iterable[str], factors: Factors) -> dict[str, Rule]:
        others = {parent for term in terms for parent in term.parents} - set(own)
        return {other: self._rule(other, factors, terms) for other in sorted(others)}

    def _expanded(self, name: str, terms: list[Term], factors: Factors) -> dict[str, Expanded]:
        """Those that expand, and whose sites all have factors of their own in which the algebra can take them."""
        expansion, family = expansion_of(self.model), family_of(factors[name])

        def is_usable(term: Expanded) -> bool:
            return (family is None or expansion.suits(term, name, family)) and all(
                not self.given.get(site, True)
                and site not in self.joint_of
                and has_expectation(factors[site], kind)
                for site, (kinds, _) in term.statistics.items()
                for kind in kinds
            )

        found = (expansion.terms[term.name] for term in terms if term.name in expansion.terms)
        return {term.name: term for term in found if is_usable(term)}

    def _check_joint(self, name: str, terms: list[Term], rules: dict[str, Rule]) -> list[Finding]:
        def at_draws(draws: Parameters) -> Tensor:
            probed = rules | {site: Rule(draws[own], DRAWS) for site, own in self.sites_of(name).items()}
            return torch.stack(
                [expected_entries(term, probed)[..., None].flatten(1).sum(1) for term in terms]
            ).sum(0)

        try:
            derived = derive_joint(self.guide.factors[name], at_draws)
            trace = trace_draws(partial(derived.sample_sites, ""), JOINT_DRAWS, 0)
            draws: dict[str, Any] = {site: trace.nodes[site]["value"] for site in trace.stochastic_nodes}
            target = at_draws(draws)
            misfit = float((log_density(trace, JOINT_DRAWS) - target).std() / (1 + target.abs().max()))
        except torch.linalg.LinAlgError:
            misfit = math.inf
        if not misfit <= JOINT_TOLERANCE:
            raise NotDerivableError("no factor of its family matches the model")
        return set_beside(name, self.guide.factors[name], [derived], TOLERANCE)
