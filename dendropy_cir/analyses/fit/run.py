"""Maximum-likelihood fitting."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import dendropy
import numpy as np

from dendropy_cir.analyses.fit.result import NO_CONSTANT_SITES, Estimate, Fit
from dendropy_cir.analyses.inputs import Chars, prepare
from dendropy_cir.common.arguments import checked, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError, InputWarning
from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.data.trees import copy_tree
from dendropy_cir.fitting.climb import Climber, Point, fitting_progress
from dendropy_cir.fitting.coordinates import LONGEST
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval, profile_intervals
from dendropy_cir.fitting.starts import Fitter
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma
from dendropy_cir.parallel.blas import one_blas_thread

PROFILED = ("alpha", "b")
_MANY_SITES = 10  # none turn up by chance once in 20,000 times
_BOUND_MEANINGS = {
    ("b", False): "the best fit is continuous gamma, with no change of rates",
    ("nu", False): "the best fit is +G, with no change of rates",
    ("invariant", False): "no sites are invariant",
    ("off", False): "sites never switch off",
    ("alpha", True): "all sites have one rate",
    ("b", True): "rates change too fast to tell from one constant rate",
}


@dataclass(frozen=True)
class FitOptions:
    branch_lengths: str = "free"
    tolerance: float = 1e-3
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        checked("tolerance", self.tolerance)
        checked_count("max_iterations", self.max_iterations, 1)


class Estimator:
    """Fits models to one prepared tree and alignment. It needs no DendroPy objects."""

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        report: Callable[[Model, float], None] = lambda model, value: None,
    ) -> None:
        if problem.missing.all():
            raise InputError("there is nothing to fit: the sequences hold only gaps and unknowns")
        self.problem, self.options = problem, options
        self.fitter = Fitter(
            Climber(
                problem, options.branch_lengths, options.tolerance, options.max_iterations, report
            )
        )

    def estimate(self, model: Model, profiled: tuple[str, ...] = ()) -> Estimate:
        problem, mode = self.problem, self.options.branch_lengths
        template = problem.bound(model)
        with one_blas_thread():
            intervals = profile_intervals(self.fitter, template, profiled)
            point = self.fitter.fit(template)
        if not math.isfinite(point.log_likelihood):
            raise InputError(f"the likelihood under {model} cannot be computed on this tree")
        given = problem.tree.lengths
        lengths = problem.topology.original_lengths(point.lengths, given)
        own_length = problem.topology.lengths(given).sum()
        n_lengths = {"free": int(problem.topology.has_branch.sum()), "scaled": 1, "fixed": 0}[mode]
        counted = model.substitution._frequencies == "counted"
        bounds = self._bounds(template, point)
        return Estimate(
            name=str(model),
            model=template._filled(point.values),
            log_likelihood=point.log_likelihood,
            error=point.error,
            n_parameters=len(template._unknowns())
            + counted * (model.substitution.n_states - 1)
            + n_lengths,
            converged=point.converged and point.error <= self.options.tolerance,
            branch_lengths=mode,
            tree_length=float(point.lengths.sum()),
            tree_depth=_depth(problem, point.lengths),
            scale=float(point.lengths.sum() / own_length)
            if mode == "scaled" and own_length
            else None,
            at_bounds=tuple(bounds),
            intervals=intervals,
            notes=(
                *self._failures(point),
                *self._on_constant_sites(template, point),
                *bounds.values(),
                *self._on_b(template, intervals),
            ),
            site_log_likelihoods=point.pattern_values[problem.patterns.site_patterns],
            _lengths=np.nan_to_num(given) if mode == "fixed" else lengths,
        )

    def _failures(self, point: Point) -> list[str]:
        notes = []
        if not point.converged:
            notes.append("The fit did not converge: the maximum may be higher than this.")
        if point.error > self.options.tolerance:
            notes.append(f"Quadrature did not settle: the error may be {point.error:.2g}.")
        return notes

    def _on_constant_sites(self, template: Model, point: Point) -> list[str]:
        problem, n_states = self.problem, template.substitution.n_states
        if problem.constant_states.any():
            return []
        each = np.arange(n_states)
        codes = np.tile(each, (problem.topology.n_leaves, 1))
        constant = Patterns(
            codes, np.eye(n_states), problem.patterns.data_type, np.ones(n_states), each, each + 1
        )
        climber = replace(self.fitter.climber, problem=Problem(problem.tree, constant))
        chance = np.exp(climber.point(template, point.values, point.lengths).pattern_values).sum()
        return [NO_CONSTANT_SITES] if chance * problem.patterns.counts.sum() > _MANY_SITES else []

    def _bounds(self, template: Model, point: Point) -> dict[str, str]:
        """A sentence for each value that ended on a bound."""
        notes = {}
        for parameter in template._unknowns():
            name, value = parameter.name, point.values[parameter.name]
            if value <= parameter.lower or value >= parameter.upper:
                upper = value >= parameter.upper
                meaning = _BOUND_MEANINGS.get((name, upper), "the data push it further")
                side = "upper" if upper else "lower"
                notes[name] = f"{name} ended on its {side} bound, {value:g}: {meaning}."
        longest = np.count_nonzero(point.lengths >= LONGEST * (1 - 1e-9))
        if longest and self.options.branch_lengths != "fixed":
            notes["branch lengths"] = (
                f"{longest} of the branch lengths ended on the upper bound, {LONGEST:g}: "
                "the sequences across them look unrelated."
            )
        return notes

    def _on_b(self, template: Model, intervals: Mapping[str, Interval]) -> list[str]:
        """Plain words, if the data cannot determine b."""
        if not (isinstance(template.rates, CIR) and template.rates.b is None):
            return []
        point = self.fitter.fit(template)
        if template._filled(point.values).parameters["alpha"] > 1000:
            return ["The data cannot determine b: rates hardly vary, so b has no effect."]
        still = self.fitter.fit(template._with_rates(ContinuousGamma(template.rates.alpha)))
        may_be_zero = point.log_likelihood - still.log_likelihood < CRITICAL_DROP
        if "b" in intervals and math.isinf(intervals["b"].upper):
            what = "every value from 0 up fits" if may_be_zero else "any faster change fits"
            return [f"The data cannot determine b: {what} about as well."]
        if may_be_zero:
            limit = (
                f" They only show that b < {intervals['b'].upper:.3g}." if "b" in intervals else ""
            )
            return [
                f"The data cannot determine whether b is above 0: b = 0 fits about as well.{limit}"
            ]
        return []


def _depth(problem: Problem, lengths: Floats) -> float:
    heights = lengths.tolist()
    longest = 0.0
    for node, (left, right) in enumerate(problem.topology.joins, problem.topology.n_leaves):
        longest = max(longest, heights[left] + heights[right])
        heights[node] += max(heights[left], heights[right])
    return longest / 2


def with_tree(estimate: Estimate, tree: dendropy.Tree) -> Fit:
    return Fit(**vars(estimate), tree=copy_tree(tree, estimate._lengths))


def warn_about(estimate: Estimate, *, bounds: bool = True) -> None:
    """Zero is an ordinary estimate of b, nu or the invariant share, and brings no warning."""
    natural = {"b", "nu", "invariant", "off"}
    values = estimate.model.parameters
    forced = [n for n in estimate.at_bounds if n not in natural or values.get(n, 0) > 1e-6]
    if not estimate.converged or (bounds and forced):
        warnings.warn(f"{estimate.name}: {' '.join(estimate.notes)}", AccuracyWarning, stacklevel=3)
    elif NO_CONSTANT_SITES in estimate.notes:
        warnings.warn(NO_CONSTANT_SITES, InputWarning, stacklevel=3)


def fit(
    tree: dendropy.Tree,
    chars: Chars,
    model: Model | str,
    *,
    branch_lengths: str = "free",
    intervals: bool = False,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    threads: int = 1,
    progress: bool | None = None,
) -> Fit:
    """Maximise the likelihood over the model's unknown values and the branch lengths.

    ``branch_lengths`` is ``"free"``, ``"scaled"`` by one factor, or ``"fixed"``. ``intervals``
    adds 95% profile-likelihood intervals for alpha and b. The topology is never changed.
    """
    model, options = as_model(model), FitOptions(branch_lengths, tolerance, max_iterations)
    problem = prepare(tree, chars, branch_lengths=branch_lengths, threads=threads)
    with fitting_progress(progress) as report:
        estimate = Estimator(problem, options, report).estimate(model, PROFILED * bool(intervals))
    warn_about(estimate)
    return with_tree(estimate, tree)
