"""The compiled pass from the root to the leaves, which gives derivatives and posteriors.

A name that ends in ``_bar`` is the derivative by what it names. On a branch, x is the partial at
the bottom and m that at the top; y is x in Q's eigenbasis, and z is (E − I) y.
"""

from typing import Any, NamedTuple

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point, summing
from dendropy_cir.likelihood.engine.forward import (
    CHUNK,
    Memory,
    along_lanes,
    along_rates,
    along_states,
    are_few,
    decay,
    join,
    prepare_branch,
)
from dendropy_cir.likelihood.engine.operators import (
    LEFT,
    LEFT_TRANSPOSED,
    RIGHT,
    RIGHT_TRANSPOSED,
    Operators,
)
from dendropy_cir.likelihood.engine.scaling import RESCALE
from dendropy_cir.likelihood.engine.simd import (
    LANES,
    add_product,
    at,
    multiply,
    multiply_lanes,
    set_product,
)

# The columns of ``Sums.by_row``. The last is followed by one for each further state.
BY_LENGTH, BRANCH_RATE, NODE_RATE, NODE_SQUARE, STATES_FROM = range(5)


class Sums(NamedTuple):
    """Sums over rows and branches. The last three are empty where they are not wanted."""

    lengths: Floats
    # By G + λ diag(r): pairs × rates × rates. Without a G it is states × states × rates, or only
    # the diagonal, as states × 1 × rates.
    exponents: Floats
    commutator: Floats  # 2 × states × states × lanes: x̄ xᵀ and m̄ mᵀ
    by_row: Floats
    tilts: Floats  # eigenvalues × rates × rates: diag(r) in the eigenbasis of G + λ diag(r)


@entry_point
def reverse(
    operators: Operators, block: Block, memory: Memory, adjoints: Floats, sums: Sums
) -> None:
    """Backpropagate from the root to the leaves, adding each branch's terms to ``sums``.

    ``adjoints``, the derivatives by the partials, is slots × rows and starts with the root's. The
    tape must have every node.
    """
    size, n_nodes = operators.exponents.size, len(block.steps)
    x, factors = at(memory.buffers[0], 0), at(memory.buffers[1], 0)
    for entry in range(memory.buffers.shape[1]):
        factors[entry] = 1.0  # for the padding
    for step in range(n_nodes - 1, -1, -1):
        node = block.steps[step, 0]
        n_rows, length = block.sizes[node], operators.lengths[node]
        for child in block.steps[step, 1:]:
            if child < n_nodes:
                _clear(at(adjoints[block.slots[child]], 0), block.sizes[child] * size)
        in_eigenbasis = len(sums.by_row) > 0 or are_few(operators, n_rows, 2)
        if length > 0:
            prepare_branch(operators, memory, length, in_eigenbasis, RIGHT)
            whole = not (in_eigenbasis or len(operators.bases))
            n_products = size * len(operators.values) if whole else sums.exponents.size
            _clear(at(memory.matrices[2], 0), n_products)
            if len(sums.tilts):
                _tilt(operators, memory, length, sums.tilts)
        for row in range(0, n_rows, CHUNK):
            count = min(CHUNK, n_rows - row)
            x_bar = m_bar = at(adjoints[block.slots[node]], row * size)
            if length > 0 or memory.plan[node] >= RESCALE or len(sums.by_row):
                join(operators, block, memory, step, row, count, x, factors)
            if length > 0:
                x_bar = at(memory.buffers[2], 0)
                _down_branch(operators, memory, m_bar, count, in_eigenbasis, sums)
                if len(sums.commutator):
                    m = at(memory.tape, (memory.offsets[node] + row) * size)
                    _add_outer(operators, at(sums.commutator[0], 0), x_bar, x, count, False)
                    _add_outer(operators, at(sums.commutator[1], 0), m_bar, m, count, False)
            if len(sums.by_row):
                _record(operators, memory, x_bar, length, block.starts[node] + row, count, sums)
            if memory.plan[node] >= RESCALE:
                set_product(x_bar, x_bar, factors, count * size)
            _split(block, memory, adjoints, step, row, count, x_bar, size)
        if length > 0 and not len(sums.by_row):
            sums.lengths[node] = _close_branch(operators, memory, length, in_eigenbasis, sums)


@compiled
def _clear(entries: Any, count: int) -> None:
    for entry in range(count):
        entries[entry] = 0.0


