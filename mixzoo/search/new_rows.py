"""A fitted guide on other data: its global factors stay, and the local ones are inferred."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from pyro import poutine

from mixzoo.derivation.blocks.automatic import model_with
from mixzoo.derivation.blocks.named import entries_of, listed, matching
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.setup import Setup, set_up, with_fitted_factors
from mixzoo.models.recorded.params import with_values
from mixzoo.models.recorded.recording import Recording, Term
from mixzoo.models.recorded.sites import loop_of

ADVICE = "Name the sites that belong to the rows in local="


def _observed(recording: Recording) -> list[Term]:
    return [term for term in recording.terms.values() if term.site is None]


def _row_plates(fitted: Recording, new: Recording) -> set[str]:
    """Those that have changed their size, and the outermost around each observed site."""
    sizes = {plate.name: plate.size for term in fitted.terms.values() for plate in term.plates}
    changed = {
        plate.name
        for term in new.terms.values()
        for plate in term.plates
        if sizes.get(plate.name) != plate.size
    }
    held = [{plate.name for plate in site.plates} for site in fitted.sites.values()]
    rows = set(changed)
    for term in _observed(fitted):
        own = [plate.name for plate in term.plates]
        # Plates that cross, as rows and features do, each have sites outside the other.
        crossing = [
            name
            for name in own[1:]
            if name in changed and any(name in each and own[0] not in each for each in held)
        ]
        if (
            crossing
            and own[0] in changed
            and any(own[0] in each and crossing[0] not in each for each in held)
        ):
            raise ValueError(
                f"The plates {own[0]!r} and {crossing[0]!r} have both changed their size. {ADVICE}."
            )
        rows.update([] if crossing else own[:1])
    return rows


def _row_loops(fitted: Recording) -> set[str]:
    """The patterns of the sites that a loop numbers along with an observed site, or with another such site."""
    loops: set[str] = set()
    terms = _observed(fitted)
    while terms:
        lengths, beside = Counter(loop_of(term.name) for term in terms), Counter[tuple[str, str]]()
        for term in terms:
            numbers = set(re.findall(r"\d+", term.name))
            own = {loop_of(name) for name in term.parents if set() < set(re.findall(r"\d+", name)) <= numbers}
            beside.update((loop, loop_of(term.name)) for loop in own)
        found = {loop for (loop, line), count in beside.items() if 2 * count > lengths[line] > 1} - loops
        loops |= found
        terms = [term for term in fitted.terms.values() if loop_of(term.name) in found]
    return loops


def local_sites(joined: Recording, new: Recording, named: Sequence[str] | None) -> set[str]:
    """Of the new recording, which is plain. ``joined`` is that of the fit."""
    fitted = joined.plain
    local = new.sites.keys() - fitted.sites.keys()
    if named is None:
        plates, loops = _row_plates(fitted, new), _row_loops(fitted)
        for name, site in new.sites.items():
            if loop_of(name) in loops or any(plate.name in plates for plate in site.plates):
                local.add(name)
    for pattern in named or ():
        if not (found := matching(pattern, list(new.sites))):
            raise ValueError(
                f"local names {pattern!r}, which matches no latent site. The model has {listed(list(new.sites))}."
            )
        local.update(found)
    loops = {loop_of(name) for name in local} | (_row_loops(fitted) if named is None else set())
    for chain in (site for site in joined.sites.values() if site.is_chain):
        if any(loop_of(member.name) in loops for member in chain.members):
            local.update(member.name for member in chain.members if member.name in new.sites)
    for name in new.sites.keys() - local:
        before, now = fitted.sites[name], new.sites[name]
        if not now.has_values_of(before):
            raise ValueError(
                f"The global site {name!r} has another shape or other levels than in the fit: "
                f"{tuple(now.shape)} in place of {tuple(before.shape)}. Check the data's columns. {ADVICE}."
            )
    return local


def set_up_rows(
    fitted: DerivedGuide, function: Callable[[], object], joint: Any, named: Sequence[str] | None
) -> Setup:
    """Its guide holds the global factors. What the fit observed and the function does not is left out.

    Call it inside `isolated`.
    """
    before = fitted.recording.plain
    observed = {loop_of(term.name) for term in _observed(before)}

    def is_to_be_predicted(node: Any) -> bool:
        is_drawn = (
            node["type"] == "sample" and not node["is_observed"] and type(node["fn"]).__name__ != "_Subsample"
        )
        return is_drawn and node["name"] not in before.sites and loop_of(node["name"]) in observed

    recording = Recording(poutine.block(with_values(function, fitted.constants), hide_fn=is_to_be_predicted))
    if isinstance(joint, list | tuple):
        # A short sequence may lack some of a chain's sites.
        names = list(recording.sites)
        joint = [
            each
            for each in joint
            if all(matching(part, names) for part in ([each] if isinstance(each, str) else each))
        ]
    model, local = model_with(recording, joint), local_sites(fitted.recording, recording, named)
    old_keys = {group.key for group in fitted.model.groups}
    for (key, sites), group in zip(entries_of(model), model.groups, strict=True):
        n_local = sum(site.name in local for site in sites)
        if n_local == len(sites):
            local.update(group.sites)
        elif n_local or key not in old_keys:
            raise ValueError(
                f"The block {key!r} has sites of the rows and sites that they share, so it cannot stay. Fit without it."
            )
    kept = {name: fitted.factors.get(name) for name in model.recording.sites if name not in local}
    if lost := [
        name
        for name in kept
        if kept[name] is None or (name in fitted.blocks) != any(name in group.sites for group in model.groups)
    ]:
        raise ValueError(
            f"In the fit, {listed(lost)} shared a factor with sites of the rows. Fit without that block."
        )
    guide = with_fitted_factors(set_up(model, {}, {}, None, fitted.seed), kept)  # type: ignore[arg-type]
    guide.held = frozenset(kept)
    return Setup(guide, {name: guide.factors[name] for name in kept}, guide.held)
