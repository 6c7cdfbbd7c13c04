"""One climb to a local maximum of the likelihood."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.curvature import Curvature
from dendropy_cir.fitting.quasi_newton import Solver, Top, maximise
from dendropy_cir.likelihood.ascertainment import Ascertainment
from dendropy_cir.likelihood.classes import N_MOVING_RUNGS, N_RUNGS, classes_of
from dendropy_cir.likelihood.information import part_information
from dendropy_cir.likelihood.objective import Objective, Slope
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.refinement import refine
from dendropy_cir.likelihood.tangents import lifted
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.continuous import CIR

# An error in the objective moves its maximum by about its square over the number of sites.
_BUDGET_PER_ROOT_SITE = 1e-3
_LEAST_SLACK, _MOST_SLACK = 1e-4, 0.02
_FEW_PATTERNS = 2500
_ROUNDS = 25
_MOST_REFINEMENTS = 3
_ROUGH_RUNG = 1
_ACCEPTED_GAIN = 0.01
_INFORMATIVE_PATTERNS, _PATTERNS_PER_BRANCH, _MOST_BRANCHES = 1000, 10, 400


@dataclass(frozen=True, eq=False)
class Point:
    """Values and lengths, with their log-likelihood, and the grids that suit them."""

    values: dict[str, float]
    lengths: Floats  # of the topology's nodes
    log_likelihood: float
    pattern_values: Floats
    error: float
    rungs: list[Ints]
    converged: bool = False


class Pull(NamedTuple):
    """A spring that draws some function of the values and lengths towards a target."""

    function: Callable[[Mapping[str, float], Floats], Slope]
    target: float
    strength: float


@dataclass(frozen=True, eq=False)
class Climber:
    """``enough`` is the predicted gain at which a climb stops. ``rough`` coarsens the grids."""

    problem: Problem
    branch_lengths: str
    tolerance: float
    max_iterations: int
    report: Callable[[AnyModel, float], None]
    enough: float
    rough: float = 1.0

    @property
    def budget(self) -> float:
        return _BUDGET_PER_ROOT_SITE * self.rough * math.sqrt(self.problem.counts.sum())

    @property
    def _grid_budget(self) -> float:
        """On large data, a climb that may stop further from the top takes coarser grids too."""
        if self.rough > 1 or len(self.problem.counts) <= _FEW_PATTERNS:
            return self.budget
        return self.budget * math.sqrt(max(min(self.enough, _MOST_SLACK) / _LEAST_SLACK, 1))

    def loose(self, enough: float) -> "Climber":
        """For climbs whose tops need be known only as well as their grids give them."""
        return replace(self, tolerance=self.budget, enough=max(enough, self.enough))

    def point(self, template: AnyModel, values: Mapping[str, float], lengths: Floats) -> Point:
        problem, model = self.problem, template._filled(lifted(values))
        classes = classes_of(model, lengths)
        ascertainment = Ascertainment(problem, model, classes)
        found = refine(ascertainment.problem, classes, self.tolerance, self._grid_budget)
        totals = ascertainment.corrected([each.values for each in found])
        if np.isneginf(totals).any():
            raise InputError(
                f'{problem.impossible(np.isneginf(totals))}; fit the lengths as "free"'
            )
        error = np.concatenate([each.errors for each in found]) @ ascertainment.problem.counts
        total = float(np.nan_to_num(totals @ problem.counts, nan=-np.inf))
        own = {parameter.name: values[parameter.name] for parameter in template._unknowns()}
        return Point(own, lengths, total, totals, float(error), [each.rungs for each in found])

    def climb_from(self, template: AnyModel, values: Mapping[str, float], lengths: Floats) -> Point:
        """As ``climb``, without scoring the start to the tolerance."""
        start = self.loose(0).point(template, values, lengths)
        return self.climb(template, replace(start, log_likelihood=-math.inf))

    def climb(
        self, template: AnyModel, start: Point, hold: str | None = None, pull: Pull | None = None
    ) -> Point:
        """Climb on grids chosen at the start; choose again if they are poor at the top.

        The value named by ``hold`` stays as it is. Without a pull, the result is never below the
        start.
        """
        best, finer, steps_left = start, 0, self.max_iterations
        for _ in range(_ROUNDS):
            coordinates = Coordinates(self.problem, template, self.branch_lengths, best, hold)
            if not len(coordinates.start):
                return replace(self.point(template, best.values, best.lengths), converged=True)
            finest = (N_MOVING_RUNGS if _moves(template) else N_RUNGS) - 1
            rungs = [np.minimum(own + finer, finest) for own in best.rungs]  # finer skips no class
            if capped := self.rough > 1 and not (finer or _moves(template)):
                rungs = [np.minimum(own, _ROUGH_RUNG) for own in rungs]
            found = self._maximise(coordinates, rungs, best, pull, steps_left)
            top = self.point(template, *coordinates.decode(found.place))
            height = top.log_likelihood - _tension(pull, top)
            faithful = abs(height - found.value) <= 3 * self._grid_budget + top.error
            improved = height > best.log_likelihood - _tension(pull, best)
            best = top if improved or best.log_likelihood == -math.inf else best
            if faithful and found.gain <= max(_ACCEPTED_GAIN, self.enough):
                return replace(best, converged=True)
            steps_left -= found.n_steps
            if steps_left <= 0:
                break
            finer += not improved or found.n_steps == 0 or (capped and not faithful)
            if finer > _MOST_REFINEMENTS:
                break
        return replace(best, converged=False)

    def _maximise(
        self,
        coordinates: Coordinates,
        rungs: list[Ints],
        start: Point,
        pull: Pull | None,
        steps: int,
    ) -> Top:
        template = coordinates.template
        objective = Objective(self.problem, template, rungs, start.values, start.lengths)

        def function(place: Floats) -> tuple[float, Floats] | None:
            values, lengths = coordinates.decode(place)
            if (slope := objective.slope(values, lengths)) is None:
                return None
            value, uphill = slope.value, coordinates.pull_back(place, lengths, slope)
            if pull:
                pulled = pull.function(values, lengths)
                force = pull.strength * (pulled.value - pull.target)
                value -= force * (pulled.value - pull.target) / 2
                uphill -= force * coordinates.pull_back(place, lengths, pulled)
            return value, uphill

        def solver_at(place: Floats) -> Solver:
            solver = self.curvature(coordinates, place, rungs)
            if pull is None:
                return solver
            values, lengths = coordinates.decode(place)
            slope = coordinates.pull_back(place, lengths, pull.function(values, lengths))
            return partial(_stiffened, solver, math.sqrt(pull.strength) * slope)

        report = partial(self.report, template)
        return maximise(function, coordinates, solver_at, self.enough, steps, report)

    @cached_property
    def _informative(self) -> tuple[Problem, list[Ints], bool]:
        """A sample for the curvature, and whether it pays to ask it about every branch."""
        n_branches, n_patterns = len(self.problem.topology.has_branch), len(self.problem.counts)
        size = max(_INFORMATIVE_PATTERNS, _PATTERNS_PER_BRANCH * n_branches)
        by_branch = self.branch_lengths == "free" and n_branches <= _MOST_BRANCHES
        by_branch &= n_patterns >= 4 * size
        return *self.problem.sample(size if by_branch else _INFORMATIVE_PATTERNS), by_branch

    def curvature(self, coordinates: Coordinates, place: Floats, rungs: list[Ints]) -> Curvature:
        (sample, places, by_branch), (values, lengths) = (
            self._informative,
            coordinates.decode(place),
        )
        own = [each[:, chosen] for each, chosen in zip(rungs, places, strict=True)]
        objective = Objective(sample, coordinates.template, own, values, lengths)
        matrices = part_information(objective, values, lengths, by_branch=by_branch)
        return Curvature(coordinates, place, matrices)


def _moves(template: AnyModel) -> bool:
    """Otherwise no grid can come out negative, so that a rough climb may take a coarse one."""
    return any(isinstance(model.rates, CIR) for model, _ in template._parts())


def _tension(pull: Pull | None, point: Point) -> float:
    if pull is None:
        return 0.0
    return pull.strength * (pull.function(point.values, point.lengths).value - pull.target) ** 2 / 2


def _stiffened(solver: Solver, spring: Floats, slope: Floats, free: Bools) -> Floats:
    """Solve with the outer product of ``spring`` added to the curvature."""
    step, give = solver(slope, free), solver(spring * free, free)
    return np.asarray(step - give * (spring @ step) / (1 + spring @ give))
