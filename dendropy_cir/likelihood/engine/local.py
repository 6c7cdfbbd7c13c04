"""Compiled pruning steps for tree search, one at a time, on partials that the caller keeps.

A vector holds the rows of every component, then a power of two for each row. A node's partial is
given as the two vectors whose product it is; for a leaf the second is empty.
"""

from typing import Any, NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point
from dendropy_cir.likelihood.engine.forward import (
    CHUNK,
    along_rates,
    along_states,
    prepare_branch,
    up_branch,
)
from dendropy_cir.likelihood.engine.operators import LEFT_TRANSPOSED
from dendropy_cir.likelihood.engine.simd import (
    LANES,
    at,
    binary_exponent,
    multiply,
    power_of_two,
    set_product,
    view,
)


class Layout(NamedTuple):
    """Components in flat arrays, so that one call serves any number of classes and partitions."""

    shapes: Ints  # by component: states, rates, has bases, rows, first row, entry and constant
    constants: Floats  # the arrays of each ``LocalComponent``, in its order
    indices: Ints  # the pattern of each row; empty if rows are not mixed
    invariant: Floats  # patterns × 2: the term from invariant sites, and its power
    counts: Floats  # of each pattern, or of each row if rows are not mixed
    table: Floats  # a vector: both ends of a branch in its eigenbasis, multiplied
    by_row: Floats  # rows × LANES: the likelihood, and its two derivatives by a length
    by_pattern: Floats  # the same, mixed
    powers: Floats  # of ``by_pattern``
    buffers: Floats  # these three as in ``Memory``
    decays: Floats
    matrices: Floats


class LocalComponent(NamedTuple):
    """One component's views into a ``Layout``, which serve the kernels as ``Operators``.

    The class's scale on the tree is folded into the exponents.
    """

    left: Floats
    right: Floats
    exponents: Floats
    prior: Floats  # of each state and rate, times the class's weight
    masses: Floats  # the same in the eigenbasis
    bases: Floats
    projectors: Floats
    n_rows: int  # a multiple of LANES
    first_row: int
    first_entry: int


@compiled
def component_of(layout: Layout, index: int) -> LocalComponent:
    """The views of one component into the layout's flat arrays."""
    shape = at(layout.shapes, index * layout.shapes.shape[1])
    n, k, moving = shape[0], shape[1], shape[2]
    squares = at(layout.constants, shape[6])
    rows = at(squares, 2 * n * n)
    return LocalComponent(
        view(squares, (n, n)),
        view(at(squares, n * n), (n, n)),
        view(rows, (n, k)),
        view(at(rows, n * k), (n * k,)),
        view(at(rows, 2 * n * k), (n * k,)),
        view(at(rows, 3 * n * k), (4 * moving, n, k, k)),
        view(at(rows, 3 * n * k), (n * n * (1 - moving), n)),
        shape[3],
        shape[4],
        shape[5],
    )


@compiled
def _joined(layout: Layout, first: Floats, second: Floats, entry: int, size: int) -> Any:
    """A pointer to a chunk of a node's partial: the product of its two vectors."""
    if not len(second):
        return at(first, entry)
    product = at(layout.buffers, 0)
    set_product(product, at(first, entry), at(second, entry), size)
    return product


@compiled
def _add_powers(layout: Layout, out: Floats, vector: Floats, keep: bool) -> None:
    """Add a vector's powers of two to those of ``out``; unless ``keep``, replace them."""
    if len(vector):
        n_rows = len(layout.by_row)
        powers, added = at(out, len(out) - n_rows), at(vector, len(vector) - n_rows)
        for row in range(n_rows):
            powers[row] = powers[row] + added[row] if keep else added[row]


