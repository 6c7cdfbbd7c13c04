"""One transition of the no-U-turn sampler, compiled together with the clock's density.

It is the multinomial form (Hoffman and Gelman 2014; Betancourt 2017), built without recursion.
"""

import math
from typing import NamedTuple

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.density.ages import AgePrior
from dendropy_cir.dating.density.path import PathWork
from dendropy_cir.dating.density.total import Clock, Work, log_density
from dendropy_cir.likelihood.engine.compiler import entry_point, summing

MOST_DOUBLINGS = 10
N_UNIFORMS = 2**MOST_DOUBLINGS + 2 * MOST_DOUBLINGS
_DIVERGENT = 1000.0  # an error in the energy
# The rows of the scratch array: four single ones, a block for each end of the trajectory, and then
# a block (a mark) for each size of subtree.
_GRADIENT, _PROPOSAL, _SUM, _ZEROS, _FORWARD_END = range(5)
# The rows of an end's block.
_POSITION, _MOMENTUM, _FORCE, _N_END_ROWS = range(4)
_BACKWARD_END = _FORWARD_END + _N_END_ROWS
_MARKS = _BACKWARD_END + _N_END_ROWS
# The rows of a mark: the subtree's first momentum, the sum of those before, and the last of those.
_FIRST, _BEFORE, _PREVIOUS, _N_MARK_ROWS = range(4)
N_TRAJECTORY_ROWS = _MARKS + _N_MARK_ROWS * (MOST_DOUBLINGS + 1)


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
    gradient, momentum_sum = rows[_GRADIENT], rows[_SUM]
    energy = _dot(momentum, momentum) / 2 - log_density(position, *target, gradient)
    for end in (_FORWARD_END, _BACKWARD_END):
        _copy(position, rows[end + _POSITION])
        _copy(momentum, rows[end + _MOMENTUM])
        _force(metric, gradient, rows[end + _FORCE])
    _copy(momentum, momentum_sum)
    log_weight, accepted, n_steps = 0.0, 0.0, 0
    for depth in range(min(doublings, MOST_DOUBLINGS)):
        end, signed_step = (
            (_FORWARD_END, step) if uniforms[-1 - 2 * depth] < 0.5 else (_BACKWARD_END, -step)
        )
        end_position, end_momentum, force = (
            rows[end + _POSITION],
            rows[end + _MOMENTUM],
            rows[end + _FORCE],
        )
        new_log_weight, n_marks = -math.inf, 0
        for leaf in range(1 << depth):
            if leaf % 2 == 0:
                _copy(end_momentum, rows[_MARKS + _N_MARK_ROWS * n_marks + _PREVIOUS])
            _add(signed_step / 2, force, end_momentum)
            _drift(metric, signed_step, end_momentum, end_position)
            value = log_density(end_position, *target, gradient)
            _force(metric, gradient, force)
            _add(signed_step / 2, force, end_momentum)
            energy_drop, n_steps = (
                energy + value - _dot(end_momentum, end_momentum) / 2,
                n_steps + 1,
            )
            if not energy_drop > -_DIVERGENT:
                return accepted / n_steps, n_steps, True
            accepted += math.exp(min(energy_drop, 0.0))
            new_log_weight = _log_add(new_log_weight, energy_drop)
            if uniforms[n_steps] < math.exp(energy_drop - new_log_weight):
                _copy(end_position, rows[_PROPOSAL])
            if leaf % 2 == 0:
                _copy(end_momentum, rows[_MARKS + _N_MARK_ROWS * n_marks + _FIRST])
                _copy(momentum_sum, rows[_MARKS + _N_MARK_ROWS * n_marks + _BEFORE])
                n_marks += 1
            _add(1.0, end_momentum, momentum_sum)
            # An odd leaf ends as many subtrees as its number has trailing ones.
            mark, bits = n_marks, leaf
            while bits % 2:
                mark, bits = mark - 1, bits // 2
                first, before = (
                    rows[_MARKS + _N_MARK_ROWS * mark + _FIRST],
                    rows[_MARKS + _N_MARK_ROWS * mark + _BEFORE],
                )
                second_half = rows[_MARKS + _N_MARK_ROWS * min(mark + 1, n_marks - 1) :]
                if _turned(
                    first, end_momentum, momentum_sum, before, second_half, mark < n_marks - 1
                ):
                    return accepted / n_steps, n_steps, False
            n_marks = min(mark + 1, n_marks)
        if uniforms[-2 - 2 * depth] < math.exp(new_log_weight - log_weight):
            _copy(rows[_PROPOSAL], position)
        log_weight = _log_add(log_weight, new_log_weight)
        other_end = _BACKWARD_END if end == _FORWARD_END else _FORWARD_END
        if _turned(
            rows[other_end + _MOMENTUM],
            end_momentum,
            momentum_sum,
            rows[_ZEROS],
            rows[_MARKS:],
            True,
        ):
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
