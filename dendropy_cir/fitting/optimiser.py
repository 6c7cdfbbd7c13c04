"""One optimisation to a local maximum of the likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.fitting.curvature import Curvature
from dendropy_cir.fitting.penalties import Penalty
from dendropy_cir.fitting.quasi_newton import Optimum, Solver, maximise
from dendropy_cir.likelihood.ascertainment import Ascertainment
from dendropy_cir.likelihood.classes import (
    N_LEVELS,
    N_MOVING_LEVELS,
    classes_at,
)
from dendropy_cir.likelihood.information import partition_information
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.refinement import refine
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.continuous import CIR, ContinuousRates

# An error in the objective moves its maximum by about its square over the number of sites.
_BUDGET_PER_ROOT_SITE = 1e-3
_LEAST_SLACK, _MOST_SLACK = 1e-4, 0.02
_FEW_PATTERNS = 2500
_FEW_PARTITIONS = 16
_ROUNDS = 25
_MOST_REFINEMENTS = 3
_ROUGH_LEVEL = 1
_ACCEPTED_GAIN = 0.01  # a fit with no more than this left to gain has converged
_ENOUGH_IF_COSTLY = 2e-3
_NEAR_A_LIMIT = 0.02
# Steps are taken on the coarse grids if the others have this many entries, and they at most this
# share, as under a profile mixture. With less to save, the corrections cost more than they bring.
_MANY_ENTRIES, _CHEAPER = 2e6, 0.36
_INFORMATIVE_PATTERNS, _PATTERNS_PER_BRANCH, _MOST_BRANCHES = 1000, 10, 400


@dataclass(frozen=True, eq=False)
class FitPoint:
    """Values and lengths, with their log-likelihood, and the grids that suit them."""

    values: Floats  # of the model's unknowns
    lengths: Floats  # of the topology's nodes
    log_likelihood: float
    pattern_values: Floats
    error: float
    levels: list[Ints]
    coarse_levels: list[Ints]
    converged: bool = False


@dataclass(frozen=True, eq=False)
class Optimiser:
    """Finds a local maximum of the likelihood on one problem.

    ``enough`` is the predicted gain at which a run stops, and ``rough`` coarsens the grids.
    ``limits`` gives the penalties that hold in every optimisation of a model.
    """

    problem: Problem
    branch_lengths: str
    tolerance: float
    max_iterations: int
    report: Callable[[AnyModel, float], None]
    enough: float
    limits: Callable[[AnyModel], list[Penalty]] = lambda template: []
    rough: float = 1.0

    @property
    def budget(self) -> float:
        """The error in log-likelihood that the grids may have during an optimisation."""
        return _BUDGET_PER_ROOT_SITE * self.rough * math.sqrt(self.problem.counts.sum())

    def _grid_budget(self, template: AnyModel) -> float:
        """The error allowed to the grids of rates, which is more where they cost much."""
        if self.rough > 1:
            return self.budget
        if _is_costly(template):
            return self.budget * math.sqrt(_MOST_SLACK / _LEAST_SLACK)
        if len(self.problem.counts) <= _FEW_PATTERNS:
            return self.budget
        return self.budget * math.sqrt(max(min(self.enough, _MOST_SLACK) / _LEAST_SLACK, 1))

    def loose(self, enough: float) -> "Optimiser":
        """An optimiser that stops sooner, and scores only as well as its grids do."""
        return replace(self, tolerance=self.budget, enough=max(enough, self.enough))

    def point(self, template: AnyModel, values: Floats, lengths: Floats) -> FitPoint:
        """Score these values and lengths to the tolerance, and choose grids for them."""
        problem = self.problem
        classes = classes_at(template, values, lengths)
        ascertainment = Ascertainment(problem, template, classes)
        refined = refine(
            ascertainment.problem, classes, self.tolerance, self._grid_budget(template)
        )
        pattern_values = ascertainment.corrected([partition.values for partition in refined])
        if np.isneginf(pattern_values).any():
            raise InputError(
                f'{problem.impossible(np.isneginf(pattern_values))}; fit the lengths as "free"'
            )
        pattern_errors = np.concatenate([partition.errors for partition in refined])
        error = pattern_errors @ ascertainment.problem.counts
        total = float(np.nan_to_num(pattern_values @ problem.counts, nan=-np.inf))
        return FitPoint(
            values=values,
            lengths=lengths,
            log_likelihood=total,
            pattern_values=pattern_values,
            error=float(error),
            levels=[partition.levels for partition in refined],
            coarse_levels=[partition.coarse_levels for partition in refined],
        )

    def optimise_from(self, template: AnyModel, values: Floats, lengths: Floats) -> FitPoint:
        """Optimise from values and lengths, which are scored only roughly."""
        start = self.loose(0).point(template, values, lengths)
        return self.optimise(template, replace(start, log_likelihood=-math.inf))

    def optimise(
        self,
        template: AnyModel,
        start: FitPoint,
        hold: int | None = None,
        penalty: Penalty | None = None,
    ) -> FitPoint:
        """Optimise on grids chosen at the start; choose again if they are poor at the optimum.

        The value at the place ``hold`` stays as it is. Without a penalty, the result is never
        below the start.
        """
        best = start
        finer = 0  # the levels that are added to all grids
        steps_left = self.max_iterations
        penalties = list(self.limits(template))
        if penalty is not None:
            penalties.append(penalty)
        # A rough run must not follow a ridge far, or it would pass the maxima beside it.
        straighten = self.rough == 1
        for _ in range(_ROUNDS):
            coordinates = Coordinates(
                self.problem,
                template,
                self.branch_lengths,
                best.values,
                best.lengths,
                hold,
                straighten,
            )
            if not len(coordinates.start):
                return replace(self.point(template, best.values, best.lengths), converged=True)
            finest = (N_MOVING_LEVELS if _moves(template) else N_LEVELS) - 1
            # Finer levels skip no class.
            levels = [
                np.minimum(partition_levels + finer, finest) for partition_levels in best.levels
            ]
            capped = self.rough > 1 and finer == 0 and not _moves(template)
            if capped:
                levels = [np.minimum(partition_levels, _ROUGH_LEVEL) for partition_levels in levels]
            run = self._maximise(coordinates, levels, best, penalties, steps_left)
            optimum = self.point(template, *coordinates.decode(run.position))
            height = _penalised(optimum, penalties)
            faithful = abs(height - run.value) <= 3 * self._grid_budget(template) + optimum.error
            rise = height - _penalised(best, penalties)
            improved = rise > 0
            if improved or best.log_likelihood == -math.inf:
                best = optimum
            # A class that saturates can go on for ever, and gain less each time.
            saturated = straighten and improved and coordinates.strays(run.position)
            gain = 4 * rise if saturated else run.gain  # the rounds to come add up to a few
            if faithful and gain <= max(_ACCEPTED_GAIN, self.enough):
                return replace(best, converged=True)
            steps_left -= run.n_steps
            if steps_left <= 0:
                break
            if not improved or run.n_steps == 0 or (capped and not faithful):
                finer += 1
            if finer > _MOST_REFINEMENTS:
                break
        return replace(best, converged=False)

    def _maximise(
        self,
        coordinates: Coordinates,
        levels: list[Ints],
        start: FitPoint,
        penalties: Sequence[Penalty],
        steps: int,
    ) -> Optimum:
        """One quasi-Newton run, on fixed grids of rates."""
        template = coordinates.template
        objective = Objective(self.problem, template, levels, start.values, start.lengths)

        def function(objective: Objective, position: Floats) -> tuple[float, Floats] | None:
            values, lengths = coordinates.decode(position)
            if (gradient := objective.gradient(values, lengths)) is None:
                return None
            value = gradient.value
            ascent = coordinates.pull_back(position, lengths, gradient)
            for penalty in penalties:
                penalised = penalty.function(values, lengths)
                excess = penalty.excess(penalised.value)
                if excess:
                    slope = penalty.strength * excess
                    value -= slope * excess / 2
                    ascent -= slope * coordinates.pull_back(position, lengths, penalised)
            return value, ascent

        def solver_at(position: Floats) -> Solver:
            solver: Solver = self.curvature(coordinates, position, levels)
            values, lengths = coordinates.decode(position)
            for penalty in penalties:
                penalised = penalty.function(values, lengths)
                if not penalty.is_limit or penalised.value > penalty.target - _NEAR_A_LIMIT:
                    gradient = coordinates.pull_back(position, lengths, penalised)
                    solver = partial(_stiffened, solver, math.sqrt(penalty.strength) * gradient)
            return solver

        approximation = None
        if self.rough == 1 and objective.n_entries > _MANY_ENTRIES:
            coarse = list(map(np.minimum, levels, start.coarse_levels))
            cheap = Objective(self.problem, template, coarse, start.values, start.lengths)
            if cheap.n_entries < _CHEAPER * objective.n_entries:
                levels = coarse  # for the curvature too
                approximation = partial(function, cheap)
        exact = partial(function, objective)
        report = partial(self.report, template)
        enough = max(self.enough, _ENOUGH_IF_COSTLY) if _is_costly(template) else self.enough
        return maximise(exact, coordinates, solver_at, enough, steps, report, approximation)

    @cached_property
    def _informative(self) -> tuple[Problem, list[Ints], bool]:
        """A sample for the curvature, and whether it pays to ask it about every branch."""
        n_branches = len(self.problem.topology.has_branch)
        n_patterns = len(self.problem.counts)
        size = max(_INFORMATIVE_PATTERNS, _PATTERNS_PER_BRANCH * n_branches)
        by_branch = (
            self.branch_lengths == "free"
            and n_branches <= _MOST_BRANCHES
            and n_patterns >= 4 * size
            and len(self.problem.partitions) <= _FEW_PARTITIONS
        )
        sample, places = self.problem.sample(size if by_branch else _INFORMATIVE_PATTERNS)
        return sample, places, by_branch

    def curvature(
        self, coordinates: Coordinates, position: Floats, levels: list[Ints]
    ) -> Curvature:
        """Estimate the curvature at a position, from a sample of the patterns."""
        sample, places, by_branch = self._informative
        values, lengths = coordinates.decode(position)
        sample_levels = [
            partition_levels[:, chosen]
            for partition_levels, chosen in zip(levels, places, strict=True)
        ]
        objective = Objective(sample, coordinates.template, sample_levels, values, lengths)
        matrices = partition_information(objective, values, lengths, by_branch=by_branch)
        return Curvature(coordinates, position, matrices)


def _is_costly(template: AnyModel) -> bool:
    """Whether the model has a grid of rates for each profile of a mixture."""
    models = (model for model, _ in template.models_and_speeds())
    return any(model.profiles and isinstance(model.rates, ContinuousRates) for model in models)


def _moves(template: AnyModel) -> bool:
    """Whether the model's rates can change along the tree.

    If not, no grid of rates can give a negative likelihood, so a rough run may take a coarse one.
    """
    return any(isinstance(model.rates, CIR) for model, _ in template.models_and_speeds())


def _penalised(point: FitPoint, penalties: Sequence[Penalty]) -> float:
    """The point's log-likelihood, less the penalties."""
    return point.log_likelihood - sum(
        penalty.cost(point.values, point.lengths) for penalty in penalties
    )


def _stiffened(solver: Solver, direction: Floats, gradient: Floats, free: Bools) -> Floats:
    """Solve with the outer product of ``direction`` added to the curvature."""
    step, slack = solver(gradient, free), solver(direction * free, free)
    return np.asarray(step - slack * (direction @ step) / (1 + direction @ slack))
