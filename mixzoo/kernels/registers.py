"""A numba type for three vector registers of doubles, so that a kernel can keep its sums out of memory.

LLVM vectorises simple loops by itself, but it does not hold a tile of a matrix product in registers.
"""

import operator
from typing import Any

from llvmlite import binding, ir
from numba import extending, types

from mixzoo.kernels.simd import intrinsic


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


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _vectors(builder: Any, address: Any, stride: Any) -> list[Any]:
    return [
        builder.bitcast(builder.gep(address, [builder.mul(stride, stride.type(index))]), _VECTOR.as_pointer())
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
        addresses = _vectors(builder, _address(context, builder, array, *arguments[:2]), arguments[2])
        return _pack(builder, [builder.load(address, align=8) for address in addresses])

    return WIDE(array, types.intp, types.intp), generate


@intrinsic
def fetch(context: Any, array: Any, at: Any) -> Any:
    """Three vectors that lie end to end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _vectors(builder, _address(context, builder, array, *arguments), arguments[1].type(LANES))
        return _pack(builder, [builder.load(address, align=8) for address in addresses])

    return WIDE(array, types.intp), generate


@intrinsic
def store(context: Any, array: Any, at: Any, value: Any) -> Any:
    """Write the three vectors end to end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _vectors(
            builder, _address(context, builder, array, *arguments[:2]), arguments[1].type(LANES)
        )
        for vector, address in zip(_unpack(builder, arguments[2]), addresses, strict=True):
            builder.store(vector, address, align=8)

    return types.none(array, types.intp, WIDE), generate


@intrinsic
def spread(context: Any, number: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _in_every_lane(builder, arguments[0])

    return WIDE(types.float64), generate


@intrinsic
def repeat(context: Any, array: Any, at: Any) -> Any:
    """The entry at a flat position, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _in_every_lane(builder, builder.load(_address(context, builder, array, *arguments)))

    return WIDE(array, types.intp), generate


def _in_every_lane(builder: Any, number: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return _pack(builder, [vector] * REGISTERS)


def _define(symbols: tuple[Any, ...], instruction: str) -> None:
    """Let an arithmetic operator act lane by lane."""

    @intrinsic
    def operation(context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(*(_unpack(builder, argument) for argument in arguments), strict=True)
            return _pack(
                builder, [getattr(builder, instruction)(*pair, flags=("contract",)) for pair in pairs]
            )

        return WIDE(WIDE, WIDE), generate

    for symbol in symbols:
        extending.overload(symbol, jit_options={"forceinline": True})(
            lambda left, right: (
                (lambda left, right: operation(left, right)) if left == right == WIDE else None
            )
        )


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")


def padded(n_components: int) -> int:
    """The width of an array that has the components in its lanes."""
    return -(-n_components // WIDTH) * WIDTH
