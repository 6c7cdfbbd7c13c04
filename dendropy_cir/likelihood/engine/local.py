"""Compiled pruning steps for tree search, one at a time, on partials that the caller keeps.

A node's partial is given as the two vectors whose product it is, and ``end`` is one block of each,
as ``block_of`` gives them. Other arguments typed ``Any`` are pointers.
"""

from typing import Any

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point, inlined
from dendropy_cir.likelihood.engine.forward import prepare_branch
from dendropy_cir.likelihood.engine.layout import (
    FAR,
    LIKELIHOOD,
    MOVED,
    NEAR,
    ONES,
    POWER,
    ROTATED,
    Layout,
    LocalComponent,
    Shape,
    block_of,
    buffer,
    component_of,
    terms_of,
)
from dendropy_cir.likelihood.engine.operators import LEFT, RIGHT
from dendropy_cir.likelihood.engine.packs import WIDTH, filled, larger_size, load, store
from dendropy_cir.likelihood.engine.simd import at, binary_exponent, power_of_two


@entry_point
def carry(
    layout: Layout, out: Floats, first: Floats, second: Floats, length: float, rescale: bool
) -> None:
    """Fill ``out`` with a node's partial, carried along a branch to its other end."""
    for index in range(len(layout.shapes)):
        component = component_of(layout, index)
        shape = component.shape
        _prepare_branch(layout, component, length)
        for block in range(shape.n_blocks):
            target, _ = block_of(layout, shape, out, block)
            _up_branch(layout, component, target, _end(layout, shape, first, second, block))
            if rescale:
                _rescale(target, shape.n_states * shape.n_rates, buffer(layout, ROTATED))


@compiled
def graft(layout: Layout, ends: Any, subtree: Floats, length: float) -> None:
    """Fill ``by_row`` with the likelihoods of a subtree joined to the middle of a branch.

    ``ends`` are the two pairs of vectors at that branch's ends.
    """
    near, far = buffer(layout, NEAR), buffer(layout, FAR)
    for index in range(len(layout.shapes)):
        component = component_of(layout, index)
        shape = component.shape
        _prepare_branch(layout, component, length / 2)
        for block in range(shape.n_blocks):
            _up_branch(layout, component, near, _end(layout, shape, ends[0], ends[1], block))
            _up_branch(layout, component, far, _end(layout, shape, ends[2], ends[3], block))
            joined, _ = block_of(layout, shape, subtree, block)
            total = filled(0.0)
            for rate in range(shape.n_rates):
                for state in range(shape.n_states):
                    slot = 1 + rate * shape.n_states + state
                    weighted = filled(component.prior[state, rate]) * load(joined, slot)
                    total = total + load(near, slot) * load(far, slot) * weighted
            powers = load(near, 0) + load(far, 0) + load(joined, 0)
            store(terms_of(layout, shape, POWER), block, powers)
            store(terms_of(layout, shape, LIKELIHOOD), block, total)


@compiled
def tabulate(layout: Layout, ends: Any) -> None:
    """Fill ``table`` from a branch's two ``ends``; its likelihood at any length then follows."""
    near, far = buffer(layout, NEAR), buffer(layout, FAR)
    for index in range(len(layout.shapes)):
        component = component_of(layout, index)
        shape = component.shape
        for block in range(shape.n_blocks):
            _to_eigenbasis(layout, component, near, _end(layout, shape, ends[0], ends[1], block))
            _to_eigenbasis(layout, component, far, _end(layout, shape, ends[2], ends[3], block))
            store(terms_of(layout, shape, POWER), block, load(near, 0) + load(far, 0))
            table, _ = block_of(layout, shape, layout.table, block)
            for slot in range(1, 1 + shape.n_states * shape.n_rates):
                store(table, slot, load(near, slot) * load(far, slot))


@inlined
def _end(layout: Layout, shape: Shape, first: Floats, second: Floats, block: int) -> Any:
    return block_of(layout, shape, first, block), block_of(layout, shape, second, block)


@inlined
def _at_rate(block: Any, rate: int) -> Any:
    """A pointer to the states of one rate in a block."""
    start, step = block
    return at(start, (1 + rate * step) * WIDTH)


@inlined
def _powers(end: Any) -> Any:
    """The powers of two that were taken out of an end's partial."""
    (first, _), (second, _) = end
    return load(first, 0) + load(second, 0)


@inlined
def _has_few_rows(shape: Shape) -> bool:
    """Whether moving rates are more cheaply carried in the eigenbasis than by forming matrices."""
    return bool(shape.moving and shape.n_blocks * WIDTH < shape.n_rates)


@compiled
def _prepare_branch(layout: Layout, component: LocalComponent, length: float) -> None:
    """Form a branch's matrices. Where rates do not move, the second set is E for each rate."""
    shape = component.shape
    prepare_branch(component, layout, length, _has_few_rows(shape), RIGHT)
    if not shape.moving:
        n, changes, chances = shape.n_states, layout.matrices[0], layout.matrices[1]
        for rate in range(shape.n_rates):
            for pair in range(n * n):
                chances[rate * n * n + pair] = changes[pair * shape.padded_rates + rate]
            for state in range(n):
                chances[(rate * n + state) * n + state] += 1


