"""Coordinates in which the log-likelihood has about unit curvature in every direction."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.objective import Slope
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.parameters import Parameter

SHORTEST, LONGEST = 1e-8, 100.0
# The information that one variable site holds about each value's coordinate, roughly.
_INFORMATION = {"b": 0.02, "nu": 0.02, "on": 0.03, "off": 0.03, "alpha": 0.5, "invariant": 4.0}
_OTHER_INFORMATION = 0.3


class Place(Protocol):
    @property
    def values(self) -> Mapping[str, float]: ...
    @property
    def lengths(self) -> Floats: ...


def to_coordinate(parameter: Parameter, value: float) -> float:
    return parameter.power * float(np.log(value**parameter.power + parameter.offset))


def from_coordinate(parameter: Parameter, coordinate: float) -> float:
    """The inverse of ``to_coordinate``, landing exactly on a bound."""
    if coordinate <= to_coordinate(parameter, parameter.lower) + 1e-12:
        return parameter.lower
    if coordinate >= to_coordinate(parameter, parameter.upper) - 1e-12:
        return parameter.upper
    return float((np.exp(parameter.power * coordinate) - parameter.offset) ** parameter.power)


def stiffness(problem: Problem, name: str) -> float:
    """About the reciprocal of the standard error of a value's coordinate."""
    variable = problem.patterns.counts @ ~problem.constant_states.any(axis=1)
    return float(np.sqrt(1 + variable * _INFORMATION.get(name, _OTHER_INFORMATION)))


class Coordinates:
    """Model values in logs, then free lengths by square roots or their common factor in logs.

    Changes on a branch are nearly a Poisson count, whose square root has a constant variance.
    """

    def __init__(
        self, problem: Problem, template: Model, mode: str, start: Place, hold: str | None = None
    ) -> None:
        self._origin, self._mode = start, mode
        self._parameters = [p for p in template._unknowns() if p.name != hold]
        self._free = problem.topology.has_branch
        n_sites = problem.patterns.counts.sum()
        self._offset = 0.3 / n_sites  # keeps the slope alive at length zero
        rows = [
            [to_coordinate(p, value) for value in (start.values[p.name], p.lower, p.upper)]
            for p in self._parameters
        ]
        scales = [stiffness(problem, p.name) for p in self._parameters]
        if mode == "free":
            rows += [[length, SHORTEST, LONGEST] for length in start.lengths[self._free]]
            rows[len(scales) :] = np.sqrt(np.add(rows[len(scales) :], self._offset)).tolist()
            scales += (np.sqrt(2 * n_sites / (1 + 6 * start.lengths[self._free]))).tolist()
        elif mode == "scaled" and (longest := start.lengths.max()) > 0:
            rows.append([0, np.log(SHORTEST / longest), np.log(LONGEST / longest)])
            scales.append(2 * stiffness(problem, "scale"))
        self._scales = np.array(scales)
        place, self.lower, self.upper = np.reshape(rows, (-1, 3)).T * self._scales
        self.start = np.clip(place, self.lower, self.upper)

    def decode(self, place: Floats) -> tuple[dict[str, float], Floats]:
        plain, count = place / self._scales, len(self._parameters)
        values = dict(self._origin.values)
        for parameter, coordinate in zip(self._parameters, plain, strict=False):
            values[parameter.name] = from_coordinate(parameter, coordinate)
        lengths = self._origin.lengths.copy()
        if self._mode == "free":
            free = np.clip(plain[count:] ** 2 - self._offset, SHORTEST, LONGEST)
            lengths[self._free] = np.where(place[count:] <= self.lower[count:], SHORTEST, free)
        elif len(place) > count:
            lengths *= np.exp(plain[count])
        return values, lengths

    def pull_back(self, place: Floats, slope: Slope) -> Floats:
        """The slope by these coordinates."""
        values, lengths = self.decode(place)
        count = len(self._parameters)
        slopes = [
            slope.parameters[p.name] * (values[p.name] + p.offset * values[p.name] ** (1 - p.power))
            for p in self._parameters
        ]
        if self._mode == "free":
            slopes += list(2 * place[count:] / self._scales[count:] * slope.lengths[self._free])
        elif len(place) > count:
            slopes.append(float(slope.lengths @ lengths))
        return np.asarray(slopes / self._scales)