@compiled
def _split(
    block: Block,
    memory: Memory,
    adjoints: Floats,
    step: int,
    row: int,
    count: int,
    x_bar: Any,
    size: int,
) -> None:
    """Pass the gradient of a product of two children's partials back to each child."""
    sources = at(block.sources, 2 * (block.starts[block.steps[step, 0]] + row))
    for side in range(2):
        child, other = block.steps[step, 1 + side], block.steps[step, 2 - side]
        if child < len(block.steps):
            out = at(adjoints[block.slots[child]], 0)
            siblings = at(memory.tape, memory.offsets[other] * size)
            for index in range(count):
                child_row, sibling_row = sources[2 * index + side], sources[2 * index + 1 - side]
                share = at(x_bar, index * size)
                add_product(
                    at(out, child_row * size), share, at(siblings, sibling_row * size), size
                )


@compiled
def _add_outer(
    operators: Operators, out: Any, bars: Any, rows: Any, count: int, by_rate: bool
) -> None:
    """Add ``bar @ row.T`` over the rows: for each rate, or else folded into one vector."""
    n, k = operators.exponents.shape
    step = k if by_rate else LANES
    for lane in range(0, k, LANES):
        target = (at(out, lane if by_rate else 0), n * step, step)
        first, second = (at(bars, lane), k, n * k), (at(rows, lane), n * k, k)
        multiply_lanes(target, first, second, target[0], (n, n, count))


