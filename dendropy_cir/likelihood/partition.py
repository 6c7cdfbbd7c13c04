"""A partition's patterns, and the batches in which they are worked and shared out."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.likelihood.engine.blocks import Block, make_block
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.likelihood.engine.pruning import Branch, Pass
from dendropy_cir.likelihood.topology import Topology

BATCH_PATTERNS = 5000
_BLOCK_ENTRIES = 1 << 19  # in the partials of one node
_LEAST_BLOCK_PATTERNS = 64
_FREQUENCY_ROUNDS = 50  # of sharing out the ambiguous symbols
# Stands in for the counted frequency of a state that never occurs; Q needs it positive.
_LEAST_FREQUENCY = 1e-9


class PartitionData:
    """The patterns of one partition, or some of them, on a topology."""

    def __init__(self, topology: Topology, patterns: Patterns) -> None:
        self.topology, self.patterns = topology, patterns
        self.counts = patterns.counts
        self.everything: Ints = np.arange(len(self.counts))
        self._splits: dict[int, list[tuple[Ints, PartitionData]]] = {}

    def __reduce__(self) -> tuple[type, tuple[Topology, Patterns]]:
        # What is cached is quicker made than sent.
        return PartitionData, (self.topology, self.patterns)

    def some(self, chosen: Ints, counts: Floats | None = None) -> "PartitionData":
        """These patterns alone, without their sites."""
        no_sites = self.everything[:0]
        counts = self.counts[chosen] if counts is None else counts
        codes = self.patterns.codes.take(chosen, axis=1)
        kept = replace(
            self.patterns, codes=codes, counts=counts, site_patterns=no_sites, site_numbers=no_sites
        )
        return PartitionData(self.topology, kept)

    @cached_property
    def order(self) -> Ints:
        """The patterns' indices, sorted so that similar patterns are neighbours."""
        columns = np.ascontiguousarray(self.patterns.codes.T)
        return np.argsort(columns.view(f"V{columns[0].nbytes}").ravel(), kind="stable")

    def batches(self, most: int) -> list[tuple[Ints, "PartitionData"]]:
        """Even batches of at most this many patterns, each with its places in the partition."""
        count = -(-len(self.counts) // min(most, BATCH_PATTERNS))
        if count == 1:
            return [(self.everything, self)]
        count += count % 2  # cores come in pairs
        if count not in self._splits:
            runs = np.array_split(self.order, count)
            self._splits = {count: [(run, self.some(run)) for run in runs if len(run)]}
        return self._splits[count]

    @cached_property
    def _whole_block(self) -> Block:
        return make_block(self.topology, self.patterns, self.everything)

    def block(self, chosen: Ints) -> Block:
        """The pruning steps for these patterns, which must be in rising order."""
        if len(chosen) == len(self.counts):
            return self._whole_block
        return make_block(self.topology, self.patterns, chosen)

    def evaluate(
        self, operators: Operators, chosen: Ints, branch: Branch | None = None
    ) -> tuple[Floats, Bools]:
        """The log of the size of each chosen pattern's likelihood, and whether it is negative."""
        size = max(_BLOCK_ENTRIES // operators.exponents.size, _LEAST_BLOCK_PATTERNS)
        runs = [chosen] if len(chosen) <= size else np.array_split(chosen, -(-len(chosen) // size))
        magnitudes, negative = [], []
        for run in runs:
            pruned = Pass(operators, self.block(run), branch=branch)
            magnitudes.append(pruned.log_magnitudes)
            negative.append(pruned.totals < 0)
        return np.concatenate(magnitudes), np.concatenate(negative)

    def if_invariant(self, frequencies: Floats) -> Floats:
        """The log-likelihoods at a rate of 0."""
        with np.errstate(divide="ignore"):
            return np.log(self.constant_states @ frequencies)

    @cached_property
    def counted_frequencies(self) -> Floats:
        """State frequencies, with each ambiguous symbol shared out in proportion to them."""
        sets, counts = self.patterns.state_sets, self.patterns.counts
        tally = np.sum([np.bincount(row, counts, len(sets)) for row in self.patterns.codes], axis=0)
        tally[sets.all(axis=1)] = 0
        frequencies = np.full(sets.shape[1], 1 / sets.shape[1])
        if tally.any():
            for _ in range(_FREQUENCY_ROUNDS):
                expected = frequencies * ((tally / (sets @ frequencies)) @ sets)
                frequencies = np.maximum(expected / expected.sum(), _LEAST_FREQUENCY)
        return np.asarray(frequencies / frequencies.sum())

    @property
    def missing(self) -> Bools:
        """Leaves × patterns: where the symbol is a gap or an unknown."""
        return np.asarray(self.patterns.state_sets.all(axis=1))[self.patterns.codes]

    @cached_property
    def constant_states(self) -> Floats:
        """Patterns × states: 1 where every leaf allows the state."""
        bits = 1 << np.arange(self.patterns.state_sets.shape[1])
        masks = self.patterns.state_sets.astype(int) @ bits
        common = np.full(len(self.everything), bits.sum())
        for row in self.patterns.codes:
            common &= masks[row]
        return np.asarray((common[:, None] & bits) > 0, dtype=float)

    @cached_property
    def present(self) -> Bools:
        """The leaves that have any data."""
        return np.asarray(~self.missing.all(axis=1))

    @property
    def spanned(self) -> Bools:
        """The branches that join the leaves with any data."""
        below = self.topology.leaves_below(self.present)
        return np.asarray((below > 0) & (below < below[-1]))

    @cached_property
    def n_variable(self) -> float:
        """The number of sites that cannot be constant."""
        return float(self.counts @ ~self.constant_states.any(axis=1))

    @cached_property
    def constants(self) -> "PartitionData":
        """A constant pattern for each state, over the leaves that have any data."""
        sets = self.patterns.state_sets
        states = np.arange(sets.shape[1])
        codes = np.where(self.present[:, None], states, self.patterns.codes[:, :1])
        counts = np.ones(len(states))
        no_sites = states[:0]
        patterns = Patterns(codes, sets, self.patterns.data_type, counts, no_sites, no_sites)
        return PartitionData(self.topology, patterns)

    def with_constants(self, counts: Floats) -> "PartitionData":
        """This partition with the constant patterns added last, at these counts."""
        codes = np.hstack([self.patterns.codes, self.constants.patterns.codes])
        counts = np.append(self.counts, counts)
        return PartitionData(self.topology, replace(self.patterns, codes=codes, counts=counts))
