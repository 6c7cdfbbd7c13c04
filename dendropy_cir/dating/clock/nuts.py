"""One transition of the no-U-turn sampler, compiled together with the clock's density.

It is the multinomial form (Hoffman and Gelman 2014; Betancourt 2017), built without recursion.
"""

import math
from typing import NamedTuple

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.clock.density.ages import AgePrior
from dendropy_cir.dating.clock.density.path import PathWork
from dendropy_cir.dating.clock.density.total import Clock, Work, log_density
from dendropy_cir.likelihood.engine.compiler import entry_point, summing

MOST_DOUBLINGS = 10
N_UNIFORMS = 2**MOST_DOUBLINGS + 2 * MOST_DOUBLINGS
_DIVERGENT = 1000.0  # an error in the energy
# The rows of the scratch array. Each end has a position, a momentum and a force.
_GRADIENT, _PROPOSAL, _SUM, _ZEROS, _ENDS = range(5)
# For each size of subtree: its first momentum, the sum of those before it, and the last of those.
_MARKS, _FIRST, _BEFORE, _PREVIOUS = _ENDS + 6, 0, 1, 2
N_TRAJECTORY_ROWS = _MARKS + 3 * (MOST_DOUBLINGS + 1)


class Metric(NamedTuple):
    """A linear map from a momentum to a velocity, which is a root of the inverse mass matrix.

    It is dense for the ages and the clock's values, and diagonal for the rest.
    """

    mixing: Floats
    scales: Floats  # 0 where the dense part acts


@entry_point
def transition(
    position: Floats,
    target: tuple[AgePrior, Clock, Work, PathWork],
    metric: Metric,
    step: float,
    doublings: int,
    momentum: Floats,
    uniforms: Floats,
    rows: Floats,
) -> tuple[float, int, bool]:
    """Move ``position`` to the next draw. ``rows`` is scratch, and must start as zeros.

    Returns the mean acceptance probability, the number of steps, and whether the last diverged.
    """
    gradient, total = rows[_GRADIENT], rows[_SUM]
    energy = _dot(momentum, momentum) / 2 - log_density(position, *target, gradient)
    for end in (_ENDS, _ENDS + 3):
        _copy(position, rows[end])
        _copy(momentum, rows[end + 1])
        _force(metric, gradient, rows[end + 2])
    _copy(momentum, total)
    log_weight, accepted, n_steps = 0.0, 0.0, 0
    for depth in range(min(doublings, MOST_DOUBLINGS)):
        end, signed = (_ENDS, step) if uniforms[-1 - 2 * depth] < 0.5 else (_ENDS + 3, -step)
        place, moving, force = rows[end], rows[end + 1], rows[end + 2]
        new_weight, n_marks = -math.inf, 0
        for leaf in range(1 << depth):
            if leaf % 2 == 0:
                _copy(moving, rows[_MARKS + 3 * n_marks + _PREVIOUS])
            _add(signed / 2, force, moving)
            _drift(metric, signed, moving, place)
            value = log_density(place, *target, gradient)
            _force(metric, gradient, force)
            _add(signed / 2, force, moving)
            gain, n_steps = energy + value - _dot(moving, moving) / 2, n_steps + 1
            if not gain > -_DIVERGENT:
                return accepted / n_steps, n_steps, True
            accepted += math.exp(min(gain, 0.0))
            new_weight = _log_add(new_weight, gain)
            if uniforms[n_steps] < math.exp(gain - new_weight):
                _copy(place, rows[_PROPOSAL])
            if leaf % 2 == 0:
                _copy(moving, rows[_MARKS + 3 * n_marks + _FIRST])
                _copy(total, rows[_MARKS + 3 * n_marks + _BEFORE])
                n_marks += 1
            _add(1.0, moving, total)
            # An odd leaf ends as many subtrees as its number has trailing ones.
            mark, bits = n_marks, leaf
            while bits % 2:
                mark, bits = mark - 1, bits // 2
                first, before = rows[_MARKS + 3 * mark + _FIRST], rows[_MARKS + 3 * mark + _BEFORE]
                half = rows[_MARKS + 3 * min(mark + 1, n_marks - 1) :]
                if _turned(first, moving, total, before, half, mark < n_marks - 1):
                    return accepted / n_steps, n_steps, False
            n_marks = min(mark + 1, n_marks)
        if uniforms[-2 - 2 * depth] < math.exp(new_weight - log_weight):
            _copy(rows[_PROPOSAL], position)
        log_weight = _log_add(log_weight, new_weight)
        other_end = _ENDS + 3 if end == _ENDS else _ENDS
        if _turned(rows[other_end + 1], moving, total, rows[_ZEROS], rows[_MARKS:], True):
            break
    return accepted / n_steps, n_steps, False


@summing
def _log_add(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@summing
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@summing
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@summing
def _add(factor: float, source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] += factor * source[index]


@summing
def _turned(
    first: Floats, last: Floats, total: Floats, before: Floats, half: Floats, by_halves: bool
) -> bool:
    """Whether a subtree makes a U-turn, or ``by_halves`` either half with the next momentum.

    ``half`` starts with the rows of its second half. Without the halves, a turn is missed at every
    doubling whenever each of them is close to half an orbit, as in many dimensions it often is.
    """
    if _opposed(first, last, total, before, 0.0):
        return True
    return by_halves and (
        _opposed(half[_FIRST], first, half[_BEFORE], before, 1.0)
        or _opposed(half[_PREVIOUS], last, total, half[_BEFORE], 1.0)
    )


@summing
def _opposed(one: Floats, other: Floats, total: Floats, before: Floats, added: float) -> bool:
    """Whether either momentum points against ``total − before + added × one``."""
    along_one = along_other = 0.0
    for index in range(len(one)):
        between = total[index] - before[index] + added * one[index]
        along_one += one[index] * between
        along_other += other[index] * between
    return along_one <= 0 or along_other <= 0


@summing
def _drift(metric: Metric, step: float, momentum: Floats, position: Floats) -> None:
    for index in range(len(position)):
        position[index] += step * metric.scales[index] * momentum[index]
    for index in range(len(metric.mixing)):
        position[index] += step * _dot(metric.mixing[index], momentum)


@summing
def _force(metric: Metric, gradient: Floats, force: Floats) -> None:
    for index in range(len(force)):
        force[index] = metric.scales[index] * gradient[index]
    for index in range(len(metric.mixing)):
        _add(gradient[index], metric.mixing[index], force)
