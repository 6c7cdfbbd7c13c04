"""The profile-likelihood interval of the rate contrast."""

import math
from dataclasses import replace

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.contrast import Halves, halves_of
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import carried, fits_classes, inside, nested_models
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.fitting.penalties import Penalty
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval
from dendropy_cir.likelihood.model_arrays import ModelArrays
from dendropy_cir.likelihood.objective import Evaluation, Speeds
from dendropy_cir.models.mixture import ClassTable
from dendropy_cir.models.partitioned import AnyModel

_STEP = 1e-6
_CLOSE_ENOUGH = 0.35  # in the root of twice the drop; the last step interpolates the rest
_STEPS = 8
_ROUGH_GAIN = 0.03  # it moves an end by half a percent of its distance
_NARROW = 0.5  # with the lower end above this share of the square, its log is nearly normal
# These four are in the square of the contrast, which is what is profiled.
_LARGEST_SQUARE = 100.0  # at the least alpha
_NO_CHANGE = 1e-3
_LEAST_ERROR, _LARGEST_ERROR = 0.003, 0.15  # they set the first step


class _SquaredContrast:
    """The squared contrast of a +CIR model on one tree's halves, at any scale of that tree.

    The scale is ``weights @ lengths``. Call it for its value and gradient.
    """

    def __init__(self, template: AnyModel, halves: Halves, weights: Floats) -> None:
        self._halves, self._weights, self._speeds = halves, weights, Speeds(template)
        models = (own for own, _ in template.models_and_speeds())
        arrays = ModelArrays(
            zip(models, template.unknown_columns, strict=True), len(template.unknowns())
        )
        first = arrays.first_class
        self._arrays, self._owners = arrays, np.arange(len(first) - 1).repeat(np.diff(first))
        self._shares = template.site_shares()[self._owners]
        chains = np.array([arrays.classes[index].chain.slots for index in first[:-1]])[self._owners]
        self._slots = np.vstack([arrays.weights, arrays.scales, arrays.multipliers, chains.T])

    def _terms(self, numbers: Floats, scale: float) -> Floats:
        """Each class's part in the squared contrast."""
        weights, scales, multipliers, alpha, b, nu = numbers
        table = ClassTable(weights, scales, multipliers, 1 / alpha[:, None], (b + nu)[:, None])
        return self._halves.squared_contrasts(table, scale)

    def at(self, point: FitPoint) -> float:
        """The value at a point."""
        return self(point.values, point.lengths).value

    def __call__(self, values: Floats, lengths: Floats) -> Evaluation:
        arrays, slots, scale = self._arrays, self._slots, float(self._weights @ lengths)
        extended, factors = arrays.extended(values), np.ones(slots.shape)
        factors[0], factors[1] = self._shares, self._speeds.at(values)[self._owners]
        numbers = extended[slots] * factors
        terms, by_numbers = self._terms(numbers, scale), np.zeros(numbers.shape)
        for row, own in enumerate(numbers):  # a class's term depends on its own numbers alone
            moved, step = numbers.copy(), _STEP * (own + 1e-3)
            moved[row] += step
            by_numbers[row] = (self._terms(moved, scale) - terms) / step
        by_numbers[2] *= numbers[2] > 0  # invariant sites stay so
        by_slots = np.bincount(slots.ravel(), (by_numbers * factors).ravel(), len(extended))
        by_values = arrays.by_values(extended, by_slots.astype(float))
        by_log_speeds = np.bincount(self._owners, by_numbers[1] * numbers[1]).astype(float)
        self._speeds.add_gradient(values, by_log_speeds, by_values)
        # A factor on all speeds is one on the tree.
        return Evaluation(math.fsum(terms), by_values, by_log_speeds.sum() / scale * self._weights)


def critical_drop(template: AnyModel) -> float:
    """Half the 95% point of χ², with two degrees of freedom if lasting classes are fitted.

    Spare classes add freedom: with one degree, the interval covers the truth in only 85%.
    """
    return -math.log(0.05) if fits_classes(template) else CRITICAL_DROP


def contrast_profile(fitter: Fitter, template: AnyModel) -> "ContrastProfile | None":
    """The profile of the rate contrast at the model's fit; ``None`` if the tree has no halves."""
    best, problem = fitter.fit(template), fitter.problem
    if (halves := halves_of(problem.topology, problem.determined(best.lengths)[0])) is None:
        return None
    spanned = np.any([partition.spanned for partition in problem.partitions], axis=0)
    square = _SquaredContrast(template, halves, spanned / best.lengths[spanned].sum())
    return ContrastProfile(fitter, template, square)


