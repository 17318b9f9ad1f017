"""A recording in which one site stands for several of the model's: for the steps of a chain, or for one long vector."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.models.base import Variable
from mixzoo.models.recorded.loops import Place, with_loops_stacked
from mixzoo.models.recorded.model import Group, RecordedModel
from mixzoo.models.recorded.program import Program, Slot, Step
from mixzoo.models.recorded.recording import Recording
from mixzoo.models.recorded.sites import Site
from mixzoo.runtime.memory import without_collection


def chain_site(name: str, steps: Sequence[Sequence[Site]]) -> Site:
    """All steps have members of the same shapes. If each has several, those are real."""
    first = steps[0]
    shape = first[0].shape if len(first) == 1 else vector_site(name, first, max(shared_dims(first))).shape
    return _joined_site(
        name, [member for step in steps for member in step], (len(steps), *shape), is_chain=True
    )


def shared_dims(members: Sequence[Site]) -> list[int]:
    """Each number of first dimensions that lie in plates and are alike in all these sites, from the largest."""
    most = min(len(member.batch_shape) for member in members)
    return [n for n in range(most, -1, -1) if len({member.shape[:n] for member in members}) == 1]


def vector_site(name: str, members: Sequence[Site], n_shared: int) -> Site:
    """The members are real, and it keeps their first ``n_shared`` dimensions."""
    size = sum(member.shape[n_shared:].numel() for member in members)
    return _joined_site(name, members, (*members[0].shape[:n_shared], size), is_chain=False)


def _joined_site(name: str, members: Sequence[Site], shape: Sequence[int], is_chain: bool) -> Site:
    first = members[0]
    site = Site(name, torch.Size(), torch.Size(shape), (), first.support, first.prior, first.levels)
    site = replace(site, members=tuple(members), is_chain=is_chain)
    if all(member.mask is None for member in members):
        return site
    masks = {
        each.name: (torch.tensor(True) if each.mask is None else each.mask).expand(each.entry_shape)
        for each in members
    }
    return replace(site, mask=joined_value(site, masks))


def side_by_side(site: Site) -> tuple[Site, ...]:
    """The members along its last dimension: of a chain, those of the first step, unless that has only one."""
    if not site.is_chain:
        return site.members
    return site.members[: len(site.members) // site.shape[0]] if len(site.members) > site.shape[0] else ()


def member_positions(site: Site) -> list[Tensor]:
    """Where the entries of each member that is `side_by_side` lie along the last dimension."""
    shapes = [member.shape[len(site.shape) - 1 - site.is_chain :] for member in side_by_side(site)]
    pieces = torch.arange(sum(shape.numel() for shape in shapes)).split([shape.numel() for shape in shapes])
    return [piece.reshape(shape).clone() for piece, shape in zip(pieces, shapes, strict=True)]


def member_places(site: Site) -> list[tuple[int | None, Tensor | None]]:
    """Each member's step and its positions along the last dimension, as far as it has those."""
    positions: list[Any] = member_positions(site) or [None]
    return [
        (step, each) for step in (range(site.shape[0]) if site.is_chain else [None]) for each in positions
    ]


def joined_value(site: Site, values: Parameters, n_leading: int = 0) -> Tensor:
    """From its members' values, which have ``n_leading`` further dimensions first."""
    parts = [values[member.name] for member in site.members]
    if width := len(side_by_side(site)):
        parts = [part.reshape(*part.shape[:n_leading], *site.shape[site.is_chain : -1], -1) for part in parts]
        parts = [torch.cat(parts[start : start + width], -1) for start in range(0, len(parts), width)]
    return torch.stack(parts, n_leading) if site.is_chain else parts[0]


def member_values(site: Site, value: Tensor) -> Parameters:
    """The value may have further dimensions first."""
    steps = value.unbind(-len(site.shape)) if site.is_chain else [value]
    return {
        member.name: steps[step or 0] if positions is None else steps[step or 0][..., positions]
        for member, (step, positions) in zip(site.members, member_places(site), strict=True)
    }


