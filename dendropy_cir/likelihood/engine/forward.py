"""The compiled pass from the leaves to the root, and the steps that the reverse pass shares.

A row is states × rates. Rows are worked a chunk at a time, in buffers that stay in the cache.
``count`` is a chunk's number of rows, and arguments typed ``Any`` are pointers, or matrices as in
``simd.multiply``. E is a branch's transition operator, and G the rates' generator: see
``operators``.
"""

from typing import Any, NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point
from dendropy_cir.likelihood.engine.operators import (
    LEFT,
    LEFT_TRANSPOSED,
    RIGHT,
    RIGHT_TRANSPOSED,
    Operators,
)
from dendropy_cir.likelihood.engine.scaling import RESCALE, RESCALE_STATES_TOGETHER, rescale
from dendropy_cir.likelihood.engine.simd import (
    LANES,
    at,
    multiply,
    multiply_lanes,
    set_expm1,
    set_product,
)

CHUNK = 24  # rows at a time; a multiple of LANES
N_BUFFERS = 7


class Memory(NamedTuple):
    """The arrays that a pass over the tree works in."""

    tape: Floats  # rows: the table of codes, then each node's partial at the top of its branch
    powers: Ints  # laid out as the tape; the true entry is the stored one times 2 ** power
    offsets: Ints  # each node's first row on the tape
    plan: Ints  # of scaling
    buffers: Floats  # N_BUFFERS × a chunk of rows
    decays: Floats  # expm1 of the branch's length times each exponent
    matrices: Floats  # 3 × the branch's matrices


@entry_point
def forward(operators: Operators, block: Block, memory: Memory, first: int, last: int) -> int:
    """Felsenstein's pruning over the nodes from step ``first`` to ``last``, in postorder.

    The partial likelihoods go on ``memory.tape``. Returns the least binary exponent that rescaling
    met, which shows how near they came to underflow.
    """
    size, least = operators.exponents.size, 0
    partial, factors = at(memory.buffers[0], 0), at(memory.buffers[1], 0)
    for step in range(first, last):
        node = block.steps[step, 0]
        n_rows, length = block.sizes[node], operators.lengths[node]
        in_eigenbasis = are_few(operators, n_rows, 1)
        if length > 0:
            prepare_branch(operators, memory, length, in_eigenbasis, LEFT_TRANSPOSED)
        for row in range(0, n_rows, CHUNK):
            count = min(CHUNK, n_rows - row)
            out = at(memory.tape, (memory.offsets[node] + row) * size)
            joined = partial if length > 0 else out
            least = min(least, join(operators, block, memory, step, row, count, joined, factors))
            if length > 0:
                up_branch(operators, memory, partial, out, count, in_eigenbasis)
    return least


@compiled
def are_few(operators: Operators, n_rows: int, n_products: int) -> bool:
    """Whether a branch has so few rows that the eigenbasis is cheaper than forming matrices.

    Without a generator, each of ``n_products`` products of them costs a row for each state.
    """
    n, k = operators.exponents.shape
    return bool(n_rows < (k if len(operators.bases) else n_products * n))


@compiled
def join(
    operators: Operators,
    block: Block,
    memory: Memory,
    step: int,
    row: int,
    count: int,
    out: Any,
    factors: Any,
) -> int:
    """Multiply the children's partials for a chunk of a node's rows, and rescale if planned.

    Returns the least binary exponent met; ``factors`` receives the scale factors.
    """
    node, first, second = block.steps[step, 0], block.steps[step, 1], block.steps[step, 2]
    size, offsets, plan, least = operators.exponents.size, memory.offsets, memory.plan, 0
    sources = at(block.sources, 2 * (block.starts[node] + row))
    lefts, rights = at(memory.tape, offsets[first] * size), at(memory.tape, offsets[second] * size)
    for index in range(count):
        left, right = sources[2 * index] * size, sources[2 * index + 1] * size
        set_product(at(out, index * size), at(lefts, left), at(rights, right), size)
    for index in range(count if plan[node] else 0):
        powers = at(memory.powers, (offsets[node] + row + index) * size)
        # The first row of powers is all 0.
        left = (offsets[first] + sources[2 * index]) * size if plan[first] else 0
        right = (offsets[second] + sources[2 * index + 1]) * size if plan[second] else 0
        left_powers, right_powers = at(memory.powers, left), at(memory.powers, right)
        for entry in range(size):
            powers[entry] = left_powers[entry] + right_powers[entry]
        if plan[node] >= RESCALE:
            states = plan[node] == RESCALE_STATES_TOGETHER
            rates = operators.rates_change or step == len(block.steps) - 1
            partial, applied = at(out, index * size), at(factors, index * size)
            least = min(least, rescale(operators, partial, powers, applied, states, rates))
    return least


