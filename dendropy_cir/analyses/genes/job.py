"""One gene as a job: what a worker needs, its digest, and the fits themselves."""

from dataclasses import dataclass, field, replace

import numpy as np

from dendropy_cir.analyses.compare.bootstrap import with_bootstrap
from dendropy_cir.analyses.compare.candidates import Candidates, Models
from dendropy_cir.analyses.compare.heterotachy import compare_on
from dendropy_cir.analyses.compare.verdict import runaway_notes, verdict_of
from dendropy_cir.analyses.fit.diagnostics import is_about_data
from dendropy_cir.analyses.fit.estimate import with_tree
from dendropy_cir.analyses.genes.result import GeneRow
from dendropy_cir.analyses.search.searcher import Searcher
from dendropy_cir.analyses.search.setting import Effort
from dendropy_cir.data.trees.copies import star_tree
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.checkpoints import data_digest, key_of
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.likelihood.problem import Problem


@dataclass(frozen=True)
class GeneSettings:
    """The models and options that all the genes of a run share."""

    models: Models
    options: FitOptions
    intervals: bool
    bootstrap: int
    seed: int | None  # None where any draws will do
    search_seed: int = field(default=0, repr=False)  # part of a key only where there is a search


@dataclass(frozen=True, eq=False)
class GeneJob:
    """All that a worker needs to test one gene."""

    problem: Problem
    candidates: Candidates
    settings: GeneSettings
    needs_tree: bool = False  # the problem's is then a star

    @property
    def n_bytes(self) -> int:
        """The job's approximate size in memory, which limits how many jobs are queued."""
        patterns = self.problem.partitions[0].patterns
        return patterns.codes.nbytes + 24 * len(patterns.site_patterns)

    def key(self) -> str:
        """A digest of everything that the gene's row depends on."""
        settings = replace(self.settings, models=None)
        search = [settings.search_seed] * self.needs_tree
        return key_of(data_digest(self.problem), self.candidates.listed, settings, *search)


def fit_gene(job: GeneJob) -> GeneRow:
    """Test one gene for heterotachy, and return its row, still without its name.

    Warnings go into the row, since those raised in a worker would not reach the caller.
    """
    problem, settings, candidates = job.problem.fresh(), job.settings, job.candidates
    fitter, found = Fitter(problem, settings.options), None
    if job.needs_tree:
        star, model = star_tree(problem.tree.labels), candidates.for_search
        searcher = Searcher(star, problem, model, settings.options, Reporter())
        draws = np.random.default_rng(settings.search_seed)
        found, fitter = searcher.run(Effort(), draws, seeded=True, start=False)
    outcome = compare_on(fitter, candidates, settings.intervals)
    test = outcome.test
    assert test and test.rate_correlation_interval and candidates.lasting
    interval, contrasts = test.rate_correlation_interval, test.rate_contrast_interval
    if settings.bootstrap:
        # Seeded by the gene's own data, so its place in the list does not matter.
        own = int.from_bytes(data_digest(problem))
        rng = np.random.default_rng(None if settings.seed is None else [settings.seed, own])
        test = with_bootstrap(
            outcome, fitter, candidates.lasting, settings.bootstrap, rng, None, False
        )
        outcome = outcome._replace(test=test)
    fits, verdict = {fit.name: fit for fit in outcome.fits}, verdict_of(outcome)
    plain, null, main = fits[test.alternative], fits[test.null], outcome.tested[1]
    failures = [f"{fit.name}: {' '.join(fit.notes)}" for fit in fits.values() if not fit.converged]
    return GeneRow(
        name="",
        n_taxa=len(problem.tree.labels),
        n_sites=plain.n_sites,
        null=test.null,
        alternative=test.alternative,
        statistic=test.statistic,
        p_value=test.p_value,
        free_rates_p_value=test.free_rates_p_value,
        bootstrap_p_value=test.bootstrap_p_value,
        guarded_p_value=test.guarded_p_value,
        alpha=plain.model.parameters["alpha"],
        b=plain.model.parameters["b"],
        converged=not failures,
        best_by_aic=min(fits.values(), key=lambda fit: fit.aic).name,
        fitted_model=str(plain.model),
        log_likelihoods={name: fit.log_likelihood for name, fit in fits.items()},
        intervals={name: (span.lower, span.upper) for name, span in plain.intervals.items()},
        warnings=(*failures, *runaway_notes(outcome), *filter(is_about_data, null.notes)),
        free_rates_statistic=test.free_rates_statistic,
        rate_correlation=test.rate_correlation,
        rate_correlation_interval=(interval.lower, interval.upper),
        weak=test.weak,
        mechanism=test.mechanism,
        lasting_model=str(main.model),
        found_tree=None if found is None else newick(with_tree(main, found).tree),
        rate_contrast=test.rate_contrast,
        rate_contrast_interval=(contrasts.lower, contrasts.upper) if contrasts else None,
        conclusion=verdict.conclusion,
        borderline=verdict.borderline,
        verdict=verdict.text,
    )
