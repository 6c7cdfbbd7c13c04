"""The correlation of a site's rates at two leaves, and its profile-likelihood interval."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.climb import Climber, Point, Pull
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import classes_in
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval
from dendropy_cir.likelihood.objective import Slope
from dendropy_cir.likelihood.tangents import lifted, part_templates
from dendropy_cir.likelihood.topology import Topology
from dendropy_cir.models.mixture import correlation_of, rate_moments
from dendropy_cir.models.partitioned import AnyModel

_STEP = 1e-6
_CLOSE_ENOUGH = 0.25  # in the root of twice the drop; the last step interpolates the rest
_STEPS = 8


def path_shares(topology: Topology) -> Floats:
    """For each branch, the share of the pairs of leaves whose path takes it."""
    count = topology.n_leaves
    sizes = topology.leaves_below(np.ones(count, dtype=bool))
    return np.asarray(sizes * (count - sizes) / math.comb(count, 2))


def rate_correlation(model: AnyModel, distance: float) -> float:
    """Partitions count as lasting classes, so that the figure does not depend on having them."""
    moments = [rate_moments(own._classes(speed), distance) for own, speed in model._parts()]
    return correlation_of(model._shares() @ moments)


class _Correlation:
    """At the mean distance between leaves, with its slope."""

    def __init__(self, template: AnyModel, topology: Topology) -> None:
        self._template, self._shares = template, path_shares(topology)
        self._parts = part_templates(template)

    def __call__(self, values: Mapping[str, float], lengths: Floats) -> Slope:
        distance, filled = float(self._shares @ lengths), self._template._filled(lifted(values))
        speeds = np.array([speed for _, speed in filled._parts()])
        members = [model._classes(speed) for model, speed in filled._parts()]
        shares, here = self._template._shares(), [rate_moments(m, distance) for m in members]
        total = shares @ here
        value = correlation_of(total)

        def change(moments: Floats) -> float:
            return correlation_of(total + moments) - value

        slopes: dict[str, float] = defaultdict(float)
        by_log_speed = np.zeros(len(speeds))
        for index, part in enumerate(self._parts):
            names, own, speed = part.of_law + part.of_mixture, part.own(values), speeds[index]
            for nudge in part.nudges(names, own, speed, members[index]):
                moved = rate_moments(nudge.high, distance) - rate_moments(nudge.low, distance)
                slopes[part.names[nudge.name]] += change(shares[index] * moved) / nudge.step
            faster = rate_moments(part.members(own, speed * (1 + _STEP)), distance)
            by_log_speed[index] = change(shares[index] * (faster - here[index])) / _STEP
        by_distance = by_log_speed.sum() / distance  # a factor on all speeds is one on the tree
        by_log_speed = self._template._by_log_speeds(speeds, by_log_speed)
        for part, slope in zip(self._parts, by_log_speed.tolist(), strict=True):
            if name := part.names.get("speed", ""):
                slopes[name] = slope / values[name]
        return Slope(value, slopes, by_distance * self._shares)


def critical_drop(template: AnyModel) -> float:
    """Half the 95% point of χ², with two degrees of freedom if lasting classes are fitted.

    Spare classes add freedom: with one degree, the interval covers the truth in only 85%.
    """
    classes = (classes_in(model) for model, _ in template._parts())
    return -math.log(0.05) if any(own and own._unknowns() for own in classes) else CRITICAL_DROP


def correlation_interval(fitter: Fitter, template: AnyModel, reaches_one: bool) -> Interval:
    """Each point of the profile is the top of a climb with a spring on the correlation.

    The interval takes in any lesser maximum that is high enough. ``reaches_one`` says that the
    model without change is.
    """
    climber, best = fitter.climber.loose(0.01), fitter.fit(template)
    function = _Correlation(template, climber.problem.topology)
    floor = best.log_likelihood - critical_drop(template)
    tops = [best, *(top for top in fitter.lesser_tops(template) if top.log_likelihood > floor)]
    by_value = {function(top.values, top.lengths).value: top for top in reversed(tops)}
    visited = {value: top.log_likelihood for value, top in by_value.items()}
    ends = [0.0, 1.0]
    for side, outermost in enumerate((min, max)[: 2 - reaches_one]):
        start = by_value[outermost(by_value)]
        ends[side] = _end(climber, template, start, floor, function, ends[side], visited)
    return Interval(ends[0], ends[1], tuple(sorted(visited.items())))


def _standard_error(climber: Climber, template: AnyModel, top: Point, slope: Slope) -> float:
    coordinates = Coordinates(climber.problem, template, climber.branch_lengths, top)
    place = coordinates.start
    uphill = coordinates.pull_back(place, top.lengths, slope)
    free = (place > coordinates.lower) | (uphill != 0)
    variance = float(uphill @ climber.curvature(coordinates, place, top.rungs)(uphill, free))
    return min(math.sqrt(max(variance, 1e-4)), 0.15)


def _end(
    climber: Climber,
    template: AnyModel,
    best: Point,
    floor: float,
    function: _Correlation,
    bound: float,
    visited: dict[float, float],
) -> float:
    """Secant steps on the root of twice the drop, which is nearly linear in the correlation."""
    slope = function(best.values, best.lengths)
    centre, error = slope.value, _standard_error(climber, template, best, slope)
    room, wanted = abs(bound - centre), math.sqrt(2 * (best.log_likelihood - floor))
    inside, outside = (0.0, 0.0), None  # each a distance, and the root there
    nearest, distance = best, min(wanted * error, room)
    for _ in range(_STEPS):
        if room - inside[0] < 1e-3:
            return bound
        # The likelihood pulls back by about wanted² / distance, and the spring gives way to that.
        give = max(distance, 1e-4) / 10
        target = centre + math.copysign(distance + give, bound - centre)
        pull = Pull(function, target, wanted**2 / (10 * give**2))
        point = climber.climb(template, nearest, pull=pull)
        reached = function(point.values, point.lengths).value
        visited[reached] = point.log_likelihood
        root = math.sqrt(2 * max(best.log_likelihood - point.log_likelihood, 0))
        previous, found = inside, (abs(reached - centre), root)
        if root < wanted:
            inside, nearest = found, point
        else:
            outside = found
        first, second = (inside, outside) if outside else (previous, inside)
        rise = max(second[1] - first[1], 1e-9)
        guess = min(first[0] + (wanted - first[1]) * max(second[0] - first[0], 1e-6) / rise, room)
        if abs(root - wanted) < _CLOSE_ENOUGH:
            distance = guess
            break
        distance = guess if outside else min(max(guess, 1.3 * distance), 4 * distance, room)
    return centre + math.copysign(distance, bound - centre)
