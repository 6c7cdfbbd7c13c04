"""The log posterior density of the clock and its gradient, compiled.

A position holds the coordinates of the ages, of any birth–death weights, and of the clock's values.
Each locus's own follow: those of its CIR path and of its lognormal factors, or those of its
geometric Brownian path.
"""

import math
from typing import NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.density import ages, branches, coordinates
from dendropy_cir.dating.density.ages import AGE, BY_AGE, BY_DURATION, DURATION, AgePrior
from dendropy_cir.dating.density.birth_death import add_birth_death, add_multiplicative
from dendropy_cir.dating.density.branches import (
    BY_DRIFTED,
    BY_LOG_TOTAL,
    BY_SPAN,
    DRIFTED,
    LOG_TOTAL,
    SPAN,
)
from dendropy_cir.dating.density.geometric import draw_geometric, pull_back_geometric
from dendropy_cir.dating.density.likelihood import (
    N_LIKELIHOOD_ROWS,
    Likelihoods,
    log_likelihood,
)
from dendropy_cir.dating.density.lognormal import draw_factors, pull_back_factors
from dendropy_cir.dating.density.path import PathValues, PathWork, draw_path, pull_back_path
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point, summing
from dendropy_cir.models.clock_priors import FIXED, GAMMA

RATE, SIGMA2, ALPHA, B, N_KINDS = range(5)  # the kinds of values, and the rows of their priors
# The columns of a kind's prior: the four of a ``Prior``; 1 if that is the prior of the value times
# the root's age; and 1 if the value is per unit of time.
FORM, _FIRST, _SECOND, _CONCENTRATION, PER_ROOT, IS_TIMED, N_PRIOR_COLUMNS = range(7)
# The scratch array has a row for the groups' sums, then the likelihood's, and then the factors'.
_GROUP_SUMS, _FIRST_LIKELIHOOD_ROW = range(2)
N_SHARED_ROWS = _FIRST_LIKELIHOOD_ROW + N_LIKELIHOOD_ROWS
# The rows of ``Work.values``: the clock's values, the derivatives by their logs, the values over
# their kind's mean, at each kind's start the derivative of its log prior, and the plain
# coordinates.
VALUE, _BY_LOG_VALUE, _OVER_MEAN, _PRIOR_SLOPE, _PLAIN, N_VALUE_ROWS = range(6)
# The rows of ``Work.numbers``: each node's oldest calibrated descendant, and the nodes that end the
# birth–death intervals in the order of their ages.
_FLOORS, _ORDER, N_NUMBER_ROWS = range(3)


class Clock(NamedTuple):
    """A clock's priors and its loci's approximate likelihoods, as arrays."""

    starts: Ints  # where each kind of value starts among them, and where the last ends
    priors: Floats  # kinds × the columns above
    is_geometric: bool
    groups: Ints  # loci × branches
    known: Floats  # loci × constants × groups
    likelihoods: Likelihoods
    levels: Floats  # as in ``coordinates``; empty unless both alpha and b are sampled


class Work(NamedTuple):
    """The density's scratch space, which is left describing the last position."""

    nodes: Floats
    numbers: Ints  # the rows named above × nodes
    intervals: Floats
    values: Floats  # the rows named above × the clock's values
    rows: Floats  # loci × rows × branches
    scratch: Floats


