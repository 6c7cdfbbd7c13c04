"""The CIR likelihood by sampling the rates at the internal nodes, on any tree.

Lepage et al. propose this for whole phylogenies at the end of section 6: Monte Carlo, with exact
transition probabilities on each branch. They give no algorithm, so the way of drawing the rates and
the estimate of the error are not theirs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dendropy_cir.common.arguments import checked_count
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.likelihood.classes import log_sum
from dendropy_cir.likelihood.monte_carlo.bridges import SampledPruning
from dendropy_cir.likelihood.monte_carlo.draws import rate_draws
from dendropy_cir.likelihood.topology import Skeleton, skeleton_of
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.rates.chain import Diffusion

N_REPLICATES = 8
"""Draws within one Sobol' sequence are dependent, so the error comes from independent sequences."""

MIN_EFFECTIVE_DRAWS = 20
"""A pattern is dominated when its likelihood rests on fewer effective draws than this."""

_BLOCK_SIZE = 2**20  # nodes x draws x states held at once
_WITHIN_TWO_SIGMA = 0.97725  # the normal distribution function at 2


class MonteCarloEstimate(NamedTuple):
    """Estimated pattern log-likelihoods, with the standard error of their total."""

    log_likelihoods: Floats  # for each pattern
    error: float  # the standard error of the count-weighted total; infinite if it cannot be told
    dominated: Bools  # patterns that rest on a few draws; with any, the error may be too small


class _SampleSums(NamedTuple):
    """Sums over one site class's weighted draws: of likelihoods, their squares, and weights."""

    logs: Floats  # replicates × patterns
    log_squares: Floats
    weights: Floats  # of each replicate


def monte_carlo_log_likelihoods(
    tree: TreeArrays,
    patterns: Patterns,
    classes: Sequence[SiteClass],
    *,
    n_samples: int,
    rng: np.random.Generator,
    known: Floats | None = None,
) -> MonteCarloEstimate:
    """Average each pattern's likelihood over ``n_samples`` draws a class, which all patterns share.

    The classes must diffuse without jumps. ``known`` is the log of what the others add to each
    pattern's likelihood, before logs and the error are taken.
    """
    n_samples = checked_count("n_samples", n_samples, 1)
    skeleton = skeleton_of(tree)
    n_patterns = len(patterns.counts)
    added = np.full(n_patterns, -np.inf) if known is None else known
    if not classes:
        return MonteCarloEstimate(added, 0.0, np.zeros(n_patterns, dtype=bool))
    by_class = [_sample_sums(skeleton, patterns, member, n_samples, rng) for member in classes]

    def estimate(kept: Bools) -> Floats:
        # Dividing by the weights' sum, not their number, makes the patterns add up to exactly 1.
        means = [log_sum(sums.logs[kept]) - np.log(sums.weights[kept].sum()) for sums in by_class]
        return log_sum(np.array([added, *means]))

    n_replicates = len(by_class[0].weights)
    estimates = estimate(np.ones(n_replicates, dtype=bool))
    possible = np.isfinite(estimates)
    # (Σ x)² / Σ x², where the known amount counts in the sum but brings no noise.
    class_squares = [sums.log_squares - 2 * np.log(sums.weights.sum()) for sums in by_class]
    squares = log_sum(np.array(class_squares))
    log_effective_draws = 2 * estimates[possible] - squares[possible]
    dominated = np.zeros(n_patterns, dtype=bool)
    dominated[possible] = log_effective_draws < np.log(MIN_EFFECTIVE_DRAWS)
    dominated[~possible] = ~_impossible(skeleton, patterns)[~possible]
    error = np.inf
    if n_replicates > 1 and not dominated[~possible].any():
        without = np.array([estimate(kept)[possible] for kept in ~np.eye(n_replicates, dtype=bool)])
        error = _jackknife_error(without - estimates[possible], patterns.counts[possible])
    return MonteCarloEstimate(estimates, error, dominated)


def _sample_sums(
    tree: Skeleton,
    patterns: Patterns,
    site_class: SiteClass,
    n_samples: int,
    rng: np.random.Generator,
) -> _SampleSums:
    """Draw one site class's rates, and sum its weighted likelihoods by replicate."""
    assert isinstance(site_class.distribution, Diffusion)
    process = site_class.distribution.process
    tree = replace(tree, lengths=tree.lengths * site_class.scale)
    pruning = SampledPruning(
        tree, patterns, site_class.substitution.eigensystem(), process, site_class.multiplier
    )
    block = max(1, _BLOCK_SIZE // (len(tree.rows) * site_class.substitution.n_states))
    n_replicates = min(N_REPLICATES, n_samples)
    n_patterns = len(patterns.counts)
    sums = _SampleSums(
        logs=np.full((n_replicates, n_patterns), -np.inf),
        log_squares=np.full(n_patterns, -np.inf),
        weights=np.zeros(n_replicates),
    )
    for replicate, log_sums in enumerate(sums.logs):
        n_draws = len(range(replicate, n_samples, n_replicates))
        for rates, weights in rate_draws(tree, process, n_draws, block, rng):
            sums.weights[replicate] += weights.sum()
            for draws, columns, logs in pruning.log_likelihoods(rates):
                log_total, log_square = _log_moments(
                    logs + np.log(site_class.weight * weights[draws, None])
                )
                log_sums[columns] = np.logaddexp(log_sums[columns], log_total)
                sums.log_squares[columns] = np.logaddexp(sums.log_squares[columns], log_square)
    return sums


def _log_moments(logs: Floats) -> tuple[Floats, Floats]:
    """The logs of each column's sum and sum of squares, from the logs of its entries."""
    peaks = logs.max(axis=0, initial=-1e300)
    scaled = np.exp(logs - peaks)
    with np.errstate(divide="ignore"):
        return np.log(scaled.sum(axis=0)) + peaks, np.log((scaled**2).sum(axis=0)) + 2 * peaks


def _jackknife_error(changes: Floats, counts: Floats) -> float:
    """The error of the total, from how the patterns change as each replicate is left out.

    Taking whole totals keeps the correlation between patterns. The low bias of a log of a mean is
    added, and the spread is widened by Student's t, so that two errors cover as for a normal
    distribution.
    """
    if not np.isfinite(changes).all():
        return np.inf
    n = len(changes)
    shifts = changes @ counts
    spread = np.sqrt((n - 1) * shifts.var()) * stdtrit(n - 1, _WITHIN_TWO_SIGMA) / 2
    bias = (n - 1) * shifts.mean()
    return float(np.hypot(spread, bias))


def _impossible(tree: Skeleton, patterns: Patterns) -> Bools:
    """Patterns in which leaves at no distance from each other share no state."""
    impossible = np.zeros(len(patterns.counts), dtype=bool)
    for children in tree.children:
        rows = [tree.rows[child] for child in children if tree.lengths[child] == 0]
        shared = np.ones((len(impossible), patterns.state_sets.shape[1]), dtype=bool)
        for row in rows:
            shared &= patterns.state_sets[patterns.codes[row]] > 0
        impossible |= ~shared.any(axis=1)
    return impossible
