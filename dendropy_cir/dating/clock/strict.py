"""The maximum of the true likelihood under a strict clock."""

import math
from dataclasses import replace

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.dating.clock.locus import Locus
from dendropy_cir.fitting.optimiser import FitPoint, Optimiser
from dendropy_cir.fitting.quasi_newton import Solver, maximise
from dendropy_cir.likelihood.engine.one_branch import LONGEST, SHORTEST

_ENOUGH, _ACCEPTED = 1e-3, 0.05  # gains that a further step is predicted to bring


def mean_heights(parents: Ints, lengths: Floats) -> Floats:
    """Each node's mean distance to its leaves, but never above its parent's."""
    sums, sizes = np.zeros((2, len(parents)))
    for node, parent in enumerate(parents[:-1].tolist()):
        sizes[node] = sizes[node] or 1
        sums[parent] += sums[node] + sizes[node] * max(lengths[node], SHORTEST)
        sizes[parent] += sizes[node]
    heights = sums / sizes
    for node in range(len(parents) - 2, -1, -1):
        heights[node] = min(heights[node], 0.98 * heights[parents[node]])
    return heights


class _Ultrametric:
    """A strict clock's coordinates: the model's, then each log(height / parent's height)."""

    def __init__(self, centre: Locus, heights: Floats) -> None:
        self._centre, own = centre, centre.coordinates
        parents, branches = centre.problem.tree.parents, centre.groups
        inner = np.unique(parents[:-1])
        lineages = np.zeros((len(parents), len(inner)))
        lineages[inner, np.arange(len(inner))] = 1
        self._to_lengths = np.zeros((branches.max() + 1, len(inner)))
        np.add.at(self._to_lengths, branches, lineages[parents[:-1]] - lineages[:-1])
        for node in inner[-2::-1]:
            lineages[node] += lineages[parents[node]]
        self._lineages, self._count = lineages[inner], len(own.start)
        logs = np.log(heights[inner] / np.append(heights[parents[inner[:-1]]], 1))
        self.start = np.append(own.start, logs)
        self.lower = np.append(own.lower, np.full(len(inner), math.log(SHORTEST) - 1))
        self.upper = np.append(own.upper, [*np.zeros(len(inner) - 1), math.log(LONGEST)])

    def reach(self, position: Floats) -> Floats:
        """How far one step may go in each coordinate."""
        own = self._centre.coordinates.reach(position[: self._count])
        return np.append(own, np.ones(len(self._lineages)))

    def strays(self, position: Floats) -> bool:
        """Whether the position is too far from the start, which here it never is."""
        return False

    def split(self, position: Floats) -> tuple[Floats, Floats, Floats]:
        """The model's coordinates, the heights, and the lengths."""
        heights = np.exp(self._lineages @ position[self._count :])
        return position[: self._count], heights, self._to_lengths @ heights + SHORTEST

    def gradient(self, position: Floats) -> tuple[float, Floats] | None:
        """The log-likelihood and its gradient; ``None`` where a grid fails."""
        own, heights, lengths = self.split(position)
        if (found := self._centre.gradient(own, lengths)) is None:
            return None
        return found[0], np.append(
            found[1], (found[2] @ self._to_lengths * heights) @ self._lineages
        )

    def solver(self, optimiser: Optimiser, position: Floats) -> Solver:
        """The Newton step at a position, with the curvature of Poisson counts on the branches."""
        centre, count = self._centre, self._count
        (own, heights, lengths), n_sites = self.split(position), centre.problem.counts.sum()
        by_logs = (self._to_lengths * heights) @ self._lineages
        information = n_sites / (1 + 6 * lengths) / (lengths + 0.5 / n_sites)
        curvature = (by_logs.T * information) @ by_logs + 0.01 * np.eye(len(heights))
        of_model = (
            optimiser.curvature(centre.coordinates, own, centre.point.levels) if count else None
        )

        def solve(gradient: Floats, free: Bools) -> Floats:
            step, moving = np.zeros(len(gradient)), count + np.flatnonzero(free[count:])
            block = np.ix_(moving - count, moving - count)
            step[moving] = np.linalg.solve(curvature[block], gradient[moving])
            if of_model:
                step[:count] = of_model(gradient[:count], free[:count])
            return step

        return solve


def strict_maximum(optimiser: Optimiser, centre: Locus, heights: Floats) -> FitPoint:
    """The maximum likelihood under a strict clock, starting from these node heights."""
    space, fixed = _Ultrametric(centre, heights), replace(optimiser, branch_lengths="fixed")
    optimum = maximise(
        space.gradient,
        space,
        lambda position: space.solver(fixed, position),
        _ENOUGH,
        optimiser.max_iterations,
    )
    own, _, lengths = space.split(optimum.position)
    point = optimiser.point(centre.template, *centre.decode(own, lengths))
    return replace(point, converged=optimum.gain < _ACCEPTED)
