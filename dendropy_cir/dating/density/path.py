"""One locus's CIR path from its coordinates, and the gradient back, compiled.

There is a coordinate for each node's rate, and then one for each group's integral. The pass forward
keeps each formula's derivatives by its own inputs, and the pass back chains them.
``groups``, ``known`` and ``rows`` are as in ``branches``. A branch's span is its duration times the
mean rate, and its drifted length is its span times the path's mean on it.
"""

from typing import NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.density import path_terms as terms
from dendropy_cir.dating.density.branches import (
    BY_DRIFTED,
    BY_SPAN,
    DRIFTED,
    ROOT,
    ROOT_PRECISION,
    SIZE,
    SPAN,
    count_groups,
)
from dendropy_cir.dating.density.dual import Dual, keep, kept, partial_of, variable
from dendropy_cir.likelihood.engine.compiler import compiled
from dendropy_cir.likelihood.rate_paths.bridge import bridge, is_far

# The columns for a node: the messages from below, its distribution given its parent, the square
# root of its rate, and its branch's cumulants. Then those for the group of the same number.
_PRECISION, _INFORMATION, _SLOPE, _OFFSET, _SD, _RATE = range(6)
_BRANCH_MEAN, _BRANCH_VARIANCE, _BRANCH_THIRD = range(6, 9)
_MEAN, _VARIANCE, _THIRD, _INTEGRAL, N_PATH_COLUMNS = range(9, 14)
# The derivatives of the log densities are kept in the places of the group's cumulants.
_OF_RATE, _OF_BRIDGE, _OF_INTEGRAL = _MEAN, _VARIANCE, _THIRD
# The numbers of the inputs that several formulas have.
_ALPHA, _SPAN, _X, _SIGMA2 = range(4, 8)
_START = _SPAN  # a node's rate depends on its parent's, and on no span


class PathWork(NamedTuple):
    """By node and column: values, the density's derivatives by them, and theirs by inputs."""

    values: Floats
    by: Floats
    partials: Floats


class PathValues(NamedTuple):
    """What a path depends on besides its coordinates and the branches' spans."""

    alpha: float
    x_per_span: float  # b / (2 × the mean rate)
    sigma2: float  # of the factors through which the data see it


@compiled
def _data_precision(known: Floats, group: int, sigma2: float) -> Dual:
    """The data's precision for √(a group's drifted length), lowered by the factors' σ²."""
    precision = known[ROOT_PRECISION, group]
    return precision / (1 + variable(sigma2, _SIGMA2) * (precision * known[ROOT, group] ** 2 / 4))


@compiled
def draw_path(
    position: Floats,
    given: PathValues,
    parents: Ints,
    groups: Ints,
    known: Floats,
    rows: Floats,
    work: PathWork,
) -> float:
    """Turn coordinates into the path and ``rows[DRIFTED]``; return their log density."""
    values, partials, root = work.values, work.partials, len(parents) - 1
    alpha = variable(given.alpha, _ALPHA)
    for node in range(root + 1):
        for column in range(N_PATH_COLUMNS):
            values[node, column] = work.by[node, column] = 0.0
    for node, group in enumerate(groups):
        span = rows[SPAN, node]
        message = terms.message_up(
            variable(span, _SPAN),
            variable(span * given.x_per_span, _X),
            alpha,
            variable(values[node, _PRECISION], 0),
            variable(values[node, _INFORMATION], 1),
            known[ROOT, group],
            _data_precision(known, group, given.sigma2) * (1.0 if known[SIZE, group] == 1 else 0.0),
        )
        values[parents[node], _PRECISION] += keep(partials[node, _PRECISION], message[0])
        values[parents[node], _INFORMATION] += keep(partials[node, _INFORMATION], message[1])
        for column in range(_SLOPE, _RATE):
            values[node, column] = keep(partials[node, column], message[column])
    below = variable(values[root, _PRECISION], 1), variable(values[root, _INFORMATION], 2)
    rate, term = terms.root_rate(variable(position[root], 0), alpha, *below)
    values[root, _RATE] = keep(partials[root, _RATE], rate)
    total: float = keep(partials[root, _OF_RATE], term)
    width = terms.bend_width(alpha)
    for node in range(root - 1, -1, -1):
        start, of_node = values[parents[node], _RATE], values[node]
        mean = (
            1
            + variable(of_node[_SLOPE], 1) * (variable(start, _START) - 1)
            + variable(of_node[_OFFSET], 2)
        )
        rate, term = terms.positive(
            variable(position[node], 0), mean, variable(of_node[_SD], 3), width
        )
        end = of_node[_RATE] = keep(partials[node, _RATE], rate)
        total += keep(partials[node, _OF_RATE], term)
        span, x = variable(rows[SPAN, node], _SPAN), rows[SPAN, node] * given.x_per_span
        far = is_far(given.alpha, x, start, end)
        bridge_terms = bridge(alpha, variable(x, _X), variable(start, 0), variable(end, 1), far)
        total, scale, group = (
            total + keep(partials[node, _OF_BRIDGE], bridge_terms[0]),
            span,
            groups[node],
        )
        for order in range(3):
            of_node[_BRANCH_MEAN + order] = keep(
                partials[node, _BRANCH_MEAN + order], scale * bridge_terms[1 + order]
            )
            values[group, _MEAN + order] += of_node[_BRANCH_MEAN + order]
            scale *= span
    for group in range(count_groups(known)):
        of_group = values[group]
        integral, term = terms.drawn_integral(
            variable(position[root + 1 + group], 0),
            variable(of_group[_MEAN], 1),
            variable(of_group[_VARIANCE], 2),
            variable(of_group[_THIRD], 3),
            known[ROOT, group],
            _data_precision(known, group, given.sigma2),
        )
        of_group[_INTEGRAL] = keep(partials[group, _INTEGRAL], integral)
        total += keep(partials[group, _OF_INTEGRAL], term)
    for node, group in enumerate(groups):  # a group's branches share it as their means do
        rows[DRIFTED, node] = (
            values[group, _INTEGRAL] * values[node, _BRANCH_MEAN] / values[group, _MEAN]
        )
    return total