@inlined
def _up_branch(layout: Layout, component: LocalComponent, out: Any, end: Any) -> None:
    """Carry an end's block along the branch that was prepared."""
    shape = component.shape
    store(out, 0, _powers(end))
    if shape.moving:
        _up_with_moving_rates(layout, component, out, end)
    else:
        _along_states(shape, out, at(layout.matrices[1], 0), shape.n_states**2, end)


@compiled
def _up_with_moving_rates(layout: Layout, component: LocalComponent, out: Any, end: Any) -> None:
    """Apply E − I in the eigenbasis of the states, and add the identity last."""
    shape, n = component.shape, component.shape.n_states
    rotated, moved = buffer(layout, ROTATED), buffer(layout, MOVED)
    _along_states(shape, rotated, at(component.left, 0), 0, end)
    matrices = at(layout.matrices, 0)
    if _has_few_rows(shape):
        _along_rates(shape, moved, at(component.bases[LEFT], 0), rotated)
        for rate in range(shape.n_rates):
            for value in range(n):
                slot, decay = 1 + rate * n + value, layout.decays[value * shape.padded_rates + rate]
                store(rotated, slot, filled(decay) * load(moved, slot))
        matrices = at(component.bases[RIGHT], 0)
    _along_rates(shape, moved, matrices, rotated)
    _along_states(shape, out, at(component.right, 0), 0, ((moved, n), (buffer(layout, ONES), 0)))
    for rate in range(shape.n_rates):
        first, second = _at_rate(end[0], rate), _at_rate(end[1], rate)
        for state in range(n):
            slot = 1 + rate * n + state
            store(out, slot, load(out, slot) + load(first, state) * load(second, state))


@inlined
def _to_eigenbasis(layout: Layout, component: LocalComponent, out: Any, end: Any) -> None:
    """Express an end's block in the eigenbasis of the states and of any moving rates."""
    shape, rotated = component.shape, buffer(layout, ROTATED)
    store(out, 0, _powers(end))
    _along_states(shape, rotated if shape.moving else out, at(component.left, 0), 0, end)
    if shape.moving:
        _along_rates(shape, out, at(component.bases[LEFT], 0), rotated)


@inlined
def _along_states(shape: Shape, out: Any, matrices: Any, step: int, end: Any) -> None:
    """Multiply each rate's states in an end's block by a matrix; those are ``step`` apart."""
    n = shape.n_states
    for rate in range(shape.n_rates):
        target, matrix = _at_rate((out, n), rate), at(matrices, rate * step)
        first, second = _at_rate(end[0], rate), _at_rate(end[1], rate)
        if n == 4:  # DNA; a constant lets the compiler unroll
            _multiply(target, matrix, 4, first, second, 1, 4)
        else:
            _multiply(target, matrix, n, first, second, 1, n)


@compiled
def _along_rates(shape: Shape, out: Any, matrices: Any, block: Any) -> None:
    """Multiply each eigenvalue's rates in a block by its own matrix."""
    n, k = shape.n_states, shape.padded_rates
    for value in range(n):
        start, matrix = (1 + value) * WIDTH, at(matrices, value * k * k)
        _multiply(at(out, start), matrix, k, at(block, start), None, n, shape.n_rates)


@inlined
def _multiply(
    out: Any, matrix: Any, padded: int, first: Any, second: Any, step: int, size: int
) -> None:
    """``out = matrix @ (first * second)``, for columns of ``size`` packs that are ``step`` apart.

    ``second`` may be ``None``. The matrix and ``out`` are ``padded`` to a multiple of four.
    """
    for row in range(0, padded, 4):
        a = b = c = d = filled(0.0)
        for column in range(size):
            pack = load(first, column * step)
            if second is not None:
                pack = pack * load(second, column * step)
            factors = at(matrix, row * padded + column)
            a = a + filled(factors[0]) * pack
            b = b + filled(factors[padded]) * pack
            c = c + filled(factors[2 * padded]) * pack
            d = d + filled(factors[3 * padded]) * pack
        store(out, row * step, a)
        store(out, (row + 1) * step, b)
        store(out, (row + 2) * step, c)
        store(out, (row + 3) * step, d)


@inlined
def _rescale(block: Any, size: int, spare: Any) -> None:
    """Bring each row's largest entry near 1, and add the power of two that was taken out."""
    largest = filled(2.0**-1022)
    for slot in range(1, size + 1):
        largest = larger_size(largest, load(block, slot))
    store(spare, 0, largest)
    for row in range(WIDTH):
        power = binary_exponent(spare[row])
        spare[row] = power_of_two(-power)
        block[row] += power
    factors = load(spare, 0)
    for slot in range(1, size + 1):
        store(block, slot, factors * load(block, slot))
