"""One gene as a job: what a worker needs, its digest, and the fits themselves."""

from dataclasses import dataclass

import numpy as np

from dendropy_cir.data.trees.copies import tree_from_arrays
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.steps import Steps
from dendropy_cir.scoring.fit.estimate import with_tree
from dendropy_cir.scoring.fit.result import fitted_data
from dendropy_cir.sites.compare.bootstrap import with_bootstrap
from dendropy_cir.sites.compare.candidates import ComparisonPlan, Models
from dendropy_cir.sites.compare.procedure import examine
from dendropy_cir.sites.compare.verdict import input_warnings, verdict_of
from dendropy_cir.sites.many_genes.result import GeneRow
from dendropy_cir.trees.search.searcher import Found, Searcher
from dendropy_cir.trees.search.setting import Effort

_BYTES_PER_SITE = 24  # roughly, for a job's arrays that have an entry for each site


@dataclass(frozen=True)
class GeneSettings:
    """The models and options that all the genes of a run share."""

    models: Models
    options: FitOptions
    intervals: bool
    bootstrap: int
    seed: int | None  # None where any draws will do
    search_seed: int = 0


@dataclass(frozen=True, eq=False)
class GeneJob:
    """All that a worker needs to test one gene."""

    problem: Problem
    plan: ComparisonPlan
    settings: GeneSettings
    needs_tree: bool = False  # the problem's is then a star

    @property
    def n_bytes(self) -> int:
        """The job's approximate size in memory, which limits how many jobs are queued."""
        patterns = self.problem.partitions[0].patterns
        return patterns.codes.nbytes + _BYTES_PER_SITE * len(patterns.site_patterns)


def fit_gene(job: GeneJob) -> GeneRow:
    """Test one gene for heterotachy, and return its row, still without its name.

    Warnings go into the row, since those raised in a worker would not reach the caller.
    """
    problem = job.problem.fresh()
    settings = job.settings
    tree = tree_from_arrays(problem.tree)
    fitter = Fitter(problem, settings.options)

    def search(model: AnyModel) -> Found:
        searcher = Searcher(tree, problem, model, settings.options, fitter.reporter, Steps())
        draws = np.random.default_rng(settings.search_seed)
        return searcher.run(Effort(), draws, start=False)

    examined = examine(
        tree, fitter, job.plan, settings.intervals, search if job.needs_tree else None
    )
    outcome = examined.outcome
    lasting = examined.candidates.lasting
    test = outcome.test
    checks = outcome.checks
    assert test and checks and lasting
    if settings.bootstrap:
        # Seeded by the gene's own data, so its place in the list does not matter.
        data_seed = int(fitted_data(problem).digest, 16)
        rng = np.random.default_rng(None if settings.seed is None else [settings.seed, data_seed])
        test = with_bootstrap(
            outcome,
            examined.fitter,
            lasting,
            settings.bootstrap,
            rng,
            executor=None,
            progress=False,
        )
        outcome = outcome._replace(test=test)
    fits = outcome.fits
    verdict = verdict_of(outcome)
    main_fit = outcome.named(test.alternative)
    interval = test.rate_contrast_interval
    failures = [f"{fit.name}: {' '.join(fit.notes)}" for fit in fits if not fit.converged]
    tested_tree = newick(with_tree(main_fit, examined.tree).tree)
    return GeneRow(
        name="",
        n_taxa=len(checks.taxa),
        n_sites=main_fit.n_sites,
        conclusion=verdict.conclusion,
        borderline=verdict.borderline,
        rate_contrast=test.rate_contrast,
        rate_contrast_interval=(interval.lower, interval.upper) if interval else None,
        statistic=test.statistic,
        p_value=test.p_value,
        weak=bool(test.weak) or verdict.conclusion == "weak",
        bootstrap_p_value=test.bootstrap_p_value,
        mechanism=test.mechanism,
        null=test.null,
        alternative=test.alternative,
        alpha=main_fit.model.parameters["alpha"],
        b=main_fit.model.parameters["b"],
        intervals={name: (span.lower, span.upper) for name, span in main_fit.intervals.items()},
        lasting_model=str(main_fit.model),
        converged=not failures,
        best_by_aic=min(fits, key=lambda fit: fit.aic).name,
        log_likelihoods={fit.name: fit.log_likelihood for fit in fits},
        set_aside=checks.set_aside,
        masked=checks.masked,
        n_resolved=checks.n_resolved,
        odd_clade=checks.odd_clade,
        verdict=verdict.text,
        warnings=(*failures, *input_warnings(outcome)),
        found_tree=tested_tree if job.needs_tree else None,
        tested_tree=tested_tree,
    )
