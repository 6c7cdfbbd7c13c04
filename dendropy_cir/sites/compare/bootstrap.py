"""The parametric bootstrap of the test of heterotachy."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.arguments import as_generator
from dendropy_cir.common.types import Floats, Seed
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import site_patterns
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.jobs import Kept, run_jobs
from dendropy_cir.runs.progress import Progress
from dendropy_cir.scoring.simulate import draw_sites
from dendropy_cir.sites.compare.heterotachy import HeterotachyTest, Outcome, lasting_statistic


@dataclass(frozen=True, eq=False)
class _Replicate:
    """One bootstrap replicate as a job: the fit to simulate from, and the model to test."""

    problem: Problem
    true_model: AnyModel
    true_lengths: Floats
    model: AnyModel
    options: FitOptions
    rng: np.random.Generator


class _Statistic(NamedTuple):
    """One replicate's statistic, in the form that a checkpoint keeps."""

    value: float


def with_bootstrap(
    outcome: Outcome,
    fitter: Fitter,
    model: AnyModel,
    n_replicates: int,
    rng: Seed,
    executor: Executor | None,
    progress: bool | None,
) -> HeterotachyTest:
    """The test, with its p-value from replicates simulated under the fitted null model."""
    assert outcome.test is not None
    patterns = [partition.patterns for partition in fitter.problem.partitions]
    problem = Problem(fitter.problem.tree, patterns)  # without the fitter's workers
    null = outcome.tested_null
    jobs = [
        _Replicate(
            problem=problem,
            true_model=null.model,
            true_lengths=null._lengths,
            model=model,
            options=fitter.options,
            rng=generator,
        )
        for generator in as_generator(rng).spawn(n_replicates)
    ]

    def line(index: int, statistic: _Statistic) -> str:
        return f"bootstrap replicate {index + 1}: statistic {statistic.value:.3f}"

    with Progress(progress) as shown:
        kept = Kept.by_job(_Statistic, fitter.steps, jobs)
        results = run_jobs(_replicate, jobs, executor, shown, "bootstrap", kept=kept, line=line)
    statistics = np.array([statistic.value for statistic in results])
    test = replace(outcome.test, bootstrap_statistics=statistics)
    assert test.bootstrap_p_value is not None
    return replace(test, p_value=test.bootstrap_p_value)


def _replicate(job: _Replicate) -> _Statistic:
    """Simulate one alignment under the null model, and return the test's statistic on it."""
    tree = replace(job.problem.tree, lengths=job.true_lengths)
    simulated = []
    for partition, (model, speed) in zip(
        job.problem.partitions, job.true_model.models_and_speeds(), strict=True
    ):
        # The replicate has gaps where the data do, or it would hold more information.
        patterns = partition.patterns
        n_states = model.substitution.n_states
        observed = ~partition.missing[:, patterns.site_patterns]
        states, _ = draw_sites(tree, model, speed, observed, job.rng)
        sets = np.vstack([np.eye(n_states), np.ones(n_states)])  # each state, and then a gap
        codes = np.where(observed, states, n_states).astype(np.uint8)
        alignment = Alignment(tree.labels, codes, sets, patterns.data_type, patterns.site_numbers)
        simulated.append(site_patterns(tree, alignment))
    fitter = Fitter(Problem(tree, simulated), job.options)
    return _Statistic(lasting_statistic(fitter, job.model))
