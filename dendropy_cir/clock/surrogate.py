"""An approximate likelihood of the branch lengths, whose cost does not depend on the sites.

Each branch alone is given the likelihood of a Poisson count, fitted to three true gradients. In the
signed roots of those deviances the whole is nearly Gaussian, so the same gradients give how
branches are coupled. The substitution model's values are not held, but follow the lengths to their
best.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dendropy_cir.clock.density import Surrogate
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.rate_paths.poisson import PoissonCounts
from dendropy_cir.models.partitioned import AnyModel

_REACH = 1.5  # of the outer gradients, in standard errors
_VALUE_STEP = 0.05  # likewise
_CLEAR_OF_BOUNDS = 3.0
_STIFFENING = 20.0  # times the optimisation's damping, so that a flat value stays near its estimate
_LEAST_CURVATURE = 0.002


@dataclass(frozen=True, eq=False)
class ExpansionPoint:
    """The true likelihood near a point, by the model's values and the clock's branches."""

    problem: Problem
    template: AnyModel
    point: FitPoint
    nodes: Ints  # the topology's node for each branch

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @cached_property
    def coordinates(self) -> Coordinates:
        """The optimiser's coordinates of the model's values."""
        return Coordinates(self.problem, self.template, "fixed", self.point)

    @cached_property
    def _objective(self) -> Objective:
        point = self.point
        return Objective(self.problem, self.template, point.levels, point.values, point.lengths)

    @property
    def lengths(self) -> Floats:
        """The fitted lengths of the branches that the clock sees."""
        return self.point.lengths[self.nodes]

    def decode(self, position: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """The model's values at a position, and these lengths among all the topology's."""
        coordinates = self.coordinates
        values, whole = coordinates.decode(np.clip(position, coordinates.lower, coordinates.upper))
        whole[self.nodes] = lengths
        return values, whole

    def value(self, position: Floats, lengths: Floats) -> float:
        """The exact log-likelihood at a position and lengths."""
        return self._objective.value(*self.decode(position, lengths))

    def gradient(self, position: Floats, lengths: Floats) -> tuple[float, Floats, Floats] | None:
        """The value, and its gradients by the position and by the lengths."""
        values, whole = self.decode(position, lengths)
        if (gradient := self._objective.gradient(values, whole)) is None:
            return None
        by_position = self.coordinates.pull_back(position, whole, gradient)
        return gradient.value, by_position, gradient.lengths[self.nodes]

    def gradients(self, position: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood's gradients by the position and the lengths, or an error."""
        if (found := self.gradient(position, lengths)) is None:
            raise InputError(f"the likelihood under {self.template} fails near its maximum")
        return found[1:]


@dataclass(frozen=True, eq=False)
class Expansion:
    """An approximation of the likelihood, with the point about which it was made."""

    centre: ExpansionPoint
    surrogate: Surrogate
    response: Floats  # of the model's coordinates to the residuals

    def log_weight(self, lengths: Floats, residuals: Floats) -> float:
        """The true log-likelihood less its approximation, but for a constant."""
        centre, moved = self.centre, residuals - self.surrogate.centre
        true = centre.value(centre.coordinates.start + self.response @ moved, lengths)
        approximation = -(residuals @ residuals + moved @ self.surrogate.coupling @ moved) / 2
        return float(true - centre.point.log_likelihood - approximation)


def expand(centre: ExpansionPoint, tick: Callable[[], None] = lambda: None) -> Expansion:
    """Approximate the log-likelihood of the branch lengths about its maximum."""
    position, lengths, n_sites = (
        centre.coordinates.start,
        centre.lengths,
        centre.problem.counts.sum(),
    )
    roots, errors = np.sqrt(lengths), np.sqrt((1 + 6 * lengths) / (4 * n_sites))
    lower = np.where(roots > errors / 2, np.maximum(roots - _REACH * errors, roots / 2), errors)
    trials = np.array([lower, roots + _REACH * errors]) ** 2
    here = centre.gradients(position, lengths)
    by_position = np.empty((2, len(lengths), len(position)))
    by_length = np.empty((2, len(lengths), len(lengths)))
    for side, branch in np.ndindex(trials.shape):
        moved = lengths.copy()
        moved[branch] = trials[side, branch]
        by_position[side, branch], by_length[side, branch] = centre.gradients(position, moved)
        tick()
    own_gradients = np.vstack([here[1], by_length.diagonal(axis1=1, axis2=2)])
    counts = PoissonCounts.through(np.vstack([lengths, trials]), own_gradients)
    middle, (low, high) = counts.residuals(lengths), counts.residuals(trials)
    difference = 1e-4 * (lengths + counts.shifts)
    steepness = (counts.residuals(lengths + difference) - middle) / difference
    coupling = (by_length[0] - by_length[1]) / (high - low)[:, None] / steepness
    np.fill_diagonal(coupling, 0)
    cross = (by_position[1] - by_position[0]).T / (high - low)
    response = _value_covariance(centre, here[0], tick) @ cross
    coupling, given_up = (coupling + coupling.T) / 2, cross.T @ response
    if np.linalg.eigvalsh(coupling - given_up)[0] < -1.1:  # the values are not at a clear maximum
        response[:], given_up[:] = 0, 0
    curvatures, axes = np.linalg.eigh(coupling - given_up)
    coupling = (axes * np.maximum(curvatures, _LEAST_CURVATURE - 1)) @ axes.T
    precision = (high - low) / np.diff(np.sqrt(trials), axis=0)[0]
    seen = np.sqrt(trials[1]) - high / precision
    surrogate = Surrogate(*counts, middle, coupling, np.maximum(seen, 0), precision**2)
    return Expansion(centre, surrogate, response)


def _value_covariance(centre: ExpansionPoint, here: Floats, tick: Callable[[], None]) -> Floats:
    """Given the lengths, and 0 for values near a bound. Partitions' own values move together."""
    coordinates, position = centre.coordinates, centre.coordinates.start
    free = np.minimum(position - coordinates.lower, coordinates.upper - position) > _CLEAR_OF_BOUNDS
    owners = np.array(
        [(p.partition or "") * (p.kind != "speed") for p in coordinates.parameters], dtype=str
    )
    groups = defaultdict(list)
    for index in np.flatnonzero(free).tolist():
        parameter = coordinates.parameters[index]
        groups[parameter.kind if owners[index] else "", "" if owners[index] else index].append(
            index
        )
    curvature = np.zeros((len(position), len(position)))
    for group in groups.values():
        moved = position.copy()
        moved[group] += _VALUE_STEP
        change = (here - centre.gradients(moved, centre.lengths)[0]) / _VALUE_STEP
        for index in group:
            curvature[index] = change * (owners == owners[index]) if owners[index] else change
        tick()
    curvature[np.ix_(owners != "", owners == "")] = curvature[np.ix_(owners == "", owners != "")].T
    block, covariance = np.ix_(free, free), np.zeros_like(curvature)
    sizes, axes = np.linalg.eigh((curvature + curvature.T)[block] / 2)
    stiffened = (axes * abs(sizes)) @ axes.T + np.diag(_STIFFENING * coordinates.damping()[free])
    covariance[block] = np.linalg.inv(stiffened)
    return covariance
