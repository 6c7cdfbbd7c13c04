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
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval, ProfileProbe
from dendropy_cir.likelihood.model_arrays import ModelArrays
from dendropy_cir.likelihood.objective import Evaluation, Speeds
from dendropy_cir.models.mixture import ClassTable
from dendropy_cir.models.partitioned import AnyModel

_WEIGHT, _SCALE, _MULTIPLIER = range(3)  # the first rows of the numbers of the classes
_STEP = 1e-6  # of a finite difference, relative to the number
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
        self._halves = halves
        self._weights = weights
        self._speeds = Speeds(template)
        models = (model for model, _ in template.models_and_speeds())
        arrays = ModelArrays(
            zip(models, template.unknown_columns, strict=True), len(template.unknowns())
        )
        first = arrays.first_class
        self._arrays = arrays
        self._owners = np.arange(len(first) - 1).repeat(np.diff(first))  # each class's partition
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
        arrays, slots = self._arrays, self._slots
        scale = float(self._weights @ lengths)
        extended = arrays.extended(values)
        factors = np.ones(slots.shape)
        factors[_WEIGHT] = self._shares
        factors[_SCALE] = self._speeds.at(values)[self._owners]
        numbers = extended[slots] * factors
        terms = self._terms(numbers, scale)
        by_numbers = np.zeros(numbers.shape)
        # A class's term depends on its own numbers alone, so all classes can move at once.
        for row, by_class in enumerate(numbers):
            step = _STEP * (by_class + 1e-3)
            moved = numbers.copy()
            moved[row] += step
            by_numbers[row] = (self._terms(moved, scale) - terms) / step
        can_vary = numbers[_MULTIPLIER] > 0  # invariant sites stay so
        by_numbers[_MULTIPLIER] = np.where(can_vary, by_numbers[_MULTIPLIER], 0.0)
        by_slots = np.bincount(slots.ravel(), (by_numbers * factors).ravel(), len(extended))
        by_values = arrays.by_values(extended, by_slots.astype(float))
        by_log_speeds = np.bincount(self._owners, by_numbers[_SCALE] * numbers[_SCALE]).astype(
            float
        )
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
    best = fitter.fit(template)
    problem = fitter.problem
    lengths, _ = problem.determined(best.lengths)
    halves = halves_of(problem.topology, lengths)
    if halves is None:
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
        self._optimiser = fitter.optimiser.loose(_ROUGH_GAIN)
        best = fitter.fit(template)
        self._floor = best.log_likelihood - critical_drop(template)
        lesser = fitter.lesser_optima(template)
        self._optima = [best, *(point for point in lesser if point.log_likelihood > self._floor)]
        self._visited = list(self._optima)
        self._errors: dict[FitPoint, float] = {}

    def lower_end(self, null_log_likelihood: float) -> float:
        """The interval's lower end, which is 0 if the model without drift fits well enough."""
        if null_log_likelihood > self._floor:
            return 0.0
        return math.sqrt(max(self._end(self._reaching_furthest(-1), 0.0), 0))

    def interval(self, null_log_likelihood: float) -> Interval:
        """The whole interval."""
        lower = self.lower_end(null_log_likelihood)
        top = self._reaching_furthest(1)
        mirrored = None  # the distance to the upper end, if the ends are symmetric in logs
        centre = self._square.at(top)
        if len(self._optima) == 1 and lower**2 > _NARROW * centre:
            mirrored = centre**2 / lower**2 - centre
        upper = math.sqrt(self._end(top, _LARGEST_SQUARE, mirrored))
        heights = [
            (math.sqrt(self._square.at(point)), point.log_likelihood) for point in self._visited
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
        """The squared contrast's standard error at an optimum, by the delta method, clipped."""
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
        template = self._template
        centre = self._square.at(optimum)
        still = nested_models(template)[0]
        values = carried(self._optimiser.problem, template, still, optimum.values, inside)
        b_column = template.shared_column("b")
        if b_column is not None:
            for _ in range(2):  # the square is only roughly linear in b
                moved = abs(self._square.at(replace(optimum, values=values)) - centre)
                values[b_column] *= distance / max(moved, distance)
        return self._optimiser.point(template, values, optimum.lengths)

    def _end(self, optimum: FitPoint, bound: float, distance: float | None = None) -> float:
        """The squared contrast at which the profile falls to the floor, towards this bound.

        It takes secant steps on the root of twice the drop, which is nearly linear in that square.
        The first goes any given ``distance``, or else as far as the curvature suggests.
        """
        centre = self._square.at(optimum)
        still = centre < _NO_CHANGE and bound > 0  # rates do not change at the optimum
        room = abs(bound - centre)
        wanted = math.sqrt(2 * (optimum.log_likelihood - self._floor))
        within = ProfileProbe(0.0, 0.0)
        beyond: ProfileProbe | None = None
        first_distance = distance = min(distance or wanted * self._standard_error(optimum), room)
        nearest = self._drifting(optimum, distance) if still else optimum
        for _ in range(_STEPS):
            if room - within.distance < _NO_CHANGE:
                return bound
            # The likelihood pulls back by about wanted² / distance, and the penalty gives way. It
            # softens only as the optimisations get further, or a wild guess would leave it too
            # weak.
            slack = max(min(distance, max(within.distance, first_distance)), 1e-4) / 10
            target = centre + math.copysign(distance + slack, bound - centre)
            penalty = Penalty(self._square, target, wanted**2 / (10 * slack**2))
            point = self._optimiser.optimise(self._template, nearest, penalty=penalty)
            self._visited.append(point)
            root = math.sqrt(2 * max(optimum.log_likelihood - point.log_likelihood, 0))
            probe = ProfileProbe(abs(self._square.at(point) - centre), root)
            previous = within
            if root < wanted:
                within = probe
                nearest = point
            else:
                beyond = probe
                if still and within.distance == 0:
                    nearest = point
            near, far = (previous, within) if beyond is None else (within, beyond)
            run = max(far.distance - near.distance, 1e-6)
            rise = max(far.root - near.root, 1e-9)
            guess = min(near.distance + (wanted - near.root) * run / rise, room)
            if abs(root - wanted) < _CLOSE_ENOUGH:
                distance = guess
                break
            if beyond is None:
                distance = min(max(guess, 1.3 * distance), 4 * distance, room)
            else:
                distance = guess
        return centre + math.copysign(distance, bound - centre)