class JoinedRecording(Recording):
    """Its terms pick the members' values out of the joined sites, and a chain's like terms are stacked."""

    @without_collection()
    def __init__(self, plain: Recording, joined: Sequence[Site]) -> None:
        vars(self).update({name: value for name, value in vars(plain).items() if name != "function"})
        self._plain, self.joined = plain, joined
        home = {member.name: site for site in joined for member in site.members}
        self.sites = {home.get(name, site).name: home.get(name, site) for name, site in plain.sites.items()}
        self.example, self.other_example, self.spreads = map(
            self.join, (plain.example, plain.other_example, plain.spreads)
        )

        self._places: dict[str, Place] = {}
        self.named = list(plain.named)
        for site in joined:
            slot = Slot(frozenset([site.name]), self.example[site.name], -1)
            places = member_places(site)
            self._places |= {
                each.name: Place(site.name, slot, *place)
                for each, place in zip(site.members, places, strict=True)
            }
            # By these names equations tell which member an entry is of.
            self.named += [
                (each.name, cast(Tensor, at))
                for each, (_, at) in zip(side_by_side(site), places, strict=False)
            ]
        steps = {name: place for name, place in self._places.items() if place.step is not None}

        self.terms, self._children = {}, {name: [] for name in self.sites}
        for term in with_loops_stacked(list(plain.terms.values()), steps, plain.example | self.example):
            parts = {role: self._rewired(part) for role, part in term.parts.items()}
            self.terms[term.name] = replace(
                term,
                program=self._rewired(term.program),
                parts=parts,
                site=home[term.site].name if term.site in home else term.site,
            )
            for parent in self.terms[term.name].parents:
                self._children[parent].append(self.terms[term.name])

    def _rewired(self, program: Program) -> Program:
        inputs, picks = {}, []
        for name, slot in program.inputs.items():
            if name in self._places and slot is not self._places[name].slot:
                joined, whole, step, positions = self._places[name]
                key = (*[step] * (step is not None), ..., *[positions] * (positions is not None))
                inputs[joined] = whole
                picks.append(Step(Tensor.__getitem__, (whole, key), {}, [whole], slot, -2 - slot.position))
            else:
                inputs[name] = slot
        return Program(inputs, picks + program.steps, program.output) if picks else program

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    @property
    def plain(self) -> Recording:
        return self._plain

    @property
    def function(self) -> Callable[[], object]:  # type: ignore[override]
        return self._plain.function

    def join(self, values: Parameters, n_leading: int = 0) -> Parameters:
        return {
            name: joined_value(site, values, n_leading) if site.members else values[name]
            for name, site in self.sites.items()
        }

    def split(self, values: Parameters) -> Parameters:
        found: Parameters = {}
        for name, value in values.items():
            found |= member_values(self.sites[name], value) if self.sites[name].members else {name: value}
        return found

    def describes(self, function: Callable[[], object]) -> bool:
        return self._plain.describes(function)

    def typical_values(self) -> Parameters:
        return self.join(self._plain.typical_values())

    def priors_at(self, values: Parameters) -> dict[str, Any]:
        return self._plain.priors_at(self.split(values))

    def prior_draws(self, n_draws: int, given: Parameters | None = None) -> Parameters:
        return self.join(self._plain.prior_draws(n_draws, given), 1)

    def check_against_pyro(self, values: Parameters) -> None:
        self._plain.check_against_pyro(self.split(values))
        self.unchecked = self._plain.unchecked


class JoinedModel(RecordedModel):
    """It is fitted and sampled in its joined sites, and reported in the model's own. Create it inside `isolated`."""

    recording: JoinedRecording

    def __init__(
        self, plain: Recording, joined: Sequence[Site], groups: Sequence[Group], least_nesting: int = 0
    ) -> None:
        self.plain = RecordedModel(plain, least_nesting)
        super().__init__(JoinedRecording(plain, joined), self.plain.plate_nesting)
        self.groups = tuple(groups)

    def of(self, recording: Recording) -> RecordedModel:
        return JoinedModel(recording, self.recording.joined, self.groups, self.plate_nesting)

    def _as_plain(self, parameters: Parameters) -> Parameters:
        return self.recording.split(self.as_draws(parameters))

    @property
    def variable_names(self) -> list[str]:
        return self.plain.variable_names

    def variables(self, parameters: Parameters) -> dict[str, Variable]:
        return self.plain.variables(self._as_plain(parameters))

    def judged(self, variables: dict[str, Variable]) -> list[str]:
        return list(self.summarised or self.plain.judged(variables))

    def pointwise(self, parameters: Parameters) -> dict[str, Variable]:
        return self.plain.pointwise(self._as_plain(parameters))

    def without_pointwise(self) -> list[str]:
        return self.plain.without_pointwise()
