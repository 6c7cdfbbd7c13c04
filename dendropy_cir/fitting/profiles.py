"""Profile-likelihood intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from scipy import special

from dendropy_cir.fitting.coordinates import from_coordinate, stiffness, to_coordinate
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.models.partitioned import AnyModel

LEVEL = 0.95
CRITICAL_DROP = float(special.ndtri((1 + LEVEL) / 2)) ** 2 / 2
_CLOSE_ENOUGH = 0.02  # in the root of twice the drop; the last step interpolates the rest
_STEPS = 25
_LEAST_RISE = 0.01  # of a profile above the fit, to count as a higher maximum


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


class ProfileProbe(NamedTuple):
    """A point of a profile: its distance from the maximum, and the root of twice its drop."""

    distance: float
    root: float


class _HigherMaximum(Exception):
    """The profile rose above the fit, which therefore was only a local maximum."""


def profile_intervals(
    fitter: Fitter, template: AnyModel, columns: Sequence[int]
) -> dict[str, Interval]:
    """The 95% profile-likelihood interval of the value at each place, by its label."""
    unknowns = template.unknowns()
    while True:
        try:
            return {
                unknowns[column].label: _interval(fitter, template, column) for column in columns
            }
        except _HigherMaximum:
            continue  # each time, the fit has gained; the likelihood is bounded


def _interval(fitter: Fitter, template: AnyModel, column: int) -> Interval:
    best = fitter.fit(template)
    parameter = template.unknowns()[column]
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
    optimiser = fitter.optimiser
    best = fitter.fit(template)
    parameter = template.unknowns()[column]
    nearest = best
    centre = to_coordinate(parameter, best.values[column])
    room = to_coordinate(parameter, bound) - centre

    def value_at(distance: float) -> float:
        return from_coordinate(parameter, centre + math.copysign(distance, room))

    def drop_at(distance: float) -> float:
        nonlocal nearest
        values = nearest.values.copy()
        values[column] = value = value_at(distance)
        start = optimiser.point(template, values, nearest.lengths)
        point = visited[value] = optimiser.optimise(template, start, hold=column)
        drop = best.log_likelihood - point.log_likelihood
        if drop < -_LEAST_RISE:
            fitter.optimise_further(template, point.values, point.lengths)
            raise _HigherMaximum
        if drop < CRITICAL_DROP:
            nearest = point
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
    inside = ProfileProbe(0.0, 0.0)
    outside: ProfileProbe | None = None
    for _ in range(_STEPS):
        if inside.distance >= room:
            return room
        distance = min(distance, room)
        root = math.sqrt(2 * max(drop_at(distance), 0))
        previous = inside
        if root < target:
            inside = ProfileProbe(distance, root)
        else:
            outside = ProfileProbe(distance, root)
        near, far = (previous, inside) if outside is None else (inside, outside)
        rise = max(far.root - near.root, 1e-9)
        guess = near.distance + (target - near.root) * (far.distance - near.distance) / rise
        if abs(root - target) < close_enough:
            return guess
        if outside is not None:
            margin = 0.05 * (outside.distance - inside.distance)
            distance = min(max(guess, inside.distance + margin), outside.distance - margin)
        else:
            distance = min(guess, 3 * distance)
    return distance
