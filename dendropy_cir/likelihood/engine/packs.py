"""A number for each of a few patterns, which compiled code adds and multiplies as one.

A pack stays in the processor's vector registers. An index into memory counts whole packs.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from dendropy_cir.likelihood.engine.compiler import (
    cgutils,
    extending,
    implementing,
    intrinsic,
    types,
)

WIDTH = 8  # patterns in a pack
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _PackType(types.Type):
    """Numba's type of a pack."""


_PACK = _PackType("pack")
extending.register_model(_PackType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR)
)


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(pointer, _VECTOR.as_pointer()), [index], inbounds=True)


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    """Read a pack from memory."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(builder, *arguments), align=8)

    return _PACK(pointer, types.int64), emit


@intrinsic
def store(typing: Any, pointer: Any, index: Any, pack: Any) -> Any:
    """Write a pack to memory."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(builder, *arguments[:2]), align=8)

    return types.void(pointer, types.int64, _PACK), emit


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """A pack with the same number for every pattern."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return _PACK(types.float64), emit


def _of_two(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """An intrinsic that combines two packs, pattern by pattern."""

    @intrinsic
    def run(typing: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(builder, *arguments)

        return _PACK(_PACK, _PACK), emit

    return run


def _larger_size(builder: Any, size: Any, value: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    absolute = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64")
    other = builder.call(absolute, [value])
    return builder.select(builder.fcmp_ordered(">", other, size), other, size)


larger_size = _of_two(_larger_size)
"""``max(size, abs(value))`` of two packs."""


def _teach(function: Callable[..., Any], instruction: str) -> None:
    """Give packs an arithmetic operator, whose products may be fused with sums."""
    run = _of_two(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"]))
    implementing(function, lambda x, y: (lambda x, y: run(x, y)) if x == y == _PACK else None)


_teach(operator.add, "fadd")
_teach(operator.mul, "fmul")
