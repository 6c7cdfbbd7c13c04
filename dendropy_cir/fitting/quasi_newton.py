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
_PATIENCE, _CRAWL_STEPS, _CRAWL = 31, 12, 0.01
# An approximation is dropped if it misses the true gain by this share. Once it has passed, a gain
# below this multiple of what is enough needs no check.
_MOST_MISS, _TRUSTED = 0.1, 30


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
    approximation: Function | None = None,
) -> Optimum:
    """Stop when the predicted gain is below ``enough``. ``function`` gives ``None`` for a wall.

    The steps are taken on any cheaper ``approximation``, corrected to the function's value and
    gradient wherever a run of them starts, for as long as the function bears it out.
    """
    position, here = box.start, function(box.start)
    if here is None:
        return Optimum(position, -math.inf, math.inf, 0)
    ascent, checked = _Ascent(box, solver_at, enough, max_steps, report), False
    while approximation and (corrected := _corrected(approximation, position, *here)):
        found = ascent.run(corrected, position, *here)
        predicted = found.value - here[0]
        if checked and predicted < _TRUSTED * enough and found.gain <= max(enough, _CRAWL):
            return found
        there = function(found.position)
        gained = there[0] - here[0] if there else -math.inf
        if there and gained > 0:
            position, here = found.position, there
        else:
            ascent.pairs.clear()  # they were learnt on the way to a false optimum
        if abs(gained - predicted) >= _MOST_MISS * predicted:
            break
        if box.strays(position):
            return found._replace(value=here[0])
        checked = True
    return ascent.run(function, position, *here)


def _corrected(
    approximation: Function, centre: Floats, value: float, gradient: Floats
) -> Function | None:
    """The approximation plus the linear term that gives it this value and gradient at a centre."""
    if (own := approximation(centre)) is None:
        return None
    offset, tilt = value - own[0], gradient - own[1]

    def function(position: Floats) -> tuple[float, Floats] | None:
        found = approximation(position)
        return found and (found[0] + offset + float(tilt @ (position - centre)), found[1] + tilt)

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
        self._solver, self._age, self._n_steps = solver_at(box.start), 0, 0
        self.pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED)

    def run(self, function: Function, position: Floats, value: float, gradient: Floats) -> Optimum:
        """Step from a position, where the function has this value and gradient, to its maximum."""
        box, pairs, enough, rise = self._box, self.pairs, self._enough, 0.0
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
            found = _along(function, box, position, value, gradient, direction)
            if found is None and not pairs:
                break
            self._n_steps += 1
            if found is None:
                pairs.clear()
                continue
            pairs.append((found[0] - position, gradient - found[2]))
            rise, self._age = found[1] - value, self._age + 1
            position, value, gradient = found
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