@compiled
def prepare_branch(
    operators: Operators, memory: Memory, length: float, in_eigenbasis: bool, basis: int
) -> None:
    """Fill in a branch's ``decays`` and, unless ``in_eigenbasis``, its matrices of E − I.

    Without a generator these are states × states × rates. With one they are eigenvalues × rates ×
    rates, and transposed if ``basis`` is LEFT_TRANSPOSED, not RIGHT.
    """
    n, k = operators.exponents.shape
    decays, exponents = at(memory.decays, 0), at(operators.exponents, 0)
    matrices, scaled = at(memory.matrices[0], 0), at(memory.matrices[1], 0)
    set_expm1(decays, length, exponents, n * k)
    if in_eigenbasis:
        return
    if not len(operators.bases):
        projectors, shape = (at(operators.projectors, 0), n, 1), (n * n, k // LANES, n)
        multiply((matrices, k, LANES), projectors, (decays, k, LANES), None, shape)
    else:
        first = at(operators.bases[basis], 0)
        second = at(operators.bases[LEFT if basis == RIGHT else RIGHT_TRANSPOSED], 0)
        for value in range(n):
            corner = value * k * k
            for row in range(0, k * k, k):
                set_product(at(scaled, row), at(first, corner + row), at(decays, value * k), k)
            out, other = (at(matrices, corner), k, LANES), (at(second, corner), k, LANES)
            multiply(out, (scaled, k, 1), other, None, (k, k // LANES, k))


@compiled
def up_branch(
    operators: Operators, memory: Memory, partial: Any, out: Any, count: int, in_eigenbasis: bool
) -> None:
    """Carry partial likelihoods from the bottom of a branch to its top."""
    n, k = operators.exponents.shape
    matrices = at(memory.matrices[0], 0)
    if not (len(operators.bases) or in_eigenbasis):
        along_lanes(operators, out, (matrices, n * k, k), partial, count)
        return
    rotated, moved = at(memory.buffers[2], 0), at(memory.buffers[3], 0)
    along_states(operators, rotated, (at(operators.left, 0), n, 1), partial, None, count)
    if not len(operators.bases):
        decay(operators, memory, moved, rotated, count)
    else:
        if in_eigenbasis:
            along_rates(operators, moved, at(operators.bases[LEFT_TRANSPOSED], 0), rotated, count)
            decay(operators, memory, rotated, moved, count)
            matrices = at(operators.bases[RIGHT_TRANSPOSED], 0)
        along_rates(operators, moved, matrices, rotated, count)
    along_states(operators, out, (at(operators.right, 0), n, 1), moved, partial, count)


@compiled
def decay(operators: Operators, memory: Memory, out: Any, rows: Any, count: int) -> None:
    """Apply E − I to rows that are in its eigenbasis."""
    size = operators.exponents.size  # the memory may have room for a larger grid
    for row in range(0, count * size, size):
        set_product(at(out, row), at(rows, row), at(memory.decays, 0), size)


@compiled
def along_states(
    operators: Operators, out: Any, matrix: Any, rows: Any, base: Any, count: int
) -> None:
    """``out = matrix @ row + base``, for each row."""
    n, k = operators.exponents.shape
    for lane in range(0, k, LANES):
        target, source = (at(out, lane), k, n * k), (at(rows, lane), k, n * k)
        if base is None:
            multiply(target, matrix, source, None, (n, count, n))
        else:
            multiply(target, matrix, source, at(base, lane), (n, count, n))


@compiled
def along_rates(operators: Operators, out: Any, matrices: Any, rows: Any, count: int) -> None:
    """Multiply each eigenvalue's part of each row by its matrix; use padded buffers for rows."""
    n, k = operators.exponents.shape
    shape = (count + -count % LANES, k // LANES, k)
    for value in range(n):
        target, source = (at(out, value * k), n * k, LANES), (at(rows, value * k), n * k, 1)
        multiply(target, source, (at(matrices, value * k * k), k, LANES), None, shape)


@compiled
def along_lanes(operators: Operators, out: Any, matrices: Any, rows: Any, count: int) -> None:
    """``out = row + matrix @ row``, with a matrix for each rate."""
    n, k = operators.exponents.shape
    for lane in range(0, k, LANES):
        target, source = (at(out, lane), k, n * k), (at(rows, lane), k, n * k)
        matrix = (at(matrices[0], lane), matrices[1], matrices[2])
        multiply_lanes(target, matrix, source, source[0], (n, count, n))
