"""Recording the torch calls that depend on sampled values, to repeat them without Pyro and for many values at once.

What depends on no sampled value is computed once and kept as a constant. The record also shows which sites each
result depends on, and where a model leaves torch, as it does when it branches on a value.
"""

import traceback
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

import mixzoo
from mixzoo.models.recorded.doubles import InDoubles, map_nested

# The calls that hand a tensor's value to Python.
_LEAVING_TORCH = {
    *("__bool__", "__int__", "__float__", "__index__", "__complex__", "__array__", "__contains__"),
    *("item", "tolist", "numpy", "is_nonzero", "equal", "allclose"),
}
_IN_PLACE = {"__setitem__", "__iand__", "__ior__", "__ixor__", "__imod__", "__ifloordiv__"}


class UnsupportedModelError(ValueError):
    """The model does something that cannot be recorded or fitted. The message says what, and what to do."""


class Slot:
    """Stands for a tensor that depends on the sites in ``sources``."""

    def __init__(self, sources: frozenset[str]) -> None:
        self.sources = sources


class Step(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]  # with slots in place of the tensors that vary
    kwargs: dict[str, Any]
    inputs: list[Slot]
    outputs: Slot | list[Slot | None]


class Program:
    """The recorded steps that lead to one tensor, as a function of the sites that it depends on."""

    def __init__(self, inputs: dict[str, Slot], steps: list[Step], output: Slot | Tensor) -> None:
        self.parents, self._inputs = tuple(inputs), tuple(inputs.values())
        self._steps, self._output = steps, output

    def __call__(self, *values: Tensor) -> Tensor:
        known: dict[Slot | None, Any] = dict(zip(self._inputs, values, strict=True))

        def fill(value: Any) -> Any:
            if type(value) is Slot:
                return known[value]
            return map_nested(fill, value) if type(value) in (list, tuple, dict) else value

        for function, args, kwargs, _, outputs in self._steps:
            result = function(*[fill(arg) for arg in args], **(kwargs and fill(kwargs)))
            if isinstance(outputs, Slot):
                known[outputs] = result
            else:
                known.update(zip(outputs, result, strict=True))
        return fill(self._output)

    def on_grid(self, values: dict[str, Tensor], axes: Sequence[Sequence[str]]) -> Tensor:
        """The result with a leading dimension for each axis. An axis names the parents that vary along it.

        A parent's value has a leading dimension for each axis that names it, in the same order.
        """
        function: Callable[..., Tensor] = self.__call__
        for axis in reversed(axes):
            function = torch.vmap(function, tuple(0 if name in axis else None for name in self.parents))
        return function(*[values[name] for name in self.parents])

    def renamed(self, old: str, new: str) -> "Program":
        """The same function, with one parent under another name."""
        names = [new if name == old else name for name in self.parents]
        return Program(dict(zip(names, self._inputs, strict=True)), self._steps, self._output)

    def cuts(self, sites: frozenset[str], name: str) -> Iterator[tuple["Program", "Program"]]:
        """Each tensor that is made from just these sites, and through which alone they reach the result, latest first.

        Yields the program of that tensor, and the rest, which takes the tensor as a parent called ``name``.
        """
        inputs = dict(zip(self.parents, self._inputs, strict=True))
        for step in reversed(self._steps):
            if isinstance(slot := step.outputs, Slot) and slot.sources == sites:
                others = [each for each in self._steps if each is not step]
                rest = _program(inputs | {name: slot}, others, self._output)
                if sites.isdisjoint(rest.parents):
                    yield _program(inputs, self._steps, slot), rest


def _program(inputs: dict[str, Slot], steps: list[Step], output: Slot | Tensor) -> Program:
    """With only the inputs and steps that the output needs."""
    needed, kept = {output}, []
    for step in reversed(steps):
        if not needed.isdisjoint([step.outputs] if isinstance(step.outputs, Slot) else step.outputs):
            needed.update(step.inputs)
            kept.append(step)
    return Program({name: slot for name, slot in inputs.items() if slot in needed}, kept[::-1], output)


