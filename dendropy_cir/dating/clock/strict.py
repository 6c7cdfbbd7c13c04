"""The maximum of the true likelihood under a strict clock."""

import math
from dataclasses import replace

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.dating.approximation.locus import Locus
from dendropy_cir.fitting.optimiser import FitPoint, Optimiser
from dendropy_cir.fitting.quasi_newton import Solver, maximise
from dendropy_cir.likelihood.engine.one_branch import LONGEST, SHORTEST

_ENOUGH, _ACCEPTED = 1e-3, 0.05  # gains that a further step is predicted to bring


def mean_heights(parents: Ints, lengths: Floats) -> Floats:
    """Each node's mean distance to its leaves, but never above its parent's."""
    sums, sizes = np.zeros((2, len(parents)))
    for node, parent in enumerate(parents[:-1].tolist()):
        if sizes[node] == 0:  # a leaf
            sizes[node] = 1
        sums[parent] += sums[node] + sizes[node] * max(lengths[node], SHORTEST)
        sizes[parent] += sizes[node]
    heights = sums / sizes
    for node in range(len(parents) - 2, -1, -1):
        heights[node] = min(heights[node], 0.98 * heights[parents[node]])
    return heights


class _Ultrametric:
    """A strict clock's coordinates: the model's, then each log(height / parent's height)."""

    def __init__(self, centre: Locus, heights: Floats) -> None:
        self._centre = centre
        model_coordinates = centre.coordinates
        parents, branches = centre.problem.tree.parents, centre.groups
        inner = np.unique(parents[:-1])
        lineages = np.zeros((len(parents), len(inner)))
        lineages[inner, np.arange(len(inner))] = 1
        self._to_lengths = np.zeros((branches.max() + 1, len(inner)))
        np.add.at(self._to_lengths, branches, lineages[parents[:-1]] - lineages[:-1])
        for node in inner[-2::-1]:
            lineages[node] += lineages[parents[node]]
        self._lineages = lineages[inner]
        self._n_values = len(model_coordinates.start)
        logs = np.log(heights[inner] / np.append(heights[parents[inner[:-1]]], 1))
        self.start = np.append(model_coordinates.start, logs)
        self.lower = np.append(model_coordinates.lower, np.full(len(inner), math.log(SHORTEST) - 1))
        self.upper = np.append(
            model_coordinates.upper, [*np.zeros(len(inner) - 1), math.log(LONGEST)]
        )

    def reach(self, position: Floats) -> Floats:
        """How far one step may go in each coordinate."""
        model_reach = self._centre.coordinates.reach(position[: self._n_values])
        return np.append(model_reach, np.ones(len(self._lineages)))

    def strays(self, position: Floats) -> bool:
        """Whether the position is too far from the start, which here it never is."""
        return False

    def split(self, position: Floats) -> tuple[Floats, Floats, Floats]:
        """The model's coordinates, the heights, and the lengths."""
        heights = np.exp(self._lineages @ position[self._n_values :])
        return position[: self._n_values], heights, self._to_lengths @ heights + SHORTEST

    def gradient(self, position: Floats) -> tuple[float, Floats] | None:
        """The log-likelihood and its gradient; ``None`` where a grid fails."""
        model_position, heights, lengths = self.split(position)
        value_and_gradients = self._centre.gradient(model_position, lengths)
        if value_and_gradients is None:
            return None
        log_likelihood, by_model, by_lengths = value_and_gradients
        by_log_ratios = (by_lengths @ self._to_lengths * heights) @ self._lineages
        return log_likelihood, np.append(by_model, by_log_ratios)

    def solver(self, optimiser: Optimiser, position: Floats) -> Solver:
        """The Newton step at a position, with the curvature of Poisson counts on the branches."""
        centre, n_values = self._centre, self._n_values
        model_position, heights, lengths = self.split(position)
        n_sites = centre.problem.counts.sum()
        by_logs = (self._to_lengths * heights) @ self._lineages
        information = n_sites / (1 + 6 * lengths) / (lengths + 0.5 / n_sites)
        curvature = (by_logs.T * information) @ by_logs + 0.01 * np.eye(len(heights))
        model_solver = (
            optimiser.curvature(centre.coordinates, model_position, centre.point.levels)
            if n_values
            else None
        )

        def solve(gradient: Floats, free: Bools) -> Floats:
            step = np.zeros(len(gradient))
            moving = n_values + np.flatnonzero(free[n_values:])
            block = np.ix_(moving - n_values, moving - n_values)
            step[moving] = np.linalg.solve(curvature[block], gradient[moving])
            if model_solver:
                step[:n_values] = model_solver(gradient[:n_values], free[:n_values])
            return step

        return solve


def strict_maximum(optimiser: Optimiser, centre: Locus, heights: Floats) -> FitPoint:
    """The maximum likelihood under a strict clock, starting from these node heights."""
    space = _Ultrametric(centre, heights)
    fixed = replace(optimiser, branch_lengths="fixed")
    optimum = maximise(
        space.gradient,
        space,
        lambda position: space.solver(fixed, position),
        _ENOUGH,
        optimiser.max_iterations,
    )
    model_position, _, lengths = space.split(optimum.position)
    point = optimiser.point(centre.template, *centre.decode(model_position, lengths))
    return replace(point, converged=optimum.gain < _ACCEPTED)
