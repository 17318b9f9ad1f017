"""A numba type for three vector registers of doubles, so that a kernel can keep its sums out of memory.

LLVM vectorises simple loops by itself, but it does not hold a tile of a matrix product in registers.
"""

from typing import Any

from llvmlite import binding, ir
from numba import extending, types

from mixzoo.kernels.simd import address, define_arithmetic, in_every_lane, intrinsic


def _doubles_in_a_register() -> int:
    try:
        return 8 if binding.get_host_cpu_features().get("avx512f") else 4
    except RuntimeError:
        return 4


LANES = _doubles_in_a_register()
REGISTERS = 3
WIDTH = REGISTERS * LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_TRIPLE = ir.ArrayType(_VECTOR, REGISTERS)


class _Wide(types.Type):
    pass


WIDE = _Wide("mixzoo_wide")
extending.register_model(_Wide)(lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _TRIPLE))


def _vectors(builder: Any, start: Any, stride: Any) -> list[Any]:
    return [
        builder.bitcast(builder.gep(start, [builder.mul(stride, stride.type(index))]), _VECTOR.as_pointer())
        for index in range(REGISTERS)
    ]


def _pack(builder: Any, vectors: list[Any]) -> Any:
    triple = ir.Constant(_TRIPLE, ir.Undefined)
    for index, vector in enumerate(vectors):
        triple = builder.insert_value(triple, vector, index)
    return triple


def _unpack(builder: Any, triple: Any) -> list[Any]:
    return [builder.extract_value(triple, index) for index in range(REGISTERS)]


@intrinsic
def load(context: Any, array: Any, at: Any, stride: Any) -> Any:
    """Three vectors, ``stride`` apart, from a flat position of a C-ordered array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _vectors(builder, address(context, builder, array, *arguments[:2]), arguments[2])
        return _pack(builder, [builder.load(pointer, align=8) for pointer in addresses])

    return WIDE(array, types.intp, types.intp), generate


@intrinsic
def fetch(context: Any, array: Any, at: Any) -> Any:
    """Three vectors that lie end to end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _vectors(builder, address(context, builder, array, *arguments), arguments[1].type(LANES))
        return _pack(builder, [builder.load(pointer, align=8) for pointer in addresses])

    return WIDE(array, types.intp), generate


@intrinsic
def store(context: Any, array: Any, at: Any, value: Any) -> Any:
    """Write the three vectors end to end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _vectors(
            builder, address(context, builder, array, *arguments[:2]), arguments[1].type(LANES)
        )
        for vector, pointer in zip(_unpack(builder, arguments[2]), addresses, strict=True):
            builder.store(vector, pointer, align=8)

    return types.none(array, types.intp, WIDE), generate


@intrinsic
def repeat(context: Any, array: Any, at: Any) -> Any:
    """The entry at a flat position, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = builder.load(address(context, builder, array, *arguments))
        return _pack(builder, [in_every_lane(builder, _VECTOR, entry)] * REGISTERS)

    return WIDE(array, types.intp), generate


def _register_by_register(builder: Any, operation: Any, left: Any, right: Any) -> Any:
    return _pack(builder, list(map(operation, _unpack(builder, left), _unpack(builder, right))))


define_arithmetic(WIDE, _register_by_register)
