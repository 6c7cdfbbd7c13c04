"""The log posterior density of the clock and its gradient, compiled.

Nodes are in postorder. A position holds the logs of depth, alpha and turnover, and a coordinate
for each inner node's age. Under CIR there follows one for each node's rate, and one for each
branch's length; the root's two branches count as one, since the data see only their sum.
"""

import math
from typing import NamedTuple

from dendropy_cir.clock import prior_terms as prior
from dendropy_cir.clock import rate_terms as rates
from dendropy_cir.clock.tape import (
    FIRST_FREE,
    TOTAL,
    ZERO,
    Tape,
    add,
    begin,
    count_in,
    put,
    sweep,
)
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point
from dendropy_cir.likelihood.rate_paths.bridge import is_far
from dendropy_cir.models.clock_priors import FIXED

N_VALUES = 3
# The rows of ``slots``, which say where on the tape each node's or branch's numbers are.
VALUES, AGE, DURATION, FLOOR, TIMES, PRECISION, INFORMATION, MESSAGE, RATE = range(9)
OWN_MEAN, MEAN, VARIANCE, THIRD, LENGTH, RESIDUAL, N_ROWS = range(9, 16)


class TreePrior(NamedTuple):
    """A rooted tree with its calibrations and the clock's priors, as arrays."""

    parents: Ints
    inner: Ints  # each inner node's number among them; -1 at leaves
    branch_of: Ints
    relaxed: bool
    distributions: Floats  # for depth, alpha and turnover: a Prior, and 1 if per unit of time
    growth: float
    counts: Floats  # of the free ages that a free node is the oldest of; 0 if it is calibrated
    densities: Floats  # nodes × the coefficients of their calibrations
    floors: Floats  # the hard bounds
    ceilings: Floats
    anchors: Floats  # the share of the calibrations, or else of the inner nodes, in each clade


class Surrogate(NamedTuple):
    """A cheap approximation to the log-likelihood of the branch lengths.

    It is ``−(w·w + (w − centre)·coupling·(w − centre)) / 2``. Each w is the ``residual`` of a
    branch, by the first three arrays. With no data, ``coupling`` is empty.
    """

    changes: Floats
    shifts: Floats
    sites: Floats
    centre: Floats
    coupling: Floats
    seen: Floats  # the square roots of the lengths that the data suggest, and their precisions
    precision: Floats


@entry_point
def log_density(
    position: Floats, tree: TreePrior, data: Surrogate, tape: Tape, slots: Ints, gradient: Floats
) -> float:
    """Return the log posterior density at a position, and fill in its ``gradient``.

    ``slots`` is left saying where on the tape each node's and branch's numbers are.
    """
    begin(tape, position)
    for row in range(N_ROWS):
        for node in range(len(tree.parents)):
            slots[row, node] = ZERO
    descent = _descent(tree, tape)
    _ages(tree, tape, slots, descent)
    _age_prior(tree, tape, slots)
    root, one = slots[AGE, -1], put(tape, 1.0)
    for index in range(N_VALUES):
        distribution = tree.distributions[index]
        sheared = index != 1 and distribution[0] != FIXED
        coordinate = _sum(tape, descent if sheared else ZERO, FIRST_FREE + index)
        inputs = (coordinate, root if distribution[3] else one)
        slots[VALUES, index] = prior.drawn_value(
            tape, inputs, (distribution[0], distribution[1], distribution[2])
        )
        count_in(tape, slots[VALUES, index] + 1)
    for node in range(len(tree.parents) - 1):
        times = (slots[DURATION, node], root, slots[VALUES, 0], slots[VALUES, 2])
        slots[TIMES, node] = rates.branch_times(tape, times, ())
        if not tree.relaxed:
            branch, slots[OWN_MEAN, node] = tree.branch_of[node], slots[TIMES, node]
            slots[MEAN, branch] = _sum(tape, slots[MEAN, branch], slots[TIMES, node])
            slots[LENGTH, branch] = slots[MEAN, branch]
    if tree.relaxed:
        first = FIRST_FREE + N_VALUES + tree.inner[-1] + 1
        _node_rates(tree, data, tape, slots, first)
        _lengths(tree, data, tape, slots, first + len(tree.parents))
    _likelihood(data, tape, slots)
    sweep(tape, gradient)
    return float(tape.values[TOTAL])


@compiled
def _sum(tape: Tape, so_far: int, term: int) -> int:
    return term if so_far == ZERO else int(add(tape, so_far, term))


@compiled
def _descent(tree: TreePrior, tape: Tape) -> int:
    """The log of the root's age over that of a typical calibrated node.

    It is added to the coordinates of the root's age, depth and turnover, which has a Jacobian of 1.
    So they speak of the part of the tree that is well known, and an unsure root moves alone.
    """
    total = ZERO
    for node in range(len(tree.parents) - 1):
        if tree.anchors[node] > 0:
            coordinate = FIRST_FREE + N_VALUES + tree.inner[node]
            term = prior.weighted_descent(tape, (coordinate,), (tree.anchors[node],))
            total = _sum(tape, total, term)
    return total


