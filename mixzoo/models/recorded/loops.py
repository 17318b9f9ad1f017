"""The terms that one line of a loop makes, stacked into one term with a first dimension of steps.

That needs the line's other latent sites to be shared by all steps, or to be steps of a chain.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.models.recorded.doubles import map_nested
from mixzoo.models.recorded.program import Program, Slot, Step, leading_to
from mixzoo.models.recorded.recording import Term
from mixzoo.models.recorded.sites import Plate, loop_of

# How the name of a stacked term's first plate begins.
STEPS = "the steps of "

# In these calls a Python number, such as the loop's counter, may be replaced by a tensor.
_TAKE_TENSORS = {"add", "radd", "sub", "rsub", "mul", "rmul", "div", "getitem"}


class Place(NamedTuple):
    """Of one of the model's sites within a joined one."""

    joined: str
    slot: Slot
    step: int | None
    positions: Tensor | None  # along the last dimension; the steps of a chain share these tensors


# For each site that is in a chain.
Places = Mapping[str, Place]


@dataclass(frozen=True, eq=False)
class Loop:
    """The one step of a stacked term. Each argument stands for a slot of the body, at each step or at all of them."""

    body: Term
    slots: tuple[Slot, ...]
    varies: tuple[bool, ...]

    def __call__(self, *arguments: Tensor) -> Tensor:
        def once(*values: Tensor) -> Tensor:
            known = dict(zip(self.slots, values, strict=True))
            return self.body.program(*(known[slot] for slot in self.body.program.inputs.values()))

        return torch.vmap(once, tuple(0 if each else None for each in self.varies))(*arguments)


def _programs(term: Term) -> list[Program]:
    return [term.program, *term.parts.values()]


def _inputs(term: Term) -> dict[str, Slot]:
    """In the order in which the steps use them, which is the same at every step of a loop."""
    names = {slot: name for program in _programs(term) for name, slot in program.inputs.items()}
    used = [*(slot for step in _steps(term) for slot in step.inputs), *names]
    return {names[slot]: slot for slot in used if slot in names}


def _steps(term: Term) -> list[Step]:
    found = {step.position: step for program in _programs(term) for step in program.steps}
    return [found[position] for position in sorted(found)]


def _with_constants(term: Term, change: Callable[[Any], Any]) -> tuple[list[Step], list[Any]]:
    """Its steps and its programs' outputs, with ``change`` applied in one fixed order to their constants."""

    def changed(value: Any, numbers: bool = False) -> Any:
        return (
            change(value) if isinstance(value, Tensor) or (numbers and type(value) in (int, float)) else value
        )

    steps = []
    for step in _steps(term):
        numbers = step.name in _TAKE_TENSORS
        args = map_nested(lambda value: changed(value, numbers), step.args)  # noqa: B023
        steps.append(step._replace(args=args, kwargs=map_nested(changed, step.kwargs)))
    return steps, [changed(program.output) for program in _programs(term)]


def _read(term: Term, places: Places) -> tuple[str, list[Any]]:
    """What a term shares with the others of its line, and its constants."""
    constants, inputs = list[Any](), _inputs(term)
    numbers = {slot: at for at, slot in enumerate(inputs.values())}

    def set_aside(value: Any) -> Any:
        constants.append(value)
        return (value.shape, value.dtype) if isinstance(value, Tensor) else type(value).__name__

    def described(value: Any) -> Any:
        if isinstance(value, Slot):
            return numbers.setdefault(value, len(numbers)), value.shape
        return id(value) if isinstance(value, np.ndarray) else value

    def called(function: Any) -> Any:
        if hasattr(function, "function"):
            return type(function), called(function.function)
        return function if isinstance(function, attrgetter) else id(function)

    steps, outputs = _with_constants(term, set_aside)
    calls = [(called(step.function), step.args, step.kwargs, step.outputs) for step in steps]
    parents = [
        (places[name].joined, id(places[name].positions)) if name in places else name for name in inputs
    ]
    kind = (
        loop_of(term.name),
        term.distribution,
        term.plates,
        term.extra_dim,
        term.is_density,
        list(term.parts),
    )
    return repr((kind, parents, map_nested(described, (calls, outputs)))), constants


def _stacked_constant(values: Sequence[Any]) -> Tensor | None:
    """None if they are all the same. Rows of one tensor become a view of it, so that they keep its name."""
    first = values[0]
    if not isinstance(first, Tensor):
        kind = torch.int64 if isinstance(first, int) else torch.float64
        return None if len(set(values)) == 1 else torch.tensor(values, dtype=kind)
    if all(each is first for each in values):
        return None
    stride = values[1].storage_offset() - first.storage_offset()
    storage = first.untyped_storage().data_ptr()
    if stride > 0 and all(
        (each.untyped_storage().data_ptr(), each.storage_offset(), each.stride())
        == (storage, first.storage_offset() + at * stride, first.stride())
        for at, each in enumerate(values)
    ):
        return first.as_strided((len(values), *first.shape), (int(stride), *first.stride()))
    stack = torch.stack(list(values))
    return None if (stack == first).all() else stack


