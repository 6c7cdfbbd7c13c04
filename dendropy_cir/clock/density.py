"""The log posterior density of the clock and its gradient, compiled.

Nodes are in postorder. A position holds the logs of depth, alpha and turnover, and a coordinate
for each inner node's age. Under CIR there follows one for each node's rate, and one for each
branch's length; the root's two branches count as one, since the data see only their sum.
"""

import math
from typing import NamedTuple

from dendropy_cir.clock import prior_terms as prior
from dendropy_cir.clock import rate_terms as rates
from dendropy_cir.clock.bridge import is_far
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
from dendropy_cir.models.clock_priors import FIXED

N_VALUES = 3
# The rows of ``places``, which say where on the tape each node's or branch's numbers are.
VALUES, AGE, DURATION, FLOOR, TIMES, PRECISION, PULL, MESSAGE, RATE = range(9)
OWN_MEAN, MEAN, VARIANCE, THIRD, LENGTH, RESIDUAL, N_ROWS = range(9, 16)


class TreePrior(NamedTuple):
    parents: Ints
    inner: Ints  # each inner node's number among them; -1 at leaves
    branch_of: Ints
    relaxed: bool
    distributions: (
        Floats  # for depth, alpha and turnover: a Distribution, and 1 if it is per unit of time
    )
    growth: float
    counts: Floats  # of the free ages that a free node is the oldest of; 0 if it is calibrated
    densities: Floats  # nodes × the coefficients of their calibrations
    floors: Floats  # the hard bounds
    ceilings: Floats
    anchors: Floats  # the share of the calibrations, or else of the inner nodes, in each clade


class Surrogate(NamedTuple):
    """The log-likelihood of the lengths: ``−(w·w + (w − centre)·coupling·(w − centre)) / 2``.

    Each w is the ``residual`` of a branch, by its first three arrays. With no data, ``coupling``
    is empty.
    """

    changes: Floats
    shifts: Floats
    sites: Floats
    centre: Floats
    coupling: Floats
    seen: Floats  # the roots of the lengths, and their precisions
    precision: Floats


@entry_point
def log_density(
    position: Floats, tree: TreePrior, data: Surrogate, tape: Tape, places: Ints, gradient: Floats
) -> float:
    begin(tape, position)
    for row in range(N_ROWS):
        for node in range(len(tree.parents)):
            places[row, node] = ZERO
    descent = _descent(tree, tape)
    _ages(tree, tape, places, descent)
    _age_prior(tree, tape, places)
    root, one = places[AGE, -1], put(tape, 1.0)
    for index in range(N_VALUES):
        distribution = tree.distributions[index]
        sheared = index != 1 and distribution[0] != FIXED
        coordinate = _sum(tape, descent if sheared else ZERO, FIRST_FREE + index)
        inputs = (coordinate, root if distribution[3] else one)
        places[VALUES, index] = prior.drawn_value(
            tape, inputs, (distribution[0], distribution[1], distribution[2])
        )
        count_in(tape, places[VALUES, index] + 1)
    for node in range(len(tree.parents) - 1):
        times = (places[DURATION, node], root, places[VALUES, 0], places[VALUES, 2])
        places[TIMES, node] = rates.branch_times(tape, times, ())
        if not tree.relaxed:
            branch, places[OWN_MEAN, node] = tree.branch_of[node], places[TIMES, node]
            places[MEAN, branch] = _sum(tape, places[MEAN, branch], places[TIMES, node])
            places[LENGTH, branch] = places[MEAN, branch]
    if tree.relaxed:
        first = FIRST_FREE + N_VALUES + tree.inner[-1] + 1
        _node_rates(tree, data, tape, places, first)
        _lengths(tree, data, tape, places, first + len(tree.parents))
    _likelihood(data, tape, places)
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
def _ages(tree: TreePrior, tape: Tape, places: Ints, descent: int) -> None:
    root = len(tree.parents) - 1
    for node in range(root, -1, -1):
        parent = put(tape, tree.ceilings[root]) if node == root else places[AGE, tree.parents[node]]
        if tree.inner[node] < 0:
            places[DURATION, node] = parent
            continue
        coordinate = FIRST_FREE + N_VALUES + tree.inner[node]
        if node == root and tree.floors[root] == tree.ceilings[root]:  # with no calibrations
            places[AGE, root] = prior.drawn_value(tape, (coordinate, parent), (0.0, 1.0, 0.0))
            count_in(tape, places[AGE, root] + 1)
            continue
        if tape.values[parent] == math.inf:
            coordinate = _sum(tape, descent, coordinate)
            age = prior.unbounded_age(tape, (coordinate,), (tree.floors[node],))
        else:
            bounds = (tree.floors[node], tree.ceilings[node])
            age = prior.bounded_age(tape, (coordinate, parent), bounds)
        places[AGE, node], places[DURATION, node] = age, age + 1
        count_in(tape, age + 2)


