"""Substitution matrices paired with rate chains: their operators, and the chain rule back."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.operators import (
    LEFT_TRANSPOSED,
    RIGHT_TRANSPOSED,
    Operators,
    stacked_operators,
)
from dendropy_cir.likelihood.engine.simd import LANES
from dendropy_cir.likelihood.model_arrays import ChainSlots, MatrixSlots
from dendropy_cir.models.rates.grids import Grid, spectral_chains, unit_chains
from dendropy_cir.models.substitution.eigensystems import Eigensystems

_ALPHA_STEP = 3e-6  # building a grid has rounding errors of its own
_Item = TypeVar("_Item")


class Process(NamedTuple):
    """A matrix and a rate chain on a grid. Lasting classes share one."""

    matrix: MatrixSlots
    chain: ChainSlots
    grid: Grid | None
    multiplier: int

    @property
    def shape(self) -> tuple[int, int, bool, bool]:
        """The numbers of states and rates, whether rates change, and whether there is a grid."""
        n_rates = self.grid.n_rates if self.grid else self.chain.n_rates
        return len(self.matrix.frequencies), n_rates or 0, self.chain.moving, bool(self.grid)


class Built(NamedTuple):
    """A stack of processes at some values."""

    systems: Eigensystems
    rates: Floats  # of each chain, before the multiplier
    weights: Floats
    generators: Floats | None
    operators: Operators


class _Diagonalised(NamedTuple):
    """Eigensystems, kept for as long as the numbers that they came from stay the same."""

    key: bytes
    systems: Eigensystems


class ProcessStack:
    """Processes of one shape. Slots below ``n_values`` are unknowns, whose gradients are wanted."""

    def __init__(self, processes: Sequence[Process], n_values: int) -> None:
        self.n_states, self.n_rates, self.moving, self._gridded = processes[0].shape
        matrices, self._matrix = _distinct([process.matrix for process in processes])
        chains, self._chain = _distinct([(process.chain, process.grid) for process in processes])
        self._pairs, self._frequencies, self._bursts = map(np.array, zip(*matrices, strict=True))
        self._chains = np.array([chain.slots for chain, _ in chains])
        self._grids = tuple(grid for _, grid in chains if grid)
        self._multipliers = np.array([process.multiplier for process in processes])
        # The gradient by the matrix costs a third of a reverse pass, and bursts do not need it.
        self.by_matrix = bool(min(self._pairs.min(), self._frequencies.min()) < n_values)
        self._by_alpha = self._gridded and bool(self._chains[:, 0].min() < n_values)
        self._latest: _Diagonalised | None = None

    def build(self, extended: Floats) -> Built:
        """The operators at these values."""
        exchangeabilities, frequencies = extended[self._pairs], extended[self._frequencies]
        key = exchangeabilities.tobytes() + frequencies.tobytes()
        latest = self._latest
        if latest is None or latest.key != key:
            latest = _Diagonalised(key, Eigensystems(exchangeabilities, frequencies))
            self._latest = latest
        systems = latest.systems
        rates, weights, generators = self._chains_at(extended[self._chains])
        operators = stacked_operators(
            systems.left[self._matrix],
            systems.right[self._matrix],
            systems.values(extended[self._bursts])[self._matrix],
            systems.frequencies[self._matrix],
            rates[self._chain] * extended[self._multipliers, None],
            weights[self._chain],
            None if generators is None else generators[self._chain],
        )
        return Built(systems, rates, weights, generators, operators)

    def _chains_at(self, numbers: Floats) -> tuple[Floats, Floats, Floats | None]:
        """The chains' rates, weights and generators, from the numbers in their slots."""
        k = self.n_rates
        if not self._gridded:
            generators = numbers[:, 2 * k :].reshape(-1, k, k) if self.moving else None
            return numbers[:, :k], numbers[:, k : 2 * k], generators
        return spectral_chains(numbers, self._grids, self.moving)

    def n_sums(self, operators: Operators) -> int:
        """How many sums a reverse pass keeps for each process."""
        _, n, k = operators.exponents.shape
        n_pairs = operators.pairs.shape[1]
        if not self.moving:
            return int(n * k + n * k * (n if self.by_matrix else 1))
        n_commutator_sums = 2 * n * n * LANES if self.by_matrix else 0
        return int(n * k + n_pairs * k * k + n_commutator_sums)

    def add_gradient(self, extended: Floats, built: Built, sums: Floats, by_slots: Floats) -> None:
        """From the reverse passes' sums, a row for each process, add to the gradient by slots."""
        in_eigenbasis, by_frequencies, by_rates, by_log_weights, by_generators = self._gradients(
            built.operators, sums
        )
        np.add.at(by_slots, self._multipliers, (by_rates * built.rates[self._chain]).sum(axis=1))
        matrix_gradients = built.systems.gradients(
            extended[self._bursts],
            _summed(in_eigenbasis, self._matrix),
            _summed(by_frequencies, self._matrix),
        )
        matrix_slots = self._pairs, self._frequencies, self._bursts
        for slots, gradient in zip(matrix_slots, matrix_gradients, strict=True):
            np.add.at(by_slots, slots, gradient)
        by_rates = _summed(by_rates * extended[self._multipliers, None], self._chain)
        by_log_weights = _summed(by_log_weights, self._chain)
        by_generators = _summed(by_generators, self._chain)
        if self._gridded:
            by_chain = self._by_diffusion(extended, built, by_rates, by_log_weights, by_generators)
        else:
            by_weights = by_log_weights / np.where(built.weights > 0, built.weights, 1)
            by_chain = np.hstack([by_rates, by_weights, by_generators.reshape(len(by_rates), -1)])
        np.add.at(by_slots, self._chains, by_chain)

    def _gradients(
        self, operators: Operators, sums: Floats
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Gradients by Q, the root's frequencies, and the chain's rates, log weights and G."""
        count, n, k = operators.exponents.shape  # n states and k rates, with their padding
        n_states, n_rates = self.n_states, self.n_rates
        by_prior = sums[:, : n * k].reshape(count, n, k)
        rest = sums[:, n * k :]
        values, rates = operators.values, operators.rates[:, None]
        if self.moving:
            first, second = operators.pairs
            blocks = rest[:, : len(first) * k * k].reshape(count, -1, k, k)
            blocks = operators.bases[:, LEFT_TRANSPOSED, first] @ blocks
            blocks = blocks @ operators.bases[:, RIGHT_TRANSPOSED, second]
            by_exponents = blocks.diagonal(axis1=2, axis2=3)
            by_generators = blocks[:, :n_states, :n_rates, :n_rates].sum(axis=1)
            in_eigenbasis = np.zeros((count, n, n))
            if self.by_matrix:
                # Between distinct eigenvalues the derivative is a commutator over their gap,
                # which is cheap. Equal or close ones need the full product of their rates.
                outer = rest[:, len(first) * k * k :].reshape(count, 2, n, n, LANES).sum(axis=4)
                gaps = values[..., None] - values[:, None]
                in_eigenbasis = operators.right.mT @ (outer[:, 0] - outer[:, 1]) @ operators.left.mT
                in_eigenbasis /= np.where(gaps == 0, 1, gaps)
            in_eigenbasis[:, first, second] = (by_exponents * rates).sum(axis=2)
        else:
            by_generators = np.empty((count, 0, 0))
            products = rest.reshape(count, n, -1, k)
            # Unless the gradient by the matrix is wanted, the diagonal is the only column.
            diagonal = np.arange(n) if self.by_matrix else np.zeros(n, dtype=int)
            by_exponents = products[:, np.arange(n), diagonal]
            in_eigenbasis = (products * rates[:, None]).sum(axis=3)
            if not self.by_matrix:
                in_eigenbasis = in_eigenbasis * np.eye(n)
        by_frequencies = (by_prior * operators.weights[:, None]).sum(axis=2)
        by_rates = (by_exponents[:, :n_states] * values[:, :n_states, None]).sum(axis=1)
        by_weights = (by_prior * operators.frequencies[..., None]).sum(axis=1)
        by_log_weights = by_weights * operators.weights
        return (
            in_eigenbasis[:, :n_states, :n_states],
            by_frequencies[:, :n_states],
            by_rates[:, :n_rates],
            by_log_weights[:, :n_rates],
            by_generators,
        )

    def _by_diffusion(
        self,
        extended: Floats,
        built: Built,
        by_rates: Floats,
        by_log_weights: Floats,
        by_generators: Floats,
    ) -> Floats:
        """The gradient by each chain's α, b and ν."""
        numbers = extended[self._chains]
        alphas = numbers[:, 0]
        gradient = np.zeros(self._chains.shape)
        if self.moving:
            _, _, diffusion = unit_chains(tuple(alphas.tolist()), self._grids)
            jumps = built.weights[:, None] - np.eye(self.n_rates)
            gradient[:, 1:] = (by_generators * np.array([diffusion, jumps])).sum(axis=(2, 3)).T
        if self._by_alpha:
            rates, weights, generators = self._chains_at(numbers * [1 + _ALPHA_STEP, 1, 1])
            log_weight_changes = np.log(weights / built.weights)
            change = by_rates * (rates - built.rates) + by_log_weights * log_weight_changes
            if generators is not None and built.generators is not None:
                change += (by_generators * (generators - built.generators)).sum(axis=2)
            gradient[:, 0] = change.sum(axis=1) / (_ALPHA_STEP * alphas)
        return gradient


def _distinct(items: Sequence[_Item]) -> tuple[list[_Item], Ints]:
    """The distinct items, and each item's number among them."""
    numbers: dict[_Item, int] = {}
    item_numbers = np.array([numbers.setdefault(item, len(numbers)) for item in items])
    return list(numbers), item_numbers


def _summed(rows: Floats, groups: Ints) -> Floats:
    """The sum of the rows of each group, where groups are numbered as they first appear."""
    if groups[-1] == len(groups) - 1:
        return rows
    sums = np.zeros((groups.max() + 1, *rows.shape[1:]))
    np.add.at(sums, groups, rows)
    return sums
