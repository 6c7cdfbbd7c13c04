"""Each gene's statistic for a question, and its p-value from random questions.

A question is a value x on each branch. The statistic is the score test of a rate that changes by
exp(βx), with the scores bounded so that one wrong sequence cannot make a discovery.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.genes.scan.branches import GeneBranches
from dendropy_cir.runs.blas import one_blas_thread

_MOST_SCORE = 2.5  # in standard deviations, on a branch that is too short to be ranked
_MOST_WIDENING = 1.25  # of a gene's scores; more would undo that bound in a gene with few changes
_IN_THE_TAIL = 50  # of the pooled draws, beyond which p-values come from a fitted tail
_GENES_IN_A_POOL, _MOST_POOLS = 20, 5
_SHIFTS = 12  # of the search for the typical gene
_TINY = 1e-300


class Residuals(NamedTuple):
    """Genes × branches: centred scores and their variances, each times the branch's share."""

    scores: Floats
    weights: Floats

    @staticmethod
    def of(genes: GeneBranches, usable: Bools, bounded: bool) -> "Residuals":
        """The residuals on each gene's ``usable`` branches, with its speed taken out."""
        weights = genes.weights * usable
        scores = _centred(genes.scores * usable, weights, genes.shares)
        if bounded:
            standard = _bounded(genes, scores / np.sqrt(np.maximum(weights, _TINY)), usable)
            scores = _centred(standard * np.sqrt(weights), weights, genes.shares)
            # Each gene then has the variance that its weights say, however erratic it is.
            squares = np.maximum((scores**2 * genes.shares).sum(axis=1, keepdims=True), _TINY)
            widening = np.sqrt((weights * genes.shares).sum(axis=1, keepdims=True) / squares)
            scores *= np.minimum(widening, _MOST_WIDENING)
        return Residuals(scores * genes.shares, weights * genes.shares)

    def statistics(self, questions: Floats) -> Floats:
        """Genes × questions, from questions × branches; NaN where x does not vary in a gene."""
        total = np.maximum(self.weights.sum(axis=1, keepdims=True), _TINY)
        squares = self.weights @ (questions**2).T
        variances = squares - (self.weights @ questions.T) ** 2 / total
        variances[variances <= 1e-9 * squares] = np.nan
        return np.asarray(self.scores @ questions.T / np.sqrt(variances))


def _centred(scores: Floats, weights: Floats, shares: Floats) -> Floats:
    """The scores, less what a change of the gene's speed would give."""
    total = np.maximum((weights * shares).sum(axis=1, keepdims=True), _TINY)
    return np.asarray(scores - weights * (scores * shares).sum(axis=1, keepdims=True) / total)


def _bounded(genes: GeneBranches, standard: Floats, usable: Bools) -> Floats:
    """Standardised scores as normal scores among their gene's, as far as ranks mean anything.

    Branches without a change would be ranked by their lengths alone. So a rank counts by the chance
    that its branch has any change, and the rest is the score itself, cut off.
    """
    from scipy.stats import rankdata  # slow to import

    counted = genes.is_first & usable
    ranks = rankdata(np.where(counted, standard.round(9), np.inf), axis=1)
    places = (ranks - 0.5) / counted.sum(axis=1, keepdims=True).clip(1)
    normal = np.take_along_axis(special.ndtri(np.where(counted, places, 0.5)), genes.firsts, axis=1)
    unchanged = np.exp(-genes.expected)
    return np.asarray(
        (1 - unchanged) * normal + unchanged * standard.clip(-_MOST_SCORE, _MOST_SCORE)
    )


class Counts(NamedTuple):
    """The changes that genes show and expect, as genes × branches, times each branch's share."""

    changes: Floats
    any_change: Floats  # at most 1 on a branch
    expected: Floats

    @staticmethod
    def of(genes: GeneBranches) -> "Counts":
        """The counts of these genes."""
        counts = genes.changes, np.minimum(genes.changes, 1), genes.expected
        return Counts(*(values * genes.shares for values in counts))

    def least_p_values(self, foreground: Floats, is_faster: Bools) -> Floats:
        """The chance of so many changes on the faster side, if each fell on its branch at random.

        No test can be surer than that, which matters in a gene with a handful of changes. On the
        slower side a branch counts once at most, so that a wrong sequence there hides nothing.
        """
        faster = np.where(is_faster[:, None], foreground, 1 - foreground)
        n_on_it = (self.changes * faster).sum(axis=1)
        n_elsewhere = (self.any_change * (1 - faster)).sum(axis=1)
        share = (self.expected * faster).sum(axis=1) / (self.expected.sum(axis=1) + _TINY)
        return np.asarray(special.betainc(n_on_it + _TINY, n_elsewhere + 1, share.clip(0, 1)))