@compiled
def _age_prior(tree: TreePrior, tape: Tape, places: Ints) -> None:
    """Calibrated nodes have their own densities, and the others lie between them."""
    for node in range(len(tree.parents)):
        age, floor, parent = places[AGE, node], places[FLOOR, node], tree.parents[node]
        if tree.inner[node] < 0:
            continue
        if tree.counts[node] == 0:
            c, floor = tree.densities[node], age
            coefficients = (c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7])
            count_in(tape, prior.calibrated_age(tape, (age,), coefficients))
        elif parent >= 0:
            inputs = (age, places[AGE, parent], floor, places[AGE, -1])
            count_in(tape, prior.free_age(tape, inputs, (tree.counts[node], tree.growth)))
        elif floor != ZERO:
            count_in(tape, prior.free_root(tape, (age, floor), ()))
        if parent >= 0 and tape.values[floor] > tape.values[places[FLOOR, parent]]:
            places[FLOOR, parent] = floor


@compiled
def _node_rates(tree: TreePrior, data: Surrogate, tape: Tape, places: Ints, first: int) -> None:
    root, alpha = len(tree.parents) - 1, places[VALUES, 1]
    joined = len(data.seen) < root
    for node in range(root):
        parent, times, branch = tree.parents[node], places[TIMES, node], tree.branch_of[node]
        precision = 0.0 if joined and parent == root else data.precision[branch]
        below = (times, times + 1, alpha, places[PRECISION, node], places[PULL, node])
        message = places[MESSAGE, node] = rates.message_up(
            tape, below, (data.seen[branch], precision)
        )
        places[PRECISION, parent] = _sum(tape, places[PRECISION, parent], message)
        places[PULL, parent] = _sum(tape, places[PULL, parent], message + 1)
    inputs = (first + root, alpha, places[PRECISION, root], places[PULL, root])
    places[RATE, root] = rates.root_rate(tape, inputs, ())
    count_in(tape, places[RATE, root] + 1)
    for node in range(root - 1, -1, -1):
        message, parent = places[MESSAGE, node], places[RATE, tree.parents[node]]
        above = (first + node, parent, message + 2, message + 3, message + 4)
        places[RATE, node] = rates.node_rate(tape, above, ())
        count_in(tape, places[RATE, node] + 1)


@compiled
def _lengths(tree: TreePrior, data: Surrogate, tape: Tape, places: Ints, first: int) -> None:
    alpha, values = places[VALUES, 1], tape.values
    for node in range(len(tree.parents) - 1):
        span, start, end = places[TIMES, node], places[RATE, tree.parents[node]], places[RATE, node]
        far = is_far(values[alpha], values[span + 1], values[start], values[end])
        terms = rates.bridge_terms(tape, (alpha, span + 1, start, end), (far,))
        count_in(tape, terms)
        own = rates.length_cumulants(tape, (span, terms + 1, terms + 2, terms + 3), ())
        branch, places[OWN_MEAN, node] = tree.branch_of[node], own
        for order in range(3):
            places[MEAN + order, branch] = _sum(tape, places[MEAN + order, branch], own + order)
    for branch in range(len(data.seen)):
        distribution = (
            first + branch,
            places[MEAN, branch],
            places[VARIANCE, branch],
            places[THIRD, branch],
        )
        seen = (data.seen[branch], data.precision[branch])
        places[LENGTH, branch] = rates.drawn_length(tape, distribution, seen)
        count_in(tape, places[LENGTH, branch] + 1)


@compiled
def _likelihood(data: Surrogate, tape: Tape, places: Ints) -> None:
    count, first = len(data.coupling), tape.used[0]
    for branch in range(count):
        shape = (data.changes[branch], data.shifts[branch], data.sites[branch])
        places[RESIDUAL, branch] = rates.residual(tape, (places[LENGTH, branch],), shape)
    residuals, forces = tape.values[first : first + count], tape.adjoints[first : first + count]
    for branch in range(count):
        moved, row = residuals[branch] - data.centre[branch], data.coupling[branch]
        for other in range(count):
            forces[other] -= row[other] * moved
    for branch in range(count):
        moved = residuals[branch] - data.centre[branch]
        tape.values[TOTAL] += (forces[branch] * moved - residuals[branch] ** 2) / 2
        forces[branch] -= residuals[branch]
