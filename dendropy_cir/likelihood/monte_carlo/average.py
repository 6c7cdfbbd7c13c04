"""The CIR likelihood by sampling the rates at the internal nodes, on any tree."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from dendropy_cir.common.arguments import checked_count
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.likelihood.monte_carlo.bridges import SampledPruning
from dendropy_cir.likelihood.monte_carlo.draws import rate_draws
from dendropy_cir.likelihood.topology import Skeleton, skeleton_of
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.interface import Eigensystem

N_REPLICATES = 8
"""Draws within one Sobol' sequence are dependent, so the error comes from independent sequences."""

MIN_EFFECTIVE_DRAWS = 20
"""A pattern is dominated when its likelihood rests on fewer effective draws than this."""

_BLOCK_SIZE = 2**20  # nodes x draws x states held at once
_WITHIN_TWO_SIGMA = 0.97725  # the normal distribution function at 2


@dataclass(frozen=True, eq=False)
class MonteCarloEstimate:
    log_likelihoods: Floats  # for each pattern
    error: float  # the standard error of the count-weighted total; infinite if it cannot be told
    dominated: Bools  # patterns that rest on a few draws; with any, the error may be too small


def monte_carlo_log_likelihoods(
    tree: TreeArrays,
    patterns: Patterns,
    system: Eigensystem,
    process: CIRProcess,
    *,
    n_samples: int,
    rng: np.random.Generator,
    rate_scale: float = 1.0,
    invariant: Floats | None = None,
) -> MonteCarloEstimate:
    """Average each pattern's likelihood over ``n_samples`` draws, which all patterns share.

    ``rate_scale`` multiplies every rate. ``invariant`` is the log of a known amount to add to each
    pattern's likelihood, before logs and the error are taken.
    """
    n_samples = checked_count("n_samples", n_samples, 1)
    skeleton = skeleton_of(tree)
    pruning = SampledPruning(skeleton, patterns, system, process, rate_scale)
    block = max(1, _BLOCK_SIZE // (len(skeleton.rows) * len(system.values)))
    n_replicates, n_patterns = min(N_REPLICATES, n_samples), len(patterns.counts)

    log_sums = np.full((n_replicates, n_patterns), -np.inf)
    log_square_sums = np.full(n_patterns, -np.inf)
    weight_sums = np.zeros(n_replicates)
    for replicate, sums in enumerate(log_sums):
        n_draws = len(range(replicate, n_samples, n_replicates))
        for rates, weights in rate_draws(skeleton, process, n_draws, block, rng):
            weight_sums[replicate] += weights.sum()
            for draws, columns, logs in pruning.log_likelihoods(rates):
                first, second = _log_moments(logs + np.log(weights[draws, None]))
                sums[columns] = np.logaddexp(sums[columns], first)
                log_square_sums[columns] = np.logaddexp(log_square_sums[columns], second)

    known = np.full(n_patterns, -np.inf) if invariant is None else invariant
    estimates = _estimate(log_sums, weight_sums, known)
    possible = np.isfinite(estimates)
    # (Σ x)² / Σ x², where the known amount counts in the sum but brings no noise.
    log_totals = estimates[possible] + np.log(weight_sums.sum())
    dominated = np.zeros(n_patterns, dtype=bool)
    dominated[possible] = 2 * log_totals - log_square_sums[possible] < np.log(MIN_EFFECTIVE_DRAWS)
    dominated[~possible] = ~_impossible(skeleton, patterns)[~possible]
    error = _jackknife_error(
        log_sums[:, possible], weight_sums, known[possible], patterns.counts[possible]
    )
    return MonteCarloEstimate(estimates, np.inf if dominated[~possible].any() else error, dominated)


def _log_moments(logs: Floats) -> tuple[Floats, Floats]:
    """The logs of each column's sum and sum of squares, from the logs of its entries."""
    peaks = logs.max(axis=0, initial=-1e300)
    scaled = np.exp(logs - peaks)
    with np.errstate(divide="ignore"):
        return np.log(scaled.sum(axis=0)) + peaks, np.log((scaled**2).sum(axis=0)) + 2 * peaks


def _estimate(log_sums: Floats, weight_sums: Floats, known: Floats) -> Floats:
    """Dividing by the weights' sum, not their number, makes the patterns add up to exactly 1."""
    result: Floats = np.logaddexp(np.logaddexp.reduce(log_sums) - np.log(weight_sums.sum()), known)
    return result


def _jackknife_error(log_sums: Floats, weight_sums: Floats, known: Floats, counts: Floats) -> float:
    """The error of the total, from leaving out each replicate in turn.

    Taking whole totals keeps the correlation between patterns. The low bias of a log of a mean is
    added, and the spread is widened by Student's t, so that two errors cover as for a normal law.
    """
    n = len(weight_sums)
    if n < 2:
        return np.inf
    whole = _estimate(log_sums, weight_sums, known)
    without = np.array(
        [_estimate(log_sums[k], weight_sums[k], known) for k in ~np.eye(n, dtype=bool)]
    )
    if not np.isfinite(without).all():
        return np.inf
    shifts = (without - whole) @ counts
    spread = np.sqrt((n - 1) * shifts.var()) * stdtrit(n - 1, _WITHIN_TWO_SIGMA) / 2
    return float(np.hypot(spread, (n - 1) * shifts.mean()))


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
