"""One climb to a local maximum of the likelihood."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.progress import progress_bar
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.fitting.coordinates import Coordinates
from dendropy_cir.likelihood.engine.operators import ChainOperators
from dendropy_cir.likelihood.methods import impossible
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.likelihood.problem import Problem, scaled_system
from dendropy_cir.likelihood.quadrature.refinement import Refinement, refine
from dendropy_cir.models.model import Model
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.models.rates.grids import Grid

# An error in the objective moves its maximum by about its square, so these can be loose.
_GRID_BUDGET, _GRID_MISMATCH = 0.01, 0.03
_SMALLEST_GROUP = 200
_ROUNDS = 6
# In coordinates of about unit curvature, half the squared slope is about the gain left.
_FINAL_SLOPE, _ACCEPTED_SLOPE = 3e-3, 0.1


@dataclass(frozen=True, eq=False)
class Point:
    """Values and lengths, with their log-likelihood to the scoring tolerance."""

    values: dict[str, float]
    lengths: Floats  # of the topology's nodes
    log_likelihood: float
    pattern_values: Floats
    error: float
    refinement: Refinement | None
    converged: bool = False


@dataclass(frozen=True, eq=False)
class Climber:
    problem: Problem
    branch_lengths: str
    tolerance: float
    max_iterations: int
    report: Callable[[Model, float], None]

    def point(self, template: Model, values: Mapping[str, float], lengths: Floats) -> Point:
        problem, model = self.problem, template._filled(values)
        system, counts = scaled_system(model), problem.patterns.counts
        refinement, error = None, 0.0
        if isinstance(model.rates, ContinuousRates):
            refinement = refine(problem, system, model.rates.process, lengths, self.tolerance)
            variable, error = refinement.values, float(refinement.errors @ counts)
        else:
            operators = ChainOperators(system, model.rates.chain(), lengths)
            variable = problem.evaluate(operators, problem.everything)
        if np.isneginf(variable).any():
            raise InputError(
                f'{impossible(problem, np.isneginf(variable))}; fit the lengths as "free"'
            )
        totals = problem.with_invariant_sites(model, variable)
        total = float(np.nan_to_num(totals @ counts, nan=-np.inf))
        return Point(dict(values), lengths, total, totals, error, refinement)

    def climb(self, template: Model, start: Point, hold: str | None = None) -> Point:
        """Climb on grids chosen at the start; choose again if they are poor at the top.

        The value named by ``hold`` stays as it is. The result is never below the start.
        """
        best, finer = start, 0
        for _ in range(_ROUNDS):
            coordinates = Coordinates(self.problem, template, self.branch_lengths, best, hold)
            if not len(coordinates.start):
                return replace(best, converged=True)
            objective = Objective(self.problem, template, self._groups(best, finer))
            place, value, slope, exhausted = self._minimise(template, objective, coordinates)
            top = self.point(template, *coordinates.decode(place))
            faithful = abs(top.log_likelihood - value) <= _GRID_MISMATCH
            improved = top.log_likelihood > best.log_likelihood
            best = top if improved else best
            if faithful and slope <= _ACCEPTED_SLOPE:
                return replace(best, converged=True)
            if exhausted or not (improved or top.refinement):
                break
            finer += not improved or faithful
        return replace(best, converged=False)

    def _groups(self, point: Point, finer: int) -> list[tuple[Grid | None, Ints]]:
        """Few rates for the patterns that need few; a small group joins the next."""
        if point.refinement is None:
            return [(None, self.problem.everything)]
        grids = point.refinement.grids
        rungs = point.refinement.sufficient_rungs(self.problem.patterns.counts, _GRID_BUDGET)
        rungs = np.minimum(rungs + finer, len(grids) - 1)
        groups: list[tuple[Grid | None, Ints]] = []
        for rung in range(rungs.max() + 1):
            chosen = np.flatnonzero(rungs == rung)
            if len(chosen) >= _SMALLEST_GROUP or rung == rungs.max():
                groups.append((grids[rung], chosen))
            else:
                rungs[chosen] += 1
        return groups[::-1]  # cheap blocks last, so that cores finish together

    def _minimise(
        self, template: Model, objective: Objective, coordinates: Coordinates
    ) -> tuple[Floats, float, float, bool]:
        """The best place met, its value and slope, and whether the iterations ran out."""
        from scipy import optimize  # slow to import

        lower, upper = coordinates.lower, coordinates.upper
        best_place, best_value, best_slope = coordinates.start, -np.inf, np.inf

        def loss(place: Floats) -> tuple[float, Floats]:
            nonlocal best_place, best_value, best_slope
            slope = objective.slope(*coordinates.decode(place))
            if slope is None:  # a wall, from which the line search backs away
                return -best_value + 1e3 if np.isfinite(best_value) else 0.0, np.zeros(len(place))
            uphill = coordinates.pull_back(place, slope)
            if slope.value > best_value:
                best_place, best_value = place.copy(), slope.value
                best_slope = float(np.linalg.norm(np.clip(place + uphill, lower, upper) - place))
                self.report(template, best_value)
            return -slope.value, -uphill

        def stop_when_flat(intermediate_result: object) -> None:
            if best_slope < _FINAL_SLOPE:
                raise StopIteration

        result = optimize.minimize(
            loss,
            coordinates.start,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(lower, upper),
            callback=stop_when_flat,
            options={"maxiter": self.max_iterations, "maxcor": 40, "ftol": 1e-14, "gtol": 1e-4},
        )
        return best_place, best_value, best_slope, result.nit >= self.max_iterations


@contextmanager
def fitting_progress(shown: bool | None) -> Iterator[Callable[[Model, float], None]]:
    with progress_bar(shown, bar_format="{desc} ({n} steps, {elapsed})") as bar:

        def report(model: Model, log_likelihood: float) -> None:
            if bar is not None:
                name = ("+I" if model.invariant != 0 else "") + str(model.rates) or "one rate"
                bar.set_description_str(f"fitting {name}: lnL {log_likelihood:.3f}", refresh=False)
                bar.update()

        yield report
