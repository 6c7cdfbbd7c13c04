"""Coordinates in which the log-likelihood has about unit curvature in every direction."""

import math
import re

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.one_branch import LONGEST, SHORTEST
from dendropy_cir.likelihood.objective import Evaluation
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.parameters import Parameter
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.continuous import ContinuousRates

# The information that one variable site holds about each value's coordinate, roughly.
_INFORMATION = {"b": 0.02, "nu": 0.02, "on": 0.03, "off": 0.03, "alpha": 0.5, "invariant": 4.0}
_OTHER_INFORMATION = 0.3
_LONGEST_STEP = 1.5  # in a log
_DAMPING = 0.2
_TRUST_RADIUS = 1.6


def to_coordinate(parameter: Parameter, value: float) -> float:
    """A value on the optimiser's scale, which is logarithmic away from 0."""
    return parameter.power * math.log(value**parameter.power + parameter.offset)


def from_coordinate(parameter: Parameter, coordinate: float) -> float:
    """The inverse of ``to_coordinate``, landing exactly on a bound."""
    if coordinate <= to_coordinate(parameter, parameter.lower) + 1e-12:
        return parameter.lower
    if coordinate >= to_coordinate(parameter, parameter.upper) - 1e-12:
        return parameter.upper
    return float((math.exp(parameter.power * coordinate) - parameter.offset) ** parameter.power)


def stiffness(problem: Problem, name: str) -> float:
    """About the reciprocal of the standard error of a value's coordinate."""
    return math.sqrt(1 + problem.n_variable * _INFORMATION.get(name, _OTHER_INFORMATION))


class _TypicalClass:
    """The fitted lasting class that says most about the lengths, where there is one partition.

    The classes' factors have a mean of 1, so a rare fast class that grows lengthens every branch.
    Lengths that are measured at this class's rate stay as they are, which straightens that ridge.
    """

    def __init__(self, template: AnyModel, values: Floats, wanted: bool) -> None:
        (model, _), *others = template.models_and_speeds()
        applies = wanted and not others and isinstance(model.rates, ContinuousRates)
        columns = [
            column
            for name, column in template.unknown_columns[0].items()
            if applies and re.fullmatch(r"(weight|rate)\d+", name)
        ]
        self._weights, self.rates = np.array(columns, dtype=int).reshape(-1, 2).T
        weights, rates = self._classes(values)
        self._index = int(np.argmax(weights * np.minimum(rates * weights.sum(), weights @ rates)))
        self.rate = float(rates[self._index])  # as a multiple of the last class's

    def _classes(self, values: Floats) -> tuple[Floats, Floats]:
        return np.append(values[self._weights], 1.0), np.append(values[self.rates], 1.0)

    def mean_rate(self, values: Floats) -> float:
        """The mean rate of all classes, in units of this one's."""
        weights, rates = self._classes(values)
        return float(weights @ rates / (weights.sum() * rates[self._index]))

    def gradient(self, values: Floats) -> Floats:
        """The gradient of the log of ``mean_rate`` by the model's values."""
        (weights, rates), gradient = self._classes(values), np.zeros(len(values))
        by_rates = weights / (weights @ rates)
        by_rates[self._index] -= 1 / rates[self._index]
        gradient[self._weights] = (rates / (weights @ rates) - 1 / weights.sum())[:-1]
        gradient[self.rates] = by_rates[:-1]
        return gradient


