"""Dual numbers for compiled code: a value with its derivatives by up to eight inputs.

A formula that is written for floats, and called with ``variable(...)`` for its inputs, gives its
exact derivatives too. They are one vector, so all eight cost little more than one.
Inputs are numbered from 0 to 7; "partials" here are partial derivatives. An ``@intrinsic`` is
called without its first argument, ``typing``, and its ``emit`` writes the LLVM code for the call.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir

from dendropy_cir.likelihood.engine.compiler import (
    compiled,
    extending,
    implementing,
    intrinsic,
    types,
)

Dual: TypeAlias = Any
N_PARTIALS = 8
_PARTIALS = ir.VectorType(ir.DoubleType(), N_PARTIALS)
_PAIR = ir.LiteralStructType([ir.DoubleType(), _PARTIALS])
_LANE = ir.IntType(32)


class _DualType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        """A variable that holds now a number and now a dual is a dual."""
        return self if isinstance(other, types.Number) else None


_DUAL: Any = _DualType("dendropy_cir.dual")
extending.register_model(_DualType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _PAIR)
)


def _pair(builder: Any, value: Any, partials: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(None), value, 0), partials, 1)


def _constant(context: Any, builder: Any, kind: Any, dual: Any, number: Any) -> Any:
    return _pair(builder, context.cast(builder, number, kind, types.float64), _PARTIALS(None))


extending.lower_cast(types.Number, _DualType)(_constant)


@intrinsic
def variable(typing: Any, value: Any, number: Any) -> Any:
    """Make ``value`` input ``number``: a dual with derivative 1 in that slot, 0 in others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        unit = builder.insert_element(_PARTIALS(None), ir.DoubleType()(1), arguments[1])
        return _pair(builder, arguments[0], unit)

    return _DUAL(types.float64, types.int64), emit


@intrinsic
def value_of(typing: Any, number: Any) -> Any:
    """The value of a dual or of a plain number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_value(arguments[0], 0) if number == _DUAL else arguments[0]

    return types.float64(_DUAL if number == _DUAL else types.float64), emit


@intrinsic
def partial_of(typing: Any, dual: Any, number: Any) -> Any:
    """The partial derivative of ``dual`` with respect to the input ``variable(…, number)``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(builder.extract_value(arguments[0], 1), arguments[1])

    return types.float64(_DUAL, types.int64), emit


def _cell(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(start, _PARTIALS.as_pointer())


@intrinsic
def keep(typing: Any, cell: Any, dual: Any) -> Any:
    """Store a dual's derivatives in ``cell``, ``N_PARTIALS`` floats; return its value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _cell(context, builder, cell, arguments[0])
        builder.store(builder.extract_value(arguments[1], 1), pointer, align=8)
        return builder.extract_value(arguments[1], 0)

    return types.float64(cell, _DUAL), emit


@intrinsic
def kept(typing: Any, cell: Any) -> Any:
    """The derivatives that ``keep`` stored, as a dual whose value is 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        partials = builder.load(_cell(context, builder, cell, arguments[0]), align=8)
        return _pair(builder, ir.DoubleType()(0), partials)

    return _DUAL(cell), emit


@intrinsic
def _chain(typing: Any, value: Any, a: Any, by_a: Any, b: Any, by_b: Any) -> Any:
    """The chain rule, for a function with this value and these derivatives by a and b."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, everywhere = [], ir.VectorType(_LANE, N_PARTIALS)(None)
        for kind, number, factor in ((a, *arguments[1:3]), (b, *arguments[3:])):
            if kind == _DUAL:
                first = builder.insert_element(_PARTIALS(None), factor, _LANE(0))
                factors = builder.shuffle_vector(first, first, everywhere)
                terms.append(
                    builder.fmul(builder.extract_value(number, 1), factors, flags=["contract"])
                )
        total = builder.fadd(*terms, flags=["contract"]) if len(terms) == 2 else terms[0]
        return _pair(builder, arguments[0], total)

    return _DUAL(types.float64, a, types.float64, b, types.float64), emit


@compiled
def _digamma(x: float) -> float:
    total = 0.0
    while 0 < x < 10:
        total, x = total - 1 / x, x + 1
    s = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))


def _unary(function: Any, derivative: Callable[[float, float], float]) -> None:
    """Extend a function to duals, given its derivative by its argument and its value."""
    slope = compiled(derivative)

    def code(a: Dual) -> Dual:
        value = function(value_of(a))
        return _chain(value, a, slope(value_of(a), value), 0.0, 0.0)

    implementing(function, lambda a: code if a == _DUAL else None)


def _binary(*functions: Any) -> Callable[[Any], None]:
    """Extend functions of two arguments to duals, with the decorated code."""

    def register(code: Any) -> None:
        for function in functions:
            implementing(function, lambda a, b: code if _DUAL in (a, b) else None)

    return register


_unary(operator.neg, lambda x, y: -1.0)
_unary(math.exp, lambda x, y: y)
_unary(math.expm1, lambda x, y: y + 1)
_unary(math.log, lambda x, y: 1 / x)
_unary(math.log1p, lambda x, y: 1 / (1 + x))
_unary(math.sqrt, lambda x, y: 0.5 / y)
_unary(math.sinh, lambda x, y: math.sqrt(1 + y * y))
_unary(math.tanh, lambda x, y: 1 - y * y)
_unary(math.erfc, lambda x, y: -2 / math.sqrt(math.pi) * math.exp(-x * x))
_unary(math.lgamma, lambda x, y: _digamma(x))


@_binary(operator.add, operator.iadd)
def _add(a: Dual, b: Dual) -> Dual:
    return _chain(value_of(a) + value_of(b), a, 1.0, b, 1.0)


@_binary(operator.sub, operator.isub)
def _subtract(a: Dual, b: Dual) -> Dual:
    return _chain(value_of(a) - value_of(b), a, 1.0, b, -1.0)


@_binary(operator.mul, operator.imul)
def _multiply(a: Dual, b: Dual) -> Dual:
    return _chain(value_of(a) * value_of(b), a, value_of(b), b, value_of(a))


@_binary(operator.truediv)
def _divide(a: Dual, b: Dual) -> Dual:
    inverse = 1 / value_of(b)
    ratio = value_of(a) * inverse
    return _chain(ratio, a, inverse, b, -ratio * inverse)


@_binary(operator.pow)
def _whole_power(a: Dual, b: int) -> Dual:
    lower = 1.0
    for _ in range(b - 1):
        lower *= value_of(a)
    return _chain(lower * value_of(a), a, b * lower, 0.0, 0.0)


@_binary(operator.lt)
def _less(a: Dual, b: Dual) -> Any:
    return value_of(a) < value_of(b)


@_binary(operator.gt)
def _greater(a: Dual, b: Dual) -> Any:
    return value_of(a) > value_of(b)


@_binary(min)
def _least(a: Dual, b: Dual) -> Dual:
    return a if value_of(a) < value_of(b) else b


@_binary(max)
def _greatest(a: Dual, b: Dual) -> Dual:
    return a if value_of(a) > value_of(b) else b
