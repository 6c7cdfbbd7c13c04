"""One gene as a job: what a worker needs, its digest, and the fits themselves."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from dendropy_cir import __version__
from dendropy_cir.analyses.compare.heterotachy import heterotachy_test, null_of, with_bootstrap
from dendropy_cir.analyses.compare.run import Models, candidate_models
from dendropy_cir.analyses.fit.result import NO_CONSTANT_SITES
from dendropy_cir.analyses.fit.run import PROFILED, Estimator, FitOptions
from dendropy_cir.analyses.genes.result import GeneRow
from dendropy_cir.common.errors import InputError
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.rates.continuous import ContinuousRates


@dataclass(frozen=True)
class GeneSettings:
    """What all the genes of a run share."""

    models: Models
    options: FitOptions
    intervals: bool
    bootstrap: int
    seed: int | None  # None where any draws will do


def models_to_fit(models: Models, data_type: str) -> tuple[list[Model], Model]:
    """The candidates, and the one among them that is tested."""
    candidates = candidate_models(models, data_type)
    tested = next(filter(null_of, candidates), None)
    if tested is None:
        raise InputError("to test many genes, the list needs a +CIR model with b left to fit")
    return candidates, tested


@dataclass(frozen=True, eq=False)
class GeneJob:
    problem: Problem
    settings: GeneSettings

    @property
    def n_bytes(self) -> int:
        patterns = self.problem.patterns
        return patterns.codes.nbytes + 24 * len(patterns.site_patterns)

    def data_digest(self) -> bytes:
        """Of the tree and the sites as they are fitted, so the files' names and layout are free."""
        tree, patterns = self.problem.tree, self.problem.patterns
        digest = hashlib.sha256(ascii((tree.labels, patterns.data_type)).encode())
        for array, kind in (
            (tree.parents, "<i8"),
            (np.nan_to_num(tree.lengths, nan=-1), "<f8"),
            (patterns.state_sets, "<f8"),
            (patterns.site_patterns, "<i8"),
            (patterns.codes, "<u4"),
        ):
            digest.update(repr(array.shape).encode() + array.astype(kind).tobytes())
        return digest.digest()

    def key(self) -> str:
        """A digest of everything that the gene's row depends on."""
        settings = self.settings
        candidates, _ = models_to_fit(settings.models, self.problem.patterns.data_type)
        content = (__version__, replace(settings, models=None), [*map(_content, candidates)])
        return hashlib.sha256(self.data_digest() + ascii(content).encode()).hexdigest()


def _content(model: Model) -> tuple[object, ...]:
    """A model's string leaves out the numbers in a model file, or in a user's own chain."""
    numbers = []
    if not isinstance(model.rates, ContinuousRates) and not model.rates._unknowns():
        chain = model.rates.chain()
        numbers = [
            np.array(part).tolist() for part in (chain.rates, chain.weights, chain.generator)
        ]
    return str(model), model.substitution._family, numbers


def fit_gene(job: GeneJob) -> GeneRow:
    """The gene's row, still without its name. It carries the warnings, which do not travel."""
    problem, settings = job.problem.fresh(), job.settings
    candidates, tested = models_to_fit(settings.models, problem.patterns.data_type)
    estimator = Estimator(problem, settings.options)
    profiled = {tested: PROFILED} if settings.intervals else {}
    fits = {model: estimator.estimate(model, profiled.get(model, ())) for model in candidates}
    test = heterotachy_test(estimator, tested)
    if settings.bootstrap:
        # Seeded by the gene's own data, so its place in the list does not matter.
        own = int.from_bytes(job.data_digest())
        rng = np.random.default_rng(None if settings.seed is None else [settings.seed, own])
        test = with_bootstrap(test, estimator, tested, settings.bootstrap, rng, None, False)
    chief, unsettled = fits[tested], [fit for fit in fits.values() if not fit.converged]
    doubts = [f"{fit.name}: {' '.join(fit.notes)}" for fit in unsettled]
    if not (test.converged or doubts):
        doubts.append("a fit with free rates did not converge")
    ascertained = any(NO_CONSTANT_SITES in fit.notes for fit in fits.values())
    return GeneRow(
        name="",
        n_taxa=len(problem.tree.labels),
        n_sites=chief.n_sites,
        null=test.null,
        alternative=test.alternative,
        statistic=test.statistic,
        p_value=test.p_value,
        free_rates_p_value=test.free_rates_p_value,
        bootstrap_p_value=test.bootstrap_p_value,
        guarded_p_value=test.guarded_p_value,
        alpha=chief.model.parameters["alpha"],
        b=chief.model.parameters["b"],
        converged=not doubts,
        best_by_aic=min(fits.values(), key=lambda fit: fit.aic).name,
        fitted_model=str(chief.model),
        log_likelihoods={fit.name: fit.log_likelihood for fit in fits.values()},
        intervals={name: (span.lower, span.upper) for name, span in chief.intervals.items()},
        warnings=(*doubts, *[NO_CONSTANT_SITES] * ascertained),
    )
