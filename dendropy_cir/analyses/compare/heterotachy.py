"""The test of whether rates change along the tree."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from dendropy_cir.analyses.fit.result import Estimate
from dendropy_cir.analyses.fit.run import Estimator, FitOptions
from dendropy_cir.analyses.simulate import simulate_alignment
from dendropy_cir.common.arguments import as_generator
from dendropy_cir.common.types import Floats, Seed
from dendropy_cir.data.encode import site_patterns
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma
from dendropy_cir.models.rates.discrete import FreeRates, RedrawnFreeRates
from dendropy_cir.parallel.blas import one_blas_thread
from dendropy_cir.parallel.jobs import run_jobs

SIGNIFICANCE = 0.05
_FEWEST_CATEGORIES, _MOST_CATEGORIES = 4, 8


@dataclass(frozen=True, eq=False)
class HeterotachyTest(Picklable):
    """The likelihood-ratio test of +CIR against continuous gamma, which is +CIR with b = 0.

    Rates that never change, but are not gamma, can pass for change. So the test is made again
    with free rates on both sides, which gives ``free_rates_p_value`` (``None`` if b is 0).
    """

    null: str
    alternative: str
    statistic: float  # twice the gain in log-likelihood
    p_value: float
    free_rates_p_value: float | None
    converged: bool
    bootstrap_statistics: Floats = field(repr=False, default_factory=lambda: np.empty(0))

    @property
    def bootstrap_p_value(self) -> float | None:
        """The share of data sets, simulated with b = 0 or observed, with as large a statistic."""
        count = len(self.bootstrap_statistics)
        as_large = int(np.sum(self.bootstrap_statistics >= self.statistic))
        return (1 + as_large) / (1 + count) if count else None

    @property
    def guarded_p_value(self) -> float:
        """The larger of the two tests' p-values; the bootstrap's stands in for ``p_value``."""
        return max(self.bootstrap_p_value or self.p_value, self.free_rates_p_value or 0)

    @property
    def significant(self) -> bool:
        """Whether ``guarded_p_value`` is at most 0.05."""
        return self.guarded_p_value <= SIGNIFICANCE


def null_of(model: Model) -> Model | None:
    """The model with b = 0, if this one leaves b to be fitted."""
    if isinstance(model.rates, CIR) and model.rates.b is None:
        return model._with_rates(ContinuousGamma(model.rates.alpha))
    return None


def boundary_p_value(statistic: float) -> float:
    """From an equal mixture of zero and χ² with one degree of freedom."""
    return math.erfc(math.sqrt(statistic / 2)) / 2 if statistic > 0 else 1.0


def _both_fits(estimator: Estimator, model: Model) -> tuple[Estimate, Estimate, float]:
    null = estimator.estimate(null_of(model) or model)
    alternative = estimator.estimate(model)
    gain = alternative.log_likelihood - null.log_likelihood
    return null, alternative, 2 * max(gain, 0) if alternative.model.parameters["b"] > 0 else 0.0


def heterotachy_test(estimator: Estimator, model: Model) -> HeterotachyTest:
    null, alternative, statistic = _both_fits(estimator, model)
    free_rates, settled = _with_free_rates(estimator, model) if statistic > 0 else (None, True)
    return HeterotachyTest(
        null=null.name,
        alternative=alternative.name,
        statistic=statistic,
        p_value=boundary_p_value(statistic),
        free_rates_p_value=free_rates,
        converged=null.converged and alternative.converged and settled,
    )


def _with_free_rates(estimator: Estimator, model: Model) -> tuple[float, bool]:
    fitter, base = estimator.fitter, estimator.problem.bound(Model(model.substitution))
    with one_blas_thread():
        categories = _enough_categories(estimator, base)
        null = base._with_rates(categories)
        moving = fitter.fit(null._with_rates(RedrawnFreeRates(categories)))
        # Free rates have several maxima, and finding a higher one is no sign of change.
        frozen = fitter.climber.climb(
            null, fitter.climber.point(null, moving.values, moving.lengths)
        )
    still = max(frozen, fitter.fit(null), key=lambda point: point.log_likelihood)
    gain = moving.log_likelihood - still.log_likelihood if moving.values["nu"] > 0 else 0
    return boundary_p_value(2 * gain), moving.converged and still.converged


def _enough_categories(estimator: Estimator, base: Model) -> FreeRates:
    """One more than BIC asks for, since too few categories can pass for change as well."""
    penalty = math.log(estimator.problem.patterns.counts.sum())  # for a weight and a rate
    for count in range(_FEWEST_CATEGORIES, _MOST_CATEGORIES):
        fewer, more = (estimator.fitter.fit(base._with_rates(FreeRates(count - n))) for n in (1, 0))
        if more.log_likelihood - fewer.log_likelihood < penalty:
            return FreeRates(count)
    return FreeRates(_MOST_CATEGORIES)


@dataclass(frozen=True, eq=False)
class _Replicate:
    problem: Problem
    truth: Estimate
    model: Model
    options: FitOptions
    rng: np.random.Generator


def with_bootstrap(
    test: HeterotachyTest,
    estimator: Estimator,
    model: Model,
    n_replicates: int,
    rng: Seed,
    executor: Executor | None,
    progress: bool | None,
) -> HeterotachyTest:
    """Repeat the test on data simulated under the fitted null model."""
    truth = estimator.estimate(null_of(model) or model)
    bare = Problem(estimator.problem.tree, estimator.problem.patterns)
    jobs = [
        _Replicate(bare, truth, model, estimator.options, seed)
        for seed in as_generator(rng).spawn(n_replicates)
    ]
    statistics = run_jobs(_replicate, jobs, executor, what="bootstrap", progress=progress)
    return replace(test, bootstrap_statistics=np.array(statistics))


def _replicate(job: _Replicate) -> float:
    tree = replace(job.problem.tree, lengths=job.truth._lengths)
    alignment, _ = simulate_alignment(tree, job.truth.model, job.truth.n_sites, job.rng)
    # The replicate has gaps where the data do, or it would hold more information.
    missing = job.problem.missing[:, job.problem.patterns.site_patterns]
    sets = np.vstack([alignment.state_sets, np.ones(len(alignment.state_sets))])
    codes = np.where(missing, len(sets) - 1, alignment.codes).astype(np.uint8)
    patterns = site_patterns(tree, replace(alignment, codes=codes, state_sets=sets))
    return _both_fits(Estimator(Problem(tree, patterns), job.options), job.model)[2]
