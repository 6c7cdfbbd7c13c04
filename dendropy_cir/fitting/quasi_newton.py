"""L-BFGS within bounds, from a given curvature.

SciPy's starts from the identity, and spends most of its steps on learning what we can tell it.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from dendropy_cir.common.types import Bools, Floats

Function: TypeAlias = Callable[[Floats], tuple[float, Floats] | None]
Solver: TypeAlias = Callable[[Floats, Bools], Floats]
"""The Newton step for a gradient, in the coordinates that are free."""

_REMEMBERED = 40
_STEPS_ON_ONE_CURVATURE = 15
_TRIALS = 12
_DIRECTION_TRIALS = 3
# After _PATIENCE steps, an optimisation ends when the last _CRAWL_STEPS gain less than _CRAWL.
_PATIENCE, _CRAWL_STEPS, _CRAWL = 31, 12, 0.01
_MOST_MISS = 0.1  # an approximation is dropped if it misses the true gain by this share
_TRUSTED = 30  # once it has passed, a gain below this multiple of what is enough needs no check
_ARMIJO = 1e-4  # a step must bring this share of the rise that the gradient predicts
_STILL_STEEP = 0.8  # a step is lengthened if this share of the slope is left at its end


class Bounds(Protocol):
    """The start and the limits of an optimisation."""

    start: Floats
    lower: Floats
    upper: Floats

    def reach(self, position: Floats) -> Floats:
        """How far one step may go in each coordinate."""

    def strays(self, position: Floats) -> bool:
        """Whether this is too far from the start for the function to be trusted."""


class Optimum(NamedTuple):
    """Where an optimisation ended."""

    position: Floats
    value: float
    gain: float  # what a further step was predicted to bring
    n_steps: int


class _Point(NamedTuple):
    """A position, with the function's value and gradient there."""

    position: Floats
    value: float
    gradient: Floats


def maximise(
    function: Function,
    box: Bounds,
    solver_at: Callable[[Floats], Solver],
    enough: float,
    max_steps: int,
    report: Callable[[float], None] = lambda value: None,
    approximation: Function | None = None,
) -> Optimum:
    """Maximise a function within a box, until the predicted gain is below ``enough``.

    ``function`` gives its value and gradient, or ``None`` where it cannot be computed.

    The steps are taken on any cheaper ``approximation``, corrected to the function's value and
    gradient wherever a run of them starts, for as long as the function bears it out.
    """
    here = _evaluated(function, box.start)
    if here is None:
        return Optimum(box.start, -math.inf, math.inf, 0)
    ascent = _Ascent(box, solver_at, enough, max_steps, report)
    checked = False
    while approximation:
        corrected = _corrected(approximation, here.position, here.value, here.gradient)
        if corrected is None:
            break
        optimum = ascent.run(corrected, here)
        predicted = optimum.value - here.value
        if checked and predicted < _TRUSTED * enough and optimum.gain <= max(enough, _CRAWL):
            return optimum
        there = _evaluated(function, optimum.position)
        gained = -math.inf if there is None else there.value - here.value
        if there is not None and gained > 0:
            here = there
        else:
            ascent.pairs.clear()  # they were learnt on the way to a false optimum
        if abs(gained - predicted) >= _MOST_MISS * predicted:
            break
        if box.strays(here.position):
            return optimum._replace(value=here.value)
        checked = True
    return ascent.run(function, here)


def _evaluated(function: Function, position: Floats) -> _Point | None:
    """The point at this position; ``None`` if the function cannot be computed there."""
    evaluation = function(position)
    if evaluation is None:
        return None
    value, gradient = evaluation
    return _Point(position, value, gradient)


def _corrected(
    approximation: Function, centre: Floats, value: float, gradient: Floats
) -> Function | None:
    """The approximation plus the linear term that gives it this value and gradient at a centre."""
    at_centre = _evaluated(approximation, centre)
    if at_centre is None:
        return None
    offset = value - at_centre.value
    tilt = gradient - at_centre.gradient

    def function(position: Floats) -> tuple[float, Floats] | None:
        point = _evaluated(approximation, position)
        if point is None:
            return None
        return point.value + offset + float(tilt @ (position - centre)), point.gradient + tilt

    return function


