"""What is reported of one gene, once the shared values are known."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.fitting.optimiser import Optimiser
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.genes.paths.foreground import factors_on, like_foregrounds
from dendropy_cir.genes.paths.gene import PrunedGene
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.shared import Shared
from dendropy_cir.genes.paths.stretches import crowded_stretch
from dendropy_cir.runs.blas import one_blas_thread

FOLD = 2.0  # by which a rate must differ from the gene's own mean, to count as a shift
# The rows of ``GeneSummary.by_branch``, and the entries of its ``totals``.
RATE_ROWS = ("mean", "relative", "lower", "upper", "p_faster", "p_slower")
STRETCH_ROWS = ("stretch_first", "stretch_last", "stretch_share", "rate_outside")
BY_BRANCH = (*RATE_ROWS, *STRETCH_ROWS)
TOTALS = ("log_likelihood", "variance", "efficiency", "free", "variation", "factor")
_N_DRAWS = 1000
_TRUSTED_SIZE = 100.0  # the effective number of weighted draws at which they count for half
_OF_THE_EXCESS = 1 / 3  # of a speed-up, that a stretch must explain
_REFITS, _LEAST_COVER = 5, 0.2
_FREE_GAIN, _FREE_STEPS = 0.005, 300


class GeneSummary(NamedTuple):
    """One gene's numbers. Columns of ``by_branch`` are the nodes of the species topology."""

    by_branch: Floats
    totals: Floats
    roots: Floats  # signed, of twice the gain: on the foreground, and then on random ones


@dataclass(frozen=True, eq=False)
class SummaryJob:
    """All that a worker needs to summarise one gene."""

    gene: PrunedGene
    shared: Shared  # with this gene's speed alone
    counts: PoissonCounts
    tested_counts: PoissonCounts  # without any misaligned stretch, for the foreground
    seed: tuple[int, int]
    n_weighted: int
    foreground: Bools | None  # by the nodes of the gene's tree as it was given
    n_random: int
    refit_speed: bool


@one_blas_thread()
def summarise(job: SummaryJob) -> GeneSummary:
    """Draw the gene's lengths, weight some by the true likelihood, and test its foreground."""
    gene = job.gene
    speed = float(job.shared.speeds[0])
    rng = np.random.default_rng(job.seed)
    posterior = job.shared.posterior(gene, speed, job.counts)
    times = gene.times(job.shared.lengths)
    used = times > 0
    draws = posterior.draw(_N_DRAWS, rng)

    # Importance weights correct the Poisson approximation.
    weighted = draws[: job.n_weighted]
    log_weights = np.array([gene.log_likelihood(lengths) for lengths in weighted])
    log_weights -= job.counts.log_likelihoods(weighted).sum(axis=1)
    weights = special.softmax(log_weights)
    n_weighted = len(log_weights)
    effective_size = 1 / (weights @ weights)
    variance = 1 / effective_size - 1 / n_weighted
    log_likelihood = (
        posterior.log_likelihood + special.logsumexp(log_weights) - math.log(n_weighted)
    )
    # The log of a mean is too low by half its variance, which adds up over genes.
    log_likelihood += variance / 2
    # Few effective draws would add more noise than they take away bias.
    ratios = (weights @ weighted[:, used]) / weighted[:, used].mean(axis=0)
    means, _, _ = posterior.means()
    means[used] *= ratios ** (effective_size / (effective_size + _TRUSTED_SIZE))
    draws = draws[:, used] * (means[used] / draws[:, used].mean(axis=0))

    relative = draws / times[used] / (draws.sum(axis=1) / times.sum())[:, None]
    rows = np.full((len(BY_BRANCH), len(times)), np.nan)
    rows[: len(RATE_ROWS), used] = [
        means[used] / (speed * times[used]),
        relative.mean(axis=0),
        *np.quantile(relative, (0.025, 0.975), axis=0),
        ((relative > FOLD).sum(axis=0) + 0.5) / (_N_DRAWS + 1),
        ((relative < 1 / FOLD).sum(axis=0) + 0.5) / (_N_DRAWS + 1),
    ]
    _add_stretches(gene, means, rows)
    variation = np.sqrt((relative - 1) ** 2 @ times[used] / times.sum()).mean()
    factor, roots = _tested(job, speed)
    efficiency = effective_size / n_weighted
    free_log_likelihood = _free_maximum(gene, means)
    totals = log_likelihood, variance, efficiency, free_log_likelihood, variation, factor
    by_branch = np.array([gene.spread(row, np.nan) for row in rows])
    return GeneSummary(by_branch, np.array(totals), roots)


