"""Sufficient statistics that add up over chunks of rows."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeVar

import torch


@dataclass(frozen=True)
class Statistics:
    """Base of the frozen dataclasses that local steps return.

    A field holds a tensor, or a tuple of fields, summed over rows. Those named in ``per_row`` hold
    one entry a row instead, and are joined end to end.
    """

    per_row: ClassVar[tuple[str, ...]] = ()

    def _summed(self) -> list[str]:
        return [field.name for field in fields(self) if field.name not in self.per_row]

    def __add__(self, other: Self) -> Self:
        """Add the summed fields; the per-row fields are ``other``'s."""
        return replace(
            other, **{name: _add(getattr(self, name), getattr(other, name)) for name in self._summed()}
        )

    def totals(self) -> dict[str, Any]:
        """The summed fields, by name."""
        return {name: getattr(self, name) for name in self._summed()}


S = TypeVar("S", bound=Statistics)


def gather(parts: Iterable[S]) -> S:
    """The statistics of a table, from those of its chunks in order."""
    parts = iter(parts)
    first = total = next(parts)
    joined = {name: [getattr(total, name)] for name in total.per_row}
    for part in parts:
        total = total + part
        for name, pieces in joined.items():
            pieces.append(getattr(part, name))
    if total is first:
        return first
    return replace(total, **{name: torch.cat(pieces) for name, pieces in joined.items()})


def _add(left: Any, right: Any) -> Any:
    return tuple(map(_add, left, right)) if isinstance(left, tuple) else left + right


def scaled(value: Any, weight: float) -> Any:
    """Every tensor in a nest of tuples and dicts, times a weight."""
    if isinstance(value, dict):
        return {name: scaled(item, weight) for name, item in value.items()}
    return tuple(scaled(item, weight) for item in value) if isinstance(value, tuple) else value * weight


def running_average(old: dict[str, Any], new: dict[str, Any], step: float) -> dict[str, Any]:
    return {name: _add(scaled(old[name], 1 - step), scaled(new[name], step)) for name in old}
