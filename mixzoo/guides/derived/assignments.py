"""The update of a discrete site."""

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.derivation import discrete
from mixzoo.derivation.coupling import softmax
from mixzoo.derivation.points.pairs import Pairs
from mixzoo.derivation.points.rules import DRAWS, Rule, expected_entries
from mixzoo.distributions.chains import LEAST_LOGIT
from mixzoo.guides.derived.expectations import Expectations
from mixzoo.models.recorded.sites import Site


def own_logits(guide: Expectations, name: str, whole: bool = False) -> Tensor:
    """The expected terms of each entry by itself, shape (levels, entries). See `Conditional.logits`."""
    site, terms, logits = (
        guide.recording.sites[name],
        guide.terms_with(name),
        guide.conditional(name).logits(whole),
    )
    if not terms:
        return logits
    return logits + discrete.expected_logits(
        site, terms, guide.rules_of(terms), guide.model.owners(name, terms)
    )


def updated_assignments(guide: Expectations, name: str, in_turn: bool) -> TorchDistribution:
    site = guide.recording.sites[name]
    if name in guide.plan.joined:
        pairs = guide.plan.joined[name]
        logits = _by_pairs(guide, site, pairs, in_turn) if pairs else _by_draws(guide, site, in_turn)
    else:
        logits = own_logits(guide, name)
        if guide.conjugacy[name].obstacle:
            shares = discrete.probabilities(guide.factors[name])
            coupling = guide.conditional(name).coupling()
            logits = coupling.sweep(logits[None], shares[None], softmax if in_turn else None)[0][0]
    return discrete.from_logits(site, logits, overwrite=True)


def _by_pairs(guide: Expectations, site: Site, pairs: Pairs, in_turn: bool) -> Tensor:
    terms = guide.terms_with(site.name)
    rules = guide.rules_of(terms) | {site.name: Rule(pairs.values, None)}
    parts = [
        expected_entries(term, rules, site.name).mean(1).reshape(len(pairs.values), -1) for term in terms
    ]
    return pairs.updated_logits(
        torch.cat(parts, 1).sum(1), discrete.probabilities(guide.factors[site.name]), in_turn
    )


def _by_draws(guide: Expectations, site: Site, in_turn: bool) -> Tensor:
    """One entry at a time, each given draws of the rest."""
    terms, factor = guide.terms_with(site.name), guide.factors[site.name]
    rules, logits = guide.rules_of(terms), discrete.probabilities(factor).log()
    for entry in range(logits.shape[1]):
        values = discrete.with_entry_at_each_level(site, guide.draws[site.name].of(factor), entry)
        rules[site.name], logits[:, entry] = Rule(values, DRAWS), 0.0
        for term in terms:
            entries = expected_entries(term, rules, site.name).clamp(min=LEAST_LOGIT * 1e9)
            logits[:, entry] += entries.mean(1).reshape(len(logits), -1).sum(1)
        if in_turn:
            factor = discrete.from_logits(site, logits)
    return logits
