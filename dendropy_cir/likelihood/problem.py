"""One tree with one set of patterns, prepared for many evaluations."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.likelihood.engine.blocks import Block, make_blocks
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.likelihood.engine.pruning import Pruner
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.model import Model
from dendropy_cir.models.substitution.reversible import data_type_of
from dendropy_cir.parallel.team import over_blocks

_TYPE_NAMES = {"dna": "DNA", "protein": "protein", "binary": "two-state"}
# Stands in for the counted frequency of a state that never occurs; Q needs it positive.
_LEAST_FREQUENCY = 1e-9


class Problem:
    def __init__(self, tree: TreeArrays, patterns: Patterns, threads: int = 1) -> None:
        self.tree, self.patterns, self.threads = tree, patterns, threads
        self.topology = topology_of(tree)
        self.everything: Ints = np.arange(len(patterns.counts))

    def fresh(self) -> "Problem":
        """A copy to work on, so that its blocks are freed while a list of jobs lives on."""
        return copy.copy(self)

    @cached_property
    def _all_blocks(self) -> list[Block]:
        return make_blocks(self.topology, self.patterns, self.everything)

    def blocks(self, chosen: Ints) -> list[Block]:
        if len(chosen) == len(self.everything):
            return self._all_blocks
        return make_blocks(self.topology, self.patterns, chosen)

    def evaluate(self, operators: Operators, chosen: Ints) -> Floats:
        """The log-likelihoods of the chosen patterns."""
        pruner = Pruner(self.topology, self.patterns.state_sets, operators)
        blocks = self.blocks(chosen)
        values = np.empty(len(self.everything))
        results = over_blocks(pruner.log_likelihoods, blocks, self.threads if blocks[1:] else 1)
        for block, result in zip(blocks, results, strict=True):
            values[block.patterns] = result
        return values[chosen]

    def bound(self, model: Model) -> Model:
        """The model, checked against the data's type and with any counted frequencies filled in."""
        substitution = model.substitution
        kind = data_type_of(substitution.n_states)
        if kind != self.patterns.data_type:
            wanted = _TYPE_NAMES[kind] if kind else f"{substitution.n_states}-state"
            raise InputError(
                f"{substitution._family.name} is a {wanted} model, but the alignment holds "
                f"{_TYPE_NAMES[self.patterns.data_type]} data"
            )
        if substitution._frequencies != "counted":
            return model
        return replace(model, substitution=substitution._with_frequencies(self.counted_frequencies))

    @cached_property
    def counted_frequencies(self) -> Floats:
        """State frequencies, with each ambiguous symbol shared out in proportion to them."""
        sets, counts = self.patterns.state_sets, self.patterns.counts
        tally = np.sum([np.bincount(row, counts, len(sets)) for row in self.patterns.codes], axis=0)
        tally[sets.all(axis=1)] = 0
        frequencies = np.full(sets.shape[1], 1 / sets.shape[1])
        for _ in range(50 if tally.any() else 0):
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

    def log_invariant_odds(self, model: Model) -> Floats | None:
        """For each pattern, log(p / (1 − p) · P(pattern | invariant site)); None without +I."""
        if not model.invariant:
            return None
        chances = self.constant_states @ model.substitution.frequencies
        with np.errstate(divide="ignore"):
            return np.log(chances * model.invariant * model._rate_scale)

    def with_invariant_sites(self, model: Model, variable: Floats) -> Floats:
        """Mix the invariant class into the log-likelihoods of the variable one."""
        odds = self.log_invariant_odds(model)
        if odds is None:
            return variable
        with np.errstate(invalid="ignore"):
            mixed: Floats = np.logaddexp(odds, variable) - np.log(model._rate_scale)
        return mixed


def scaled_system(model: Model) -> Eigensystem:
    """Q's eigensystem at the variable sites, which run faster when some sites are invariant."""
    system = model.substitution._eigensystem()
    return replace(system, values=system.values * model._rate_scale)
