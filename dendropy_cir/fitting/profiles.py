"""Profile-likelihood intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from scipy import special

from dendropy_cir.fitting.coordinates import from_coordinate, stiffness, to_coordinate
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.models.partitioned import AnyModel

LEVEL = 0.95
CRITICAL_DROP = float(special.ndtri((1 + LEVEL) / 2)) ** 2 / 2
_CLOSE_ENOUGH = 0.02  # in the root of twice the drop; the last step interpolates the rest
_STEPS = 25


@dataclass(frozen=True)
class Interval:
    """A 95% interval: the values at which the best fit of all else is close to the maximum.

    Attributes
    ----------
    lower
        The lower end.
    upper
        The upper end; infinite if no value in the range searched is too high.
    profile
        The (value, log-likelihood) pairs that were visited, in order of value.
    """

    lower: float
    upper: float
    profile: tuple[tuple[float, float], ...] = field(repr=False)


class _HigherMaximum(Exception):
    """The profile rose above the fit, which therefore was only a local maximum."""


def profile_intervals(
    fitter: Fitter, template: AnyModel, columns: Sequence[int]
) -> dict[str, Interval]:
    """The 95% profile-likelihood interval of the value at each place, by its label."""
    unknowns = template.unknowns()
    while True:
        try:
            return {unknowns[at].label: _interval(fitter, template, at) for at in columns}
        except _HigherMaximum:
            continue  # each time, the fit has gained; the likelihood is bounded


def _interval(fitter: Fitter, template: AnyModel, column: int) -> Interval:
    best, parameter = fitter.fit(template), template.unknowns()[column]
    visited = {float(best.values[column]): best}
    lower = _end(fitter, template, column, parameter.lower, visited)
    upper = _end(fitter, template, column, parameter.upper, visited)
    profile = tuple(sorted((value, point.log_likelihood) for value, point in visited.items()))
    return Interval(lower, math.inf if upper == parameter.upper else upper, profile)


def _end(
    fitter: Fitter,
    template: AnyModel,
    column: int,
    bound: float,
    visited: dict[float, FitPoint],
) -> float:
    """The end of a value's interval that lies towards this bound."""
    optimiser, best = fitter.optimiser, fitter.fit(template)
    parameter = template.unknowns()[column]
    centre, nearest = to_coordinate(parameter, best.values[column]), best
    room = to_coordinate(parameter, bound) - centre

    def value_at(distance: float) -> float:
        return from_coordinate(parameter, centre + math.copysign(distance, room))

    def drop_at(distance: float) -> float:
        nonlocal nearest
        values = nearest.values.copy()
        values[column] = value = value_at(distance)
        start = optimiser.point(template, values, nearest.lengths)
        point = visited[value] = optimiser.optimise(template, start, hold=column)
        if (drop := best.log_likelihood - point.log_likelihood) < -0.01:
            fitter.optimise_further(template, point.values, point.lengths)
            raise _HigherMaximum
        nearest = point if drop < CRITICAL_DROP else nearest
        return drop

    first = 1.5 / stiffness(optimiser.problem, parameter.name)
    return value_at(profile_end(drop_at, first, abs(room), _CLOSE_ENOUGH))


def profile_end(
    drop_at: Callable[[float], float], distance: float, room: float, close_enough: float
) -> float:
    """The distance at which a profile has dropped by ``CRITICAL_DROP``, or else ``room``.

    It takes secant steps on the root of twice the drop, which is nearly linear, from a first
    ``distance`` until that root is ``close_enough``.
    """
    target = math.sqrt(2 * CRITICAL_DROP)
    inside, outside = (0.0, 0.0), None  # each a distance, and the root there
    for _ in range(_STEPS):
        if inside[0] >= room:
            return room
        distance = min(distance, room)
        root, previous = math.sqrt(2 * max(drop_at(distance), 0)), inside
        if root < target:
            inside = (distance, root)
        else:
            outside = (distance, root)
        first, second = (inside, outside) if outside else (previous, inside)
        rise = max(second[1] - first[1], 1e-9)
        guess = first[0] + (target - first[1]) * (second[0] - first[0]) / rise
        if abs(root - target) < close_enough:
            return guess
        if outside:
            margin = 0.05 * (outside[0] - inside[0])
            distance = min(max(guess, inside[0] + margin), outside[0] - margin)
        else:
            distance = min(guess, 3 * distance)
    return distance
