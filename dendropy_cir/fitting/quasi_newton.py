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
# A long optimisation ends when so many steps gain so little.
_PATIENCE, _CRAWL_STEPS, _CRAWL = 30, 12, 0.01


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


def maximise(
    function: Function,
    box: Bounds,
    solver_at: Callable[[Floats], Solver],
    enough: float,
    max_steps: int,
    report: Callable[[float], None] = lambda value: None,
) -> Optimum:
    """Stop when the predicted gain is below ``enough``. ``function`` gives ``None`` for a wall."""
    position, here = box.start, function(box.start)
    if here is None:
        return Optimum(position, -math.inf, math.inf, 0)
    (value, gradient), rise = here, 0.0
    solver, age = solver_at(position), 0
    pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED)
    heights = deque([value], maxlen=_CRAWL_STEPS + 1)
    for step in range(max_steps + 1):
        if age >= _STEPS_ON_ONE_CURVATURE and rise > 10 * enough:
            solver, age = solver_at(position), 0
        direction = _direction(box, position, gradient, solver, pairs)
        gain = float(gradient @ direction) / 2
        # A curvature that is too high hides the gain, but not from the last step.
        if (gain < enough and rise < 10 * enough) or gain < enough / 100 or step == max_steps:
            break
        found = _along(function, box, position, value, gradient, direction)
        if found is None:
            if not pairs:
                break
            pairs.clear()
            continue
        pairs.append((found[0] - position, gradient - found[2]))
        rise, age = found[1] - value, age + 1
        position, value, gradient = found
        report(value)
        heights.append(value)
        if step > _PATIENCE and value - heights[0] < _CRAWL:  # as when a class saturates
            return Optimum(position, value, value - heights[0], step + 1)
        if box.strays(position):
            return Optimum(position, value, math.inf, step + 1)
    return Optimum(position, value, gain, step)


def _direction(
    box: Bounds,
    position: Floats,
    gradient: Floats,
    solver: Solver,
    pairs: Iterable[tuple[Floats, Floats]],
) -> Floats:
    """The L-BFGS step in the coordinates that no bound holds."""
    low, high = position <= box.lower, position >= box.upper
    free = ~(low & (gradient <= 0) | high & (gradient >= 0))
    for _ in range(3):
        own = [(move * free, change * free) for move, change in pairs]
        own = [(m, c) for m, c in own if m @ c > 1e-6 * math.sqrt((m @ m) * (c @ c))]
        rest, shares = gradient * free, []
        for move, change in reversed(own):
            shares.append(move @ rest / (move @ change))
            rest = rest - shares[-1] * change
        direction = solver(rest, free)
        for move, change in own:
            direction = direction + move * (shares.pop() - change @ direction / (move @ change))
        outward = low & (direction < 0) | high & (direction > 0)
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
) -> tuple[Floats, float, Floats] | None:
    """A higher position on the line, bent at the bounds, with its value and gradient."""
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(direction > 0, box.upper - position, position - box.lower)
        reach = box.reach(position)
        longest = float(np.where(room > reach, reach / abs(direction), np.inf).min())
        first_bound = float(np.where(direction == 0, np.inf, room / abs(direction)).min())
    length: float = min(1.0, longest)
    best, expected = None, float(gradient @ direction)
    for trial in range(_TRIALS):
        there = np.clip(position + length * direction, box.lower, box.upper)
        found = function(there)
        if best is not None and (found is None or found[0] <= best[1]):
            return best
        if found is not None and found[0] > value + 1e-4 * max(
            float(gradient @ (there - position)), 0
        ):
            best = there, *found
            still_steep = found[1] @ (there - position) > 0.8 * (gradient @ (there - position))
            if not still_steep or length < 1 or length >= min(longest, 100):
                return best
            length = min(4 * length, longest)
            continue
        shortfall = math.inf if found is None else float(expected * length - (found[0] - value))
        shorter = length * min(max(expected * length / (2 * shortfall), 0.15), 0.5)
        # Land on a bound that is in the way, or every later step would be cut short by it.
        lands = first_bound < 0.999 * length and (first_bound > shorter or trial >= 2)
        length = first_bound * (1 + 1e-9) if lands else shorter
    return best
