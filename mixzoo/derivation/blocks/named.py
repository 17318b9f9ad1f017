"""From the entries of ``joint`` to a model whose sites are joined and grouped as those ask."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mixzoo.derivation.blocks.base import CoupledError, NoClosedFormError
from mixzoo.derivation.blocks.chains import TOO_FAR_APART
from mixzoo.derivation.blocks.lookup import blocks_of
from mixzoo.distributions.families.lookup import MOST_CORRELATED
from mixzoo.distributions.supports import kind_of_support
from mixzoo.models.recorded.joined import JoinedModel, chain_site, shared_dims, vector_site
from mixzoo.models.recorded.model import Group, RecordedModel
from mixzoo.models.recorded.recording import Recording
from mixzoo.models.recorded.sites import Site, loop_of

Key = str | tuple[str, ...]

# Of a model's sites in an error.
MOST_LISTED = 12


class Entry(NamedTuple):
    key: Key
    sites: tuple[Site, ...]  # the model's own


def matching(pattern: str, names: Sequence[str]) -> list[str]:
    """A * stands for any text."""
    expression = re.compile(".*".join(map(re.escape, pattern.split("*"))))
    return [name for name in names if expression.fullmatch(name)]


def listed(names: Sequence[str]) -> str:
    """For an error. The sites of a long loop are given by their pattern."""
    return ", ".join(
        map(repr, names if len(names) <= MOST_LISTED else dict.fromkeys(loop_of(str(name)) for name in names))
    )


def named_entries(recording: Recording, joint: Any) -> list[Entry]:
    if not isinstance(joint, str | list | tuple):
        raise TypeError(
            f'joint must be "auto", or a list such as [("mean", "precision"), "state_*"]; got {joint!r}.'
        )
    names = [name for name, site in recording.sites.items() if not site.is_param]
    entries, taken = [], set[str]()
    for given in [joint] if isinstance(joint, str) else joint:
        patterns = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not patterns or not all(isinstance(each, str) for each in patterns):
            raise TypeError(
                f"Each entry of joint must be a name, a pattern with *, or a tuple of those; got {given!r}."
            )
        own: list[str] = []
        for pattern in patterns:
            if not (found := matching(pattern, names)):
                raise ValueError(
                    f"joint names {pattern!r}, which matches no latent site. The model has {listed(names)}."
                )
            own += found
        for name in own:
            if name in taken:
                raise ValueError(f"joint names {name!r} twice. A site has only one factor.")
            taken.add(name)
        entries.append(
            Entry(given if isinstance(given, str) else patterns, tuple(recording.sites[name] for name in own))
        )
    return entries


def entries_of(model: RecordedModel) -> list[Entry]:
    """Those that would give its blocks again."""
    sites = model.recording.sites
    return [
        Entry(key, tuple(each for name in names for each in sites[name].members or [sites[name]]))
        for key, names in model.groups
    ]


def is_real(site: Site) -> bool:
    return kind_of_support(site.support) == "real" and not site.is_param


def is_scale(site: Site) -> bool:
    return kind_of_support(site.support) in ("positive", "positive definite") and not site.is_param


def _in_steps(recording: Recording, sites: Sequence[Site]) -> list[tuple[Site, ...]]:
    """Real sites from several lines of one loop, such as a level and its slope, make up each step together."""
    order, lines = {name: at for at, name in enumerate(recording.sites)}, dict[str, list[Site]]()
    for site in sites:
        lines.setdefault(loop_of(site.name), []).append(site)
    if (
        all(map(is_real, sites))
        and len({len(line) for line in lines.values()}) == 1
        and len(sites) > len(lines)
    ):
        return list(
            zip(*(sorted(line, key=lambda site: order[site.name]) for line in lines.values()), strict=True)
        )
    return [(site,) for site in sorted(sites, key=lambda site: order[site.name])]


def _chain_obstacle(recording: Recording, steps: Sequence[Sequence[Site]]) -> tuple[str, str] | None:
    """A term that keeps these sites from being a chain, and why."""
    places = {site.name: at for at, step in enumerate(steps) for site in step}
    for site, first in (pair for step in steps for pair in zip(step, steps[0], strict=True)):
        if not site.has_values_of(first):
            return site.name, f"has another shape or other levels than {first.name!r}"
        for term in recording.terms_with(site.name):
            own = [places[name] for name in term.parents if name in places]
            if max(own) - min(own) > 1:
                return term.name, TOO_FAR_APART
    return None


def _layouts(recording: Recording, entry: Entry) -> Iterator[tuple[Site | None, Group]]:
    """The ways to make a block of an entry, each with any joined site. Those with smaller covariances come first."""
    key, sites = entry
    real, others = ([site for site in sites if is_real(site) == wanted] for wanted in (True, False))
    if len(sites) == 1 and "*" not in "".join(key) and (others or sites[0].shape.numel() == 1):
        raise ValueError(
            f"joint has {key!r}, which is a single site. Put the sites of one factor in a tuple within the list, as in "
            '[("mean", "precision")].'
        )
    patterns = (key,) if isinstance(key, str) else key
    name = ", ".join(each for each in patterns if each not in [site.name for site in others if real])
    is_discrete = all(site.is_discrete for site in sites)
    if is_discrete or (
        not others and (any(site.follows for site in sites) or (len(sites) == 1 and "*" in name))
    ):
        steps = _in_steps(recording, sites)
        if (obstacle := _chain_obstacle(recording, steps)) is None:
            yield chain_site(name, steps), Group(key, (name,))
            return
        if is_discrete or sum(site.shape.numel() for site in sites) > MOST_CORRELATED:
            raise NoClosedFormError(key, *obstacle)

    second = tuple(site.name for site in others)
    is_switched = len(real) == len(others) == 1 and others[0].is_discrete
    if not real or not (not others or is_switched or (len(others) == 1 and is_scale(others[0]))):
        raise _no_such_block(recording, entry)
    if others and len(real) == 1:
        yield None, Group(key, (real[0].name, *second))
    for n_shared in () if is_switched else shared_dims(real):
        yield vector_site(name, real, n_shared), Group(key, (name, *second))


def _no_such_block(recording: Recording, entry: Entry) -> NoClosedFormError:
    names = {site.name for site in entry.sites}
    term = max(recording.terms.values(), key=lambda term: len(names.intersection(term.parents)))
    return NoClosedFormError(
        entry.key,
        term.name,
        f"has {listed([name for name in term.parents if name in names])}, and no family spans such sites. A block is "
        "real sites with at most one precision, an indicator with its effects, or the steps of a chain",
    )


def grouped_model(recording: Recording, entries: Sequence[Entry]) -> RecordedModel:
    """Call it inside `isolated`. Raises NoClosedFormError."""
    if not entries:
        return RecordedModel(recording)
    options = {entry.key: _layouts(recording, entry) for entry in entries}
    chosen = {key: next(each) for key, each in options.items()}
    while True:
        joined = [site for site, _ in chosen.values() if site is not None]
        model = JoinedModel(recording, joined, [group for _, group in chosen.values()])
        try:
            blocks_of(model)
        except CoupledError as error:
            if (following := next(options[error.key], None)) is None:
                raise
            chosen[error.key] = following
        else:
            return model