class _Ascent:
    """The curvature that L-BFGS has learnt, and its count of steps, over runs on like functions."""

    def __init__(
        self,
        box: Bounds,
        solver_at: Callable[[Floats], Solver],
        enough: float,
        max_steps: int,
        report: Callable[[float], None],
    ) -> None:
        self._box, self._solver_at, self._report = box, solver_at, report
        self._enough, self._max_steps = enough, max_steps
        self._solver = solver_at(box.start)
        self._age = 0  # of the solver's curvature, in steps
        self._n_steps = 0
        # Each recent move, with the fall in the gradient along it.
        self.pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED)

    def run(self, function: Function, start: _Point) -> Optimum:
        """Step from a start to the function's maximum."""
        box, pairs, enough = self._box, self.pairs, self._enough
        position, value, gradient = start
        rise = 0.0  # on the last step
        heights = deque([value], maxlen=_CRAWL_STEPS + 1)
        while True:
            if self._age >= _STEPS_ON_ONE_CURVATURE and rise > 10 * enough:
                self._solver, self._age = self._solver_at(position), 0
            direction = _direction(box, position, gradient, self._solver, pairs)
            gain = float(gradient @ direction) / 2
            # A curvature that is too high hides the gain, but not from the last step.
            settled = (gain < enough and rise < 10 * enough) or gain < enough / 100
            if settled or self._n_steps >= self._max_steps:
                break
            higher = _along(function, box, position, value, gradient, direction)
            if higher is None and not pairs:
                break
            self._n_steps += 1
            if higher is None:
                pairs.clear()
                continue
            pairs.append((higher.position - position, gradient - higher.gradient))
            rise = higher.value - value
            self._age += 1
            position, value, gradient = higher
            self._report(value)
            heights.append(value)
            gain = value - heights[0]
            if self._n_steps > _PATIENCE and len(heights) > _CRAWL_STEPS and gain < _CRAWL:
                break  # as when a class saturates
            if box.strays(position):
                return Optimum(position, value, math.inf, self._n_steps)
        return Optimum(position, value, gain, self._n_steps)


def _direction(
    box: Bounds,
    position: Floats,
    gradient: Floats,
    solver: Solver,
    pairs: Iterable[tuple[Floats, Floats]],
) -> Floats:
    """The L-BFGS step in the coordinates that no bound holds."""
    at_lower, at_upper = position <= box.lower, position >= box.upper
    free = ~(at_lower & (gradient <= 0) | at_upper & (gradient >= 0))
    for _ in range(_DIRECTION_TRIALS):
        masked = [(move * free, change * free) for move, change in pairs]
        # Only pairs along which the function is concave keep the step uphill.
        concave = [
            (move, change)
            for move, change in masked
            if move @ change > 1e-6 * math.sqrt((move @ move) * (change @ change))
        ]
        rest = gradient * free
        shares = []
        for move, change in reversed(concave):
            shares.append(move @ rest / (move @ change))
            rest = rest - shares[-1] * change
        direction = solver(rest, free)
        for move, change in concave:
            direction = direction + move * (shares.pop() - change @ direction / (move @ change))
        outward = at_lower & (direction < 0) | at_upper & (direction > 0)
        if not outward.any():
            break
        free &= ~outward
    return np.asarray(direction * free)


def _along(
    function: Function,
    box: Bounds,
    position: Floats,
    value: float,
    gradient: Floats,
    direction: Floats,
) -> _Point | None:
    """A higher position on the line, bent at the bounds, with its value and gradient."""
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(direction > 0, box.upper - position, position - box.lower)
        reach = box.reach(position)
        longest = float(np.where(room > reach, reach / abs(direction), np.inf).min())
        first_bound = float(np.where(direction == 0, np.inf, room / abs(direction)).min())
    length: float = min(1.0, longest)
    best: _Point | None = None
    expected = float(gradient @ direction)
    for trial in range(_TRIALS):
        there = np.clip(position + length * direction, box.lower, box.upper)
        point = _evaluated(function, there)
        if best is not None and (point is None or point.value <= best.value):
            return best
        move = there - position
        if point is not None and point.value > value + _ARMIJO * max(float(gradient @ move), 0):
            best = point
            still_steep = point.gradient @ move > _STILL_STEEP * (gradient @ move)
            if not still_steep or length < 1 or length >= min(longest, 100):
                return best
            length = min(4 * length, longest)
            continue
        shortfall = math.inf if point is None else float(expected * length - (point.value - value))
        shorter = length * min(max(expected * length / (2 * shortfall), 0.15), 0.5)
        # Land on a bound that is in the way, or every later step would be cut short by it.
        lands = first_bound < 0.999 * length and (first_bound > shorter or trial >= 2)
        length = first_bound * (1 + 1e-9) if lands else shorter
    return best
