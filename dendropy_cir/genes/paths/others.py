"""With very many genes: the sample that gives the shared values, and the speeds of the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.genes.paths.gene import CountedGene, Gene
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.shared import SPEED_TIE, Shared
from dendropy_cir.runs.blas import one_blas_thread

MOST_SAMPLED = 600
_LEAST_ON_A_BRANCH = 100  # of the sample's genes, if so many have the branch
_SETTLED = 0.02  # the step in a log speed, or in any log length, at which they are taken as found
_MOST_STEPS = 15
_KEPT = 0.4  # of the old counts, at each renewal


def fitted_sample(genes: Sequence[Gene], shared: Shared) -> list[int]:
    """The genes that give the shared values: all, or an even sample from poor to rich.

    More are added for any branch that few of the sample have.
    """
    if len(genes) <= MOST_SAMPLED:
        return list(range(len(genes)))
    pairs = zip(genes, shared.speeds, strict=True)
    sizes = [gene.n_changes(speed * gene.times(shared.lengths).sum()) for gene, speed in pairs]
    order = np.argsort(sizes, kind="stable")
    spans = np.array([genes[index].nodes >= 0 for index in order])
    chosen = np.zeros(len(genes), dtype=bool)

    def choose(candidates: np.ndarray, count: int) -> None:
        places = (np.arange(count) + 0.5) / count * len(candidates)
        chosen[candidates[places.astype(int)]] = True

    choose(np.arange(len(genes)), MOST_SAMPLED)
    for has_branch in spans.T:
        lacking = _LEAST_ON_A_BRANCH - int(np.sum(has_branch & chosen))
        left = np.flatnonzero(has_branch & ~chosen)
        if lacking > 0 and len(left):
            choose(left, lacking)
    return sorted(order[chosen].tolist())


@dataclass(frozen=True, eq=False)
class OthersJob:
    """Genes outside the sample, and the shared values with speeds to start from."""

    genes: Sequence[Gene]
    shared: Shared
    fits_speeds: bool


class Settled(NamedTuple):
    """Each gene's speed and Poisson counts."""

    speeds: Floats
    changes: list[Floats]
    sites: list[Floats]


@one_blas_thread()
def settle(job: OthersJob) -> Settled:
    """Find the speeds and the counts of some genes, with the shared values held."""
    pairs = zip(job.genes, job.shared.speeds.tolist(), strict=True)
    speeds, counts = zip(*(_settled(job, gene, speed) for gene, speed in pairs), strict=True)
    changes, sites = map(list, zip(*counts, strict=True))
    return Settled(np.array(speeds), changes, sites)


def _settled(job: OthersJob, gene: Gene, speed: float) -> tuple[float, PoissonCounts]:
    """Take Newton steps in one gene's log speed, and renew its counts at each."""
    times = gene.times(job.shared.lengths)
    counts = gene.counts_at(speed * times)
    curvature = (
        job.shared.variation.speed_precision(times, counts.sites * speed * times) + SPEED_TIE
    )
    damping, last_step, means = 1.0, 0.0, speed * times
    for _ in range(_MOST_STEPS):
        last_means = means
        means = job.shared.posterior(gene, speed, counts).mean_lengths()
        step = 0.0
        if job.fits_speeds:
            to_mean = math.log(means.sum() / (speed * times.sum()))
            gradient = np.sum(counts.changes - counts.sites * means) + SPEED_TIE * to_mean
            step = float(np.clip(damping * gradient / curvature, -1, 1))
        if step * last_step < 0:  # it overshot
            damping, step = damping / 2, step / 2
        speed, last_step = speed * math.exp(step), step
        counts = gene.counts_at(means).blended(counts, _KEPT)
        has_its_counts = isinstance(gene, CountedGene) or np.allclose(means, last_means, _SETTLED)
        if abs(step) < _SETTLED and has_its_counts:
            break
    return speed, counts
