"""An exp, a log and a maximum that LLVM can vectorise."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numpy.polynomial import Chebyshev, Polynomial

# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic


@intrinsic
def _to_bits(context: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda c, builder, s, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def _from_bits(context: Any, value: Any) -> Any:
    return types.float64(types.int64), lambda c, builder, s, args: builder.bitcast(args[0], ir.DoubleType())


@intrinsic
def maximum(context: Any, left: Any, right: Any) -> Any:
    """The larger of two numbers that are not NaN. Python's `max` compiles to a slow masked store."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic(
            "llvm.maxnum", [double], ir.FunctionType(double, [double] * 2)
        )
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), generate


_LOG_2 = math.log(2)
_ROUNDER = 1.5 * 2**52
_TWO_52 = 2.0**52
# Interpolating at Chebyshev's points needs three terms fewer than Taylor's series.
_E = tuple(Chebyshev.interpolate(np.exp, 8, (-_LOG_2 / 2, _LOG_2 / 2)).convert(kind=Polynomial).coef.tolist())


@njit(fastmath={"contract"}, error_model="numpy", forceinline=True)
def exp(x: float) -> float:
    """exp(x) for x <= 0, to 2e-12. It stops at exp(-300), so that products never turn subnormal."""
    x = maximum(x, -300.0)
    # Adding the rounder leaves the nearest whole number of doublings in the lowest bits.
    shifted = x * (1 / _LOG_2) + _ROUNDER
    r = x - (shifted - _ROUNDER) * _LOG_2
    r2 = r * r
    even = _E[0] + r2 * (_E[2] + r2 * (_E[4] + r2 * (_E[6] + r2 * _E[8])))
    odd = _E[1] + r2 * (_E[3] + r2 * (_E[5] + r2 * _E[7]))
    return _from_bits(_to_bits(even + r * odd) + (_to_bits(shifted) << 52))


@njit(fastmath={"contract"}, error_model="numpy", forceinline=True)
def log(x: float) -> float:
    """log(x) for normal x > 0, to 1e-13."""
    # Split x into a power of two and a part between sqrt(1/2) and sqrt(2).
    biased = (_to_bits(x) + 0x00095F619980C433) & 0x7FF0000000000000
    part = _from_bits(_to_bits(x) - biased + 0x3FF0000000000000)
    power = _from_bits((biased >> 52) | 0x4330000000000000) - (_TWO_52 + 1023)
    s = (part - 1) / (part + 1)
    z = s * s
    tail = 2 / 9 + z * (2 / 11 + z * (2 / 13 + z * (2 / 15)))
    return power * _LOG_2 + s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * tail))))


# What the vector types of `lanes` and `registers` share.


def address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def in_every_lane(builder: Any, vector_type: Any, number: Any) -> Any:
    vector = ir.Constant(vector_type, ir.Undefined)
    for lane in range(vector_type.count):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def define_arithmetic(kind: types.Type, apply: Callable[..., Any]) -> None:
    """Give a type + - * and /. ``apply(builder, operation, left, right)`` applies an operation on LLVM's vectors."""

    def define(instruction: str, *symbols: Any) -> None:
        @intrinsic
        def operation(context: Any, left: Any, right: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                return apply(builder, partial(getattr(builder, instruction), flags=("contract",)), *arguments)

            return kind(kind, kind), generate

        for symbol in symbols:
            extending.overload(symbol, jit_options={"forceinline": True})(
                lambda left, right: (
                    (lambda left, right: operation(left, right)) if left == right == kind else None
                )
            )

    define("fadd", operator.add, operator.iadd)
    define("fsub", operator.sub, operator.isub)
    define("fmul", operator.mul)
    define("fdiv", operator.truediv)