class Coordinates:
    """Model values in logs, then free lengths by square roots or their common factor in logs.

    Changes on a branch are nearly a Poisson count, whose square root has a constant variance.
    With ``straighten``, lengths are measured in the ``_TypicalClass``.
    """

    def __init__(
        self,
        problem: Problem,
        template: AnyModel,
        mode: str,
        values: Floats,
        lengths: Floats,
        hold: int | None = None,
        straighten: bool = False,
    ) -> None:
        self._lengths, self.template, self.mode = lengths, template, mode
        self._values, unknowns = values, template.unknowns()
        self.columns = np.flatnonzero(np.arange(len(unknowns)) != hold)
        self.parameters = [unknowns[column] for column in self.columns]
        numbers = np.reshape(
            [(p.lower, p.upper, p.offset, p.power) for p in self.parameters], (-1, 4)
        )
        self._bounds, (self._offsets, self._powers) = numbers.T[:2], numbers.T[2:]
        self._typical = _TypicalClass(template, self._values, straighten)
        self._first_mean_rate = self._typical.mean_rate(self._values)
        self._offsets[np.isin(self.columns, self._typical.rates)] *= min(self._typical.rate, 1)
        self.free = problem.topology.has_branch
        n_sites = problem.counts.sum()
        self._offset = 0.3 / n_sites  # keeps the gradient alive at length zero
        given = np.vstack([self._values[self.columns], self._bounds])
        rows = (self._powers * np.log(given**self._powers + self._offsets)).T.tolist()
        by_name = {name: stiffness(problem, name) for name in {p.name for p in self.parameters}}
        scales = [by_name[p.name] for p in self.parameters]
        if mode == "free":
            rows += [[length, SHORTEST, LONGEST] for length in lengths[self.free]]
            rows[len(scales) :] = np.sqrt(np.add(rows[len(scales) :], self._offset)).tolist()
            scales += (np.sqrt(2 * n_sites / (1 + 6 * lengths[self.free]))).tolist()
        elif mode == "scaled" and (longest := lengths.max()) > 0:
            rows.append([0, np.log(SHORTEST / longest), np.log(LONGEST / longest)])
            scales.append(2 * stiffness(problem, "scale"))
        self._scales = np.array(scales)
        position, self.lower, self.upper = np.reshape(rows, (-1, 3)).T * self._scales
        self.start = np.clip(position, self.lower, self.upper)
        # Grids suit the rates that they were chosen for.
        self._trust_radius = np.full(len(position), np.inf)
        if any(
            isinstance(model.rates, ContinuousRates) for model, _ in template.models_and_speeds()
        ):
            for index, parameter in enumerate(self.parameters):
                if parameter.partition is None and re.fullmatch(r"alpha|rate\d+", parameter.name):
                    self._trust_radius[index] = _TRUST_RADIUS * scales[index]

    def _values_at(self, position: Floats) -> Floats:
        """All the model's values, with any that is held."""
        count = len(self.parameters)
        own, plain = position[:count], position[:count] / self._scales[:count]
        margin = 1e-12 * self._scales[:count]
        with np.errstate(divide="ignore"):
            values = (np.exp(self._powers * plain) - self._offsets) ** self._powers
        values = np.where(own <= self.lower[:count] + margin, self._bounds[0], values)
        whole = self._values.copy()
        whole[self.columns] = np.where(own >= self.upper[:count] - margin, self._bounds[1], values)
        return whole

    def decode(self, position: Floats) -> tuple[Floats, Floats]:
        """The vector of the model's values, and the lengths. Both land exactly on their bounds."""
        plain, count = position / self._scales, len(self.parameters)
        values, lengths = self._values_at(position), self._lengths.copy()
        if self.mode == "free":
            free = np.where(
                position[count:] < self.upper[count:], plain[count:] ** 2 - self._offset, LONGEST
            )
            free = np.clip(free * self._scale_factor(values), SHORTEST, LONGEST)
            lengths[self.free] = np.where(position[count:] <= self.lower[count:], SHORTEST, free)
        elif len(position) > count:
            lengths *= np.exp(plain[count]) * self._scale_factor(values)
        return values, lengths

    def _scale_factor(self, values: Floats) -> float:
        """The factor on all lengths that keeps them as they started, in the typical class."""
        return self._typical.mean_rate(values) / self._first_mean_rate

    def scale_gradient(self, position: Floats) -> Floats:
        """How the log of a factor on all lengths moves with each of the free values."""
        moves = len(position) > len(self.parameters)
        return self._typical.gradient(self._values_at(position))[self.columns] * moves

    def jacobian(self, position: Floats) -> Floats:
        """How each value, each length or the log of their factor moves with its coordinate."""
        plain, count = position / self._scales, len(self.parameters)
        gradients, whole = np.ones(len(position)), self._values_at(position)
        values = whole[self.columns]
        gradients[:count] = values + self._offsets * values ** (1 - self._powers)
        if self.mode == "free":
            gradients[count:] = 2 * plain[count:] * self._scale_factor(whole)
        return np.asarray(gradients / self._scales)

    def pull_back(self, position: Floats, lengths: Floats, gradient: Evaluation) -> Floats:
        """The gradient by these coordinates."""
        by_scale = gradient.lengths @ lengths
        found = gradient.parameters[self.columns] + by_scale * self.scale_gradient(position)
        if self.mode == "free":
            found = np.append(found, gradient.lengths[self.free])
        elif len(position) > len(found):
            found = np.append(found, by_scale)
        return np.asarray(found * self.jacobian(position))

    def along_scale(self, position: Floats) -> Floats:
        """How the coordinates of free lengths move with the log of a factor on all of them."""
        own, scales = position[len(self.parameters) :], self._scales[len(self.parameters) :]
        return np.asarray((own - self._offset * scales**2 / own) / 2)

    def damping(self) -> Floats:
        """A curvature to fall back on: for a value, as if its log were known within about two."""
        damping = _DAMPING / self._scales**2
        if self.mode == "free":
            damping[len(self.parameters) :] = 1.5
        return np.asarray(damping)

    def strays(self, position: Floats) -> bool:
        """Whether α or a rate has moved too far for the grids that were chosen at the start."""
        return bool((abs(position - self.start) > self._trust_radius).any())

    def reach(self, position: Floats) -> Floats:
        """How far one step may go in each coordinate."""
        reach, count = _LONGEST_STEP * self._scales, len(self.parameters)
        if self.mode == "free":
            reach[count:] = np.maximum(0.2 * self._scales[count:], 0.7 * position[count:])
        return np.asarray(reach)
