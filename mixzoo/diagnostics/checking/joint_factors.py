"""Telling whether a hand update that fails would be right if its site shared a factor with others."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch

from mixzoo.derivation.blocks.automatic import model_with
from mixzoo.derivation.blocks.base import NoClosedFormError
from mixzoo.derivation.blocks.named import Entry, Key, entries_of, grouped_model, is_real
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.hand import as_factor, call_with_factors
from mixzoo.guides.derived.setup import set_up, with_fitted_factors

# Relative to a standard deviation, or to a probability of 1.
TOLERANCE = 1e-4
# Of a site's neighbours that are tried as its only partner, and of the updates of a block whose entries are coupled.
MOST_PARTNERS, ROUNDS = 3, 200


class JointFactors:
    """Each is the optimum of a block that the guide does not have, given the guide's other factors."""

    def __init__(self, guide: DerivedGuide) -> None:
        self.guide, self._known = guide, dict[Key, DerivedGuide | None]()

    @cached_property
    def _largest(self) -> list[Entry]:
        return entries_of(model_with(self.guide.recording.plain, "auto"))

    def _candidates(self, name: str) -> Iterator[Entry]:
        """The site's largest block, and then pairs within that."""
        own = self.guide.recording.sites[name]
        for entry in self._largest:
            if name in [site.name for site in entry.sites] and not any(
                site.name in self.guide.blocks or site.name not in self.guide.factors for site in entry.sites
            ):
                yield entry
                others = [
                    site for site in entry.sites if site.name != name and (is_real(site) or is_real(own))
                ]
                for other in others if 1 < len(others) <= MOST_PARTNERS else ():
                    pair = tuple(site for site in entry.sites if site.name in (name, other.name))
                    yield Entry(tuple(site.name for site in pair), pair)

    def _at_optimum(self, entry: Entry) -> DerivedGuide | None:
        try:
            model = grouped_model(self.guide.recording.plain, [*entries_of(self.guide.model), entry])
            own = model.groups[-1].sites
            others = {name: self.guide.factors[name] for name in model.recording.sites if name not in own}
            guide = with_fitted_factors(set_up(model, {}, {}, None, self.guide.seed), others)
            for _ in range(ROUNDS if guide.blocks[own[0]].is_coupled else 1):
                guide.factors |= guide.derived_factors(own[0])
        except NoClosedFormError:
            return None
        return guide

    def assumed_by(self, name: str) -> Key | None:
        """The key of a block for which the site's hand update gives the site's part of the optimum."""
        site = self.guide.recording.sites[name]
        for entry in () if name in self.guide.blocks or site.is_param else self._candidates(name):
            if entry.key not in self._known:
                self._known[entry.key] = self._at_optimum(entry)
            if (joint := self._known[entry.key]) is None:
                continue
            parts = {each.name: _parts(joint, each.name) for each in entry.sites}
            factors = self.guide.view
            factors.update({own: each[0] for own, each in parts.items()})
            try:
                given = as_factor(site, call_with_factors(self.guide.hand_updates[name], factors, ""), "")
            except (ValueError, AttributeError, RuntimeError):
                # It was written for factors of other families.
                continue
            if any(_agree(given, each) for each in parts[name]):
                return entry.key
        return None


def _parts(joint: DerivedGuide, name: str) -> list[Any]:
    """What a derivation with the joint factor may call the site's own: a conditional, or else the marginal."""
    marginal, block = joint.view[name], joint.blocks.get(name)
    if block is None or block.sites[1:] in ((), (name,)):
        return [marginal]
    if block.sites[1] not in joint.model.discrete:
        return [joint.factors[name], marginal]
    normal = joint.factors[name]
    return [type(normal)(normal.loc[-1], normal.scale[-1], validate_args=False), marginal]


def _agree(given: Any, right: Any) -> bool:
    if right.support.is_discrete:
        return bool(((given.probs - right.probs).abs() <= TOLERANCE).all())
    gaps = torch.stack([given.mean - right.mean, given.stddev - right.stddev])
    return bool((gaps.abs() <= TOLERANCE * right.stddev).all())