@compiled
def pull_back_path(
    given: PathValues,
    parents: Ints,
    groups: Ints,
    known: Floats,
    rows: Floats,
    work: PathWork,
    gradient: Floats,
) -> tuple[float, float, float]:
    """Backpropagate through ``draw_path``, in reverse order, from ``rows[BY_DRIFTED]``.

    Fills in ``gradient``, for the path's coordinates, and ``rows[BY_SPAN]``. Returns the log
    density's derivatives with respect to the logs of the three values in ``given``.
    """
    values, by, partials, root = work.values, work.by, work.partials, len(parents) - 1
    by_alpha = by_log_x = by_sigma2 = 0.0
    for node, group in enumerate(groups):
        by_log = rows[BY_DRIFTED, node] * rows[DRIFTED, node]
        by[node, _BRANCH_MEAN] = by_log / values[node, _BRANCH_MEAN]
        by[group, _INTEGRAL] += by_log / values[group, _INTEGRAL]
        by[group, _MEAN] -= by_log / values[group, _MEAN]
    for group in range(count_groups(known)):
        by_inputs = kept(partials[group, _OF_INTEGRAL])
        by_inputs += by[group, _INTEGRAL] * kept(partials[group, _INTEGRAL])
        gradient[root + 1 + group] = partial_of(by_inputs, 0)
        for order in range(3):
            by[group, _MEAN + order] += partial_of(by_inputs, 1 + order)
        by_sigma2 += partial_of(by_inputs, _SIGMA2)
    for node, group in enumerate(groups):
        by_inputs = kept(partials[node, _OF_BRIDGE])
        for order in range(3):
            weight = by[group, _MEAN + order] + by[node, _BRANCH_MEAN + order]
            by_inputs += weight * kept(partials[node, _BRANCH_MEAN + order])
        by_alpha += partial_of(by_inputs, _ALPHA)
        by_log_x += partial_of(by_inputs, _X) * rows[SPAN, node]
        rows[BY_SPAN, node] = (
            partial_of(by_inputs, _SPAN) + partial_of(by_inputs, _X) * given.x_per_span
        )
        by_start, by_end = partial_of(by_inputs, 0), by[node, _RATE] + partial_of(by_inputs, 1)
        by_inputs = kept(partials[node, _OF_RATE]) + by_end * kept(partials[node, _RATE])
        gradient[node] = partial_of(by_inputs, 0)
        for column in range(3):
            by[node, _SLOPE + column] = partial_of(by_inputs, 1 + column)
        by[parents[node], _RATE] += by_start + partial_of(by_inputs, _START)
        by_alpha += partial_of(by_inputs, _ALPHA)
    by_inputs = kept(partials[root, _OF_RATE]) + by[root, _RATE] * kept(partials[root, _RATE])
    gradient[root], by_alpha = partial_of(by_inputs, 0), by_alpha + partial_of(by_inputs, _ALPHA)
    by[root, _PRECISION], by[root, _INFORMATION] = (
        partial_of(by_inputs, 1),
        partial_of(by_inputs, 2),
    )
    for node in range(root - 1, -1, -1):
        by_inputs = by[parents[node], _PRECISION] * kept(partials[node, _PRECISION])
        by_inputs += by[parents[node], _INFORMATION] * kept(partials[node, _INFORMATION])
        for column in range(_SLOPE, _RATE):
            by_inputs += by[node, column] * kept(partials[node, column])
        by[node, _PRECISION], by[node, _INFORMATION] = (
            partial_of(by_inputs, 0),
            partial_of(by_inputs, 1),
        )
        by_alpha += partial_of(by_inputs, _ALPHA)
        by_log_x += partial_of(by_inputs, _X) * rows[SPAN, node]
        by_sigma2 += partial_of(by_inputs, _SIGMA2)
        rows[BY_SPAN, node] += (
            partial_of(by_inputs, _SPAN) + partial_of(by_inputs, _X) * given.x_per_span
        )
    return by_alpha * given.alpha, by_log_x * given.x_per_span, by_sigma2 * given.sigma2