class ContrastProfile:
    """The profile likelihood of the rate contrast, which gives the ends of its 95% interval.

    Each point is the optimum of an optimisation with a penalty on the contrast. The interval takes
    in any lesser maximum that is high enough.
    """

    def __init__(self, fitter: Fitter, template: AnyModel, square: _SquaredContrast) -> None:
        self._square, self._template = square, template
        self._optimiser, best = fitter.optimiser.loose(_ROUGH_GAIN), fitter.fit(template)
        self._floor = best.log_likelihood - critical_drop(template)
        lesser = fitter.lesser_optima(template)
        self._optima = [best, *(each for each in lesser if each.log_likelihood > self._floor)]
        self._visited, self._errors = list(self._optima), dict[FitPoint, float]()

    def lower_end(self, null_log_likelihood: float) -> float:
        """The interval's lower end, which is 0 if the model without drift fits well enough."""
        if null_log_likelihood > self._floor:
            return 0.0
        return math.sqrt(max(self._end(self._reaching_furthest(-1), 0.0), 0))

    def interval(self, null_log_likelihood: float) -> Interval:
        """The whole interval."""
        lower = self.lower_end(null_log_likelihood)
        top, mirrored = self._reaching_furthest(1), None
        centre = self._square.at(top)
        if len(self._optima) == 1 and lower**2 > _NARROW * centre:
            mirrored = centre**2 / lower**2 - centre
        upper = math.sqrt(self._end(top, _LARGEST_SQUARE, mirrored))
        heights = [
            (math.sqrt(self._square.at(each)), each.log_likelihood) for each in self._visited
        ]
        return Interval(lower, upper, tuple(sorted(heights)))

    def _reaching_furthest(self, sign: int) -> FitPoint:
        """The optimum whose profile should stay above the floor furthest in this direction.

        A lesser one of much the same contrast has less height to lose, and would cut the interval.
        """
        if len(self._optima) == 1:
            return self._optima[0]
        error = self._standard_error(self._optima[0])

        def reach(optimum: FitPoint) -> float:
            n_errors = math.sqrt(2 * (optimum.log_likelihood - self._floor))
            return sign * self._square.at(optimum) + n_errors * error

        return max(self._optima, key=reach)

    def _standard_error(self, optimum: FitPoint) -> float:
        """That of the squared contrast at an optimum, by the delta method, kept within limits."""
        if optimum in self._errors:
            return self._errors[optimum]
        optimiser = self._optimiser
        coordinates = Coordinates(
            optimiser.problem,
            self._template,
            optimiser.branch_lengths,
            optimum.values,
            optimum.lengths,
        )
        position = coordinates.start
        curvature = optimiser.curvature(coordinates, position, optimum.levels)
        gradient = self._square(*coordinates.decode(position))
        ascent = coordinates.pull_back(position, optimum.lengths, gradient)
        free = (position > coordinates.lower) | (ascent != 0)
        variance = float(ascent @ curvature(ascent, free))
        self._errors[optimum] = min(math.sqrt(max(variance, _LEAST_ERROR**2)), _LARGEST_ERROR)
        return self._errors[optimum]

    def _drifting(self, optimum: FitPoint, distance: float) -> FitPoint:
        """A start with both variance and drift, as neither alone can move the contrast.

        Its drift is slowed until the squared contrast is about ``distance`` from the optimum's.
        """
        template, centre = self._template, self._square.at(optimum)
        still = nested_models(template)[0]
        values = carried(self._optimiser.problem, template, still, optimum.values, inside)
        b = template.shared_column("b")
        for _ in range(2 * (b is not None)):
            moved = abs(self._square.at(replace(optimum, values=values)) - centre)
            values[b] *= distance / max(moved, distance)
        return self._optimiser.point(template, values, optimum.lengths)

    def _end(self, optimum: FitPoint, bound: float, distance: float | None = None) -> float:
        """The squared contrast at which the profile falls to the floor, towards this bound.

        It takes secant steps on the root of twice the drop, which is nearly linear in that square.
        The first goes any given ``distance``, or else as far as the curvature suggests.
        """
        centre = self._square.at(optimum)
        still = centre < _NO_CHANGE and bound > 0  # rates do not change at the optimum
        room, wanted = abs(bound - centre), math.sqrt(2 * (optimum.log_likelihood - self._floor))
        within, beyond = (0.0, 0.0), None  # each a distance, and the root there
        first_distance = distance = min(distance or wanted * self._standard_error(optimum), room)
        nearest = self._drifting(optimum, distance) if still else optimum
        for _ in range(_STEPS):
            if room - within[0] < _NO_CHANGE:
                return bound
            # The likelihood pulls back by about wanted² / distance, and the penalty gives way. It
            # softens only as the optimisations get further, or a wild guess would leave it too
            # weak.
            slack = max(min(distance, max(within[0], first_distance)), 1e-4) / 10
            target = centre + math.copysign(distance + slack, bound - centre)
            penalty = Penalty(self._square, target, wanted**2 / (10 * slack**2))
            point = self._optimiser.optimise(self._template, nearest, penalty=penalty)
            self._visited.append(point)
            root = math.sqrt(2 * max(optimum.log_likelihood - point.log_likelihood, 0))
            previous, found = within, (abs(self._square.at(point) - centre), root)
            if root < wanted:
                within, nearest = found, point
            else:
                beyond, nearest = found, point if still and not within[0] else nearest
            first, second = (within, beyond) if beyond else (previous, within)
            run, rise = max(second[0] - first[0], 1e-6), max(second[1] - first[1], 1e-9)
            guess = min(first[0] + (wanted - first[1]) * run / rise, room)
            if abs(root - wanted) < _CLOSE_ENOUGH:
                distance = guess
                break
            distance = guess if beyond else min(max(guess, 1.3 * distance), 4 * distance, room)
        return centre + math.copysign(distance, bound - centre)
