"""The posterior probability that a site is faster in a clade, by sampling its rates backwards."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.likelihood.engine.compiler import entry_point, summing
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.likelihood.rate_paths.chain import JointChain, in_runs
from dendropy_cir.models.mixture import SiteClass, autocovariance

_CELLS = 40
_FIRST_DRAWS, _MORE_DRAWS = 400, 3000
_WORTH_MORE = 0.35  # a probability this far from a half gets more draws
_LEAST_SHARE = 5e-4  # of a class in a pattern's posterior
_DECAY_PER_PIECE, _MOST_PIECES = 0.25, 8
_MOST_ENTRIES = 1 << 25


def clade_probabilities(
    partition: PartitionData,
    classes: Sequence[SiteClass],
    shares: Floats,
    lengths: Floats,
    inside: Bools,
    rng: np.random.Generator,
) -> Floats:
    """For each pattern, the chance that its mean rate is higher on the branches ``inside``.

    ``shares`` are the posteriors of the classes, as classes × patterns. A tie counts as a half.
    """
    signs = np.where(inside, 1 / lengths[inside].sum(), -1 / lengths[~inside].sum())
    probabilities = np.zeros(len(partition.counts))
    chosen = partition.everything
    # The second round draws anew, so that no site is listed for its luck in the first.
    for n_draws in (_FIRST_DRAWS, _MORE_DRAWS):
        probabilities[chosen] = 0.5
        for site_class, class_shares in zip(classes, shares, strict=True):
            decay = _decay(site_class)
            likely = chosen[class_shares[chosen] > _LEAST_SHARE]
            if not (decay and len(likely)):
                continue
            pieces = np.clip(np.ceil(lengths * decay / _DECAY_PER_PIECE), 1, _MOST_PIECES)
            chain = JointChain(site_class, _CELLS)
            sampler = _Sampler(chain, partition, lengths, pieces.astype(int))
            entries = len(lengths) * (2 * chain.stationary.size + n_draws // 16)
            for run in in_runs(likely, entries, _MOST_ENTRIES):
                counts = np.ceil(class_shares[run] * n_draws).astype(np.int64)
                faster = sampler.share_above_zero(run, counts, signs, rng)
                probabilities[run] += class_shares[run] * (faster - 0.5)
        chosen = chosen[abs(probabilities[chosen] - 0.5) > _WORTH_MORE]
    return np.clip(probabilities, 0, 1)


def _decay(site_class: SiteClass) -> float:
    """How fast the class forgets its rate, per unit of the tree's length; 0 if it never does."""
    variances, decays = autocovariance(site_class.distribution)
    if not (site_class.factor and variances.sum() > 1e-12):
        return 0.0
    return float(np.average(decays, weights=variances)) * site_class.scale


@dataclass(frozen=True, eq=False)
class _Sampler:
    """Samples posterior paths of (state, rate): at nodes, and between each branch's ``pieces``."""

    chain: JointChain
    partition: PartitionData
    lengths: Floats
    pieces: Ints

    def share_above_zero(
        self, chosen: Ints, counts: Ints, signs: Floats, rng: np.random.Generator
    ) -> Floats:
        """The share of each pattern's sampled paths whose sum of sign × integrated rate is > 0."""
        chain, topology = self.chain, self.partition.topology
        below = chain.prune(topology, self.lengths, self.partition.patterns, chosen)[0]
        n_states, _, n_rates = chain.stationary.shape
        starts = np.append(0, np.cumsum(counts))  # each pattern's first draw
        totals = np.zeros(starts[-1])
        rates = np.tile(chain.rates, n_states)
        sums = np.empty((len(rates), n_states + 1))
        cached_for = np.empty(len(rates), dtype=np.int64)

        def step(above: Ints, table: Floats, partials: Floats, weight: float) -> Ints:
            """Draw the end of one piece, and add ``weight`` times its mean rate to the totals."""
            drawn = above.copy()
            by_pattern = np.ascontiguousarray(partials.transpose(1, 0, 2))
            uniforms = rng.random(len(drawn))
            halves = rates * weight / 2
            _draw(table, by_pattern, starts, uniforms, halves, drawn, totals, sums, cached_for)
            return drawn

        prior = chain.stationary.reshape(1, n_states, 1, n_rates)
        root = step(np.zeros(len(totals), dtype=np.int64), prior, below[-1], 0.0)
        waiting = [(child, root) for child in topology.joins[-1]]
        while waiting:
            node, drawn = waiting.pop()
            length = self.lengths[node] / self.pieces[node]
            if length:
                table = chain.transitions(length)
                ends = [below[node]]
                while len(ends) < self.pieces[node]:
                    ends.append(chain.across(ends[-1], length))
                for partials in reversed(ends):
                    drawn = step(drawn, table, partials, signs[node] * length)
            if node >= topology.n_leaves:
                waiting += [(child, drawn) for child in topology.joins[node - topology.n_leaves]]
        tied = abs(totals) < 1e-9 * math.fsum(chain.rates)
        wins = np.where(tied, 0.5, totals > 0)
        return np.asarray(np.add.reduceat(wins, starts[:-1]) / counts)


@summing
def _weight(
    table: Floats, partials: Floats, pattern: int, start: int, end: int, rate: int
) -> float:
    """The chance of ending in one state, at any rate, times that of the data below."""
    total = 0.0
    for cell in range(table.shape[3]):
        total += table[start, end, rate, cell] * partials[pattern, end, cell]
    return total


@entry_point
def _draw(
    table: Floats,
    partials: Floats,
    starts: Ints,
    uniforms: Floats,
    halves: Floats,
    drawn: Ints,
    totals: Floats,
    sums: Floats,
    cached_for: Ints,
) -> None:
    """Move each draw down one piece, and add the trapezoid of its two rates to its total.

    A draw is ``state * n_rates + rate``. ``sums`` keeps the cumulative weights of the end states
    for each start that a pattern has met, since most of its draws share a few starts.
    """
    n_states, n_rates = table.shape[1], table.shape[3]
    for above in range(len(cached_for)):
        cached_for[above] = -1
    for pattern in range(len(starts) - 1):
        for draw in range(starts[pattern], starts[pattern + 1]):
            above = drawn[draw]
            start, rate = above // n_rates, above % n_rates
            if cached_for[above] != pattern:
                cached_for[above] = pattern
                sums[above, 0] = 0.0
                for end in range(n_states):
                    weight = _weight(table, partials, pattern, start, end, rate)
                    sums[above, end + 1] = sums[above, end] + weight
            remaining = uniforms[draw] * sums[above, n_states]
            end, cell = 0, 0
            while end < n_states - 1 and sums[above, end + 1] <= remaining:
                end += 1
            remaining -= sums[above, end]
            while cell < n_rates - 1:
                remaining -= table[start, end, rate, cell] * partials[pattern, end, cell]
                if remaining < 0:
                    break
                cell += 1
            drawn[draw] = end * n_rates + cell
            totals[draw] += halves[above] + halves[cell]
