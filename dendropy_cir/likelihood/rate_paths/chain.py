"""A site class as one Markov chain on (state, rate), with plain pruning that keeps every node."""

import numpy as np
from scipy import special

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.likelihood.topology import Topology
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.rates.chain import Diffusion, RateChain, trusted_chain
from dendropy_cir.models.rates.grids import birth_death_chain

_TAIL = 1e-6
_LEAST_SHAPE_TO_CUT = 2  # below this α, the cells start at a rate of 0


def markov_chain(distribution: RateChain | Diffusion, n_cells: int) -> RateChain:
    """Discretise a rate diffusion as a birth-death chain; a finite chain is returned as it is.

    Unlike the spectral grids, it has no negative probabilities.
    """
    if not isinstance(distribution, Diffusion):
        return distribution
    low, high = (
        float(end(distribution.alpha, _TAIL)) / distribution.alpha
        for end in (special.gammaincinv, special.gammainccinv)
    )
    if distribution.alpha < _LEAST_SHAPE_TO_CUT:
        low = 0.0
    rates, log_weights, up, down = birth_death_chain(
        distribution.alpha, distribution.b, n_cells, low, high
    )
    weights = np.exp(log_weights)
    flows = np.diag(up, 1) + np.diag(down, -1) + distribution.nu * weights
    return trusted_chain(rates, weights, flows - np.diag(flows.sum(axis=1)))


class JointChain:
    """One site class as a Markov chain on pairs of a state and a rate.

    Partial likelihoods are states × patterns × rates. Lengths are those of the tree.
    """

    def __init__(self, site_class: SiteClass, n_cells: int) -> None:
        chain = markov_chain(site_class.distribution, n_cells)
        self._system = site_class.system
        self.rates = chain.rates
        root_weights = np.sqrt(chain.weights)
        self.stationary = self._system.frequencies[:, None, None] * chain.weights
        moves = (
            0 if chain.generator is None else chain.generator * root_weights[:, None] / root_weights
        )
        values = self._system.values[:, None, None]
        exponents, vectors = np.linalg.eigh(moves + values * np.diag(chain.rates))
        self._exponents = np.minimum(exponents, 0) * site_class.scale
        self._right = vectors / root_weights[:, None]
        self._left = vectors.transpose(0, 2, 1) * root_weights

    def _by_eigenvalue(self, length: float) -> Floats:
        """``exp((G + λ diag(r)) t)`` for each eigenvalue λ of Q (Lepage et al., section 4)."""
        return np.asarray((self._right * np.exp(length * self._exponents)[:, None]) @ self._left)

    def across(self, partials: Floats, length: float) -> Floats:
        """Carry partial likelihoods along a branch, to its other end."""
        system = self._system
        shape = partials.shape
        rotated = (system.left @ partials.reshape(shape[0], -1)).reshape(shape)
        rotated = rotated @ self._by_eigenvalue(length).transpose(0, 2, 1)
        moved = system.right @ rotated.reshape(shape[0], -1)
        return np.asarray(np.maximum(moved, 0, out=moved).reshape(shape))

    def transitions(self, length: float) -> Floats:
        """A branch's transition probabilities: start state × end state × start rate × end rate."""
        system = self._system
        n_states = len(system.values)
        projections = (system.right[:, None] * system.left.T).reshape(-1, n_states)
        table = projections @ self._by_eigenvalue(length).reshape(n_states, -1)
        shape = n_states, n_states, len(self.rates), len(self.rates)
        return np.asarray(np.maximum(table, 0, out=table).reshape(shape))

    def prune(
        self, topology: Topology, lengths: Floats, patterns: Patterns, chosen: Ints
    ) -> tuple[list[Floats], list[Floats], list[Floats]]:
        """Run Felsenstein's pruning on the ``chosen`` patterns, keeping every node's result.

        Returns each node's partials, the same seen from its parent, and their log scales.
        """
        below = [
            np.broadcast_to(sets.T[..., None], (*sets.T.shape, len(self.rates)))
            for sets in patterns.state_sets[patterns.codes[:, chosen]]
        ]
        scales = [np.zeros(len(chosen))] * len(below)
        messages = [self.across(leaf, length) for leaf, length in zip(below, lengths, strict=False)]
        for node, (first, second) in enumerate(topology.joins, topology.n_leaves):
            partials, scale = rescaled(messages[first] * messages[second])
            below.append(partials)
            scales.append(scale + scales[first] + scales[second])
            messages.append(self.across(partials, lengths[node]))
        return below, messages, scales


def rescaled(partials: Floats) -> tuple[Floats, Floats]:
    """Partials that add up to 1 for each pattern, and the logs of the sums that they had."""
    totals = np.maximum(pattern_sums(partials), 1e-300)
    return partials / totals[:, None], np.log(totals)


def pattern_sums(partials: Floats) -> Floats:
    """Each pattern's sum of partials, over states and rates."""
    return np.asarray(partials.sum(axis=0) @ np.ones(partials.shape[2]))


def in_runs(chosen: Ints, entries_each: int, most_entries: int) -> list[Ints]:
    """Split patterns into runs whose partials have at most about ``most_entries`` entries."""
    count = min(-(-len(chosen) * entries_each // most_entries), len(chosen))
    return np.array_split(chosen, count) if count else []
