"""The log posterior density of the clock and its gradient, compiled.

A position holds the coordinates of the ages, of any birth–death weights, and of the clock's values.
Each locus's own follow: those of its CIR path, and those of its lognormal factors.
"""

import math
from typing import NamedTuple

from dendropy_cir.clock.density import ages, branches, coordinates
from dendropy_cir.clock.density.ages import AGE, BY_AGE, BY_DURATION, DURATION, AgePrior
from dendropy_cir.clock.density.birth_death import add_birth_death
from dendropy_cir.clock.density.branches import (
    BY_DRIFTED,
    BY_LOG_TOTAL,
    BY_SPAN,
    DRIFTED,
    LOG_TOTAL,
    SPAN,
)
from dendropy_cir.clock.density.lognormal import draw_factors, pull_back_factors
from dendropy_cir.clock.density.path import PathValues, PathWork, draw_path, pull_back_path
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point, summing
from dendropy_cir.models.clock_priors import FIXED, GAMMA

RATE, SIGMA2, ALPHA, B = range(4)  # the kinds of values


class Clock(NamedTuple):
    """A clock's priors and its loci's approximate likelihoods, as arrays."""

    starts: Ints  # where each kind of value starts among them, and where the last ends
    priors: Floats  # for each kind: a Prior, and 1 if it is of the value times the root's age
    groups: Ints  # loci × branches
    n_seen: Ints  # for each locus, how many groups its data bear on; they come first
    known: Floats  # loci × constants × groups
    curvatures: Floats  # loci × groups × groups, in single precision to halve the reading
    pairs: Ints  # 2 × the other terms of the sums: the group whose sum it is, and the one added
    weights: Floats  # of those terms
    ends: Ints  # where each locus's terms start, and where the last's end
    levels: Floats  # as in ``coordinates``; empty unless both alpha and b are sampled


class Work(NamedTuple):
    """The density's scratch space, which is left describing the last position."""

    nodes: Floats
    numbers: Ints  # 2 × nodes
    intervals: Floats
    # Five rows: the values, the derivatives by their logs, the values over their kind's mean, at
    # each kind's start the derivative of its log prior, and the plain coordinates.
    values: Floats
    rows: Floats  # loci × rows × branches
    scratch: Floats


