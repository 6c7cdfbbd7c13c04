"""The log-likelihood of a tree under a model whose values are all given."""

import warnings
from dataclasses import dataclass, field

import dendropy
import numpy as np

from dendropy_cir._errors import AccuracyWarning, InputError, InputWarning
from dendropy_cir._types import Bools, Floats, Seed
from dendropy_cir.analysis.options import Chars, checked_choice, generator_of, prepare
from dendropy_cir.likelihood.exact import exact_cost, exact_log_likelihoods
from dendropy_cir.likelihood.operators import ChainOperators
from dendropy_cir.likelihood.problem import Problem, scaled_system
from dendropy_cir.likelihood.quadrature import chain_on, grid_of, refine
from dendropy_cir.likelihood.threads import one_blas_thread
from dendropy_cir.models.chain import MAX_CATEGORIES
from dendropy_cir.models.cir_process import CIRProcess
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.parameters import checked, checked_count
from dendropy_cir.models.rates import ContinuousRates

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


class TreeLikelihood:
    """A tree and an alignment, prepared once for many models. Later changes to them go unseen."""

    def __init__(self, tree: dendropy.Tree, chars: Chars, *, threads: int = 1) -> None:
        self._problem = prepare(tree, chars, threads=threads)
        self._lengths = self._problem.topology.lengths(self._problem.tree.lengths)

    def score(
        self,
        model: Model | str,
        *,
        method: str = "auto",
        tolerance: float = 1e-3,
        n_rates: int | None = None,
        n_samples: int = 1024,
        rng: Seed = None,
    ) -> Score:
        """As ``dendropy_cir.score``."""
        problem = self._problem
        model = problem.bound(as_model(model))
        model._require_values()
        checked_choice("method", method, METHODS)
        tolerance = checked("tolerance", tolerance)
        if n_rates is not None and method not in ("auto", "quadrature"):
            raise InputError(f"n_rates sets the grid of quadrature, and does not go with {method}")
        error: float | None
        with one_blas_thread():
            if not isinstance(model.rates, ContinuousRates):
                operators = ChainOperators(scaled_system(model), model.rates.chain(), self._lengths)
                method, values, error = "exact", problem.evaluate(operators, problem.everything), 0
            elif method == "monte-carlo":
                values, error = self._sampled(model, model.rates.process, n_samples, rng)
            elif n_rates is not None:
                values = self._on_one_grid(model, model.rates.process, n_rates, tolerance)
                method, error = "quadrature", None
            else:
                method, values, error = self._settled(model, model.rates.process, method, tolerance)
        if method != "monte-carlo":
            values = problem.with_invariant_sites(model, values)
        self._check(values)
        sites = values[problem.patterns.site_patterns]
        return Score(float(sites.sum()), sites, method, error and float(error), model)

    def _settled(
        self, model: Model, process: CIRProcess, method: str, tolerance: float
    ) -> tuple[str, Floats, float]:
        problem, counts = self._problem, self._problem.patterns.counts
        system = model.substitution.eigensystem()
        if method == "exact" or (method == "auto" and self._exact_is_cheap(model)):
            values, errors = exact_log_likelihoods(
                problem.tree, problem.patterns, system, process, model._rate_scale
            )
            if errors @ counts <= tolerance:
                return "exact", values, errors @ counts
            if method == "exact":
                raise InputError(
                    "the exact method's terms cancel beyond repair at "
                    f"{list_sites(problem, errors > tolerance / counts.sum())}, as they do on very "
                    'short branches; use the method "quadrature"'
                )
        refined = refine(problem, scaled_system(model), process, self._lengths, tolerance)
        error = refined.errors @ counts
        if error > tolerance:
            warnings.warn(
                f"quadrature did not settle: the error may be {error:.2g}, above the tolerance "
                f"of {tolerance:g}, mostly at "
                + list_sites(problem, refined.errors >= refined.errors.max() / 10),
                AccuracyWarning,
                stacklevel=3,
            )
        return "quadrature", refined.values, error

    def _exact_is_cheap(self, model: Model) -> bool:
        if len(self._problem.tree.leaves) > 16:
            return False
        terms = exact_cost(self._problem.tree, model.substitution.eigensystem())
        return terms <= min(_CHEAP_TERMS, _CHEAP_WORK / len(self._problem.everything))

    def _on_one_grid(
        self, model: Model, process: CIRProcess, n_rates: int, tolerance: float
    ) -> Floats:
        problem, system = self._problem, scaled_system(model)
        grid = grid_of(checked_count("n_rates", n_rates, 2, MAX_CATEGORIES), self._lengths)
        operators = ChainOperators(system, chain_on(grid, process), self._lengths)
        values = problem.evaluate(operators, problem.everything)
        failed = ~(values <= 1e-6)
        if failed.any():
            warnings.warn(
                f"{n_rates} rates are too few for {list_sites(problem, failed)}, which got more; "
                "other sites may be far off, so score without n_rates",
                AccuracyWarning,
                stacklevel=3,
            )
            chosen = np.flatnonzero(failed)
            values[chosen] = refine(
                problem, system, process, self._lengths, tolerance, chosen
            ).values
        return values

    def _sampled(
        self, model: Model, process: CIRProcess, n_samples: int, rng: Seed
    ) -> tuple[Floats, float]:
        from dendropy_cir.likelihood.monte_carlo import monte_carlo_log_likelihoods  # slow import

        problem = self._problem
        estimate = monte_carlo_log_likelihoods(
            problem.tree,
            problem.patterns,
            model.substitution.eigensystem(),
            process,
            n_samples=checked_count("n_samples", n_samples, 2),
            rng=generator_of(rng),
            rate_scale=model._rate_scale,
            invariant=problem.log_invariant_odds(model),
        )
        if estimate.dominated.any():
            warnings.warn(
                f"a few draws dominate {list_sites(problem, estimate.dominated)}, so the total may "
                'be lower than its error suggests; take more samples, or the method "quadrature"',
                AccuracyWarning,
                stacklevel=3,
            )
        return estimate.log_likelihoods - np.log(model._rate_scale), estimate.error

    def _check(self, values: Floats) -> None:
        if np.isnan(values).any():
            raise InputError(
                f"rounding destroys the likelihood of {list_sites(self._problem, np.isnan(values))}"
                ": the model's values or the branch lengths are too extreme"
            )
        if np.isneginf(values).any():
            warnings.warn(
                f"the log-likelihood is -inf: {impossible(self._problem, np.isneginf(values))}",
                InputWarning,
                stacklevel=3,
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


def score(
    tree: dendropy.Tree,
    chars: Chars,
    model: Model | str,
    *,
    method: str = "auto",
    tolerance: float = 1e-3,
    n_rates: int | None = None,
    n_samples: int = 1024,
    rng: Seed = None,
    threads: int = 1,
) -> Score:
    """The natural log of the probability of ``chars`` on ``tree``, as it stands, under ``model``.

    ``method`` matters for ``+CIR`` and ``+GC``; models with finitely many rates are always exact.
    ``tolerance`` bounds the absolute error of the total, and ``n_rates`` fixes the size of the
    quadrature's grid instead. ``n_samples`` and ``rng`` serve ``"monte-carlo"``.

    >>> import dendropy
    >>> tree = dendropy.Tree.get(data="(a:0.1,b:0.2,c:0.3);", schema="newick")
    >>> chars = dendropy.DnaCharacterMatrix.from_dict({"a": "ACG", "b": "ACG", "c": "ATG"})
    >>> result = score(tree, chars, "JC+CIR{0.5,1}")
    >>> result.method, result.site_log_likelihoods.shape
    ('exact', (3,))
    """
    return TreeLikelihood(tree, chars, threads=threads).score(
        model, method=method, tolerance=tolerance, n_rates=n_rates, n_samples=n_samples, rng=rng
    )