@compiled
def _down_branch(
    operators: Operators, memory: Memory, m_bar: Any, count: int, in_eigenbasis: bool, sums: Sums
) -> None:
    """Backpropagate m̄ down a branch, gathering the products that ``_close_branch`` needs.

    Leaves x̄ in buffer 2 and, in the chain's eigenbasis, y in buffer 5 and z̄ in buffer 6.
    """
    n, k = operators.exponents.shape
    buffers, bases = memory.buffers, operators.bases
    x, x_bar = at(buffers[0], 0), at(buffers[2], 0)
    matrices, products = at(memory.matrices[0], 0), at(memory.matrices[2], 0)
    if not (len(bases) or in_eigenbasis):
        _add_outer(operators, products, m_bar, x, count, True)
        along_lanes(operators, x_bar, (matrices, k, n * k), m_bar, count)
        return
    first = 3 if len(bases) else 5  # without a generator, Q's eigenbasis is the chain's
    y, z_bar = at(buffers[first], 0), at(buffers[first + 1], 0)
    along_states(operators, y, (at(operators.left, 0), n, 1), x, None, count)
    along_states(operators, z_bar, (at(operators.right, 0), 1, n), m_bar, None, count)
    if not len(bases):
        if sums.exponents.shape[1] > 1:
            _add_outer(operators, products, z_bar, y, count, True)
        elif len(sums.exponents):
            for row in range(0, count * n * k, n * k):
                add_product(products, at(z_bar, row), at(y, row), n * k)
        decay(operators, memory, at(buffers[3], 0), z_bar, count)
        along_states(
            operators, x_bar, (at(operators.left, 0), 1, n), at(buffers[3], 0), m_bar, count
        )
        return
    inputs, bars = y, z_bar
    if in_eigenbasis:
        inputs, bars, matrices = at(buffers[5], 0), at(buffers[6], 0), at(bases[LEFT], 0)
        along_rates(operators, inputs, at(bases[LEFT_TRANSPOSED], 0), y, count)
        along_rates(operators, bars, at(bases[RIGHT], 0), z_bar, count)
        decay(operators, memory, z_bar, bars, count)
    for pair in range(len(sums.exponents)):
        out = (at(products, pair * k * k), k, LANES)
        left = (at(bars, operators.pairs[0, pair] * k), 1, n * k)
        right = (at(inputs, operators.pairs[1, pair] * k), n * k, LANES)
        multiply(out, left, right, out[0], (k, k // LANES, count))
    along_rates(operators, y, matrices, z_bar, count)
    along_states(operators, x_bar, (at(operators.left, 0), 1, n), y, m_bar, count)


@compiled
def _divided(length: float, first: float, second: float, decay: float, other: float) -> float:
    """``(exp(t x) − exp(t y)) / (x − y)``: the derivative of an exponential, in its eigenbasis."""
    distinct = abs(first - second) > -1e-7 * (first + second) + 1e-200
    return (decay - other) / (first - second) if distinct else length * (1 + (decay + other) / 2)


@compiled
def _close_branch(
    operators: Operators, memory: Memory, length: float, in_eigenbasis: bool, sums: Sums
) -> float:
    """Add a branch's gradient by its exponents to ``sums``; return that by its length."""
    n, k = operators.exponents.shape
    exponents, decays, gradient = operators.exponents, memory.decays, 0.0
    products, spare = at(memory.matrices[2], 0), at(memory.matrices[1], 0)
    if not len(operators.bases) and sums.exponents.shape[1] == 1:
        if not in_eigenbasis:
            projectors, shape = (at(operators.projectors, 0), 1, n), (n, k // LANES, n * n)
            multiply((spare, k, LANES), projectors, (products, k, LANES), None, shape)
        diagonal = products if in_eigenbasis else spare
        for a in range(n):
            for i in range(k):
                by_exponent = diagonal[a * k + i] * (1 + decays[a, i])
                sums.exponents[a, 0, i] += by_exponent * length
                gradient += by_exponent * exponents[a, i]
        return gradient
    if not len(operators.bases):
        if not in_eigenbasis:
            along_states(operators, spare, (at(operators.left, 0), n, 1), products, None, n)
            right, shape = (at(operators.right, 0), 1, n), (n, n * k // LANES, n)
            multiply((products, n * k, LANES), right, (spare, n * k, LANES), None, shape)
        for a in range(n):
            for c in range(n):
                for i in range(k):
                    x, y = exponents[a, i], exponents[c, i]
                    spread = _divided(length, x, y, decays[a, i], decays[c, i])
                    sums.exponents[a, c, i] += products[(a * n + c) * k + i] * spread
            for i in range(k):
                gradient += products[(a * n + a) * k + i] * exponents[a, i] * (1 + decays[a, i])
        return gradient
    for pair in range(len(sums.exponents)):
        a, c, product = (
            operators.pairs[0, pair],
            operators.pairs[1, pair],
            at(products, pair * k * k),
        )
        if not in_eigenbasis:
            first = (at(operators.bases[RIGHT_TRANSPOSED], a * k * k), k, 1)
            second = (at(operators.bases[LEFT_TRANSPOSED], c * k * k), k, LANES)
            multiply((spare, k, LANES), first, (product, k, LANES), None, (k, k // LANES, k))
            multiply((product, k, LANES), (spare, k, 1), second, None, (k, k // LANES, k))
        for i in range(k):
            x, lost = exponents[a, i], decays[a, i]
            for j in range(k):
                spread = _divided(length, x, exponents[c, j], lost, decays[c, j])
                sums.exponents[pair, i, j] += product[i * k + j] * spread
            gradient += product[i * k + i] * x * (1 + lost) if a == c else 0.0
    return gradient


@compiled
def _tilt(operators: Operators, memory: Memory, length: float, tilts: Floats) -> None:
    """Form the branch's matrices with each path of rates weighted by its mean rate.

    That is the gradient at ε = 0 of ``exp(t (G + (λ + ε / t) diag(r)))``.
    """
    n, k = operators.exponents.shape
    exponents, decays, out = operators.exponents, memory.decays, at(memory.matrices[0], 0)
    for a in range(n):
        for i in range(k):
            x, lost = exponents[a, i], decays[a, i]
            for j in range(k):
                spread = _divided(length, x, exponents[a, j], lost, decays[a, j])
                out[(a * k + i) * k + j] = tilts[a, i, j] * spread / length


@summing
def _by_length(operators: Operators, memory: Memory, start: int) -> float:
    """One row's gradient by the length of its branch, from its y and z̄ in the buffers."""
    y, z_bar = at(memory.buffers[5], start), at(memory.buffers[6], start)
    exponents, decays, total = at(operators.exponents, 0), at(memory.decays, 0), 0.0
    for entry in range(memory.decays.size):
        total += z_bar[entry] * y[entry] * exponents[entry] * (1 + decays[entry])
    return total


@compiled
def _record(
    operators: Operators,
    memory: Memory,
    x_bar: Any,
    length: float,
    first_row: int,
    count: int,
    sums: Sums,
) -> None:
    """Fill ``sums.by_row`` for a chunk: length gradients, posterior rate moments and states."""
    n, k = operators.exponents.shape
    buffers = memory.buffers
    x, y, z_bar, tilted = buffers[0], buffers[5], buffers[6], buffers[3]
    along = length > 0 and len(sums.tilts) > 0
    if along:
        along_rates(operators, at(tilted, 0), at(memory.matrices[0], 0), at(z_bar, 0), count)
    for row in range(count):
        out, on_branch, mean, square = sums.by_row[first_row + row], 0.0, 0.0, 0.0
        by_length = _by_length(operators, memory, row * n * k) if length > 0 else 0.0
        for state in range(n if len(out) > BRANCH_RATE else 0):
            start, share = (row * n + state) * k, 0.0
            for i in range(k):
                joint, rate = x_bar[start + i] * x[start + i], operators.rates[i]
                share, mean, square = share + joint, mean + joint * rate, square + joint * rate**2
                on_branch += tilted[start + i] * y[start + i] if along else joint * rate
            if STATES_FROM + state < len(out):
                out[STATES_FROM + state] = share
        out[BY_LENGTH] = by_length
        if len(out) > BRANCH_RATE:
            out[BRANCH_RATE], out[NODE_RATE], out[NODE_SQUARE] = on_branch, mean, square
