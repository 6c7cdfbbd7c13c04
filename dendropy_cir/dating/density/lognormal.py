"""The branches' independent lognormal factors from their coordinates, compiled.

A group's mean coordinate is the distance of its log length from a Gaussian guess, given the data
and σ². So it keeps one scale however strict the clock or long the alignment. The coordinates'
differences within a group divide its length, of which the data say nothing.
``groups``, ``known`` and ``rows`` are as in ``branches``; ``work`` carries values between the
passes.
"""

import math

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.density.branches import (
    BY_DRIFTED,
    BY_LOG_TOTAL,
    DRIFTED,
    LENGTH,
    LOG_INFORMATION,
    LOG_PRECISION,
    LOG_TOTAL,
    SIZE,
    count_groups,
)
from dendropy_cir.likelihood.engine.compiler import compiled

# The rows of the scratch array by group.
_MEAN, _SUM, _KEPT, _PULL, _SCORE, _BY_MEAN, _BY_LOG_SUM, N_FACTOR_ROWS = range(8)


@compiled
def draw_factors(
    position: Floats, sigma2: float, groups: Ints, known: Floats, rows: Floats, work: Floats
) -> float:
    """Fill in the lengths and the groups' log totals; return the log density of the coordinates."""
    sigma, total, n_groups = math.sqrt(sigma2), 0.0, count_groups(known)
    for group in range(n_groups):
        work[_MEAN, group] = work[_SUM, group] = 0.0
    for branch, group in enumerate(groups):
        work[_MEAN, group] += position[branch] / known[SIZE, group]
    for branch, group in enumerate(groups):
        length = rows[DRIFTED, branch]
        if known[SIZE, group] > 1:
            apart = position[branch] - work[_MEAN, group]
            length, total = length * math.exp(sigma * apart), total - apart * apart / 2
        rows[LENGTH, branch] = length
        work[_SUM, group] += length
    jacobian = 1.0
    for group in range(n_groups):
        size, precision = known[SIZE, group], known[LOG_PRECISION, group]
        expected = math.log(work[_SUM, group]) - sigma2 / 2
        kept = work[_KEPT, group] = math.sqrt(size / (size + sigma2 * precision))
        pull = work[_PULL, group] = known[LOG_INFORMATION, group] - precision * expected
        # The group's mean log factor less its expectation, over σ.
        score = work[_SCORE, group] = kept * (sigma * pull * kept / size + work[_MEAN, group])
        rows[LOG_TOTAL, group] = expected + sigma * score
        total, jacobian = total - size * score * score / 2, jacobian * kept
        if jacobian < 1e-200:  # one log serves many groups
            total, jacobian = total + math.log(jacobian), 1.0
    return total + math.log(jacobian)


@compiled
def pull_back_factors(
    position: Floats,
    sigma2: float,
    groups: Ints,
    known: Floats,
    rows: Floats,
    work: Floats,
    gradient: Floats,
) -> float:
    """Backpropagate through ``draw_factors``; return the derivative with respect to log σ².

    It reads ``rows[BY_LOG_TOTAL]``, and fills in ``gradient`` and ``rows[BY_DRIFTED]``.
    """
    sigma, by_sigma = math.sqrt(sigma2), 0.0
    for group in range(count_groups(known)):
        size, precision = known[SIZE, group], known[LOG_PRECISION, group]
        kept, score, by_log = work[_KEPT, group], work[_SCORE, group], rows[BY_LOG_TOTAL, group]
        by_score, shrink = by_log * sigma - size * score, kept * kept / size
        by_expected = by_log - by_score * sigma * shrink * precision
        by_log_kept = 1 + by_score * (2 * score - kept * work[_MEAN, group])
        by_sigma += by_log * score + by_score * work[_PULL, group] * shrink
        by_sigma -= sigma * (by_expected + by_log_kept * shrink * precision)
        work[_BY_LOG_SUM, group] = by_expected
        work[_BY_MEAN, group] = (by_score * kept - sigma * by_expected) / size
    for branch, group in enumerate(groups):
        by_log = work[_BY_LOG_SUM, group] * rows[LENGTH, branch] / work[_SUM, group]
        apart = position[branch] - work[_MEAN, group]
        rows[BY_DRIFTED, branch] = by_log / rows[DRIFTED, branch]
        gradient[branch] = work[_BY_MEAN, group] + sigma * by_log - apart
        by_sigma += by_log * apart
    return by_sigma * sigma / 2
