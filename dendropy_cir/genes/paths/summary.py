"""What is reported of one gene, once the shared values are known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.optimiser import Optimiser
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.genes.paths.gene import AlignedGene, CountedGene, Gene
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.shared import Shared
from dendropy_cir.genes.paths.stretches import crowded_stretch, shared_stretch
from dendropy_cir.runs.blas import one_blas_thread

FOLD = 2.0  # by which a rate must differ from the gene's own mean, to count as a shift
# The rows of ``GeneSummaries.by_branch``, and the entries of its ``totals``.
RATE_ROWS = ("mean", "relative", "lower", "upper", "p_faster", "p_slower")
EVIDENCE_ROWS = ("changes", "expected", "scores")
STRETCH_ROWS = ("stretch_first", "stretch_last", "stretch_share", "rate_outside")
BY_BRANCH = (*RATE_ROWS, *EVIDENCE_ROWS, *STRETCH_ROWS)
TOTALS = ("log_likelihood", "variance", "efficiency", "free", "variation", "volatility")
_TRUSTED_SIZE = 100.0  # the effective number of weighted draws at which they count for half
_OF_THE_EXCESS = 1 / 3  # of a speed-up, that a stretch must explain
_REFITS, _LEAST_COVER = 5, 0.2
_FREE_GAIN, _FREE_STEPS = 0.01, 300


class GeneSummaries(NamedTuple):
    """The numbers of some genes, with a gene along the first axis."""

    by_branch: Floats  # genes × ``BY_BRANCH`` × the nodes of the species topology
    totals: Floats


@dataclass(frozen=True, eq=False)
class SummaryJob:
    """All that a worker needs to summarise one gene."""

    gene: Gene
    shared: Shared  # with this gene's speed alone
    counts: PoissonCounts
    masked_counts: PoissonCounts | None  # without its misaligned stretches, if it has any
    seed: tuple[int, int]
    n_draws: int
    n_weighted: int  # of those


class _Correction(NamedTuple):
    """What the true likelihood says of the approximate one."""

    log_likelihood: float  # to add
    variance: float  # of that
    efficiency: float
    factors: Floats  # on the mean lengths


@one_blas_thread()
def summarise(jobs: Sequence[SummaryJob]) -> GeneSummaries:
    """Summarise each of some genes."""
    by_branch, totals = zip(*map(_summary, jobs), strict=True)
    return GeneSummaries(np.array(by_branch), np.array(totals))


def _summary(job: SummaryJob) -> tuple[Floats, Floats]:
    """Draw one gene's lengths, and describe its rates by them."""
    gene, counts = job.gene, job.counts
    speed = float(job.shared.speeds[0])
    posterior = job.shared.posterior(gene, speed, counts)
    times = gene.times(job.shared.lengths)
    used = times > 0
    draws = posterior.draw(job.n_draws, np.random.default_rng(job.seed))
    approximate = posterior.mean_lengths()
    correction = _correction(gene, counts, draws[: job.n_weighted])
    means = approximate * correction.factors
    draws = draws[:, used]
    draws *= means[used] / draws.mean(axis=0)

    relative = draws / times[used] / (draws.sum(axis=1) / times.sum())[:, None]
    rows = np.full((len(BY_BRANCH), len(times)), np.nan)
    rows[: len(RATE_ROWS), used] = [
        means[used] / (speed * times[used]),
        relative.mean(axis=0),
        *np.quantile(relative, (0.025, 0.975), axis=0),
        ((relative > FOLD).sum(axis=0) + 0.5) / (job.n_draws + 1),
        ((relative < 1 / FOLD).sum(axis=0) + 0.5) / (job.n_draws + 1),
    ]
    tested, clean, clean_means = counts, posterior, approximate
    if job.masked_counts is not None:
        tested, clean = job.masked_counts, job.shared.posterior(gene, speed, job.masked_counts)
        clean_means = clean.mean_lengths()
    rows[len(RATE_ROWS) : -len(STRETCH_ROWS), used] = [
        tested.changes[used],
        (tested.sites * times)[used] * clean_means.sum() / times.sum(),
        (tested.changes - tested.sites * clean_means)[used],
    ]
    if isinstance(gene, AlignedGene):
        _add_stretches(gene, means, rows)
    totals = (
        posterior.log_likelihood + correction.log_likelihood,
        correction.variance,
        correction.efficiency,
        _free_maximum(gene, means),
        np.sqrt((relative - 1) ** 2 @ times[used] / times.sum()).mean(),
        np.exp(clean.weights @ np.log(job.shared.variation.volatilities)),
    )
    return np.array([gene.spread(row, np.nan) for row in rows]), np.array(totals)