@dataclass(frozen=True, eq=False)
class Question:
    """A real question with its random ones, and the residuals that each are put to."""

    values: Floats  # by branch
    random_values: Floats  # draws × branches
    residuals: Residuals
    null_residuals: Residuals
    counts: Counts
    is_foreground: bool  # and not a trait
    centres: bool  # whether each statistic is measured from the typical gene's


class Answers(NamedTuple):
    """The genes' statistics in the spread of the random ones, and their p-values."""

    statistics: Floats
    random: Floats  # genes × distinct draws
    p_values: Floats

    @property
    def z(self) -> Floats:
        """The normal deviate with each p-value, and with its statistic's sign."""
        return np.asarray(np.sign(self.statistics) * -special.ndtri(self.p_values / 2) + 0.0)


@one_blas_thread()
def answers_to(question: Question) -> Answers:
    """Put a question and its random ones to every gene."""
    observed = question.residuals.statistics(question.values[None])
    random = question.null_residuals.statistics(np.unique(question.random_values, axis=0))
    random[np.isnan(observed[:, 0])] = np.nan
    p_values = np.full(len(observed), np.nan)
    if not np.nan_to_num(random).any():
        return Answers(p_values, random, p_values)
    if question.centres:
        observed -= typical(observed)
        random -= typical(random)
    spread = np.sqrt(np.nanmean(random**2))
    statistics, random = observed[:, 0] / spread, random / spread
    # The statistics of genes with few changes have longer tails, so like genes are pooled.
    tested = np.flatnonzero(np.isfinite(statistics))
    n_changes = question.counts.changes.sum(axis=1).round(6)
    by_size = tested[np.argsort(n_changes[tested], kind="stable")]
    for pool in np.array_split(by_size, np.clip(len(tested) // _GENES_IN_A_POOL, 1, _MOST_POOLS)):
        p_values[pool] = pooled_p_values(statistics[pool], random[pool])
    if question.is_foreground:
        least = question.counts.least_p_values(question.values, statistics > 0)
        p_values = np.maximum(p_values, least)
    return Answers(statistics, random, p_values)


def z_of(question: Question) -> Floats:
    """Only the ``z`` of the answers, which is all that a worker need send back."""
    return answers_to(question).z


def typical(statistics: Floats) -> Floats:
    """The mode of each column of statistics, which spread by about 1; 0 if it has none.

    Unlike a mean or a median, it hardly moves when a fifth of the genes truly differ.
    """
    is_known = np.isfinite(statistics)
    known = np.nan_to_num(statistics)
    centres = known.sum(axis=0) / is_known.sum(axis=0).clip(1)
    for _ in range(_SHIFTS):
        weights = is_known * np.exp(-((known - centres) ** 2) / 2)
        centres = (weights * known).sum(axis=0) / np.maximum(weights.sum(axis=0), _TINY)
    return np.asarray(centres)


def pooled_p_values(statistics: Floats, random: Floats) -> Floats:
    """Two-sided p-values: twice the share of all the random statistics that are further out."""
    pool = np.sort(random[np.isfinite(random)])
    if not len(pool):
        return np.full(len(statistics), np.nan)
    smaller = np.minimum(_upper_tail(statistics, pool), _upper_tail(-statistics, -pool[::-1]))
    return np.asarray(np.where(np.isnan(statistics), np.nan, np.clip(2 * smaller, _TINY, 1)))


def _upper_tail(values: Floats, pool: Floats) -> Floats:
    """The share of a sorted pool at or above each value, with an exponential tail."""
    counted = (1 + len(pool) - np.searchsorted(pool, values - 1e-9)) / (1 + len(pool))
    n_tail = min(_IN_THE_TAIL, len(pool) // 10)
    if not n_tail:
        return np.asarray(counted)
    threshold = pool[-n_tail - 1]
    # The tail is never thinner than about the normal's there, which ties in the pool would hide.
    scale = max(pool[-n_tail:].mean() - threshold, 1 / (1 + max(threshold, 0)))
    excess = np.maximum(values - threshold, 0)
    fitted = (n_tail + 1) / (1 + len(pool)) * np.exp(-excess / scale)
    return np.asarray(np.where(excess > 1e-9, fitted, counted))


def adjusted(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's adjustment, among the p-values that are not missing."""
    from scipy.stats import false_discovery_control  # slow to import

    tested = np.isfinite(p_values)
    values = np.full(len(p_values), np.nan)
    if tested.any():
        values[tested] = false_discovery_control(p_values[tested], method="bh")
    return values
