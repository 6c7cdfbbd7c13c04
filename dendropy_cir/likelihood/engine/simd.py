"""Small matrix products, exponentials and logs on vectors of four doubles, for the compiled passes.

BLAS spends more on packing matrices this small than on multiplying them, and the compiler does not
keep a tile of the result in registers by itself.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir

from dendropy_cir.likelihood.engine.compiler import (
    HAS_AVX512,
    cgutils,
    compiled,
    intrinsic,
    summing,
    types,
)

LANES = 4
_PAIRED = 2 if HAS_AVX512 else 1  # vectors in a register; the results are the same
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 32 bits
_SERIES = tuple(1 / math.factorial(order) for order in range(13, 1, -1))
_ATANH_SERIES = tuple(2 / order for order in range(21, 0, -2))


@intrinsic
def at(typing: Any, data: Any, offset: Any) -> Any:
    """A pointer to an entry of a contiguous array, or further along from another pointer."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(data, types.Array):
            start = context.make_array(data)(context, builder, start).data
        return builder.gep(start, [arguments[1]], inbounds=True)

    return types.CPointer(data.dtype)(data, types.int64), emit


@intrinsic
def view(typing: Any, start: Any, shape: Any) -> Any:
    """View eight-byte numbers as an array, without the runtime that Numba's ``carray`` needs."""
    kind = types.Array(start.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, sizes = context.make_array(kind)(context, builder), arguments[1]
        sizes, strides = cgutils.unpack_tuple(builder, sizes), [_INDEX(8)]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        context.populate_array(
            array, data=arguments[0], shape=sizes, strides=strides, itemsize=8, meminfo=None
        )
        return array._getvalue()

    return kind(start, shape), emit


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)


def _store(builder: Any, vector: Any, pointer: Any) -> None:
    builder.store(vector, builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)


def _fused(builder: Any, first: Any, second: Any, added: Any) -> Any:
    product = builder.fmul(first, second, flags=["contract"])
    return builder.fadd(product, added, flags=["contract"])


def _entrywise(adds: bool) -> Any:
    """An intrinsic for ``out = first * second`` over ``size`` entries; ``+=`` if it ``adds``."""

    @intrinsic
    def run(typing: Any, out: Any, first: Any, second: Any, size: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            steps = _INDEX(0), arguments[3], _INDEX(LANES)
            with cgutils.for_range_slice(builder, *steps) as (index, _):
                target, *sources = (builder.gep(start, [index]) for start in arguments[:3])
                x, y = (_load(builder, pointer) for pointer in sources)
                if adds:
                    _store(builder, _fused(builder, x, y, _load(builder, target)), target)
                else:
                    _store(builder, builder.fmul(x, y), target)

        return types.void(out, first, second, types.int64), emit

    return run


set_product, add_product = _entrywise(adds=False), _entrywise(adds=True)


def _shuffled(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    mask = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(mask))(mask))


