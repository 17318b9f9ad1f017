"""Multiplying and summing labelled tensors, two at a time, without repeating work.

opt_einsum chooses the order. A large result is kept while its inputs live, so the updates and the bound share their
sums.
"""

import math
import weakref
from collections.abc import Hashable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import opt_einsum
import torch
from scipy.sparse import csr_array
from torch import Tensor

from mixzoo.runtime.memory import check_memory

# In cells. A result from smaller tensors is computed again sooner than it is looked up.
LEAST_REMEMBERED = 2**14
LEAST_IN_HUGE_PAGES = 2**19
# How many arrays as large as its largest a sweep holds.
TEMPORARIES = 6
# An order of multiplications that others share may take this multiple of the fewest operations.
WORTH_SHARING = 3

Labels = tuple[int, ...]
# One of the named tuples below. Each is called with tensors, and is equal to any other that does the same.
Operation = Any


class Memo:
    """Results from large tensors, each kept for as long as its inputs live.

    So what comes from constants is computed once, and a sum that several updates need is computed once for each factor.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[Tensor, list[weakref.ref]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()

    def apply(self, operation: Operation, *inputs: Tensor) -> Tensor:
        """The operation must be hashable, and must not return a view."""
        if max([each.numel() for each in inputs]) < LEAST_REMEMBERED or any(
            each.requires_grad for each in inputs
        ):
            return operation(*inputs)
        key = (operation, *map(id, inputs))
        if (known := self._known.get(key)) is None:
            forget = partial(_forget, weakref.ref(self), key)
            known = self._known[key] = operation(*inputs), [weakref.ref(each, forget) for each in inputs]
        return known[0]


def _forget(memo: weakref.ref, key: Hashable, _: Any) -> None:
    if (alive := memo()) is not None:
        alive._known.pop(key, None)  # noqa: SLF001


def new_array(shape: Sequence[int], *inputs: Tensor) -> Tensor | None:
    """For the ``out`` of a torch call on these inputs. NumPy maps a large array in huge pages, several times faster."""
    if math.prod(shape) < LEAST_IN_HUGE_PAGES or any(each.requires_grad for each in inputs):
        return None
    return torch.from_numpy(np.empty(tuple(shape)))


class Total(NamedTuple):
    dims: tuple[int, ...]

    def __call__(self, values: Tensor) -> Tensor:
        return values.sum(self.dims)


class MatrixProduct(NamedTuple):
    """Each tensor is first arranged as matrices: (batch, own, summed) and (batch, summed, own)."""

    first: tuple[int, ...]
    second: tuple[int, ...]
    n_batch: int
    n_summed: int
    is_swapped: bool  # whether the tensors are given in the other order

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        first, second = (second, first) if self.is_swapped else (first, second)
        first, second = first.permute(self.first), second.permute(self.second)
        outer, own = first.shape[: -self.n_summed], second.shape[self.n_batch + self.n_summed :]
        batch, inner = outer[: self.n_batch], first.shape[-self.n_summed :].numel()
        first, second = first.reshape(*batch, -1, inner), second.reshape(*batch, inner, -1)
        if batch or first.requires_grad or second.requires_grad:
            return (first @ second).reshape((*outer, *own))
        # torch takes ten times as long over some layouts of long matrices.
        return torch.from_numpy(first.numpy() @ second.numpy()).reshape((*outer, *own))


class Arrangement(NamedTuple):
    """Puts a tensor's dimensions in another order, with size 1 in those that it lacks."""

    order: tuple[int, ...]
    key: tuple[Any, ...]  # for indexing: Ellipsis for a dimension that it has, and None for a new one

    def __call__(self, values: Tensor) -> Tensor:
        if self.order:
            values = values.permute(self.order)
        return values[tuple(each and slice(None) for each in self.key)] if self.key else values


def arrangement(own: Sequence[Any], wanted: Sequence[Any]) -> Arrangement:
    order = tuple(own.index(label) for label in wanted if label in own)
    key = tuple(... if label in own else None for label in wanted)
    return Arrangement(() if order == tuple(range(len(order))) else order, key if own and None in key else ())


class CellProduct(NamedTuple):
    first: Arrangement
    second: Arrangement
    summed: tuple[int, ...]

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        first, second = self.first(first), self.second(second)
        if (
            len(self.summed) == first.dim()
            and first.shape == second.shape
            and first.is_contiguous()
            and second.is_contiguous()
        ):
            return first.flatten() @ second.flatten()
        cells = first * second
        return cells.sum(self.summed) if self.summed else cells


