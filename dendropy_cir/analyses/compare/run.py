"""Fit rival models, and say whether rates change along the tree."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import dendropy

from dendropy_cir.analyses.compare.heterotachy import (
    HeterotachyTest,
    heterotachy_test,
    null_of,
    with_bootstrap,
)
from dendropy_cir.analyses.compare.verdict import remarks, verdict
from dendropy_cir.analyses.fit.result import Fit
from dendropy_cir.analyses.fit.run import PROFILED, Estimator, FitOptions, warn_about, with_tree
from dendropy_cir.analyses.inputs import Chars, prepare
from dendropy_cir.common.arguments import as_generator, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.tables import Table, Tabular
from dendropy_cir.common.types import Seed
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.fitting.climb import fitting_progress
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma
from dendropy_cir.models.rates.discrete import ConstantRate, Gamma
from dendropy_cir.parallel.jobs import check_executor

DEFAULT_SUBSTITUTION = {"dna": "GTR", "protein": "LG", "binary": "GTR2"}
Models = Model | str | Sequence[Model | str] | None


@dataclass(frozen=True, eq=False)
class Comparison(Tabular, Picklable):
    """Fits in the order asked for. ``heterotachy`` is ``None`` if none of them estimates b."""

    fits: tuple[Fit, ...]
    heterotachy: HeterotachyTest | None

    @property
    def verdict(self) -> str:
        """The conclusion, in a few sentences."""
        return verdict(self.fits, self.heterotachy)

    def _chief_fit(self) -> Fit:
        """The +CIR fit that was tested, or else the one that AIC prefers."""
        if self.heterotachy is None:
            return min(self.fits, key=lambda fit: fit.aic)
        return next(fit for fit in self.fits if fit.name == self.heterotachy.alternative)

    def _table(self) -> Table:
        rows = [
            [
                fit.name,
                f"{fit.log_likelihood:.3f}",
                str(fit.n_parameters),
                *(f"{criterion:.2f}" for criterion in (fit.aic, fit.aicc, fit.bic)),
                _estimates(fit),
            ]
            for fit in self.fits
        ]
        header = ["model", "lnL", "k", "AIC", "AICc", "BIC", "estimates"]
        return Table(header, rows, (0, 6), [self.verdict, *remarks(self.fits, self.heterotachy)])


def _estimates(fit: Fit) -> str:
    values = fit.model.rates._estimates()
    if fit.model.invariant or "invariant" in fit.at_bounds:
        values = {"invariant": fit.model.invariant or 0.0} | values
    return " ".join(f"{name}={value:.3g}" for name, value in values.items())


def candidate_models(models: Models, data_type: str) -> list[Model]:
    """The models to fit: the usual four around a single model, or a list and the test's null."""
    if models is None:
        models = DEFAULT_SUBSTITUTION[data_type]
    if isinstance(models, str) or not isinstance(models, Sequence):
        base = as_model(models)
        usual = (ConstantRate(), Gamma(), ContinuousGamma(), CIR())
        return list(dict.fromkeys([*map(base._with_rates, usual), base]))
    listed = [as_model(model) for model in models]
    if not listed:
        raise InputError("the list of models to compare is empty")
    tested = next((model for model in listed if null_of(model)), None)
    if tested and (null := null_of(tested)) and null not in listed:
        listed.insert(listed.index(tested), null)
    return list(dict.fromkeys(listed))


def compare(
    tree: dendropy.Tree,
    chars: Chars,
    models: Models = None,
    *,
    branch_lengths: str = "free",
    intervals: bool = False,
    bootstrap: int = 0,
    rng: Seed = None,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    threads: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit several models on one tree, and test +CIR against continuous gamma.

    A single model, such as ``"GTR"`` or ``"HKY+I"``, is fitted with a constant rate, +G4, +GC
    and +CIR; the default is GTR, or LG for protein. In a list, each model is fitted as it is, and
    the first +CIR with b unknown is tested. ``bootstrap`` replicates, seeded by ``rng``, run on
    ``executor`` if one is given. ``intervals`` profiles alpha and b in the tested model.
    """
    options = FitOptions(branch_lengths, tolerance, max_iterations)
    check_executor(executor)  # now, not after the fits
    problem = prepare(tree, chars, branch_lengths=branch_lengths, threads=threads)
    candidates = candidate_models(models, problem.patterns.data_type)
    for model in candidates:
        problem.bound(model)
    tested, rng = next((model for model in candidates if null_of(model)), None), as_generator(rng)
    if checked_count("bootstrap", bootstrap, 0) and not tested:
        raise InputError("the bootstrap needs a +CIR model with b left to fit")
    with fitting_progress(progress) as report:
        estimator = Estimator(problem, options, report)
        estimates = [
            estimator.estimate(model, PROFILED if intervals and model == tested else ())
            for model in candidates
        ]
        test = heterotachy_test(estimator, tested) if tested else None
    if test and tested and bootstrap:
        test = with_bootstrap(test, estimator, tested, bootstrap, rng, executor, progress)
    for estimate in estimates:
        warn_about(estimate, bounds=False)
    return Comparison(tuple(with_tree(estimate, tree) for estimate in estimates), test)
