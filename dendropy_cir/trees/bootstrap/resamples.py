"""The bootstrap's resamples of the sites."""

from collections.abc import Iterator, Sequence

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.trees.rank.resampling import drawn_counts

_MOST_KEPT = 1 << 22  # replicates × patterns


class Resamples:
    """Resamples in which each partition keeps its number of sites.

    ``counts`` are those of each partition's patterns. Resamples that would fill much memory are
    drawn anew from the seed at each use.
    """

    def __init__(self, counts: Sequence[Floats], n_replicates: int, seed: int) -> None:
        self.counts, self.n_replicates, self.seed = counts, n_replicates, seed
        self._kept: list[list[Floats]] = []
        if n_replicates * sum(map(len, counts)) <= _MOST_KEPT:
            self._kept = [list(self._drawn(partition)) for partition in range(len(counts))]

    def _drawn(self, partition: int) -> Iterator[Floats]:
        """Yield the counts of one partition's patterns, as batches of replicates × patterns."""
        counts, rng = self.counts[partition], np.random.default_rng([self.seed, partition])
        length = np.array([int(counts.sum())])
        return (drawn for _, drawn in drawn_counts(counts, length, self.n_replicates, rng))

    def totals(self, values: Floats) -> Floats:
        """Sum rows × patterns over each replicate's sites, to give rows × replicates."""
        totals = np.zeros((self.n_replicates, len(values)))
        ends = np.cumsum([len(counts) for counts in self.counts])
        for partition, rows in enumerate(np.split(values, ends[:-1], axis=1)):
            batches = self._kept[partition] if self._kept else self._drawn(partition)
            totals += np.concatenate([drawn @ rows.T for drawn in batches])
        return totals.T
