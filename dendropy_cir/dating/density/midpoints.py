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
from dendropy_cir.dating.density.branches import (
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
        of_branch, of_group = values[branch], values[group]
        of_branch[_SHARE] = of_branch[_SHARE] / of_group[_SUM] if known[SIZE, group] > 1 else 1.0
        of_branch[_DEPARTURE] = math.sqrt(of_branch[VARIANCE]) * position[branch]
        of_group[_MEAN] += of_branch[_SHARE] * of_branch[_DEPARTURE]
        of_group[_MEAN_VARIANCE] += of_branch[_SHARE] ** 2 * of_branch[VARIANCE]
    total, jacobian = 0.0, 1.0
    for group in range(count_groups(known)):
        of_group, precision = values[group], known[LOG_PRECISION, group]
        if known[SIZE, group] > 1:
            rows[LOG_TOTAL, group] = math.log(of_group[_SUM])
        kept = of_group[_KEPT] = 1 / math.sqrt(1 + of_group[_MEAN_VARIANCE] * precision)
        surprise = known[LOG_INFORMATION, group] - precision * rows[LOG_TOTAL, group]
        of_group[_PULL] = kept * kept * (surprise - precision * of_group[_MEAN] / (1 + kept))
        rows[LOG_TOTAL, group] += of_group[_MEAN] + of_group[_MEAN_VARIANCE] * of_group[_PULL]
        jacobian *= kept
        if jacobian < 1e-200:  # one log serves many groups
            total, jacobian = total + math.log(jacobian), 1.0
    for branch, group in enumerate(groups):
        of_branch, of_group = values[branch], values[group]
        of_branch[_DEPARTURE] += of_branch[VARIANCE] * of_branch[_SHARE] * of_group[_PULL]
        rows[LENGTH, branch] = of_branch[_SHARE]
        if known[SIZE, group] > 1:
            rows[LENGTH, branch] *= math.exp(of_branch[_DEPARTURE])
            of_group[_SHIFT] += rows[LENGTH, branch]
    for branch, group in enumerate(groups):
        of_branch, of_group = values[branch], values[group]
        if known[SIZE, group] > 1:
            rows[LENGTH, branch] /= of_group[_SHIFT]
            mean = of_group[_MEAN] + of_group[_MEAN_VARIANCE] * of_group[_PULL]
            of_branch[_DEPARTURE] += mean - math.log(of_group[_SHIFT])
        total -= of_branch[_DEPARTURE] ** 2 / (2 * of_branch[VARIANCE])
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
        of_branch, by_branch = values[branch], by[branch]
        through_shift = by[group, _SHIFT] * rows[LENGTH, branch]
        by_branch[_DEPARTURE] -= through_shift
        by_branch[_SHARE] = -through_shift / of_branch[_SHARE]
        by[group, _PULL] += by_branch[_DEPARTURE] * of_branch[VARIANCE] * of_branch[_SHARE]
    for group in range(count_groups(known)):
        of_group, by_group, precision = values[group], by[group], known[LOG_PRECISION, group]
        kept, pull = of_group[_KEPT], of_group[_PULL]
        by_mean = rows[BY_LOG_TOTAL, group] + by_group[_SHIFT]
        by_pull = by_group[_PULL] + by_mean * of_group[_MEAN_VARIANCE]
        damping = kept * kept * precision / (1 + kept)
        by_log_kept = 1 + by_pull * (2 * pull + damping * of_group[_MEAN] * kept / (1 + kept))
        by_group[_MEAN] = by_mean - by_pull * damping
        by_group[_MEAN_VARIANCE] = by_mean * pull - by_log_kept * kept * kept * precision / 2
        # This one is the derivative by the sum's log.
        by_group[_SUM] = rows[BY_LOG_TOTAL, group] - by_pull * kept * kept * precision
    for branch, group in enumerate(groups):
        of_branch, by_branch, by_group = values[branch], by[branch], by[group]
        share, variance, sd = of_branch[_SHARE], of_branch[VARIANCE], math.sqrt(of_branch[VARIANCE])
        by_drawn = by_branch[_DEPARTURE] + by_group[_MEAN] * share
        pulled = by_branch[_DEPARTURE] * values[group, _PULL]
        gradient[branch] = by_drawn * sd
        by_branch[VARIANCE] += by_drawn * position[branch] / (2 * sd)
        by_branch[VARIANCE] += share * (pulled + by_group[_MEAN_VARIANCE] * share)
        by_branch[_SHARE] += variance * (pulled + 2 * by_group[_MEAN_VARIANCE] * share)
        by_branch[_SHARE] += by_group[_MEAN] * sd * position[branch]
        by_group[_SUM] -= by_branch[_SHARE] * share
    for branch, group in enumerate(groups):
        by[branch, LOG_EXPECTED] = values[branch, _SHARE] * (by[branch, _SHARE] + by[group, _SUM])