def _stacked(name: str, terms: Sequence[Term], constants: Sequence[list[Any]], places: Places) -> Term:
    first, n_steps = terms[0], len(terms)
    origins: dict[Slot, Step | str] = {slot: parent for parent, slot in _inputs(first).items()}
    arguments: dict[Slot, Any] = {}
    columns = map(_stacked_constant, zip(*constants, strict=True))

    def as_slot(value: Any) -> Any:
        if (column := next(columns)) is None:
            return value
        slot = Slot(frozenset(), column[0], len(arguments))
        arguments[slot], origins[slot] = column, f"constant {len(arguments)}"
        return slot

    steps, outputs = _with_constants(first, as_slot)
    for step in steps:
        inputs: list[Any] = []
        map_nested(inputs.append, (step.args, step.kwargs))
        step = step._replace(inputs=[each for each in inputs if isinstance(each, Slot)])
        origins |= dict.fromkeys(step.slots, step)
    program, *parts = (leading_to(output, origins) for output in outputs)
    body = replace(first, name=name, program=program, parts=dict(zip(first.parts, parts, strict=True)))

    parents, picks, shared = dict[str, Slot](), list[Step](), set[Slot]()
    for (own, slot), names in zip(
        _inputs(first).items(), zip(*map(_inputs, terms), strict=True), strict=True
    ):
        if own in places:
            chain, source, _, positions = places[own]
            parents[chain], keys = source, [torch.tensor([places[each].step for each in names])]
            for key in keys if positions is None else [*keys, (..., positions)]:
                picked = _slot_of(slot, (n_steps, *(source.shape[1:] if key is keys[0] else slot.shape)))
                picks.append(Step(Tensor.__getitem__, (source, key), {}, [source], picked, len(picks)))
                arguments[slot] = source = picked
        else:
            parents[own] = arguments[slot] = slot
            shared.add(slot)
    loop = Loop(body, tuple(arguments), tuple(slot not in shared for slot in arguments))
    result, used = (
        _slot_of(program.output, (n_steps, *first.shape)),
        [each for each in arguments.values() if isinstance(each, Slot)],
    )
    last = Step(loop, tuple(arguments.values()), {}, used, result, len(picks))
    return replace(
        first,
        name=name,
        program=Program(parents, [*picks, last], result),
        shape=result.shape,
        plates=(Plate(STEPS + name, n_steps, first.extra_dim - len(result.shape)), *first.plates),
        observed=None if first.observed is None else torch.stack([term.observed for term in terms]),  # type: ignore[misc]
        parts={},
    )


def _slot_of(like: Any, shape: tuple[int, ...]) -> Slot:
    return Slot(like.sources, torch.empty(shape, dtype=like.dtype, device="meta"), 0)


def _repeats(stacked: Term, terms: Sequence[Term], values: Parameters) -> bool:
    """Whether it gives what its first and last terms do. Not every call can be made for all steps at once."""
    try:
        entries = stacked.program(*(values[name] for name in stacked.parents))
    except (RuntimeError, IndexError, TypeError):
        return False
    ends = [terms[at].program(*(values[name] for name in terms[at].parents)) for at in (0, -1)]
    return entries.shape == stacked.shape and entries[[0, -1]].allclose(torch.stack(ends), equal_nan=True)


def with_loops_stacked(terms: Sequence[Term], places: Places, values: Parameters) -> Iterator[Term]:
    """The terms, with one in place of each set of like ones that depend on a chain.

    ``values`` has a value of each chain and of each of the model's own sites.
    """
    lines: dict[str, list[tuple[Term, list[Any]]]] = {}
    for term in terms:
        may_stack = not term.is_deferred and any(name in places for name in term.parents)
        form, constants = _read(term, places) if may_stack else (term.name, [])
        lines.setdefault(form, []).append((term, constants))
    patterns = [loop_of(line[0][0].name) for line in lines.values() if len(line) > 1]
    for line in lines.values():
        like = [term for term, _ in line]
        if len(like) > 1:
            name = loop_of(like[0].name)
            name = name if patterns.count(name) == 1 else f"{like[0].name} to {like[-1].name}"
            stacked = _stacked(name, like, [constants for _, constants in line], places)
            like = [stacked] if _repeats(stacked, like, values) else like
        yield from like


def loop_in(term: Term) -> Loop | None:
    last = term.program.steps[-1].function if term.program.steps else None
    return last if isinstance(last, Loop) else None