@entry_point
def log_density(
    position: Floats, prior: AgePrior, clock: Clock, work: Work, path: PathWork, gradient: Floats
) -> float:
    """Return the log posterior density at a position, and fill in its ``gradient``."""
    nodes, floors, root = work.nodes, work.numbers[0], len(prior.parents) - 1
    total: float = ages.place_ages(position, prior, nodes, floors, gradient)
    if not total > -math.inf:
        return -math.inf
    start = prior.inner[root] + 1
    first = start + len(prior.ends)
    if first > start:
        weights, by_weights = position[start:first], gradient[start:first]
        scratch = work.intervals, work.numbers[1]
        total += add_birth_death(weights, prior, nodes, *scratch, by_weights)
    else:
        total += ages.add_free_ages(prior, nodes, floors)
    time, start = 0.0, first + clock.starts[-1]
    for node in range(root):
        time += nodes[DURATION, node]
    logs = work.values[4]
    for index in range(len(logs)):
        logs[index] = position[first + index]
    if len(clock.levels):
        total += coordinates.decode(root, clock.levels, logs)
    for kind in range(4):
        total += _draw_values(logs, kind, clock, nodes[AGE, root], time, work.values)
    for locus in range(len(clock.groups)):
        term, size = _locus(position[start:], locus, prior, clock, work, path, gradient[start:])
        total, start = total + term, start + size
    for kind in range(4):
        by_time, by_root = _pull_back_values(kind, clock, work.values, gradient[first:])
        if kind in (RATE, B):
            nodes[BY_AGE, root] += by_root * clock.priors[kind, 4] / nodes[AGE, root]
            for node in range(root):
                nodes[BY_DURATION, node] += by_time / time
    if len(clock.levels):
        coordinates.pull_back(root, clock.levels, logs, gradient[first:])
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

    Their mean has the prior, and their shares are Dirichlet. A rate's coordinate is the log of its
    product with the tree's total time, which the data know far better than either. The mean of a
    fixed value's coordinates is idle.
    """
    start, stop, prior = clock.starts[kind], clock.starts[kind + 1], clock.priors[kind]
    if start == stop:
        return 0.0
    mean, total, unit = 0.0, 0.0, root if prior[4] else 1.0
    for index in range(start, stop):
        values[2, index] = math.exp(position[index])
        mean += values[2, index] / (stop - start)
    value = prior[1] if prior[0] == FIXED else mean * unit / (time if kind in (RATE, B) else 1.0)
    for index in range(start, stop):
        values[2, index] /= mean
        values[0, index], values[1, index] = values[2, index] * value / unit, 0.0
        total += prior[3] * math.log(values[2, index])
    if prior[0] == GAMMA:
        values[3, start] = prior[1] - prior[2] * value
        return float(total + prior[1] * math.log(value) - prior[2] * value)
    away, sd = (mean, 1.0) if prior[0] == FIXED else (value / prior[1], prior[2])
    values[3, start] = -math.log(away) / sd**2
    return float(total - (math.log(away) / sd) ** 2 / 2)


@compiled
def _pull_back_values(
    kind: int, clock: Clock, values: Floats, gradient: Floats
) -> tuple[float, float]:
    """Backpropagate through ``_draw_values``; return derivatives by log time and log unit."""
    start, stop, prior = clock.starts[kind], clock.starts[kind + 1], clock.priors[kind]
    if start == stop:
        return 0.0, 0.0
    by_all, by_prior = _sum(values[1, start:stop]), values[3, start]
    by_mean = by_prior - (by_all if prior[0] == FIXED else 0.0) - prior[3] * (stop - start)
    for index in range(start, stop):
        gradient[index] = values[1, index] + prior[3] + by_mean * values[2, index] / (stop - start)
    return (0.0, -by_all) if prior[0] == FIXED else (-by_all - by_prior, by_prior)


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
    """One locus's log density and count of coordinates; adds its derivatives to ``work``."""
    groups, known, rows = clock.groups[locus], clock.known[locus], work.rows[locus]
    starts, values, by_values = clock.starts, work.values[0], work.values[1]
    has_factors, has_path = starts[ALPHA] > starts[SIGMA2], starts[B] > starts[ALPHA]
    rate, sigma2 = values[locus], values[starts[SIGMA2] + locus] if has_factors else 0.0
    n_groups, total, size, given = branches.count_groups(known), 0.0, 0, PathValues(0.0, 0.0, 0.0)
    for node in range(len(groups)):
        rows[SPAN, node] = rows[DRIFTED, node] = rate * work.nodes[DURATION, node]
    if has_path:
        given = PathValues(values[starts[ALPHA]], values[starts[B]] / (2 * rate), sigma2)
        total += draw_path(position, given, prior.parents, groups, known, rows, path)
        size += len(prior.parents) + n_groups
    own, sums = position[size:], work.scratch[0]
    if has_factors:
        total += draw_factors(own, sigma2, groups, known, rows, work.scratch[3:])
    else:
        for group in range(n_groups):
            sums[group] = 0.0
        for node, group in enumerate(groups):
            rows[branches.LENGTH, node] = rows[DRIFTED, node]
            sums[group] += rows[DRIFTED, node]
        for group in range(n_groups):
            rows[LOG_TOTAL, group] = math.log(sums[group])
    total += _likelihood(clock, locus, rows, work.scratch[1], work.scratch[2])
    if has_factors:
        by_values[starts[SIGMA2] + locus] += pull_back_factors(
            own, sigma2, groups, known, rows, work.scratch[3:], gradient[size:]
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


@summing
def _likelihood(clock: Clock, locus: int, rows: Floats, moved: Floats, ratios: Floats) -> float:
    """A ``Surrogate``'s log-likelihood; its derivatives by the log totals are put in ``rows``."""
    count, known, curvature = clock.n_seen[locus], clock.known[locus], clock.curvatures[locus]
    logs, pulls, total = rows[LOG_TOTAL], rows[BY_LOG_TOTAL], 0.0
    for group in range(len(pulls)):
        pulls[group], ratios[group] = 0.0, 1.0  # of its sum to its own length
    for term in range(clock.ends[locus], clock.ends[locus + 1]):
        group, other = clock.pairs[0, term], clock.pairs[1, term]
        ratios[group] += clock.weights[term] * math.exp(logs[other] - logs[group])
    for group in range(count):
        power, away = known[branches.POWER, group], logs[group] - known[branches.CENTRE, group]
        if ratios[group] != 1:
            away += math.log(ratios[group])
        here = (math.exp(power * away) - 1) / power
        moved[group], row = here, curvature[group]
        pull = row[group] * here
        for other in range(group):  # the matrix is symmetric, so half of it is read
            pull += row[other] * moved[other]
            pulls[other] += row[other] * here
        pulls[group] = pull
    for group in range(count):
        slope, here = known[branches.SLOPE, group], moved[group]
        total += (slope - pulls[group] / 2) * here
        by_log = (slope - pulls[group]) * (1 + known[branches.POWER, group] * here)
        pulls[group] = moved[group] = by_log / ratios[group]
    for term in range(clock.ends[locus], clock.ends[locus + 1]):
        group, other = clock.pairs[0, term], clock.pairs[1, term]
        pulls[other] += moved[group] * clock.weights[term] * math.exp(logs[other] - logs[group])
    return total
