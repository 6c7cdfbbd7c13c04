"""The clock's posterior on one rooted tree, as a function of an unconstrained position vector."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from dendropy_cir.clock import density
from dendropy_cir.clock.density import N_VALUES, Surrogate, TreePrior
from dendropy_cir.clock.inversion import WIDE, Bridges, log_correction
from dendropy_cir.clock.tape import new_tape
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.models.clock_priors import FIXED, AgeDensity, Prior

_VALUES_PER_NODE, _LINKS_PER_NODE = 48, 128  # on the tape, at most


class ClockState(NamedTuple):
    """The ages, clock values, rates and branch lengths that a position encodes."""

    ages: Floats  # of the inner nodes
    values: Floats  # the mean rate, alpha and b, in the unit of the ages
    rates: Floats  # on the branch above each node but the root
    lengths: Floats  # of the branches that the data see
    residuals: Floats


def branches_of(tree: TreeArrays) -> Ints:
    """For each node but the root, its branch among those that the data can tell apart."""
    root = len(tree.parents) - 1
    branches, below_root = np.arange(root), np.flatnonzero(tree.parents == root)
    if len(below_root) == 2:
        branches[-1] = below_root[0]
    return branches


def tree_prior(
    tree: TreeArrays, ages: Mapping[int, AgeDensity], distributions: Mapping[str, Prior]
) -> TreePrior:
    """Pack a tree, its calibrations and the clock's priors into arrays for the compiled density."""
    n_nodes = len(tree.parents)
    is_inner = ~np.isin(np.arange(n_nodes), tree.leaves)
    counts, densities = is_inner.astype(float), np.zeros((n_nodes, 8))
    floors, ceilings = np.zeros(n_nodes), np.full(n_nodes, math.inf)
    anchors = (np.isin(np.arange(n_nodes), list(ages)) if ages else is_inner).astype(float)
    for node, parent in enumerate(tree.parents.tolist()):
        if distribution := ages.get(node):
            counts[node], densities[node], ceilings[node] = (
                0,
                distribution.coefficients(),
                distribution.hard_upper,
            )
            floors[node] = max(floors[node], distribution.hard_lower)
        if parent >= 0:
            counts[parent] += counts[node]
            anchors[parent] += anchors[node]
            floors[parent] = max(floors[parent], floors[node])
    if not ages:
        floors[-1] = ceilings[-1] = 1.0
    rows = [
        (*distributions[per_time], 1)
        if per_time in distributions
        else (*distributions.get(name, Prior(FIXED, 1.0)), 0)
        for name, per_time in (("depth", "rate"), ("alpha", ""), ("turnover", "b"))
    ]
    return TreePrior(
        tree.parents.astype(np.int64),
        np.where(is_inner, np.cumsum(is_inner) - 1, -1).astype(np.int64),
        branches_of(tree).astype(np.int64),
        "alpha" in distributions,
        np.array(rows, dtype=float),
        distributions["growth"].first,
        counts,
        densities,
        floors,
        ceilings,
        anchors / anchors[-1],
    )


def no_data(tree: TreePrior) -> Surrogate:
    """A flat likelihood, for sampling from the prior alone."""
    none = np.zeros(tree.branch_of.max() + 1)
    return Surrogate(none, none, none, none, np.zeros((0, 0)), none, none)


class Posterior:
    """The log posterior density of node ages, clock values and rates; call it on a position."""

    def __init__(self, tree: TreePrior, data: Surrogate) -> None:
        self.tree, self.data, n_nodes = tree, data, len(tree.parents)
        self.n_dense = N_VALUES + int(tree.inner[-1]) + 1  # the coordinates of values and ages
        self.size = self.n_dense + (n_nodes + len(data.seen)) * tree.relaxed
        self._tape = new_tape(_VALUES_PER_NODE * n_nodes, _LINKS_PER_NODE * n_nodes)
        self._slots = np.zeros((density.N_ROWS, n_nodes), dtype=np.int64)

    def __reduce__(self) -> tuple[type, tuple[TreePrior, Surrogate]]:
        return Posterior, (self.tree, self.data)

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        """The log density and its gradient; −∞ and a zero gradient where numbers overflow."""
        gradient = np.empty(self.size)
        value = density.log_density(
            position, self.tree, self.data, self._tape, self._slots, gradient
        )
        if math.isfinite(value) and math.isfinite(gradient.sum()):
            return value, gradient
        return -math.inf, np.zeros(self.size)

    def state(self, position: Floats) -> ClockState:
        """Decode a position into ages, clock values, rates and branch lengths."""
        self(position)
        found, branches, count = (
            self._tape.values[self._slots],
            self.tree.branch_of,
            self.data.seen.size,
        )
        ages, lengths = found[density.AGE, self.tree.inner >= 0], found[density.LENGTH, :count]
        # The root's two branches divide their sum as their expected lengths do.
        divided = found[density.OWN_MEAN, :-1] * (lengths / found[density.MEAN, :count])[branches]
        values = found[density.VALUES, :N_VALUES] / [ages[-1], 1, ages[-1]]
        rates = divided / found[density.DURATION, :-1]
        return ClockState(ages, values, rates, lengths, found[density.RESIDUAL, :count])

    def log_correction(self, position: Floats) -> float:
        """The log importance weight of a position: its lengths' exact density over the sampled."""
        self(position)
        values, slots, count = self._tape.values, self._slots, len(self.data.seen)
        mean, variance = values[slots[density.MEAN : density.VARIANCE + 1, :count]]
        if not len(wide := np.flatnonzero(variance > (WIDE * mean) ** 2)):
            return 0.0
        times, roots = slots[density.TIMES, :-1], values[slots[density.RATE]]
        bridges = Bridges(
            values[times + 1], roots[self.tree.parents[:-1]], roots[:-1], values[times]
        )
        alpha, lengths = values[slots[density.VALUES, 1]], slots[density.LENGTH, :count]
        sampled = values[lengths], values[lengths + 2]
        return log_correction(alpha, bridges, self.tree.branch_of, *sampled, wide)

    def start(self, heights: Floats, ages: Mapping[int, AgeDensity]) -> Floats:
        """A starting position, from node heights in substitutions and from the calibrations."""
        tree, position = self.tree, np.zeros(self.size)
        inner = np.flatnonzero(tree.inner >= 0)[:-1]
        shares = np.clip(heights[inner] / heights[tree.parents[inner]], 0.02, 0.98)
        position[N_VALUES : self.n_dense - 1] = logit(shares)
        descent = -tree.anchors[inner] @ np.log(shares)
        guesses = [
            distribution.typical / max(heights[node] / heights[-1], 0.02)
            for node, distribution in ages.items()
        ]
        root = float(np.median(guesses or [1]))
        if tree.ceilings[-1] == math.inf:
            position[self.n_dense - 1] = math.log(max(root - tree.floors[-1], root / 10)) - descent
        for index, (kind, first, second, per_time) in enumerate(tree.distributions):
            typical = Prior(int(kind), first, second).typical * root**per_time
            if kind != FIXED:
                has_data = index == 0 and len(self.data.coupling)
                position[index] = math.log(heights[-1] if has_data else typical) - descent * (
                    index != 1
                )
        return position
