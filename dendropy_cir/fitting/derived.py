"""Profile-likelihood intervals of the rate contrast and the rate correlation."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.climb import Point, Pull
from dendropy_cir.fitting.contrast import halves_of
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.correlation import path_shares
from dendropy_cir.fitting.curvature import Curvature
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import carried, fits_classes, inside, nested_models
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval
from dendropy_cir.likelihood.objective import Slope
from dendropy_cir.likelihood.tangents import PartTemplate, lifted, part_templates
from dendropy_cir.models.mixture import SiteClass, correlation_of, rate_moments
from dendropy_cir.models.partitioned import AnyModel

_STEP = 1e-6
_CLOSE_ENOUGH = 0.25  # in the root of twice the drop; the last step interpolates the rest
_STEPS = 8
_LARGEST_SQUARE = 100.0  # of the contrast, at the least alpha
_NO_CHANGE = 1e-3  # in a correlation, or a squared contrast
_LEAST_ERROR, _LARGEST_ERROR = 0.003, 0.15  # likewise; they set the first step


@dataclass(frozen=True, eq=False)
class _Statistic:
    """A function of moments that add up over partitions, and depend on the tree by its size alone.

    The size is ``weights @ lengths``. Call it for its value and slope.
    """

    template: AnyModel
    weights: Floats
    moments: Callable[[Sequence[Sequence[SiteClass]], float], Floats]  # a row for each mixture
    of_moments: Callable[[Floats], float]

    @cached_property
    def _parts(self) -> list[PartTemplate]:
        return part_templates(self.template)

    def at(self, point: Point) -> float:
        filled = self.template._filled(lifted(point.values))
        mixtures = [model._classes(speed) for model, speed in filled._parts()]
        moments = self.moments(mixtures, float(self.weights @ point.lengths))
        return self.of_moments(self.template._shares() @ moments)

    def __call__(self, values: Mapping[str, float], lengths: Floats) -> Slope:
        size, filled = float(self.weights @ lengths), self.template._filled(lifted(values))
        speeds = np.array([speed for _, speed in filled._parts()])
        mixtures = [model._classes(speed) for model, speed in filled._parts()]
        steps: list[tuple[int, str | None, float]] = []  # the part, its unknown, and the step
        for index, part in enumerate(self._parts):
            names, own, speed = part.of_law + part.of_mixture, part.own(values), speeds[index]
            for nudge in part.nudges(names, own, speed, mixtures[index]):
                steps.append((index, part.names[nudge.name], nudge.step))
                mixtures.append(list(nudge.high))
            steps.append((index, None, _STEP))
            mixtures.append(part.members(own, speed * (1 + _STEP)))
        shares, moments = self.template._shares(), self.moments(mixtures, size)
        total = shares @ moments[: len(shares)]
        value = self.of_moments(total)
        slopes: dict[str, float] = defaultdict(float)
        by_log_speed = np.zeros(len(speeds))
        for (index, name, step), moved in zip(steps, moments[len(shares) :], strict=True):
            slope = (
                self.of_moments(total + shares[index] * (moved - moments[index])) - value
            ) / step
            if name is None:
                by_log_speed[index] = slope
            else:
                slopes[name] += slope
        by_size = by_log_speed.sum() / size  # a factor on all speeds is one on the tree
        by_log_speed = self.template._by_log_speeds(speeds, by_log_speed)
        for part, slope in zip(self._parts, by_log_speed.tolist(), strict=True):
            if name := part.names.get("speed", ""):
                slopes[name] = slope / values[name]
        return Slope(value, slopes, by_size * self.weights)


def critical_drop(template: AnyModel) -> float:
    """Half the 95% point of χ², with two degrees of freedom if lasting classes are fitted.

    Spare classes add freedom: with one degree, the interval covers the truth in only 85%.
    """
    return -math.log(0.05) if fits_classes(template) else CRITICAL_DROP


def change_intervals(
    fitter: Fitter, template: AnyModel, may_be_unchanging: bool
) -> tuple[Interval | None, Interval]:
    """Those of the contrast, if the tree has halves, and of the correlation.

    Only the first of them is profiled. The other spans the values that it takes along that
    profile, and at least its own standard errors. ``may_be_unchanging`` says that the model
    without change fits well enough.
    """
    best, problem = fitter.fit(template), fitter.climber.problem
    shares = path_shares(problem.topology, problem.present)
    correlation = _Statistic(template, shares, _rate_moments, correlation_of)
    if (halves := halves_of(problem.topology, problem.determined(best.lengths)[0])) is None:
        return None, _Profile(fitter, correlation, 1.0, 1.0, may_be_unchanging).interval
    # The contrast is profiled by its square, on the best fit's tree at any scale.
    weights = (shares > 0) / best.lengths[shares > 0].sum()
    square = _Statistic(template, weights, halves.squared_contrasts, float)
    profile = _Profile(fitter, square, _LARGEST_SQUARE, 0.0, may_be_unchanging)
    found, along = profile.interval, profile.span_of(correlation)
    heights = tuple((math.sqrt(value), height) for value, height in found.profile)
    return (
        Interval(math.sqrt(max(found.lower, 0)), math.sqrt(found.upper), heights),
        replace(
            along,
            lower=max(along.lower, 0),
            upper=1.0 if may_be_unchanging else min(along.upper, 1),
        ),
    )


def _rate_moments(mixtures: Sequence[Sequence[SiteClass]], distance: float) -> Floats:
    return np.array([rate_moments(each, distance) for each in mixtures])


class _Profile:
    """Of a statistic from 0 to ``largest``, which is ``unchanging`` where rates do not change.

    Each point is the top of a climb with a spring on the statistic. The interval takes in any
    lesser maximum that is high enough.
    """

    def __init__(
        self,
        fitter: Fitter,
        statistic: _Statistic,
        largest: float,
        unchanging: float,
        may_be_unchanging: bool,
    ) -> None:
        self._statistic, self._template = statistic, statistic.template
        self._climber, self._best = fitter.climber.loose(0.01), fitter.fit(self._template)
        self._floor = self._best.log_likelihood - critical_drop(self._template)
        lesser = fitter.lesser_tops(self._template)
        tops = [self._best, *(top for top in lesser if top.log_likelihood > self._floor)]
        self._visited, self._curvatures = list(tops), dict[Point, Curvature]()
        ends = [0.0, largest]
        for side, outermost in enumerate((min, max)):
            top = start = outermost(tops, key=statistic.at)
            if ends[side] != unchanging and abs(statistic.at(top) - unchanging) < _NO_CHANGE:
                # Without variance or without drift, neither alone can move the statistic.
                problem, still = self._climber.problem, nested_models(self._template)[0]
                values = carried(problem, self._template, still, top.values, inside)
                start = self._climber.point(self._template, values, top.lengths)
            if not (may_be_unchanging and ends[side] == unchanging):
                ends[side] = self._end(top, start, ends[side])
        self.interval = Interval(ends[0], ends[1], self._heights(statistic))

    def span_of(self, other: _Statistic) -> Interval:
        """An approximate interval of another statistic, from the same climbs."""
        heights, centre = self._heights(other), other.at(self._best)
        wanted = math.sqrt(2 * (self._best.log_likelihood - self._floor))
        reach = wanted * self._standard_error(other, self._best)
        reached = [centre - reach, centre + reach]
        for value, height in heights:
            root = math.sqrt(2 * max(self._best.log_likelihood - height, 0))
            reached.append(centre + (value - centre) * wanted / max(root, wanted))
        return Interval(min(reached), max(reached), heights)

    def _heights(self, statistic: _Statistic) -> tuple[tuple[float, float], ...]:
        return tuple(sorted((statistic.at(each), each.log_likelihood) for each in self._visited))

    def _standard_error(self, statistic: _Statistic, top: Point) -> float:
        climber = self._climber
        coordinates = Coordinates(climber.problem, self._template, climber.branch_lengths, top)
        place = coordinates.start
        if top not in self._curvatures:
            self._curvatures[top] = climber.curvature(coordinates, place, top.rungs)
        uphill = coordinates.pull_back(place, top.lengths, statistic(top.values, top.lengths))
        free = (place > coordinates.lower) | (uphill != 0)
        variance = float(uphill @ self._curvatures[top](uphill, free))
        return min(math.sqrt(max(variance, _LEAST_ERROR**2)), _LARGEST_ERROR)

    def _end(self, top: Point, start: Point, bound: float) -> float:
        """Secant steps on the root of twice the drop, which is nearly linear in the statistic."""
        centre, error = self._statistic.at(top), self._standard_error(self._statistic, top)
        room, wanted = abs(bound - centre), math.sqrt(2 * (top.log_likelihood - self._floor))
        within, beyond = (0.0, 0.0), None  # each a distance, and the root there
        nearest, distance = start, min(wanted * error, room)
        first_distance = distance
        for _ in range(_STEPS):
            if room - within[0] < _NO_CHANGE:
                return bound
            # The likelihood pulls back by about wanted² / distance, and the spring gives way. It
            # softens only as the climbs get further, or a wild guess would leave it too weak.
            give = max(min(distance, max(within[0], first_distance)), 1e-4) / 10
            target = centre + math.copysign(distance + give, bound - centre)
            pull = Pull(self._statistic, target, wanted**2 / (10 * give**2))
            point = self._climber.climb(self._template, nearest, pull=pull)
            self._visited.append(point)
            root = math.sqrt(2 * max(top.log_likelihood - point.log_likelihood, 0))
            previous, found = within, (abs(self._statistic.at(point) - centre), root)
            if root < wanted:
                within, nearest = found, point
            else:
                beyond = found
            first, second = (within, beyond) if beyond else (previous, within)
            run, rise = max(second[0] - first[0], 1e-6), max(second[1] - first[1], 1e-9)
            guess = min(first[0] + (wanted - first[1]) * run / rise, room)
            if abs(root - wanted) < _CLOSE_ENOUGH:
                distance = guess
                break
            distance = guess if beyond else min(max(guess, 1.3 * distance), 4 * distance, room)
        return centre + math.copysign(distance, bound - centre)
