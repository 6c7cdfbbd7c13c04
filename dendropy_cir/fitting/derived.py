"""Profile-likelihood intervals of the rate contrast and the rate correlation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.fitting.contrast import halves_of
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.correlation import path_shares
from dendropy_cir.fitting.curvature import Curvature
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import carried, fits_classes, inside, nested_models
from dendropy_cir.fitting.optimiser import FitPoint, Penalty
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval
from dendropy_cir.likelihood.model_arrays import ModelArrays
from dendropy_cir.likelihood.objective import Evaluation, Speeds
from dendropy_cir.models.mixture import ClassTable, correlation_of, diffusion_terms, rate_moments
from dendropy_cir.models.partitioned import AnyModel

_STEP = 1e-6
_CLOSE_ENOUGH = 0.25  # in the root of twice the drop; the last step interpolates the rest
_STEPS = 8
_LARGEST_SQUARE = 100.0  # of the contrast, at the least alpha
_NO_CHANGE = 1e-3  # in a correlation, or a squared contrast
_LEAST_ERROR, _LARGEST_ERROR = 0.003, 0.15  # likewise; they set the first step


@dataclass(frozen=True, eq=False)
class _Statistic:
    """A function of sums over the classes of a +CIR model, which see only the tree's size.

    The size is ``weights @ lengths``. Call it for its value and gradient.
    """

    template: AnyModel
    weights: Floats
    terms: Callable[[ClassTable, float], Floats]  # a row for each class
    of_sums: Callable[[Floats], float]

    @cached_property
    def _arrays(self) -> tuple[ModelArrays, Speeds, Ints, Ints]:
        """The model as arrays, its speeds, each class's partition, and the slots of its α, b, ν."""
        models = (own for own, _ in self.template._partitions())
        pairs = zip(models, self.template._columns, strict=True)
        arrays = ModelArrays(pairs, len(self.template._unknowns()))
        owners = np.arange(len(arrays.first_class) - 1).repeat(np.diff(arrays.first_class))
        chains = np.array([arrays.classes[first].chain.slots for first in arrays.first_class[:-1]])
        return arrays, Speeds(self.template), owners, chains[owners]

    def _terms(self, slots: Floats, size: float) -> Floats:
        """Each class's terms of the sums, from its weight, scale, multiplier, α, b and ν."""
        diffusions = diffusion_terms(slots[3], slots[4] + slots[5])
        table = ClassTable(slots[0], slots[1], slots[2], np.ones(slots.shape[1]), *diffusions)
        return self.terms(table, size)

    def at(self, point: FitPoint) -> float:
        """The value at a point."""
        return self(point.values, point.lengths).value

    def __call__(self, values: Floats, lengths: Floats) -> Evaluation:
        (arrays, speeds, owners, chains), size = self._arrays, float(self.weights @ lengths)
        extended = arrays.extended(values)
        slots = np.vstack([arrays.weights, arrays.scales, arrays.multipliers, chains.T])
        factors = np.ones(slots.shape)
        factors[0], factors[1] = self.template._shares()[owners], speeds.at(values)[owners]
        numbers = extended[slots] * factors
        terms = self._terms(numbers, size)
        sums, by_numbers = terms.sum(axis=0), np.zeros(numbers.shape)
        value, steps = self.of_sums(sums), _STEP * (abs(sums) + 1e-9)
        by_sums = np.array([self.of_sums(sums + step) - value for step in np.diag(steps)]) / steps
        for row, own in enumerate(numbers):  # a class's terms depend on its own numbers alone
            moved, step = numbers.copy(), _STEP * (own + 1e-3)
            moved[row] += step
            by_numbers[row] = (self._terms(moved, size) - terms) @ by_sums / step
        by_numbers[2] *= numbers[2] > 0  # invariant sites stay so
        by_slots = np.bincount(slots.ravel(), (by_numbers * factors).ravel(), len(extended))
        by_values = arrays.by_values(extended, by_slots.astype(float))
        by_log_speeds = np.bincount(owners, by_numbers[1] * numbers[1]).astype(float)
        speeds.add_gradient(values, by_log_speeds, by_values)
        # A factor on all speeds is one on the tree.
        return Evaluation(value, by_values, by_log_speeds.sum() / size * self.weights)


def critical_drop(template: AnyModel) -> float:
    """Half the 95% point of χ², with two degrees of freedom if lasting classes are fitted.

    Spare classes add freedom: with one degree, the interval covers the truth in only 85%.
    """
    return -math.log(0.05) if fits_classes(template) else CRITICAL_DROP


