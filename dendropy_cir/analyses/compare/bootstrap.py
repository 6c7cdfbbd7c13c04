"""The parametric bootstrap of the test of heterotachy."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from dendropy_cir.analyses.compare.heterotachy import HeterotachyTest, Outcome, lasting_statistic
from dendropy_cir.analyses.fit.result import Estimate
from dendropy_cir.analyses.simulate import draw_sites
from dendropy_cir.common.arguments import as_generator
from dendropy_cir.common.types import Seed
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import site_patterns
from dendropy_cir.fitting.checkpoints import FitStore
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.parallel.jobs import run_jobs


@dataclass(frozen=True, eq=False)
class _Replicate:
    """One bootstrap replicate as a job: the fit to simulate from, and the model to test."""

    problem: Problem
    truth: Estimate
    model: AnyModel
    options: FitOptions
    rng: np.random.Generator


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
    bare = Problem(
        fitter.problem.tree, [partition.patterns for partition in fitter.problem.partitions]
    )
    store, seeds = fitter.store or FitStore(), as_generator(rng).spawn(n_replicates)
    keys = [fitter.key(model, seed.bit_generator.state) for seed in seeds]
    left = [index for index, key in enumerate(keys) if len(store.known.get(key, [])) != 1]
    jobs = [_Replicate(bare, outcome.tested[0], model, fitter.options, seeds[i]) for i in left]

    def keep(index: int, statistic: float) -> str:
        store.add(keys[left[index]], [statistic])
        return f"bootstrap replicate {left[index] + 1}: statistic {statistic:.3f}"

    run_jobs(_replicate, jobs, executor, what="bootstrap", progress=progress, each=keep)
    statistics = np.array([store.known[key][0] for key in keys])
    test = replace(outcome.test, bootstrap_statistics=statistics)
    assert test.bootstrap_p_value is not None
    return replace(test, p_value=test.bootstrap_p_value)


def _replicate(job: _Replicate) -> float:
    """Simulate one alignment under the null model, and return the test's statistic on it."""
    tree, simulated = replace(job.problem.tree, lengths=job.truth._lengths), []
    for partition, (model, speed) in zip(
        job.problem.partitions, job.truth.model._partitions(), strict=True
    ):
        # The replicate has gaps where the data do, or it would hold more information.
        patterns, n_states = partition.patterns, model.substitution.n_states
        observed = ~partition.missing[:, patterns.site_patterns]
        states, _ = draw_sites(tree, model, speed, observed, job.rng)
        sets = np.vstack([np.eye(n_states), np.ones(n_states)])
        codes = np.where(observed, states, n_states).astype(np.uint8)
        alignment = Alignment(tree.labels, codes, sets, patterns.data_type, patterns.site_numbers)
        simulated.append(site_patterns(tree, alignment))
    return lasting_statistic(Fitter(Problem(tree, simulated), job.options), job.model)