@entry_point
def log_density(
    position: Floats, prior: AgePrior, clock: Clock, work: Work, path: PathWork, gradient: Floats
) -> float:
    """Return the log posterior density at a position, and fill in its ``gradient``."""
    nodes, floors, root = work.nodes, work.numbers[_FLOORS], len(prior.parents) - 1
    total: float = ages.place_ages(position, prior, nodes, floors, gradient)
    if not total > -math.inf:
        return -math.inf
    start = prior.inner[root] + 1
    first_value = start + len(prior.ends)
    if first_value > start:
        weights, by_weights = position[start:first_value], gradient[start:first_value]
        scratch = work.intervals, work.numbers[_ORDER]
        total += add_birth_death(weights, prior, nodes, *scratch, by_weights)
    elif prior.is_multiplicative:
        total += add_multiplicative(prior, nodes)
    else:
        total += ages.add_free_ages(prior, nodes, floors)
    total_time, start = 0.0, first_value + clock.starts[-1]
    for node in range(root):
        total_time += nodes[DURATION, node]
    logs = work.values[_PLAIN]
    for index in range(len(logs)):
        logs[index] = position[first_value + index]
    if len(clock.levels):
        total += coordinates.decode(root, clock.levels, logs)
    for kind in range(N_KINDS):
        total += _draw_values(logs, kind, clock, nodes[AGE, root], total_time, work.values)
    for locus in range(len(clock.groups)):
        locus_position, locus_gradient = position[start:], gradient[start:]
        if clock.is_geometric:
            term, size = _geometric_locus(
                locus_position, locus, prior, clock, work, path, locus_gradient
            )
        else:
            term, size = _locus(locus_position, locus, prior, clock, work, path, locus_gradient)
        total, start = total + term, start + size
    for kind in range(N_KINDS):
        by_time, by_root = _pull_back_values(kind, clock, work.values, gradient[first_value:])
        if clock.priors[kind, IS_TIMED]:
            nodes[BY_AGE, root] += by_root * clock.priors[kind, PER_ROOT] / nodes[AGE, root]
            for node in range(root):
                nodes[BY_DURATION, node] += by_time / total_time
    if len(clock.levels):
        coordinates.pull_back(root, clock.levels, logs, gradient[first_value:])
    ages.pull_back_ages(prior, nodes, floors, gradient)
    return total if math.isfinite(total + _sum(gradient)) else -math.inf