def change_intervals(
    fitter: Fitter, template: AnyModel, may_be_unchanging: bool
) -> tuple[Interval | None, Interval]:
    """The 95% intervals of the rate contrast, if the tree has halves, and of the correlation.

    Only the first of them is profiled. The other spans the values that it takes along that
    profile, and at least its own standard errors. ``may_be_unchanging`` says that the model
    without change fits well enough.
    """
    best, problem = fitter.fit(template), fitter.optimiser.problem
    shares = path_shares(problem.topology, problem.present)
    correlation = _Statistic(template, shares, rate_moments, correlation_of)
    if (halves := halves_of(problem.topology, problem.determined(best.lengths)[0])) is None:
        return None, _Profile(fitter, correlation, 1.0, 1.0, may_be_unchanging).interval
    # The contrast is profiled by its square, on the best fit's tree at any scale.
    weights = (shares > 0) / best.lengths[shares > 0].sum()
    square = _Statistic(template, weights, halves.squared_contrasts, math.fsum)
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


class _Profile:
    """The profile likelihood of a statistic from 0 to ``largest``; at b = 0 it is ``unchanging``.

    Each point is the optimum of an optimisation with a penalty on the statistic. The interval takes
    in any lesser maximum that is high enough.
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
        self._optimiser, self._best = fitter.optimiser.loose(0.01), fitter.fit(self._template)
        self._floor = self._best.log_likelihood - critical_drop(self._template)
        lesser = fitter.lesser_optima(self._template)
        optima = [
            self._best,
            *(optimum for optimum in lesser if optimum.log_likelihood > self._floor),
        ]
        self._visited, self._curvatures = list(optima), dict[FitPoint, Curvature]()
        ends = [0.0, largest]
        for side, outermost in enumerate((min, max)):
            optimum = outermost(optima, key=statistic.at)
            if not (may_be_unchanging and ends[side] == unchanging):
                still = abs(statistic.at(optimum) - unchanging) < _NO_CHANGE
                ends[side] = self._end(optimum, ends[side], still and ends[side] != unchanging)
        self.interval = Interval(ends[0], ends[1], self._heights(statistic))

    def span_of(self, other: _Statistic) -> Interval:
        """An approximate interval of another statistic, from the same optimisations."""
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

    def _standard_error(self, statistic: _Statistic, optimum: FitPoint) -> float:
        """A statistic's standard error at an optimum by the delta method, kept within limits."""
        optimiser = self._optimiser
        coordinates = Coordinates(
            optimiser.problem,
            self._template,
            optimiser.branch_lengths,
            optimum.values,
            optimum.lengths,
        )
        position = coordinates.start
        if optimum not in self._curvatures:
            self._curvatures[optimum] = optimiser.curvature(coordinates, position, optimum.levels)
        ascent = coordinates.pull_back(
            position, optimum.lengths, statistic(*coordinates.decode(position))
        )
        free = (position > coordinates.lower) | (ascent != 0)
        variance = float(ascent @ self._curvatures[optimum](ascent, free))
        return min(math.sqrt(max(variance, _LEAST_ERROR**2)), _LARGEST_ERROR)

    def _drifting(self, optimum: FitPoint, distance: float) -> FitPoint:
        """A start with both variance and drift, as neither alone can move the statistic.

        Its drift is slowed until the statistic is about ``distance`` from the optimum's.
        """
        template, centre = self._template, self._statistic.at(optimum)
        still = nested_models(template)[0]
        values = carried(self._optimiser.problem, template, still, optimum.values, inside)
        b = template._shared_column("b")
        for _ in range(2 * (b is not None)):
            moved = abs(self._statistic.at(replace(optimum, values=values)) - centre)
            values[b] *= distance / max(moved, distance)
        return self._optimiser.point(template, values, optimum.lengths)

    def _end(self, optimum: FitPoint, bound: float, still: bool) -> float:
        """Secant steps on the root of twice the drop, which is nearly linear in the statistic.

        ``still`` says that rates do not change at the optimum.
        """
        centre, error = self._statistic.at(optimum), self._standard_error(self._statistic, optimum)
        room, wanted = abs(bound - centre), math.sqrt(2 * (optimum.log_likelihood - self._floor))
        within, beyond = (0.0, 0.0), None  # each a distance, and the root there
        first_distance = distance = min(wanted * error, room)
        nearest = self._drifting(optimum, distance) if still else optimum
        for _ in range(_STEPS):
            if room - within[0] < _NO_CHANGE:
                return bound
            # The likelihood pulls back by about wanted² / distance, and the penalty gives way. It
            # softens only as the optimisations get further, or a wild guess would leave it too
            # weak.
            slack = max(min(distance, max(within[0], first_distance)), 1e-4) / 10
            target = centre + math.copysign(distance + slack, bound - centre)
            penalty = Penalty(self._statistic, target, wanted**2 / (10 * slack**2))
            point = self._optimiser.optimise(self._template, nearest, penalty=penalty)
            self._visited.append(point)
            root = math.sqrt(2 * max(optimum.log_likelihood - point.log_likelihood, 0))
            previous, found = within, (abs(self._statistic.at(point) - centre), root)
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