def _tile(width: int, lanewise: bool) -> Any:
    """An intrinsic for one tile of a product: four rows by ``width`` vectors, from (i, j) on."""
    # Each register holds one column's vector, or two columns' side by side.
    registers = [range(width)[start : start + _PAIRED] for start in range(0, width, _PAIRED)]

    @intrinsic
    def run(typing: Any, c: Any, a: Any, b: Any, base: Any, i: Any, j: Any, depth: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            out, left, right = (cgutils.unpack_tuple(builder, matrix) for matrix in arguments[:3])
            rows = [builder.add(arguments[4], _INDEX(step)) for step in range(LANES)]
            columns = [builder.add(arguments[5], _INDEX(step)) for step in range(width)]

            def entry(matrix: Any, row: Any, column: Any) -> Any:
                along = builder.gep(matrix[0], [builder.mul(row, matrix[1])], inbounds=True)
                return builder.gep(along, [builder.mul(column, matrix[2])], inbounds=True)

            def side_by_side(matrix: Any, row: Any, steps: range) -> Any:
                loaded = [_load(builder, entry(matrix, row, columns[step])) for step in steps]
                return _shuffled(builder, loaded[0], loaded[-1], range(LANES * len(loaded)))

            def factor(pointer: Any, steps: range) -> Any:
                if lanewise:
                    one = _load(builder, pointer)
                    return _shuffled(builder, one, one, [*range(LANES)] * len(steps))
                one = builder.insert_element(_VECTOR(None), builder.load(pointer), _INDEX(0))
                return _shuffled(builder, one, one, [0] * LANES * len(steps))

            cells = [(row, steps) for row in rows for steps in registers]
            zeros = (ir.VectorType(ir.DoubleType(), LANES * len(steps))(None) for _, steps in cells)
            sums = [cgutils.alloca_once_value(builder, zero) for zero in zeros]
            with cgutils.for_range(builder, arguments[6]) as loop:
                vectors = {steps: side_by_side(right, loop.index, steps) for steps in registers}
                for (row, steps), total in zip(cells, sums, strict=True):
                    first = factor(entry(left, row, loop.index), steps)
                    added = _fused(builder, first, vectors[steps], builder.load(total))
                    builder.store(added, total)
            totals = [builder.load(total) for total in sums]
            if base is not types.none:
                bases = [side_by_side([arguments[3], *out[1:]], *cell) for cell in cells]
                totals = list(map(builder.fadd, totals, bases))
            for (row, steps), total in zip(cells, totals, strict=True):
                for start, step in zip((0, LANES), steps, strict=False):
                    vector = _shuffled(builder, total, total, range(start, start + LANES))
                    _store(builder, vector, entry(out, row, columns[step]))

        return types.void(c, a, b, base, types.int64, types.int64, types.int64), emit

    return run


def _multiplier(lanewise: bool) -> Any:
    """Compile a product, in tiles of three registers a row as far as they go."""
    one, two, three = (_tile(width * _PAIRED, lanewise) for width in (1, 2, 3))
    single, triple = _tile(1, lanewise), _tile(3, lanewise)

    def run(c: Any, a: Any, b: Any, base: Any, shape: tuple[int, int, int]) -> None:
        n_rows, n_vectors, depth = shape
        unpaired = min(3, n_vectors) if n_vectors % _PAIRED else 0
        count = (n_vectors - unpaired) // _PAIRED
        wide = count - (0, min(4, count), 2)[count % 3]
        for i in range(0, n_rows, LANES):
            if depth == 4:  # DNA; a constant lets the compiler unroll
                for j in range(0, wide, 3):
                    three(c, a, b, base, i, j * _PAIRED, 4)
            else:
                for j in range(0, wide, 3):
                    three(c, a, b, base, i, j * _PAIRED, depth)
            for j in range(wide, count - 1, 2):
                two(c, a, b, base, i, j * _PAIRED, depth)
            if count == 1:
                one(c, a, b, base, i, 0, depth)
            if unpaired == 1:
                single(c, a, b, base, i, 0, depth)
            elif unpaired == 3:
                triple(c, a, b, base, i, n_vectors - 3, depth)

    return compiled(run)


multiply, multiply_lanes = _multiplier(lanewise=False), _multiplier(lanewise=True)
"""``c = a @ b``, plus ``base`` unless that is ``None``; it is laid out as c, and may be c.

A matrix is (pointer, step between rows, step between columns). The entries of b and c are vectors,
and for ``multiply_lanes`` those of a too. The shape is c's rows, a multiple of four, its columns,
and a's columns.
"""


@intrinsic
def binary_exponent(typing: Any, value: Any) -> Any:
    """The exponent of a double, read from its bits: ``floor(log2(abs(value)))`` if it is normal."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.lshr(builder.bitcast(arguments[0], _INDEX), _INDEX(52))
        return builder.sub(builder.and_(bits, _INDEX(2047)), _INDEX(1023))

    return types.int64(types.float64), emit


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """``2.0 ** exponent``, built from bits, for exponents from −1023, which gives 0, to 1023."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.shl(builder.add(arguments[0], _INDEX(1023)), _INDEX(52))
        return builder.bitcast(bits, ir.DoubleType())

    return types.float64(types.int64), emit


@compiled
def _exponential(x: float) -> tuple[float, float]:
    """A power of two, and the relative amount by which exp(x) exceeds it; for x from −700 to 0."""
    power = np.int32(x * (1 / _LOG_2_HIGH) - 0.5)
    rest, series = x - power * _LOG_2_HIGH - power * _LOG_2_LOW, 0.0
    for coefficient in _SERIES:
        series = series * rest + coefficient
    return power_of_two(power), rest + rest * rest * series


@compiled
def set_expm1(out: Any, factor: float, exponents: Any, size: int) -> None:
    """``out = expm1(factor * exponents)``, for products of at most 0.

    The library's takes one number at a time, where this one is compiled to vectors.
    """
    for index in range(size):
        scale, excess = _exponential(max(factor * exponents[index], -40.0))
        out[index] = scale * excess + (scale - 1)


@summing
def take_exps(values: Any, size: int) -> None:
    """Replace values from −700 to 0 by their exponentials, in vectors."""
    for index in range(size):
        scale, excess = _exponential(values[index])
        values[index] = scale * excess + scale


@summing
def take_logs(values: Any, size: int) -> None:
    """Replace positive normal numbers by their logs, in vectors."""
    for index in range(size):
        power = np.int32(binary_exponent(values[index] * math.sqrt(2)))
        near_one = values[index] * power_of_two(-power)
        tanh, series = (near_one - 1) / (near_one + 1), 0.0  # of half the log
        for coefficient in _ATANH_SERIES:
            series = series * (tanh * tanh) + coefficient
        values[index] = tanh * series + power * math.log(2)