@summing
def _sum(values: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@compiled
def _draw_values(
    position: Floats, kind: int, clock: Clock, root: float, time: float, values: Floats
) -> float:
    """Fill in the loci's values of one kind, and return the log density of their coordinates.

    Their mean has the prior, and their shares are Dirichlet. The coordinate of a value per unit of
    time is the log of its product with the tree's total time, which the data know far better than
    either. The mean of a fixed value's coordinates is idle.
    """
    start, stop, prior = clock.starts[kind], clock.starts[kind + 1], clock.priors[kind]
    if start == stop:
        return 0.0
    mean, total, unit = 0.0, 0.0, root if prior[PER_ROOT] else 1.0
    for index in range(start, stop):
        values[_OVER_MEAN, index] = math.exp(position[index])
        mean += values[_OVER_MEAN, index] / (stop - start)
    value = mean * unit / (time if prior[IS_TIMED] else 1.0)
    if prior[FORM] == FIXED:
        value = prior[_FIRST]
    for index in range(start, stop):
        values[_OVER_MEAN, index] /= mean
        values[VALUE, index], values[_BY_LOG_VALUE, index] = (
            values[_OVER_MEAN, index] * value / unit,
            0.0,
        )
        total += prior[_CONCENTRATION] * math.log(values[_OVER_MEAN, index])
    if prior[FORM] == GAMMA:
        values[_PRIOR_SLOPE, start] = prior[_FIRST] - prior[_SECOND] * value
        return float(total + prior[_FIRST] * math.log(value) - prior[_SECOND] * value)
    away, sd = (mean, 1.0) if prior[FORM] == FIXED else (value / prior[_FIRST], prior[_SECOND])
    values[_PRIOR_SLOPE, start] = -math.log(away) / sd**2
    return float(total - (math.log(away) / sd) ** 2 / 2)


@compiled
def _pull_back_values(
    kind: int, clock: Clock, values: Floats, gradient: Floats
) -> tuple[float, float]:
    """Backpropagate through ``_draw_values``; return derivatives by log time and log unit."""
    start, stop, prior = clock.starts[kind], clock.starts[kind + 1], clock.priors[kind]
    if start == stop:
        return 0.0, 0.0
    by_all, by_prior = _sum(values[_BY_LOG_VALUE, start:stop]), values[_PRIOR_SLOPE, start]
    by_mean = (
        by_prior
        - (by_all if prior[FORM] == FIXED else 0.0)
        - prior[_CONCENTRATION] * (stop - start)
    )
    for index in range(start, stop):
        gradient[index] = (
            values[_BY_LOG_VALUE, index]
            + prior[_CONCENTRATION]
            + by_mean * values[_OVER_MEAN, index] / (stop - start)
        )
    return (0.0, -by_all) if prior[FORM] == FIXED else (-by_all - by_prior, by_prior)


@compiled
def _locus(
    position: Floats,
    locus: int,
    prior: AgePrior,
    clock: Clock,
    work: Work,
    path: PathWork,
    gradient: Floats,
) -> tuple[float, int]:
    """Return one locus's log density and count of coordinates; add derivatives to ``work``."""
    groups, known, rows = clock.groups[locus], clock.known[locus], work.rows[locus]
    starts, values, by_values = clock.starts, work.values[VALUE], work.values[_BY_LOG_VALUE]
    has_factors, has_path = starts[ALPHA] > starts[SIGMA2], starts[B] > starts[ALPHA]
    rate, sigma2 = values[locus], values[starts[SIGMA2] + locus] if has_factors else 0.0
    n_groups, total, size, given = (branches.count_groups(known), 0.0, 0, PathValues(0.0, 0.0, 0.0))
    for node in range(len(groups)):
        rows[SPAN, node] = rows[DRIFTED, node] = rate * work.nodes[DURATION, node]
    if has_path:
        given = PathValues(values[starts[ALPHA]], values[starts[B]] / (2 * rate), sigma2)
        total += draw_path(position, given, prior.parents, groups, known, rows, path)
        size += len(prior.parents) + n_groups
    factor_position, sums = position[size:], work.scratch[_GROUP_SUMS]
    if has_factors:
        total += draw_factors(
            factor_position, sigma2, groups, known, rows, work.scratch[N_SHARED_ROWS:]
        )
    else:
        for group in range(n_groups):
            sums[group] = 0.0
        for node, group in enumerate(groups):
            rows[branches.LENGTH, node] = rows[DRIFTED, node]
            sums[group] += rows[DRIFTED, node]
        for group in range(n_groups):
            rows[LOG_TOTAL, group] = math.log(sums[group])
    total += log_likelihood(
        clock.likelihoods, locus, known, rows, work.scratch[_FIRST_LIKELIHOOD_ROW:]
    )
    if has_factors:
        by_values[starts[SIGMA2] + locus] += pull_back_factors(
            factor_position,
            sigma2,
            groups,
            known,
            rows,
            work.scratch[N_SHARED_ROWS:],
            gradient[size:],
        )
        size += len(groups)
    else:
        for node, group in enumerate(groups):
            rows[BY_DRIFTED, node] = rows[BY_LOG_TOTAL, group] / sums[group]
    if has_path:
        by_alpha, by_x, by_sigma2 = pull_back_path(
            given, prior.parents, groups, known, rows, path, gradient
        )
        by_values[starts[ALPHA]] += by_alpha
        by_values[starts[B]] += by_x
        by_values[locus] -= by_x
        if has_factors:
            by_values[starts[SIGMA2] + locus] += by_sigma2
    for node in range(len(groups)):
        by_span = rows[BY_SPAN if has_path else BY_DRIFTED, node]
        work.nodes[BY_DURATION, node] += by_span * rate
        by_values[locus] += by_span * rows[SPAN, node]
    return total, size


@compiled
def _geometric_locus(
    position: Floats,
    locus: int,
    prior: AgePrior,
    clock: Clock,
    work: Work,
    path: PathWork,
    gradient: Floats,
) -> tuple[float, int]:
    """As ``_locus``, under the geometric clock."""
    groups, known, rows = clock.groups[locus], clock.known[locus], work.rows[locus]
    rate, sigma2 = work.values[VALUE, locus], work.values[VALUE, clock.starts[SIGMA2] + locus]
    for node in range(len(groups)):
        rows[SPAN, node] = rate * work.nodes[DURATION, node]
    total = draw_geometric(position, sigma2, prior, work.nodes, groups, known, rows, path)
    total += log_likelihood(
        clock.likelihoods, locus, known, rows, work.scratch[_FIRST_LIKELIHOOD_ROW:]
    )
    by_rate, by_sigma2 = pull_back_geometric(
        position, sigma2, prior, work.nodes, groups, known, rows, path, gradient
    )
    work.values[_BY_LOG_VALUE, locus] += by_rate
    work.values[_BY_LOG_VALUE, clock.starts[SIGMA2] + locus] += by_sigma2
    return total, prior.inner[-1] + len(groups)