class Sparse:
    """A sparse matrix, with as much of a tensor as `Memo` needs."""

    requires_grad, dtype = False, torch.float64

    def __init__(self, matrix: csr_array) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    def numel(self) -> int:
        return self.matrix.nnz


class _TimesSparse(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrix: Any, values: Tensor) -> Tensor:
        context.matrix = matrix
        return torch.from_numpy(matrix @ values.detach().contiguous().numpy())

    @staticmethod
    def backward(context: Any, gradient: Any) -> Any:
        return None, _TimesSparse.apply(context.matrix.T, gradient)


class SparseProduct(NamedTuple):
    dim: int | None  # of the tensor, along which the matrix's columns lie; None if they are only summed

    def __call__(self, sparse: Sparse, values: Tensor | None = None) -> Tensor:
        if values is None or self.dim is None:
            return torch.from_numpy(sparse.matrix.sum(1))
        values = values.movedim(self.dim, 0)
        return _TimesSparse.apply(sparse.matrix, values.reshape(len(values), -1)).reshape(
            -1, *values.shape[1:]
        )


class Plan(NamedTuple):
    steps: tuple[tuple[Operation, tuple[int, ...]], ...]  # each appends its result to the operands
    labels: Labels  # of the last result

    def run(self, operands: Sequence[Tensor], memo: Memo) -> Tensor:
        known = list(operands)
        for operation, inputs in self.steps:
            known.append(memo.apply(operation, *[known[at] for at in inputs]))
        return known[-1]


@lru_cache(maxsize=4096)
def plan_contraction(
    operands: tuple[Labels, ...], output: Labels, sizes: tuple[int, ...], has_sparse: bool = False
) -> Plan:
    """Sum over every label that is not in the output. A label is a position in ``sizes``.

    With ``has_sparse`` the first operand is a `Sparse`, whose columns are not in the output.
    """
    labels, steps = list(operands), list[Any]()

    def step(operation: Operation, inputs: tuple[int, ...], result: Labels) -> int:
        steps.append((operation, inputs))
        labels.append(result)
        return len(labels) - 1

    def needed(others: Sequence[int]) -> set[int]:
        return {*output, *(label for at in others for label in labels[at])}

    def multiplied(first: int, second: int, others: Sequence[int]) -> int:
        first, second = sorted((first, second), key=lambda at: -math.prod(sizes[each] for each in labels[at]))
        operation, result = _pair(labels[first], labels[second], needed(others), sizes)
        return step(operation, (first, second), result)

    live = list(range(has_sparse, len(operands)))
    if has_sparse:
        rows, columns = labels[0]
        side, live = ([at for at in live if (columns in labels[at]) == is_side] for is_side in (True, False))
        while len(side) > 1:
            side.append(multiplied(side.pop(), side.pop(), [0, *side, *live]))
        own = labels[side[0]] if side else ()
        product = SparseProduct(own.index(columns) if side else None)
        live.append(step(product, (0, *side), (rows, *(label for label in own if label != columns))))
    for place, at in enumerate(live):
        kept = needed(live[:place] + live[place + 1 :])
        if alone := tuple(dim for dim, label in enumerate(labels[at]) if label not in kept):
            live[place] = step(Total(alone), (at,), tuple(label for label in labels[at] if label in kept))
    numbers, live = [at for at in live if not labels[at]], [at for at in live if labels[at]]
    for pair in _order([labels[at] for at in live], output, sizes):
        first, second = (live.pop(place) for place in sorted(pair, reverse=True))
        live.append(multiplied(first, second, live))
    # Numbers come last, so that a sum over constants does not depend on them.
    waiting = live + numbers
    while len(waiting) > 1:
        waiting.append(multiplied(waiting.pop(), waiting.pop(), waiting))
    return Plan(tuple(steps), labels[waiting[0]])


