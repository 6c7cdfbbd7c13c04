"""Small matrix products on vectors of four doubles, for the compiled passes.

BLAS spends more on packing matrices this small than on multiplying them, and the compiler does not
keep a tile of the result in registers by itself.
"""

from typing import Any

from llvmlite import ir

from dendropy_cir.likelihood.engine.compiler import cgutils, compiled, intrinsic, types

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)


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


def _tile(width: int, lanewise: bool) -> Any:
    """An intrinsic for one tile of a product: four rows by ``width`` vectors, from (i, j) on."""

    @intrinsic
    def run(typing: Any, c: Any, a: Any, b: Any, base: Any, i: Any, j: Any, depth: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            out, left, right = (cgutils.unpack_tuple(builder, each) for each in arguments[:3])
            rows = [builder.add(arguments[4], _INDEX(step)) for step in range(LANES)]
            columns = [builder.add(arguments[5], _INDEX(step)) for step in range(width)]
            cells = [(row, column) for row in rows for column in columns]

            def entry(matrix: Any, row: Any, column: Any) -> Any:
                along = builder.gep(matrix[0], [builder.mul(row, matrix[1])], inbounds=True)
                return builder.gep(along, [builder.mul(column, matrix[2])], inbounds=True)

            def factor(pointer: Any) -> Any:
                if lanewise:
                    return _load(builder, pointer)
                one = builder.insert_element(_VECTOR(None), builder.load(pointer), _INDEX(0))
                return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))

            sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in cells]
            with cgutils.for_range(builder, arguments[6]) as loop:
                vectors = [_load(builder, entry(right, loop.index, each)) for each in columns]
                for number, row in enumerate(rows):
                    first = factor(entry(left, row, loop.index))
                    for second, total in zip(vectors, sums[number * width :], strict=False):
                        builder.store(_fused(builder, first, second, builder.load(total)), total)
            if base is not types.none:
                for cell, total in zip(cells, sums, strict=True):
                    added = _load(builder, entry([arguments[3], *out[1:]], *cell))
                    builder.store(builder.fadd(builder.load(total), added), total)
            for cell, total in zip(cells, sums, strict=True):
                _store(builder, builder.load(total), entry(out, *cell))

        return types.void(c, a, b, base, types.int64, types.int64, types.int64), emit

    return run


def _multiplier(lanewise: bool) -> Any:
    one, two, three = (_tile(width, lanewise) for width in (1, 2, 3))

    def run(c: Any, a: Any, b: Any, base: Any, shape: tuple[int, int, int]) -> None:
        n_rows, n_vectors, depth = shape
        wide = n_vectors - (0, min(4, n_vectors), 2)[n_vectors % 3]
        for i in range(0, n_rows, LANES):
            if depth == 4:  # DNA; a constant lets the compiler unroll
                for j in range(0, wide, 3):
                    three(c, a, b, base, i, j, 4)
            else:
                for j in range(0, wide, 3):
                    three(c, a, b, base, i, j, depth)
            for j in range(wide, n_vectors - 1, 2):
                two(c, a, b, base, i, j, depth)
            if n_vectors == 1:
                one(c, a, b, base, i, 0, depth)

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
