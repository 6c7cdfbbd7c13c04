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
_ON_BOUND = 1e-12  # a coordinate this close to a bound is on it


def to_coordinate(parameter: Parameter, value: float) -> float:
    """A value on the optimiser's scale, which is logarithmic away from 0."""
    return parameter.power * math.log(value**parameter.power + parameter.offset)


def from_coordinate(parameter: Parameter, coordinate: float) -> float:
    """The inverse of ``to_coordinate``, landing exactly on a bound."""
    if coordinate <= to_coordinate(parameter, parameter.lower) + _ON_BOUND:
        return parameter.lower
    if coordinate >= to_coordinate(parameter, parameter.upper) - _ON_BOUND:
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
        models = [model for model, _ in template.models_and_speeds()]
        applies = wanted and len(models) == 1 and isinstance(models[0].rates, ContinuousRates)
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
        weights, rates = self._classes(values)
        gradient = np.zeros(len(values))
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
        self.template = template
        self.mode = mode
        self._values, self._lengths = values, lengths
        unknowns = template.unknowns()
        self.columns = np.flatnonzero(np.arange(len(unknowns)) != hold)
        self.parameters = [unknowns[column] for column in self.columns]
        numbers = np.reshape(
            [(p.lower, p.upper, p.offset, p.power) for p in self.parameters], (-1, 4)
        )
        self._least, self._most, self._offsets, self._powers = numbers.T
        self._typical = _TypicalClass(template, self._values, straighten)
        self._first_mean_rate = self._typical.mean_rate(self._values)
        self._offsets[np.isin(self.columns, self._typical.rates)] *= min(self._typical.rate, 1)
        self.free = problem.topology.has_branch
        n_sites = problem.counts.sum()
        self._offset = 0.3 / n_sites  # keeps the gradient alive at length zero

        # Each coordinate gets a row, of its start and its two bounds, and a scale.
        given = np.vstack([self._values[self.columns], self._least, self._most])
        rows = (self._powers * np.log(given**self._powers + self._offsets)).T.tolist()
        by_name = {name: stiffness(problem, name) for name in {p.name for p in self.parameters}}
        scales = [by_name[p.name] for p in self.parameters]
        if mode == "free":
            length_rows = [[length, SHORTEST, LONGEST] for length in lengths[self.free]]
            rows += np.sqrt(np.add(length_rows, self._offset)).tolist()
            scales += (np.sqrt(2 * n_sites / (1 + 6 * lengths[self.free]))).tolist()
        elif mode == "scaled" and lengths.max() > 0:
            longest = lengths.max()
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
        n_values = len(self.parameters)
        scaled = position[:n_values]
        unscaled = scaled / self._scales[:n_values]
        margin = _ON_BOUND * self._scales[:n_values]
        with np.errstate(divide="ignore"):
            values = (np.exp(self._powers * unscaled) - self._offsets) ** self._powers
        values = np.where(scaled <= self.lower[:n_values] + margin, self._least, values)
        all_values = self._values.copy()
        all_values[self.columns] = np.where(
            scaled >= self.upper[:n_values] - margin, self._most, values
        )
        return all_values

    def decode(self, position: Floats) -> tuple[Floats, Floats]:
        """The vector of the model's values, and the lengths. Both land exactly on their bounds."""
        unscaled = position / self._scales
        n_values = len(self.parameters)
        values = self._values_at(position)
        lengths = self._lengths.copy()
        if self.mode == "free":
            free = np.where(
                position[n_values:] < self.upper[n_values:],
                unscaled[n_values:] ** 2 - self._offset,
                LONGEST,
            )
            free = np.clip(free * self._scale_factor(values), SHORTEST, LONGEST)
            lengths[self.free] = np.where(
                position[n_values:] <= self.lower[n_values:], SHORTEST, free
            )
        elif len(position) > n_values:
            lengths *= np.exp(unscaled[n_values]) * self._scale_factor(values)
        return values, lengths

    def _scale_factor(self, values: Floats) -> float:
        """The factor on all lengths that keeps them as they started, in the typical class."""
        return self._typical.mean_rate(values) / self._first_mean_rate

    def scale_gradient(self, position: Floats) -> Floats:
        """How the log of a factor on all lengths moves with each of the free values."""
        gradient = self._typical.gradient(self._values_at(position))[self.columns]
        lengths_move = len(position) > len(self.parameters)
        return gradient if lengths_move else 0.0 * gradient

    def jacobian(self, position: Floats) -> Floats:
        """How each value, each length or the log of their factor moves with its coordinate."""
        unscaled = position / self._scales
        n_values = len(self.parameters)
        gradients = np.ones(len(position))
        all_values = self._values_at(position)
        values = all_values[self.columns]
        gradients[:n_values] = values + self._offsets * values ** (1 - self._powers)
        if self.mode == "free":
            gradients[n_values:] = 2 * unscaled[n_values:] * self._scale_factor(all_values)
        return np.asarray(gradients / self._scales)

    def pull_back(self, position: Floats, lengths: Floats, gradient: Evaluation) -> Floats:
        """The gradient by these coordinates."""
        by_scale = gradient.lengths @ lengths
        slopes = gradient.parameters[self.columns] + by_scale * self.scale_gradient(position)
        if self.mode == "free":
            slopes = np.append(slopes, gradient.lengths[self.free])
        elif len(position) > len(slopes):
            slopes = np.append(slopes, by_scale)
        return np.asarray(slopes * self.jacobian(position))

    def along_scale(self, position: Floats) -> Floats:
        """How the coordinates of free lengths move with the log of a factor on all of them."""
        n_values = len(self.parameters)
        roots, scales = position[n_values:], self._scales[n_values:]
        return np.asarray((roots - self._offset * scales**2 / roots) / 2)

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
        reach = _LONGEST_STEP * self._scales
        n_values = len(self.parameters)
        if self.mode == "free":
            reach[n_values:] = np.maximum(0.2 * self._scales[n_values:], 0.7 * position[n_values:])
        return np.asarray(reach)