class Tape(InDoubles):
    """Records while it is entered."""

    def __init__(self) -> None:
        super().__init__()
        self._inputs: dict[str, Slot] = {}
        self._steps: list[Step] = []
        # By each tensor's id. The tensor is held too, so that no other takes its id.
        self._slots: dict[int, tuple[Slot, Tensor]] = {}

    def watch(self, name: str, value: Tensor) -> None:
        """Make a site's value an input."""
        self._inputs[name] = self._bind(value, frozenset([name]))

    def sources(self, value: Any) -> frozenset[str]:
        """The sites on which a value depends."""
        return self._slots[id(value)][0].sources if id(value) in self._slots else frozenset()

    def program(self, result: Tensor) -> Program:
        if id(result) not in self._slots:
            return Program({}, [], result)
        return _program(self._inputs, self._steps, self._slots[id(result)][0])

    def _bind(self, value: Tensor, sources: frozenset[str]) -> Slot:
        slot = Slot(sources)
        self._slots[id(value)] = slot, value
        return slot

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, (args, kwargs) = getattr(func, "__name__", ""), map_nested(self._widen, (args, kwargs or {}))
        if func is torch.broadcast_tensors:
            # One at a time, so that a constant does not come to depend on the others.
            shape = func(*args)[0].shape
            return tuple(self.__torch_function__(Tensor.expand, types, (each, shape)) for each in args)
        if name == "xlogy" and self.sources(args[1]) and not self.sources(args[0]) and (args[1] == 0).any():
            # 0 log 0 is 0, but torch's gradient of it is NaN. A count of 0 under an exposure of 0 is the usual case.
            unused = torch.as_tensor(args[0]) == 0
            args = args[0], self.__torch_function__(torch.where, types, (unused, 1.0, args[1]))
        if name in _LEAVING_TORCH and (sources := frozenset().union(*map(self.sources, args))):
            raise UnsupportedModelError(
                f"The model's structure depends on the sampled value of {quoted(sources)}: it hands that value to "
                f"Python{_users_line()}. Stay within torch: index a tensor, or use torch.where in place of an if."
            )
        in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        if in_place and self._with_slots((args, kwargs))[1]:
            # The step has to start from the tensor as it is now.
            before = args[0] if self.sources(args[0]) else args[0].clone()
            result = func(*args, **kwargs)
            self._add_step(_OnCopy(func), (before, *args[1:]), kwargs, args[0])
            return result
        return super().__torch_function__(func, types, args, kwargs)

    def note(self, func: Any, args: Any, kwargs: Any, result: Any) -> Any:
        if isinstance(result, Tensor):
            if id(result) not in self._slots and not any(result is arg for arg in args):
                self._add_step(func, args, kwargs, result)
        elif isinstance(result, tuple | list) and any(isinstance(each, Tensor) for each in result):
            self._add_step(func, args, kwargs, result)
        return result

    def _with_slots(self, arguments: Any) -> tuple[Any, list[Slot]]:
        inputs: list[Slot] = []

        def swap(value: Any) -> Any:
            if id(value) not in self._slots:
                return value
            inputs.append(self._slots[id(value)][0])
            return inputs[-1]

        return map_nested(swap, arguments), inputs

    def _add_step(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        (args, kwargs), inputs = self._with_slots((args, kwargs))
        if not inputs:
            return
        if getattr(function, "__name__", "") == "__get__":
            # A property such as mT. In this form it can be copied, and sent to another process.
            function = attrgetter(function.__self__.__name__)
        sources = frozenset().union(*(slot.sources for slot in inputs))
        outputs: Slot | list[Slot | None]
        if isinstance(result, Tensor):
            outputs = self._bind(result, sources)
        else:
            outputs = [self._bind(each, sources) if isinstance(each, Tensor) else None for each in result]
        self._steps.append(Step(function, args, kwargs, inputs, outputs))


class _OnCopy:
    """An in-place call that leaves its target as it was, and returns a changed copy."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        if self.function is Tensor.__setitem__ and _is_mask(args[0]) and isinstance(args[1], int | float):
            # As torch's Multinomial has it. vmap takes no mask as an index.
            mask = args[0].reshape(args[0].shape + (1,) * (target.dim() - args[0].dim()))
            return target.masked_fill(mask, args[1])
        # Under vmap the copy must have every batch dimension of the arguments, which their zeros bring along.
        changed = target.clone()
        for each in (*args, *kwargs.values()):
            for item in each if isinstance(each, tuple | list) else [each]:
                if isinstance(item, Tensor):
                    changed = changed + item.new_zeros(()).to(target.dtype)
        self.function(changed, *args, **kwargs)
        return changed


def _is_mask(index: Any) -> bool:
    return isinstance(index, Tensor) and index.dtype == torch.bool


def quoted(names: Any) -> str:
    return " and ".join(map(repr, sorted(names)))


def _users_line() -> str:
    """The innermost line of the call stack that is no library's, as a phrase."""
    libraries = [Path(str(module.__file__)).parent for module in (torch, pyro, mixzoo)]
    for frame in reversed(traceback.extract_stack()):
        if not any(Path(frame.filename).is_relative_to(folder) for folder in libraries):
            return f", in `{frame.line}`" if frame.line else ""
    return ""