def _add_stretches(gene: PrunedGene, lengths: Floats, rows: Floats) -> None:
    """Fill in the stretch of each likely speed-up that owes much of its excess to one."""
    fast = np.flatnonzero(rows[BY_BRANCH.index("p_faster")] > 0.5)
    if not len(fast):
        return
    patterns = gene.problem.partitions[0].patterns
    of_site = patterns.site_patterns
    gradients = gene.pattern_gradients(lengths)
    changes = np.maximum(gradients, 0) * lengths[:, None]
    shown = abs(gradients) > 1e-9
    for node in fast.tolist():
        # Where one side of a branch has no data, it shows no change, and its gradient is 0.
        others = np.arange(len(lengths)) != node
        covered = np.maximum(lengths[others] @ shown[others] / lengths[others].sum(), _LEAST_COVER)
        elsewhere = changes[others].sum(axis=0) / covered * shown[node]
        branch_changes = changes[node, of_site]
        sites = crowded_stretch(branch_changes, elsewhere[of_site])
        if sites is None:
            continue
        rest = patterns.counts - np.bincount(of_site[sites], minlength=len(patterns.counts))
        rate = rows[BY_BRANCH.index("relative"), node]
        factor = _factor_on(gene, lengths, node, rest)
        # The gene's own mean falls too.
        outside = rate * factor / (1 - (1 - factor) * lengths[node] / lengths.sum())
        if rate - outside >= _OF_THE_EXCESS * (rate - 1):
            first, last = patterns.site_numbers[sites][[0, -1]]
            share = branch_changes[sites].sum() / branch_changes.sum()
            rows[len(RATE_ROWS) :, node] = first, last, share, outside


def _factor_on(gene: PrunedGene, lengths: Floats, node: int, weights: Floats) -> float:
    """With the patterns at these weights, about the best factor on one branch, over the others'."""
    group = (np.arange(len(lengths)) == node).astype(int)  # 1 for this branch, 0 for the others
    factors = np.ones(2)
    for _ in range(_REFITS):
        moved = lengths * factors[group]
        counts = gene.counts_at(moved, weights)
        steps = np.bincount(group, counts.changes) / np.bincount(group, counts.sites * moved)
        factors *= np.clip(steps, 0.2, 2)
    return float(factors[1] / factors[0])


def _free_maximum(gene: PrunedGene, lengths: Floats) -> float:
    """The log-likelihood with every length fitted, from this start if it is short of saturation."""
    silent = Reporter().step
    optimiser = Optimiser(gene.problem, "free", _FREE_GAIN, _FREE_STEPS, silent, _FREE_GAIN)
    return optimiser.optimise_from(gene.model, np.empty(0), np.minimum(lengths, 1)).log_likelihood


def _tested(job: SummaryJob, speed: float) -> tuple[float, Floats]:
    """The foreground's factor and the roots; NaN if the gene has all of it or none."""
    gene = job.gene
    rng = np.random.default_rng([*job.seed, 1])
    if job.foreground is not None:
        sets = like_foregrounds(gene, job.foreground, job.n_random, rng)
        if 0 < sets[0].sum() < gene.problem.topology.has_branch.sum():
            factors, roots = factors_on(
                gene, job.shared, speed, job.tested_counts, sets, job.refit_speed
            )
            return float(factors[0]), roots
    return math.nan, np.full(1 + job.n_random, np.nan)