def _order(operands: list[Labels], output: Labels, sizes: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Which two operands to multiply next, as positions among those that are left."""
    if len(operands) < 3:
        return [(0, 1)] * (len(operands) == 2)
    best, cost = _cheapest(operands, output, sizes)
    # A sum over the rows is what several updates and the bound have in common, so it comes first if it costs little.
    rows = max((label for each in operands for label in each), key=sizes.__getitem__)
    inner = [at for at, each in enumerate(operands) if rows in each]
    outer = [each for at, each in enumerate(operands) if at not in inner]
    if rows in output or len(inner) < 2 or not outer:
        return best
    kept = {*output, *(label for each in outer for label in each)}
    sums = tuple(dict.fromkeys(label for at in inner for label in operands[at] if label in kept))
    first, first_cost = _cheapest([operands[at] for at in inner], sums, sizes)
    then, then_cost = _cheapest([*outer, sums], output, sizes)
    if first_cost + then_cost > WORTH_SHARING * cost:
        return best
    order, is_inner = [], [at in inner for at in range(len(operands))]
    for pair in first:
        places = [at for at, each in enumerate(is_inner) if each]
        order.append(tuple(places[at] for at in pair))
        is_inner = [*(each for at, each in enumerate(is_inner) if at not in order[-1]), True]
    return order + then


def _cheapest(
    operands: list[Labels], output: Labels, sizes: tuple[int, ...]
) -> tuple[list[tuple[int, ...]], float]:
    """The order with the fewest operations, and their number."""
    if len(operands) < 2:
        return [], 0.0
    present = [label for label in output if any(label in each for each in operands)]
    equation = ",".join(map(_letters, operands)) + "->" + _letters(present)
    shapes = [tuple(sizes[label] for label in each) for each in operands]
    order, found = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="auto")
    return list(order), float(found.opt_cost)


def _letters(labels: Sequence[int]) -> str:
    return "".join(map(opt_einsum.get_symbol, labels))


def _pair(first: Labels, second: Labels, kept: set[int], sizes: tuple[int, ...]) -> tuple[Any, Labels]:
    # The longest dimension comes last, where arithmetic is fastest.
    every = sorted(dict.fromkeys(first + second), key=sizes.__getitem__)
    result, shared = tuple(label for label in every if label in kept), set(first) & set(second)
    each_has_own = set(first) - shared and set(second) - shared
    is_matrix_product = len(result) < len(every) and (each_has_own or (result and not shared & kept))
    check_size(math.prod(sizes[label] for label in (result if is_matrix_product else every)))
    if is_matrix_product:
        if is_swapped := result[-1] not in second:
            first, second = second, first
        batch, summed = (
            [label for label in first if label in shared and (label in kept) == stays]
            for stays in (True, False)
        )
        left, right = ([label for label in each if label not in shared] for each in (first, second))
        orders = (
            tuple(map(first.index, batch + left + summed)),
            tuple(map(second.index, batch + summed + right)),
        )
        return MatrixProduct(*orders, len(batch), len(summed), is_swapped), (*batch, *left, *right)
    dims = tuple(dim for dim, label in enumerate(every) if label not in kept)
    return CellProduct(arrangement(first, every), arrangement(second, every), dims), result


def check_size(n_cells: int) -> None:
    check_memory(
        TEMPORARIES * n_cells, f"An update with {n_cells:,} cells in one array", "Use fewer rows or levels."
    )


class Gather(NamedTuple):
    """Picks from the last dimensions, after they are put in this order. Its second input has their flat positions."""

    order: tuple[int, ...]
    n_kept: int

    def __call__(self, values: Tensor, flat: Tensor) -> Tensor:
        values = values.permute(self.order).flatten(self.n_kept)
        check_size(values[..., 0].numel() * flat.numel())
        if self.n_kept == 0:
            return values.index_select(0, flat.flatten()).reshape(flat.shape)
        picks = flat.flatten().expand(*values.shape[:-1], -1)
        return torch.gather(values.contiguous(), -1, picks, out=new_array(picks.shape, values)).reshape(
            (*values.shape[:-1], *flat.shape)
        )


class Scatter(NamedTuple):
    """Adds the last dimensions into an array of this shape, at the flat positions that its second input has."""

    first: Arrangement
    shape: tuple[int, ...]

    def __call__(self, values: Tensor, flat: Tensor) -> Tensor:
        values = self.first(values)
        kept = values.shape[: max(0, values.dim() - flat.dim())]
        check_size(kept.numel() * max(flat.numel(), math.prod(self.shape)))
        values = values.expand((*kept, *flat.shape)).reshape(*kept, -1)
        totals = values.new_zeros((*kept, math.prod(self.shape)))
        return totals.scatter_add(-1, flat.flatten().expand_as(values), values).reshape(*kept, *self.shape)
