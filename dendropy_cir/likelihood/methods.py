"""Score a complete model: choose the exact, quadrature or Monte Carlo method, and check it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.arguments import as_generator, checked, checked_choice, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError, InputWarning
from dendropy_cir.common.tables import Record, Table, Tabular
from dendropy_cir.common.types import Bools, Floats, Seed
from dendropy_cir.likelihood.ascertainment import Ascertainment
from dendropy_cir.likelihood.classes import Classes, classes_of, grid_of, mix
from dendropy_cir.likelihood.exact.expansion import exact_cost, exact_log_likelihoods
from dendropy_cir.likelihood.partition import BATCH_PATTERNS, PartitionData
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.refinement import refine
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.chain import MAX_CATEGORIES, Diffusion
from dendropy_cir.runs.blas import one_blas_thread

METHODS = ("auto", "exact", "quadrature", "monte-carlo")
_CHEAP_TERMS, _CHEAP_WORK = 5000, 1e6
_CHEAP_LEAVES = 16
_NEGLIGIBLE_SHARE = math.exp(-20)
_MOST_LOG_PROBABILITY = 1e-6  # above 0 by more than rounding, so the grid has failed


@dataclass(frozen=True, eq=False)
class Score(Tabular):
    """The log-likelihood of a tree under a complete model, with its numerical error.

    Attributes
    ----------
    log_likelihood
        The natural log of the likelihood, summed over sites.
    site_log_likelihoods
        The log-likelihood of each site.
    method
        The method that was used: ``"exact"``, ``"quadrature"`` or ``"monte-carlo"``.
    error
        The error of ``log_likelihood``: a bound on rounding for ``"exact"``, an estimate of the
        absolute error for ``"quadrature"`` (``None`` with ``n_rates``), and a standard error for
        ``"monte-carlo"``.
    model
        The model that was scored, with any counted frequencies filled in.
    """

    log_likelihood: float
    site_log_likelihoods: Floats = field(repr=False)
    method: str
    error: float | None
    model: AnyModel  # with any counted frequencies filled in

    def _records(self) -> Iterator[Record]:
        """A row for each site that was scored, in order."""
        return ({"log_likelihood": value} for value in self.site_log_likelihoods.tolist())

    def _table(self) -> Table:
        rows = [
            ["model", str(self.model)],
            ["log-likelihood", f"{self.log_likelihood:.4f}"],
            ["sites", f"{len(self.site_log_likelihoods):,}"],
            ["method", self.method],
            ["error", "not known" if self.error is None else f"{self.error:.2g}"],
        ]
        return Table((), rows, left=(0, 1))


@dataclass(frozen=True)
class ScoreOptions:
    """The checked options of ``score`` that choose the method and its accuracy."""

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


class _MethodResult(NamedTuple):
    """The pattern log-likelihoods that one method gave, and the error of their total."""

    method: str
    values: list[Floats]  # by partition
    error: float | None


class Scoring:
    """One evaluation of a complete model's log-likelihood on a problem.

    Its warnings are kept as data, so that they can cross processes.
    """

    def __init__(self, problem: Problem, model: AnyModel, options: ScoreOptions) -> None:
        self._given, self._options = problem, options
        self._model = problem.bound(model)
        self._model.require_values()
        self.warnings: list[Warning] = []

    def run(self, rng: Seed = None) -> Score:
        """Compute the score by the method asked for, or else by one that suits the problem."""
        given, options = self._given, self._options
        self._classes = classes_of(self._model, given.lengths)
        distributions = [
            member.distribution for classes in self._classes for member in classes.members
        ]
        diffusions = [each for each in distributions if isinstance(each, Diffusion)]
        jumps = any(diffusion.nu for diffusion in diffusions)
        if jumps and options.method in ("exact", "monte-carlo"):
            raise InputError(
                f"the method {options.method!r} rests on a closed form for each branch, and +JUMP "
                'has none; use the method "quadrature"'
            )
        with one_blas_thread():
            self._ascertainment = Ascertainment(given, self._model, self._classes)
            self._problem = self._ascertainment.problem
            if not diffusions:
                outcome = _MethodResult("exact", self._refined().values, 0.0)
            elif options.method == "monte-carlo":
                outcome = self._sampled(as_generator(rng))
            elif options.n_rates is not None:
                outcome = self._on_one_grid(options.n_rates)
            elif jumps:
                outcome = self._refined()
            else:
                outcome = self._exact() or self._refined()
        values = self._ascertainment.corrected(outcome.values)
        self._check(values)
        sites = values[given.site_patterns]
        return Score(float(sites.sum()), sites, outcome.method, outcome.error, self._model)

    def _sites(self, by_partition: Sequence[Bools]) -> str:
        """Name the sites of the flagged patterns, for a message."""
        flagged = self._ascertainment.joined(by_partition)
        return self._given.list_sites(flagged) if flagged.any() else "the constant sites of +ASC"

    def _each_partition(self) -> Iterator[tuple[PartitionData, Classes]]:
        return zip(self._problem.partitions, self._classes, strict=True)

    def _finite_classes(self, partition: PartitionData, classes: Classes) -> Floats:
        """Classes × patterns: the log-likelihoods, but −∞ for each class that diffuses."""
        problem = self._problem.with_partitions([partition])
        logs = np.full((len(classes.members), len(partition.counts)), -np.inf)
        for index, member in enumerate(classes.members):
            if not _diffuses(member):
                alone = Classes([replace(member, weight=1.0)], classes.lengths)
                logs[index] = refine(problem, [alone], self._options.tolerance)[0].values
        return logs

    def _refined(self) -> _MethodResult:
        """Score by quadrature, on grids that are refined until they meet the tolerance."""
        tolerance = self._options.tolerance
        refinements = refine(self._problem, self._classes, tolerance)
        errors = np.concatenate([refined.errors for refined in refinements])
        error = float(errors @ self._problem.counts)
        if error > tolerance and not any(np.isnan(refined.values).any() for refined in refinements):
            worst = [refined.errors >= errors.max() / 10 for refined in refinements]
            self.warnings.append(
                AccuracyWarning(
                    f"quadrature did not settle: the error may be {error:.2g}, above the tolerance "
                    f"of {tolerance:g}, mostly at {self._sites(worst)}"
                )
            )
        return _MethodResult("quadrature", [refined.values for refined in refinements], error)

    def _exact(self) -> _MethodResult | None:
        """Score by the closed form, if that is asked for or cheap; else ``None``."""
        method, tolerance = self._options.method, self._options.tolerance
        if not (method == "exact" or (method == "auto" and self._exact_is_cheap())):
            return None
        by_partition = [
            self._exact_partition(partition, classes)
            for partition, classes in self._each_partition()
        ]
        values, errors = zip(*by_partition, strict=True)
        counts = self._problem.counts
        error = float(np.concatenate(errors) @ counts)
        if error <= tolerance:
            return _MethodResult("exact", list(values), error)
        if method == "exact":
            cancelled = [bounds > tolerance / counts.sum() for bounds in errors]
            raise InputError(
                "the exact method's terms cancel beyond repair at "
                f"{self._sites(cancelled)}, as they do on very short branches; "
                'use the method "quadrature"'
            )
        return None

    def _exact_partition(self, partition: PartitionData, classes: Classes) -> tuple[Floats, Floats]:
        """One partition's pattern log-likelihoods by the closed form, and their errors."""
        tree = self._problem.tree
        logs = self._finite_classes(partition, classes)
        errors = np.zeros_like(logs)
        for index, member in enumerate(classes.members):
            if isinstance(member.distribution, Diffusion) and member.factor:
                scaled = replace(tree, lengths=tree.lengths * member.scale)
                system, process = member.substitution.eigensystem(), member.distribution.process
                logs[index], errors[index] = exact_log_likelihoods(
                    scaled, partition.patterns, system, process, member.multiplier
                )
        values, shares = mix(classes.log_weights[:, None], logs)
        # Where a class has cancelled, its value is an upper limit, and so its own error.
        lost = (shares * -np.expm1(-errors)).sum(axis=0)
        with np.errstate(divide="ignore"):
            return values, -np.log1p(-np.minimum(lost, 1))

    def _exact_is_cheap(self) -> bool:
        """Whether the closed form has few enough terms to be tried without being asked for."""
        tree = self._problem.tree
        if len(tree.leaves) > _CHEAP_LEAVES:
            return False
        work = sum(
            len(partition.counts) * len(classes.members)
            for partition, classes in self._each_partition()
        )
        terms = (exact_cost(tree, classes.members[0].system) for classes in self._classes)
        return all(count <= min(_CHEAP_TERMS, _CHEAP_WORK / work) for count in terms)

    def _on_one_grid(self, n_rates: int) -> _MethodResult:
        """Score by quadrature with a fixed number of rates."""
        problem = self._problem
        values, failed = [], []
        for partition, classes in self._each_partition():
            indices, batches = zip(*partition.batches(BATCH_PATTERNS), strict=True)
            tasks = [(classes, n_rates)] * len(batches)
            by_batch = problem.workers.map(_on_grid, batches, tasks)
            logs = np.empty(len(partition.counts))
            logs[np.concatenate(indices)] = np.concatenate(list(by_batch))
            values.append(logs)
            unresolved = ~(logs <= _MOST_LOG_PROBABILITY)  # true of NaN too
            failed.append(unresolved)
            if unresolved.any():
                rest = problem.with_partitions([partition.some(np.flatnonzero(unresolved))])
                logs[unresolved] = refine(rest, [classes], self._options.tolerance)[0].values
        if any(map(np.any, failed)):
            self.warnings.append(
                AccuracyWarning(
                    f"{n_rates} rates are too few for {self._sites(failed)}, which got "
                    "more; other sites may be far off, so score without n_rates"
                )
            )
        return _MethodResult("quadrature", values, None)

    def _sampled(self, rng: np.random.Generator) -> _MethodResult:
        """Score by Monte Carlo over rate paths."""
        from dendropy_cir.likelihood.monte_carlo import average  # slow to import

        tree = self._problem.tree
        n_samples = self._options.n_samples
        estimates = []
        for partition, classes in self._each_partition():
            known, _ = mix(classes.log_weights[:, None], self._finite_classes(partition, classes))
            drawn = [member for member in classes.members if _diffuses(member)]
            estimates.append(
                average.monte_carlo_log_likelihoods(
                    tree, partition.patterns, drawn, n_samples=n_samples, rng=rng, known=known
                )
            )
        values, errors, dominated = zip(*estimates, strict=True)
        if any(map(np.any, dominated)):
            self.warnings.append(
                AccuracyWarning(
                    f"a few draws dominate {self._sites(dominated)}, so the "
                    "total may be further off than its error says; take more samples, or the "
                    'method "quadrature"'
                )
            )
        return _MethodResult("monte-carlo", list(values), math.hypot(*errors))

    def _check(self, values: Floats) -> None:
        """Refuse patterns that were lost to rounding, and warn of impossible ones."""
        if np.isnan(values).any():
            raise InputError(
                f"rounding destroys the likelihood of {self._given.list_sites(np.isnan(values))}"
                ": the model's values or the branch lengths are too extreme"
            )
        if np.isneginf(values).any():
            self.warnings.append(
                InputWarning(
                    f"the log-likelihood is -inf: {self._given.impossible(np.isneginf(values))}"
                )
            )


def _diffuses(site_class: SiteClass) -> bool:
    """Whether the class has a continuum of rates, and a factor above 0."""
    return isinstance(site_class.distribution, Diffusion) and site_class.factor > 0


def _on_grid(partition: PartitionData, task: tuple[Classes, int]) -> Floats:
    """Pattern log-likelihoods on one quadrature grid of a given size.

    They are NaN where a site class came out negative by more than rounding could hide.
    """
    classes, n_rates = task
    logs = np.empty((len(classes.members), len(partition.counts)))
    negative = np.zeros(logs.shape, dtype=bool)
    for index, member in enumerate(classes.members):
        if member.factor == 0:
            logs[index] = partition.if_invariant(member.substitution.frequencies)
            continue
        grid = grid_of(n_rates, classes.lengths * member.scale) if _diffuses(member) else None
        operators = classes.operators(index, grid)
        logs[index], negative[index] = partition.evaluate(operators, partition.everything)
    values, shares = mix(classes.log_weights[:, None], logs, left_out=negative)
    return np.where((negative & (shares > _NEGLIGIBLE_SHARE)).any(axis=0), np.nan, values)