def _correction(gene: Gene, counts: PoissonCounts, draws: Floats) -> _Correction:
    """Correct the Poisson approximation by the importance weights of some draws."""
    factors = np.ones(draws.shape[1])
    if isinstance(gene, CountedGene):
        return _Correction(gene.log_constant, 0.0, math.nan, factors)
    assert isinstance(gene, AlignedGene)
    log_weights = np.array([gene.log_likelihood(lengths) for lengths in draws])
    log_weights -= counts.log_likelihoods(draws).sum(axis=1)
    weights = special.softmax(log_weights)
    effective_size = 1 / (weights @ weights)
    variance = 1 / effective_size - 1 / len(draws)
    # The log of a mean is too low by half its variance, which adds up over genes.
    log_mean = special.logsumexp(log_weights) - math.log(len(draws)) + variance / 2
    # Few effective draws would add more noise than they take away bias.
    used = draws[0] > 0
    ratios = (weights @ draws[:, used]) / draws[:, used].mean(axis=0)
    factors[used] = ratios ** (effective_size / (effective_size + _TRUSTED_SIZE))
    return _Correction(log_mean, variance, effective_size / len(draws), factors)


def _add_stretches(gene: AlignedGene, lengths: Floats, rows: Floats) -> None:
    """Fill in the stretch of each likely speed-up that owes much of its excess to one."""
    fast = np.flatnonzero(rows[BY_BRANCH.index("p_faster")] > 0.5)
    if not len(fast):
        return
    patterns = gene.problem.partitions[0].patterns
    of_site = patterns.site_patterns
    gradients = gene.pattern_gradients(lengths)
    changes = np.maximum(gradients, 0) * lengths[:, None]
    shown = abs(gradients) > 1e-9
    # Other speed-ups are left out of the comparison, since they may share a stretch and hide it.
    is_usual = ~np.isin(np.arange(len(lengths)), fast)
    # Where one side of a branch has no data, it shows no change, and its gradient is 0.
    covered = lengths[is_usual] @ shown[is_usual] / lengths[is_usual].sum()
    elsewhere = changes[is_usual].sum(axis=0) / np.maximum(covered, _LEAST_COVER)
    by_site = {
        node: (changes[node, of_site], (elsewhere * shown[node])[of_site]) for node in fast.tolist()
    }
    scanned = {node: crowded_stretch(*both) for node, both in by_site.items()}
    known = [sites for sites in scanned.values() if sites]
    for node, (branch_changes, others) in by_site.items():
        sites = scanned[node] or shared_stretch(branch_changes, others, known)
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
            rows[-len(STRETCH_ROWS) :, node] = first, last, share, outside


def _factor_on(gene: AlignedGene, lengths: Floats, node: int, weights: Floats) -> float:
    """With the patterns at these weights, about the best factor on one branch, over the others'."""
    group = (np.arange(len(lengths)) == node).astype(int)  # 1 for this branch, 0 for the others
    factors = np.ones(2)
    for _ in range(_REFITS):
        moved = lengths * factors[group]
        counts = gene.counts_at(moved, weights)
        steps = np.bincount(group, counts.changes) / np.bincount(group, counts.sites * moved)
        factors *= np.clip(steps, 0.2, 2)
    return float(factors[1] / factors[0])


def _free_maximum(gene: Gene, lengths: Floats) -> float:
    """The log-likelihood with every length fitted, from this start if it is short of saturation."""
    if isinstance(gene, CountedGene):
        return gene.gradient(gene.counts.changes / np.maximum(gene.counts.sites, 1e-300))[0]
    assert isinstance(gene, AlignedGene)
    silent = Reporter().step
    optimiser = Optimiser(gene.problem, "free", _FREE_GAIN, _FREE_STEPS, silent, _FREE_GAIN)
    return optimiser.optimise_from(gene.model, np.empty(0), np.minimum(lengths, 1)).log_likelihood
