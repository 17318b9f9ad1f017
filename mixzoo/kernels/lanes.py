"""A numba type for eight doubles, which kernels use to work on eight components at once.

LLVM vectorises long loops by itself, but a loop over a few components is too short for that.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.simd import address, define_arithmetic, in_every_lane, intrinsic

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    pass


LANES = _Lanes("mixzoo_lanes")
extending.register_model(_Lanes)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR)
)


def padded(n_components: int) -> int:
    """The length of an axis that has the components in its lanes."""
    return -(-n_components // WIDTH) * WIDTH


@kernel
def aligned_zeros(n_lines: int, length: int) -> np.ndarray:
    """A matrix that starts on a line of the cache, so that no vector lies across two."""
    flat = np.zeros(n_lines * length + WIDTH)
    start = -np.intp(flat.ctypes.data) % 64 // 8
    return flat[start : start + n_lines * length].reshape(n_lines, length)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    return builder.bitcast(address(context, builder, kind, array, at), _VECTOR.as_pointer())


@intrinsic
def fetch(context: Any, array: Any, at: Any) -> Any:
    """The entries from a flat position of a C-ordered array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=8)

    return LANES(array, types.intp), generate


@intrinsic
def store(context: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=8)

    return types.none(array, types.intp, LANES), generate


@intrinsic
def spread(context: Any, number: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return in_every_lane(builder, _VECTOR, arguments[0])

    return LANES(types.float64), generate


@intrinsic
def repeat(context: Any, array: Any, at: Any) -> Any:
    """The entry at a flat position, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return in_every_lane(builder, _VECTOR, builder.load(address(context, builder, array, *arguments)))

    return LANES(array, types.intp), generate


define_arithmetic(LANES, lambda builder, operation, left, right: operation(left, right))
