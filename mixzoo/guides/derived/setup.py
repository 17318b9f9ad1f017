"""Settling the family of each of a derived guide's factors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyro.distributions import TorchDistribution

from mixzoo.derivation.analysis import analyse_site
from mixzoo.derivation.blocks.lookup import analyse
from mixzoo.derivation.blocks.named import listed
from mixzoo.distributions.families.lookup import family_of
from mixzoo.distributions.joint import Factors
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.hand import HandBound, HandUpdate
from mixzoo.models.recorded.model import RecordedModel


@dataclass(frozen=True)
class Setup:
    """A guide whose families are settled, and the factors that every start has to keep."""

    guide: DerivedGuide
    given: Factors
    chosen_by_user: frozenset[str]  # the sites whose family is that of a given factor or of a hand update


def set_up(
    model: RecordedModel,
    updates: Mapping[Any, HandUpdate],
    factors: Mapping[Any, Any],
    bound: HandBound | None,
    seed: int,
) -> Setup:
    """Test each site, and let a given factor or a hand update's first result choose its family."""
    guide, given = DerivedGuide(model, analyse(model, model.recording.example), seed, bound), Factors()
    guide.hand_updates = {update_named(guide, key, "updates"): update for key, update in updates.items()}
    for key, factor in factors.items():
        given |= guide.read(update_named(guide, key, "factors"), factor, f"factors[{key!r}]")
    for name, factor in given.items():
        adopt_family(guide, name, factor)
    for name in guide.order:
        if name in guide.hand_updates and name not in given:
            factor = guide.hand_update(name)
            if type(factor) is not type(guide.factors[name]) and name not in guide.blocks:
                adopt_family(guide, name, factor)
    setup = Setup(guide, given, frozenset({*guide.hand_updates, *given}))
    return (without_false_conjugacy(setup, guide) if given else None) or setup


def update_named(guide: DerivedGuide, key: Any, argument: str, by_member: bool = False) -> str:
    """The site whose update a user means: by a site's name or a block's key, or ``by_member`` of a block."""
    sites = guide.recording.sites
    for block in guide.blocks.distinct:
        if key == block.key or (isinstance(key, tuple) and set(key) == set(block.key)):
            return block.site.name
        if any(key == each.name for name in block.sites for each in (sites[name], *sites[name].members)):
            if by_member:
                return block.site.name
            raise ValueError(
                f"{argument} names {key!r}, which has no factor of its own. Use the key {block.key!r}."
            )
    if key not in sites:
        known = listed([guide.blocks[name].key if name in guide.blocks else name for name in guide.order])  # type: ignore[misc]
        hint = " Name it in joint too." if isinstance(key, tuple) or "*" in str(key) else ""
        raise ValueError(f"{argument} names {key!r}, which is no latent site. The model has {known}.{hint}")
    return key


def adopt_family(guide: DerivedGuide, name: str, factor: TorchDistribution) -> None:
    site, family, found = guide.recording.sites[name], family_of(factor), guide.conjugacy[name]
    has_choice = not (site.is_discrete or site.is_param or name in guide.blocks)
    if has_choice and (family is None or family != found.family):
        found = analyse_site(guide.model, site, guide.recording.example, [family] if family else [])
    guide.set_family(name, factor, found)


def with_fitted_factors(setup: Setup, factors: Factors) -> DerivedGuide:
    """A copy of the set-up's guide with these factors, which were fitted on another recording of its model."""
    guide = setup.guide.copy()
    for name, factor in factors.items():
        if (type(factor), factor.event_dim) != (type(guide.factors[name]), guide.factors[name].event_dim):
            adopt_family(guide, name, factor)
        guide.set_family(name, factor, guide.conjugacy[name])
    mended = without_false_conjugacy(Setup(guide, {}, frozenset()), guide)
    return guide if mended is None else mended.guide


def without_false_conjugacy(setup: Setup, fitted: DerivedGuide) -> Setup | None:
    """A model can look conjugate near its prior and not near its posterior. If so, a set-up that knows better."""
    near, guide = fitted.typical_values(), setup.guide.copy()
    for name, found in fitted.conjugacy.items():
        if found.family is not None and name not in fitted.blocks:
            site = fitted.recording.sites[name]
            guide.set_family(
                name, guide.factors[name], analyse_site(fitted.model, site, near, [found.family])
            )
    return None if guide.conjugacy == fitted.conjugacy else Setup(guide, setup.given, setup.chosen_by_user)