@compiled
def _ages(tree: TreePrior, tape: Tape, slots: Ints, descent: int) -> None:
    """Put each node's age and the duration of its branch on the tape, from the root down."""
    root = len(tree.parents) - 1
    for node in range(root, -1, -1):
        parent = put(tape, tree.ceilings[root]) if node == root else slots[AGE, tree.parents[node]]
        if tree.inner[node] < 0:
            slots[DURATION, node] = parent
            continue
        coordinate = FIRST_FREE + N_VALUES + tree.inner[node]
        if node == root and tree.floors[root] == tree.ceilings[root]:  # with no calibrations
            slots[AGE, root] = prior.drawn_value(tape, (coordinate, parent), (0.0, 1.0, 0.0))
            count_in(tape, slots[AGE, root] + 1)
            continue
        if tape.values[parent] == math.inf:
            coordinate = _sum(tape, descent, coordinate)
            age = prior.unbounded_age(tape, (coordinate,), (tree.floors[node],))
        else:
            bounds = (tree.floors[node], tree.ceilings[node])
            age = prior.bounded_age(tape, (coordinate, parent), bounds)
        slots[AGE, node], slots[DURATION, node] = age, age + 1
        count_in(tape, age + 2)


@compiled
def _age_prior(tree: TreePrior, tape: Tape, slots: Ints) -> None:
    """Add the log prior of the ages: calibrations, and the other nodes between them."""
    for node in range(len(tree.parents)):
        age, floor, parent = slots[AGE, node], slots[FLOOR, node], tree.parents[node]
        if tree.inner[node] < 0:
            continue
        if tree.counts[node] == 0:
            c, floor = tree.densities[node], age
            coefficients = (c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7])
            count_in(tape, prior.calibrated_age(tape, (age,), coefficients))
        elif parent >= 0:
            inputs = (age, slots[AGE, parent], floor, slots[AGE, -1])
            count_in(tape, prior.free_age(tape, inputs, (tree.counts[node], tree.growth)))
        elif floor != ZERO:
            count_in(tape, prior.free_root(tape, (age, floor), ()))
        if parent >= 0 and tape.values[floor] > tape.values[slots[FLOOR, parent]]:
            slots[FLOOR, parent] = floor


@compiled
def _node_rates(tree: TreePrior, data: Surrogate, tape: Tape, slots: Ints, first: int) -> None:
    root, alpha = len(tree.parents) - 1, slots[VALUES, 1]
    joined = len(data.seen) < root
    for node in range(root):
        parent, times, branch = tree.parents[node], slots[TIMES, node], tree.branch_of[node]
        precision = 0.0 if joined and parent == root else data.precision[branch]
        below = (times, times + 1, alpha, slots[PRECISION, node], slots[INFORMATION, node])
        message = slots[MESSAGE, node] = rates.message_up(
            tape, below, (data.seen[branch], precision)
        )
        slots[PRECISION, parent] = _sum(tape, slots[PRECISION, parent], message)
        slots[INFORMATION, parent] = _sum(tape, slots[INFORMATION, parent], message + 1)
    inputs = (first + root, alpha, slots[PRECISION, root], slots[INFORMATION, root])
    slots[RATE, root] = rates.root_rate(tape, inputs, ())
    count_in(tape, slots[RATE, root] + 1)
    for node in range(root - 1, -1, -1):
        message, parent = slots[MESSAGE, node], slots[RATE, tree.parents[node]]
        above = (first + node, parent, message + 2, message + 3, message + 4)
        slots[RATE, node] = rates.node_rate(tape, above, ())
        count_in(tape, slots[RATE, node] + 1)


@compiled
def _lengths(tree: TreePrior, data: Surrogate, tape: Tape, slots: Ints, first: int) -> None:
    alpha, values = slots[VALUES, 1], tape.values
    for node in range(len(tree.parents) - 1):
        span, start, end = slots[TIMES, node], slots[RATE, tree.parents[node]], slots[RATE, node]
        far = is_far(values[alpha], values[span + 1], values[start], values[end])
        terms = rates.bridge_terms(tape, (alpha, span + 1, start, end), (far,))
        count_in(tape, terms)
        cumulants = rates.length_cumulants(tape, (span, terms + 1, terms + 2, terms + 3), ())
        branch, slots[OWN_MEAN, node] = tree.branch_of[node], cumulants
        for order in range(3):
            slots[MEAN + order, branch] = _sum(tape, slots[MEAN + order, branch], cumulants + order)
    for branch in range(len(data.seen)):
        distribution = (
            first + branch,
            slots[MEAN, branch],
            slots[VARIANCE, branch],
            slots[THIRD, branch],
        )
        observed = (data.seen[branch], data.precision[branch])
        slots[LENGTH, branch] = rates.drawn_length(tape, distribution, observed)
        count_in(tape, slots[LENGTH, branch] + 1)


@compiled
def _likelihood(data: Surrogate, tape: Tape, slots: Ints) -> None:
    count, first = len(data.coupling), tape.used[0]
    for branch in range(count):
        shape = (data.changes[branch], data.shifts[branch], data.sites[branch])
        slots[RESIDUAL, branch] = rates.residual(tape, (slots[LENGTH, branch],), shape)
    residuals, adjoints = tape.values[first : first + count], tape.adjoints[first : first + count]
    for branch in range(count):
        moved, row = residuals[branch] - data.centre[branch], data.coupling[branch]
        for other in range(count):
            adjoints[other] -= row[other] * moved
    for branch in range(count):
        moved = residuals[branch] - data.centre[branch]
        tape.values[TOTAL] += (adjoints[branch] * moved - residuals[branch] ** 2) / 2
        adjoints[branch] -= residuals[branch]
