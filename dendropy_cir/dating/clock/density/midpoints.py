"""The geometric clock's log rates at the midpoints, given those at the nodes, compiled.

Each midpoint departs from its expectation by an independent normal of its own variance. The data
know a group's total length, which to first order is a weighted mean of those departures. So they
are drawn from their distribution given a Gaussian guess at that mean. Then all of a group's are
shifted alike, by the second-order rest, which makes the total exact and has a Jacobian of 1.

``groups``, ``known`` and ``rows`` are as in ``branches``. ``values`` has the columns named below,
and ``by`` has the log density's derivatives by them. The other columns of both must start as zeros.
"""

import math

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.clock.density.branches import (
    BY_LOG_TOTAL,
    LENGTH,
    LOG_INFORMATION,
    LOG_PRECISION,
    LOG_TOTAL,
    SIZE,
    count_groups,
)
from dendropy_cir.likelihood.engine.compiler import compiled

# The columns for a branch: the log length at the expected log rate, and the variance about it,
# which the caller gives; its share of the group's expected length; and its departure.
LOG_EXPECTED, VARIANCE, _SHARE, _DEPARTURE = range(4)
# Those for the group of the same number: its expected length; the weighted mean departure, as the
# coordinates alone give it; that mean's variance; the share of its sd that the data keep; their
# pull on it; and the shift.
_SUM, _MEAN, _MEAN_VARIANCE, _KEPT, _PULL, _SHIFT, N_MIDPOINT_COLUMNS = range(4, 11)


@compiled
def draw_midpoints(
    position: Floats, groups: Ints, known: Floats, rows: Floats, values: Floats
) -> float:
    """Fill in the lengths and the groups' log totals; return the log density of the coordinates.

    The lengths are right only up to a factor for each group.
    """
    for branch, group in enumerate(groups):
        if known[SIZE, group] > 1:
            values[branch, _SHARE] = math.exp(values[branch, LOG_EXPECTED])
            values[group, _SUM] += values[branch, _SHARE]
        else:
            rows[LOG_TOTAL, group] = values[branch, LOG_EXPECTED]
    for branch, group in enumerate(groups):
        own, whole = values[branch], values[group]
        own[_SHARE] = own[_SHARE] / whole[_SUM] if known[SIZE, group] > 1 else 1.0
        own[_DEPARTURE] = math.sqrt(own[VARIANCE]) * position[branch]
        whole[_MEAN] += own[_SHARE] * own[_DEPARTURE]
        whole[_MEAN_VARIANCE] += own[_SHARE] ** 2 * own[VARIANCE]
    total, jacobian = 0.0, 1.0
    for group in range(count_groups(known)):
        whole, precision = values[group], known[LOG_PRECISION, group]
        if known[SIZE, group] > 1:
            rows[LOG_TOTAL, group] = math.log(whole[_SUM])
        kept = whole[_KEPT] = 1 / math.sqrt(1 + whole[_MEAN_VARIANCE] * precision)
        surprise = known[LOG_INFORMATION, group] - precision * rows[LOG_TOTAL, group]
        whole[_PULL] = kept * kept * (surprise - precision * whole[_MEAN] / (1 + kept))
        rows[LOG_TOTAL, group] += whole[_MEAN] + whole[_MEAN_VARIANCE] * whole[_PULL]
        jacobian *= kept
        if jacobian < 1e-200:  # one log serves many groups
            total, jacobian = total + math.log(jacobian), 1.0
    for branch, group in enumerate(groups):
        own, whole = values[branch], values[group]
        own[_DEPARTURE] += own[VARIANCE] * own[_SHARE] * whole[_PULL]
        rows[LENGTH, branch] = own[_SHARE]
        if known[SIZE, group] > 1:
            rows[LENGTH, branch] *= math.exp(own[_DEPARTURE])
            whole[_SHIFT] += rows[LENGTH, branch]
    for branch, group in enumerate(groups):
        own, whole = values[branch], values[group]
        if known[SIZE, group] > 1:
            rows[LENGTH, branch] /= whole[_SHIFT]
            mean = whole[_MEAN] + whole[_MEAN_VARIANCE] * whole[_PULL]
            own[_DEPARTURE] += mean - math.log(whole[_SHIFT])
        total -= own[_DEPARTURE] ** 2 / (2 * own[VARIANCE])
    return total + math.log(jacobian)


@compiled
def pull_back_midpoints(
    position: Floats,
    groups: Ints,
    known: Floats,
    rows: Floats,
    values: Floats,
    by: Floats,
    gradient: Floats,
) -> None:
    """Backpropagate through ``draw_midpoints``, from ``rows[BY_LOG_TOTAL]``.

    Fills in ``gradient``, and the columns ``LOG_EXPECTED`` and ``VARIANCE`` of ``by``.
    """
    for branch, group in enumerate(groups):
        force = by[branch, _DEPARTURE] = -values[branch, _DEPARTURE] / values[branch, VARIANCE]
        by[branch, VARIANCE] = force * force / 2
        by[group, _SHIFT] += force
    for branch, group in enumerate(groups):
        own, by_own = values[branch], by[branch]
        through_shift = by[group, _SHIFT] * rows[LENGTH, branch]
        by_own[_DEPARTURE] -= through_shift
        by_own[_SHARE] = -through_shift / own[_SHARE]
        by[group, _PULL] += by_own[_DEPARTURE] * own[VARIANCE] * own[_SHARE]
    for group in range(count_groups(known)):
        whole, by_whole, precision = values[group], by[group], known[LOG_PRECISION, group]
        kept, pull = whole[_KEPT], whole[_PULL]
        by_mean = rows[BY_LOG_TOTAL, group] + by_whole[_SHIFT]
        by_pull = by_whole[_PULL] + by_mean * whole[_MEAN_VARIANCE]
        damping = kept * kept * precision / (1 + kept)
        by_log_kept = 1 + by_pull * (2 * pull + damping * whole[_MEAN] * kept / (1 + kept))
        by_whole[_MEAN] = by_mean - by_pull * damping
        by_whole[_MEAN_VARIANCE] = by_mean * pull - by_log_kept * kept * kept * precision / 2
        by_whole[_SUM] = rows[BY_LOG_TOTAL, group] - by_pull * kept * kept * precision  # its log's
    for branch, group in enumerate(groups):
        own, by_own, by_whole = values[branch], by[branch], by[group]
        share, variance, sd = own[_SHARE], own[VARIANCE], math.sqrt(own[VARIANCE])
        by_drawn = by_own[_DEPARTURE] + by_whole[_MEAN] * share
        pulled = by_own[_DEPARTURE] * values[group, _PULL]
        gradient[branch] = by_drawn * sd
        by_own[VARIANCE] += by_drawn * position[branch] / (2 * sd)
        by_own[VARIANCE] += share * (pulled + by_whole[_MEAN_VARIANCE] * share)
        by_own[_SHARE] += variance * (pulled + 2 * by_whole[_MEAN_VARIANCE] * share)
        by_own[_SHARE] += by_whole[_MEAN] * sd * position[branch]
        by_whole[_SUM] -= by_own[_SHARE] * share
    for branch, group in enumerate(groups):
        by[branch, LOG_EXPECTED] = values[branch, _SHARE] * (by[branch, _SHARE] + by[group, _SUM])
