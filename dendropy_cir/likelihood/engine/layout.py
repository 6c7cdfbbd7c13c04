"""How the vectors of a tree search, and the constants that go with them, lie in memory.

A row is one pattern in one component. A vector holds the rows of every component, in blocks of
``WIDTH`` rows. A block is a pack of powers of two, and then a pack for each rate and state. A
leaf's vector has the states of only one rate, and an empty vector stands for ones.
"""

from typing import Any, NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.compiler import inlined
from dendropy_cir.likelihood.engine.packs import WIDTH
from dendropy_cir.likelihood.engine.simd import at, view

N_BUFFERS = 6
ONES, ROTATED, MOVED, NEAR, FAR, COEFFICIENTS = range(N_BUFFERS)
N_TERMS = 4  # of a row's likelihood at a branch, with its derivatives by the length
POWER, LIKELIHOOD, FIRST_DERIVATIVE, SECOND_DERIVATIVE = range(N_TERMS)


class Layout(NamedTuple):
    """Components in flat arrays, so that one call serves any number of classes and partitions."""

    shapes: Ints  # a ``Shape`` for each component
    constants: Floats  # the arrays of each ``LocalComponent``, in its order
    indices: Ints  # the pattern of each row; empty if rows are not mixed
    invariant: Floats  # 2 × patterns: the term from invariant sites, and its power
    counts: Floats  # of each pattern, or of each row if rows are not mixed
    table: Floats  # a vector: both ends of a branch in its eigenbasis, multiplied
    by_row: Floats  # N_TERMS × rows
    by_pattern: Floats  # the same, mixed
    buffers: Floats  # N_BUFFERS × the largest block
    decays: Floats  # these two as in ``Memory``
    matrices: Floats


class Shape(NamedTuple):
    """A component's size, and where it starts in the rows, the vectors and the constants."""

    n_states: int  # with the padding
    n_rates: int
    padded_rates: int
    moving: int  # 1 if the rates change along a branch
    n_blocks: int
    first_row: int
    first_entry: int
    first_of_leaf: int
    first_constant: int


class LocalComponent(NamedTuple):
    """One component's views into a ``Layout``, which serve ``prepare_branch`` as ``Operators``.

    The class's scale on the tree is folded into the exponents.
    """

    left: Floats
    right: Floats
    exponents: Floats
    prior: Floats  # of each state and rate, times the class's weight
    masses: Floats  # the same in the eigenbasis
    bases: Floats
    projectors: Floats
    shape: Shape


@inlined
def component_of(layout: Layout, index: int) -> LocalComponent:
    """The views of one component into the layout's flat arrays."""
    row = at(layout.shapes, index * layout.shapes.shape[1])
    shape = Shape(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8])
    n, k, moving = shape.n_states, shape.padded_rates, shape.moving
    squares = at(layout.constants, shape.first_constant)
    rows = at(squares, 2 * n * n)
    return LocalComponent(
        view(squares, (n, n)),
        view(at(squares, n * n), (n, n)),
        view(rows, (n, k)),
        view(at(rows, n * k), (n, k)),
        view(at(rows, 2 * n * k), (n, k)),
        view(at(rows, 3 * n * k), (4 * moving, n, k, k)),
        view(at(rows, 3 * n * k), (n * n * (1 - moving), n)),
        shape,
    )


@inlined
def block_of(layout: Layout, shape: Shape, vector: Floats, block: int) -> Any:
    """A pointer to one block of a vector, and the number of packs from one rate to the next."""
    n = shape.n_states
    if len(vector) == len(layout.table):
        return at(vector, shape.first_entry + block * (1 + n * shape.n_rates) * WIDTH), n
    if len(vector):
        return at(vector, shape.first_of_leaf + block * (1 + n) * WIDTH), 0
    return buffer(layout, ONES), 0


@inlined
def buffer(layout: Layout, which: int) -> Any:
    """A pointer to one of the buffers."""
    return at(layout.buffers, which * layout.buffers.shape[1])


@inlined
def terms_of(layout: Layout, shape: Shape, term: int) -> Any:
    """A pointer to the component's part of one term in ``by_row``."""
    return at(layout.by_row, term * layout.by_row.shape[1] + shape.first_row)
