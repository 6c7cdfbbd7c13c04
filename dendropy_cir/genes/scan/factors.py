"""How much faster each gene is for each unit of x, with an interval.

A branch's count is taken as negative binomial, with its mean times exp(a + βx). That leaves out the
path's correlation between branches, so the log-likelihood is divided by what that adds to β's
variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.profiles import CRITICAL_DROP
from dendropy_cir.genes.scan.branches import GeneBranches
from dendropy_cir.runs.blas import one_blas_thread

_PRIOR_SPREAD = 3.0  # of β times the largest x; it keeps β finite where no change is seen
_NEWTON_STEPS, _STEPS_TO_AN_END = 15, 6
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class FactorsJob:
    """Some genes, a value for each branch, and the covariance of a middling gene's path."""

    genes: GeneBranches
    values: Floats
    path_covariance: Floats


class LogFactors(NamedTuple):
    """For each gene, β with its 95% interval; and what the other numbers need."""

    estimates: Floats
    lower: Floats
    upper: Floats
    errors: Floats  # the standard error of β, if it is truly 0
    statistics: Floats  # twice the gain in log-likelihood over a β of 0


class _CountLikelihood:
    """The likelihood of genes × branches of counts, by each gene's a and β."""

    def __init__(self, genes: GeneBranches, values: Floats) -> None:
        self._x = genes.averaged(values)
        self._changes = genes.changes * genes.is_first
        self._expected = genes.expected * genes.is_first
        self._shapes = 1 / genes.variances
        self._prior_precision = (abs(values).max() / _PRIOR_SPREAD) ** 2
        self._reach = 1 / abs(values).max()  # of a step in β

    def _means(self, levels: Floats, slopes: Floats) -> Floats:
        return np.asarray(self._expected * np.exp(levels[:, None] + slopes[:, None] * self._x))

    def step(self, levels: Floats, slopes: Floats, hold: bool = False) -> tuple[Floats, Floats]:
        """One Newton step in a and β, or with β held."""
        means = self._means(levels, slopes)
        kept = self._shapes / (self._shapes + means)
        scores = (self._changes - means) * kept
        weights = (self._changes + self._shapes) * kept * (1 - kept)
        total = weights.sum(axis=1) + _TINY
        by_level = scores.sum(axis=1) / total
        if hold:
            return levels + by_level.clip(-1, 1), slopes
        centre = (weights * self._x).sum(axis=1) / total
        centred = self._x - centre[:, None]
        gradient = (scores * centred).sum(axis=1) - self._prior_precision * slopes
        curvature = (weights * centred**2).sum(axis=1) + self._prior_precision
        by_slope = np.clip(gradient / curvature, -self._reach, self._reach)
        return levels + (by_level - centre * by_slope).clip(-1, 1), slopes + by_slope

    def profile(self, levels: Floats, slopes: Floats, n_steps: int) -> tuple[Floats, Floats]:
        """The best a for each β, from a start; and the log-likelihood there."""
        for _ in range(n_steps):
            levels, _ = self.step(levels, slopes, hold=True)
        logs = levels[:, None] + slopes[:, None] * self._x
        spread = np.log1p(self._means(levels, slopes) / self._shapes)
        terms = self._changes * logs - (self._changes + self._shapes) * spread
        return levels, terms.sum(axis=1) - self._prior_precision * slopes**2 / 2


@one_blas_thread()
def log_factors(job: FactorsJob) -> LogFactors:
    """Estimate β in each gene, with its profile-likelihood interval."""
    counts = _CountLikelihood(job.genes, job.values)
    levels, estimates = np.zeros((2, len(job.genes.changes)))
    _, null = counts.profile(levels, estimates, _NEWTON_STEPS // 2)
    for _ in range(_NEWTON_STEPS):
        levels, estimates = counts.step(levels, estimates)
    levels, highest = counts.profile(levels, estimates, 1)
    errors, inflation = _errors(job)
    target = np.sqrt(2 * CRITICAL_DROP)
    farthest = 2 * _PRIOR_SPREAD / abs(job.values).max()
    ends = []
    for sign in (-1, 1):
        moved, distances = levels, np.minimum(target * errors, farthest / 2)
        for _ in range(_STEPS_TO_AN_END):  # the root of twice the drop is nearly linear
            moved, height = counts.profile(moved, estimates + sign * distances, 2)
            roots = np.sqrt(np.maximum(2 * (highest - height) / inflation, _TINY))
            distances = np.minimum(distances * np.clip(target / roots, 0.3, 3) ** 0.8, 2 * farthest)
        ends.append(estimates + sign * distances)
    statistics = np.maximum(2 * (highest - null) / inflation, 0)
    return LogFactors(estimates, ends[0], ends[1], errors, statistics)


def _errors(job: FactorsJob) -> tuple[Floats, Floats]:
    """The standard error of each β, and its variance over that for independent branches."""
    genes = job.genes
    x, weights = genes.averaged(job.values), genes.weights
    total = (weights * genes.shares).sum(axis=1, keepdims=True) + _TINY
    centred = x - (weights * genes.shares * x).sum(axis=1, keepdims=True) / total
    information = (weights * genes.shares * centred**2).sum(axis=1) + _TINY
    # To first order, β's error is the sum of these times the errors of the branches' rates.
    pulls = weights * centred / information[:, None]
    of_pieces = pulls * genes.shares
    correlated = ((of_pieces @ job.path_covariance) * of_pieces).sum(axis=1)
    independent = (pulls * of_pieces * genes.path_variances).sum(axis=1)
    inflation = 1 + genes.volatility * (correlated - independent) * information
    inflation = np.maximum(inflation, 0.1)
    return np.sqrt(inflation / information), inflation