@entry_point
def carry(
    layout: Layout, out: Floats, first: Floats, second: Floats, length: float, rescale: bool
) -> None:
    """Fill ``out`` with a node's partial, carried along a branch to its other end."""
    _add_powers(layout, out, first, False)
    _add_powers(layout, out, second, True)
    for index in range(len(layout.shapes)):
        component = component_of(layout, index)
        size, few = component.exponents.size, component.n_rows < component.exponents.shape[1]
        prepare_branch(component, layout, length, few, LEFT_TRANSPOSED)
        for row in range(0, component.n_rows, CHUNK):
            count, entry = min(CHUNK, component.n_rows - row), component.first_entry + row * size
            partial = _joined(layout, first, second, entry, count * size)
            up_branch(component, layout, partial, at(out, entry), count, few)
            if rescale:
                powers = at(out, len(out) - len(layout.by_row) + component.first_row + row)
                _rescale(at(out, entry), powers, count, size)


@compiled
def _rescale(rows: Any, powers: Any, count: int, size: int) -> None:
    """Bring each row's largest entry near 1, and add the power of two that was taken out."""
    for row in range(count):
        entries, largest = at(rows, row * size), -1022
        for slot in range(size):
            largest = max(largest, binary_exponent(entries[slot]))
        factor = power_of_two(-largest)
        for slot in range(size):
            entries[slot] *= factor
        powers[row] += largest


@compiled
def sum_rows(layout: Layout, component: LocalComponent, rows: Any, row: int, count: int) -> None:
    """Fill ``by_row`` with the product of these rows and the columns that are in buffer 1."""
    size, out = component.exponents.size, at(layout.by_row, (component.first_row + row) * LANES)
    columns = (at(layout.buffers[1], 0), LANES, LANES)
    multiply((out, LANES, LANES), (rows, size, 1), columns, None, (count, 1, size))


@compiled
def graft(layout: Layout, ends: Any, subtree: Floats, length: float) -> None:
    """Fill ``by_row`` with the likelihoods of a subtree joined to the middle of a branch.

    ``ends`` are the two pairs of vectors at that branch's ends.
    """
    near, far, columns = at(layout.buffers[4], 0), at(layout.buffers[5], 0), layout.buffers[1]
    _add_powers(layout, layout.table, subtree, False)
    for end in ends:
        _add_powers(layout, layout.table, end, True)
    for index in range(len(layout.shapes)):
        component = component_of(layout, index)
        size, few = component.exponents.size, component.n_rows < component.exponents.shape[1]
        prepare_branch(component, layout, length / 2, few, LEFT_TRANSPOSED)
        for slot in range(size * LANES):
            columns[slot] = 0.0 if slot % LANES else component.prior[slot // LANES]
        for row in range(0, component.n_rows, CHUNK):
            count, entry = min(CHUNK, component.n_rows - row), component.first_entry + row * size
            for side in range(2):
                partial = _joined(layout, ends[2 * side], ends[2 * side + 1], entry, count * size)
                up_branch(component, layout, partial, far if side else near, count, few)
            set_product(near, near, far, count * size)
            set_product(near, near, at(subtree, entry), count * size)
            sum_rows(layout, component, near, row, count)


@compiled
def tabulate(layout: Layout, ends: Any) -> None:
    """Fill ``table`` from a branch's two ``ends``; its likelihood at any length then follows."""
    near, far, spare = (
        at(layout.buffers[4], 0),
        at(layout.buffers[5], 0),
        at(layout.buffers[2], 0),
    )
    for number in range(4):
        _add_powers(layout, layout.table, ends[number], number > 0)
    for index in range(len(layout.shapes)):
        component = component_of(layout, index)
        size, left = component.exponents.size, (at(component.left, 0), len(component.left), 1)
        for row in range(0, component.n_rows, CHUNK):
            count, entry = min(CHUNK, component.n_rows - row), component.first_entry + row * size
            for side in range(2):
                partial = _joined(layout, ends[2 * side], ends[2 * side + 1], entry, count * size)
                out = far if side else near
                along_states(
                    component, spare if len(component.bases) else out, left, partial, None, count
                )
                if len(component.bases):
                    along_rates(
                        component, out, at(component.bases[LEFT_TRANSPOSED], 0), spare, count
                    )
            set_product(at(layout.table, entry), near, far, count * size)
