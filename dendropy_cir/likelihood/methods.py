"""One evaluation on prepared arrays: choose the method, run it, and vouch for the result."""

from dataclasses import dataclass, field

import numpy as np

from dendropy_cir.common.arguments import as_generator, checked, checked_choice, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError, InputWarning
from dendropy_cir.common.types import Bools, Floats, Seed
from dendropy_cir.likelihood.engine.operators import ChainOperators
from dendropy_cir.likelihood.exact.expansion import exact_cost, exact_log_likelihoods
from dendropy_cir.likelihood.problem import Problem, scaled_system
from dendropy_cir.likelihood.quadrature.refinement import chain_on, grid_of, refine
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.models.rates.chain import MAX_CATEGORIES
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.parallel.blas import one_blas_thread

METHODS = ("auto", "exact", "quadrature", "monte-carlo")
_CHEAP_TERMS, _CHEAP_WORK = 5000, 1e6
_SITES_LISTED = 8


@dataclass(frozen=True, eq=False)
class Score:
    """A log-likelihood, and how far to trust it.

    ``error`` is a bound on rounding for ``"exact"``, an estimate of the absolute error for
    ``"quadrature"`` (``None`` with ``n_rates``), and a standard error for ``"monte-carlo"``.
    """

    log_likelihood: float
    site_log_likelihoods: Floats = field(repr=False)
    method: str
    error: float | None
    model: Model  # with any counted frequencies filled in


@dataclass(frozen=True)
class ScoreOptions:
    method: str = "auto"
    tolerance: float = 1e-3
    n_rates: int | None = None
    n_samples: int = 1024

    def __post_init__(self) -> None:
        checked_choice("method", self.method, METHODS)
        checked("tolerance", self.tolerance)
        checked_count("n_samples", self.n_samples, 2)
        if self.n_rates is not None:
            checked_count("n_rates", self.n_rates, 2, MAX_CATEGORIES)
            if self.method not in ("auto", "quadrature"):
                raise InputError(f"n_rates sets the quadrature's grid; it is not for {self.method}")


class Scoring:
    """One evaluation. Its warnings are kept as data, so that they can cross processes."""

    def __init__(self, problem: Problem, options: ScoreOptions) -> None:
        self._problem, self._options = problem, options
        self._lengths = problem.topology.lengths(problem.tree.lengths)
        self.warnings: list[Warning] = []

    def run(self, model: Model, rng: Seed = None) -> Score:
        problem, method = self._problem, self._options.method
        model = problem.bound(model)
        model._require_values()
        error: float | None
        with one_blas_thread():
            if not isinstance(model.rates, ContinuousRates):
                operators = ChainOperators(scaled_system(model), model.rates.chain(), self._lengths)
                method, error = "exact", 0.0
                values = problem.evaluate(operators, problem.everything)
            elif method == "monte-carlo":
                values, error = self._sampled(model, model.rates.process, rng)
            elif self._options.n_rates is not None:
                method, error = "quadrature", None
                values = self._on_one_grid(model, model.rates.process, self._options.n_rates)
            else:
                method, values, error = self._settled(model, model.rates.process)
        if method != "monte-carlo":
            values = problem.with_invariant_sites(model, values)
        self._check(values)
        sites = values[problem.patterns.site_patterns]
        return Score(float(sites.sum()), sites, method, error, model)

    def _settled(self, model: Model, process: CIRProcess) -> tuple[str, Floats, float]:
        method, tolerance = self._options.method, self._options.tolerance
        problem, counts = self._problem, self._problem.patterns.counts
        system = model.substitution._eigensystem()
        if method == "exact" or (method == "auto" and self._exact_is_cheap(model)):
            values, errors = exact_log_likelihoods(
                problem.tree, problem.patterns, system, process, model._rate_scale
            )
            if errors @ counts <= tolerance:
                return "exact", values, float(errors @ counts)
            if method == "exact":
                raise InputError(
                    "the exact method's terms cancel beyond repair at "
                    f"{list_sites(problem, errors > tolerance / counts.sum())}, as they do on very "
                    'short branches; use the method "quadrature"'
                )
        refined = refine(problem, scaled_system(model), process, self._lengths, tolerance)
        error = float(refined.errors @ counts)
        if error > tolerance:
            self.warnings.append(
                AccuracyWarning(
                    f"quadrature did not settle: the error may be {error:.2g}, above the tolerance "
                    f"of {tolerance:g}, mostly at "
                    + list_sites(problem, refined.errors >= refined.errors.max() / 10)
                )
            )
        return "quadrature", refined.values, error

    def _exact_is_cheap(self, model: Model) -> bool:
        if len(self._problem.tree.leaves) > 16:
            return False
        terms = exact_cost(self._problem.tree, model.substitution._eigensystem())
        return terms <= min(_CHEAP_TERMS, _CHEAP_WORK / len(self._problem.everything))

    def _on_one_grid(self, model: Model, process: CIRProcess, n_rates: int) -> Floats:
        problem, system = self._problem, scaled_system(model)
        grid = grid_of(n_rates, self._lengths)
        operators = ChainOperators(system, chain_on(grid, process), self._lengths)
        values = problem.evaluate(operators, problem.everything)
        failed = ~(values <= 1e-6)
        if failed.any():
            self.warnings.append(
                AccuracyWarning(
                    f"{n_rates} rates are too few for {list_sites(problem, failed)}, which got "
                    "more; other sites may be far off, so score without n_rates"
                )
            )
            chosen = np.flatnonzero(failed)
            values[chosen] = refine(
                problem, system, process, self._lengths, self._options.tolerance, chosen
            ).values
        return values

    def _sampled(self, model: Model, process: CIRProcess, rng: Seed) -> tuple[Floats, float]:
        from dendropy_cir.likelihood.monte_carlo.average import (
            monte_carlo_log_likelihoods,  # slow import
        )

        problem = self._problem
        estimate = monte_carlo_log_likelihoods(
            problem.tree,
            problem.patterns,
            model.substitution._eigensystem(),
            process,
            n_samples=self._options.n_samples,
            rng=as_generator(rng),
            rate_scale=model._rate_scale,
            invariant=problem.log_invariant_odds(model),
        )
        if estimate.dominated.any():
            self.warnings.append(
                AccuracyWarning(
                    f"a few draws dominate {list_sites(problem, estimate.dominated)}, so the "
                    "total may be further off than its error says; take more samples, or the "
                    'method "quadrature"'
                )
            )
        return estimate.log_likelihoods - np.log(model._rate_scale), estimate.error

    def _check(self, values: Floats) -> None:
        if np.isnan(values).any():
            raise InputError(
                f"rounding destroys the likelihood of {list_sites(self._problem, np.isnan(values))}"
                ": the model's values or the branch lengths are too extreme"
            )
        if np.isneginf(values).any():
            self.warnings.append(
                InputWarning(
                    f"the log-likelihood is -inf: {impossible(self._problem, np.isneginf(values))}"
                )
            )


def list_sites(problem: Problem, patterns: Bools) -> str:
    """Name the sites that show these patterns, by their 1-based numbers."""
    numbers = problem.patterns.site_numbers[patterns[problem.patterns.site_patterns]]
    listed = ", ".join(map(str, numbers[:_SITES_LISTED]))
    more = f" and {len(numbers) - _SITES_LISTED} more" if len(numbers) > _SITES_LISTED else ""
    return f"site{'s' * (len(numbers) > 1)} {listed}{more}"


def impossible(problem: Problem, patterns: Bools) -> str:
    return (
        f"different states meet across branches of length zero, which is impossible, at "
        f"{list_sites(problem, patterns)}"
    )
