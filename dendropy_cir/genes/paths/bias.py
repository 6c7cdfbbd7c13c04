"""Widen the intervals of the shared values by their bias, which is found by simulation.

Each gene's speed takes up the mean of its path, so α and b come out too high, and by as much with
many genes as with few. Counts are drawn for genes like the real ones, and fitted as those were.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.genes.paths.gene import CountedGene, Gene
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.shared import LEAST, MOST, NO_LOWER_END, Shared, SharedFit
from dendropy_cir.genes.paths.variation import Variation

_COPIES, _FEWEST, _MOST = 4, 60, 300  # for each real gene, and in all
_USUAL_BIAS = 1.3  # of b; the genes are drawn at about its true value, where the bias is wanted
_LARGEST_BIAS = 1.0  # in a coordinate; more is noise, in a value that the data leave open
_SAFETY = 1.4  # on the bias, which is found at values that are only near the true ones
# On both ends, since the branches' lengths are only nearly independent Poisson counts.
_FOR_THE_APPROXIMATION = 1.1
# The fitted lengths and the gamma form hide this much of the factors' variance, unlike in copies.
_LOST_VARIANCE = 0.02
_ENOUGH = 0.0005  # the predicted gain at which a fit stops, for each gene


def widened_by_bias(
    fit: SharedFit, best: Shared, intervals: Mapping[str, Interval], seeds: Sequence[Sequence[int]]
) -> dict[str, Interval]:
    """Each profile interval, together with a copy of it that is moved by the bias.

    The copy is wider by the bias's own error. b is times the tree's length, and each gene has one
    of the ``seeds``.
    """
    n_genes = len(fit.genes)
    n_copies = max(round(np.clip(_COPIES * n_genes, _FEWEST, _MOST) / n_genes), 1)
    estimate = best.per_tree
    truth = estimate._replace(b=max(estimate.b / _USUAL_BIAS, LEAST.b))
    copies = _copies(fit, Shared.of(truth, best.lengths, best.speeds), n_copies, seeds)
    refitted = _refitted(fit, copies, best._replace(speeds=best.speeds.repeat(n_copies)))
    bias = np.clip(
        _SAFETY * (refitted.coordinates() - truth.coordinates()), -_LARGEST_BIAS, _LARGEST_BIAS
    )
    centre, widening = estimate.coordinates(), math.sqrt(1 + _SAFETY**2 / n_copies)

    def moved(index: int, end: float) -> float:
        if end in (NO_LOWER_END[index], math.inf):
            return end
        at_end = estimate._replace(**{Variation._fields[index]: end}).coordinates()
        place: Floats = centre - bias + (at_end - centre) * widening
        if place[index] <= LEAST.coordinates()[index]:
            return NO_LOWER_END[index]
        if place[index] >= MOST.coordinates()[index]:
            return math.inf
        return Variation.at(np.maximum(place, LEAST.coordinates()))[index]

    widened = {
        name: replace(
            interval,
            lower=min(interval.lower, moved(index, interval.lower)),
            upper=max(interval.upper, moved(index, interval.upper)),
        )
        for index, (name, interval) in enumerate(intervals.items())
    }
    # Slow drift adds about as much to b as faster drift does, which is more as a share of b.
    below = (estimate.b - intervals["b"].lower) * widening
    lowest_b = max(estimate.b - (refitted.b - truth.b) - below, 0.0)
    widened["b"] = replace(widened["b"], lower=min(widened["b"].lower, lowest_b))
    variance = widened["branch_variance"]
    widened["branch_variance"] = replace(variance, upper=variance.upper + _LOST_VARIANCE)
    margin = _FOR_THE_APPROXIMATION
    return {
        name: replace(ends, lower=max(ends.lower / margin, least), upper=ends.upper * margin)
        for (name, ends), least in zip(widened.items(), NO_LOWER_END, strict=True)
    }


def _copies(
    fit: SharedFit, truth: Shared, n_copies: int, seeds: Sequence[Sequence[int]]
) -> list[Gene]:
    """Copies of each gene in turn, with counts that are drawn at these values."""
    assert fit.counts is not None
    genes: list[Gene] = []
    for gene, speed, counts, seed in zip(fit.genes, truth.speeds, fit.counts, seeds, strict=True):
        rng = np.random.default_rng(seed)
        no_data = PoissonCounts(*np.zeros((2, len(counts.sites))))
        for lengths in truth.posterior(gene, speed, no_data).draw(n_copies, rng):
            drawn = PoissonCounts(rng.poisson(counts.sites * lengths).astype(float), counts.sites)
            genes.append(CountedGene(gene.nodes, gene.usual, gene.joins, drawn))
    return genes


def _refitted(fit: SharedFit, genes: list[Gene], shared: Shared) -> Variation:
    """The variation of these genes, fitted from a start on the same tree."""
    copies = SharedFit(
        genes, fit.branches, fit.free._replace(lengths=False), fit.workers, fit.report
    )
    copies = copies.renewed(shared, 0)  # at the prior means
    for _ in range(2):  # since the speeds are tied to means that depend on the fit
        copies = copies.renewed(shared, 0)
        shared, _, _, _ = copies.maximum(shared, _ENOUGH * len(genes))
    return shared.per_tree
