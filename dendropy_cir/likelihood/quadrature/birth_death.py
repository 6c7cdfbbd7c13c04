"""The last resort of quadrature: a birth-death chain, extrapolated to zero spacing.

Its operators are products of positive matrices, so even the farthest tail keeps its relative
accuracy, which an eigendecomposition cannot offer.
"""

import itertools
import math

import numpy as np
from scipy import special

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.operators import operators_of
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import Diffusion, trusted_chain
from dendropy_cir.models.rates.grids import birth_death_chain

_TAILS = (1e-15, 1e-25, 1e-40, 1e-60, 1e-90, 1e-130, 1e-180, 1e-240)
_HALVINGS = 4
_STORED_ENTRIES = 4_000_000  # in one power of the step matrix; there are some twenty powers
_TAYLOR_TERMS = 16


class _BirthDeathBranches:
    """Carries partials along branches, with the rate on a birth-death chain.

    A branch is whole steps, taken by powers of two, and a Taylor series for the rest. E stands for
    the transition operator over a time.
    """

    def __init__(
        self,
        system: Eigensystem,
        distribution: Diffusion,
        lengths: Floats,
        cells: range,
        width: float,
    ) -> None:
        low, high = (cells.start * width) ** 2, (cells.stop * width) ** 2
        rates, log_weights, self._up, self._down = birth_death_chain(
            distribution.alpha, distribution.b, len(cells), low, high
        )
        self._system = system
        self._jumps = distribution.nu * np.exp(log_weights)
        # The engine joins and scales as for this chain, and leaves the branches to us.
        still = operators_of(system, trusted_chain(rates, np.exp(log_weights), None), lengths)
        self.joins = still._replace(rates_change=distribution.moves)
        leaving = np.append(self._up, 0) + np.append(0, self._down) + distribution.nu
        self._diagonal = np.outer(system.values, rates)[:, None] - leaving
        step = 0.25 / abs(self._diagonal).max()
        steps, self._rests = np.divmod(lengths, step)
        self._steps = [int(count) for count in steps]
        identity = np.tile(np.eye(len(rates)), (len(system.values), 1, 1))
        self._powers = [identity + self._increment(identity, step)]
        while len(self._powers) < max(self._steps).bit_length():
            self._powers.append(self._powers[-1] @ self._powers[-1])
        self._leaf_increments = self._on_leaves((len(lengths) + 1) // 2)

    def _increment(self, rows: Floats, time: float | Floats) -> Floats:
        """(E − I) applied to each row, for at most one step."""
        term, total = rows, np.zeros_like(rows)
        for order in range(1, _TAYLOR_TERMS + 1):
            following = term * self._diagonal
            following[..., :-1] += term[..., 1:] * self._up
            following[..., 1:] += term[..., :-1] * self._down
            if self._jumps.any():
                following += (term @ self._jumps)[..., None]
            term = following * (time / order)
            total += term
        return total

    def _on_leaves(self, n_leaves: int) -> Floats:
        """(E − I)·1, as leaves × eigenvalues × rates."""
        ones = np.ones((len(self._system.values), n_leaves, len(self._jumps)))
        increments = self._increment(ones, self._rests[:n_leaves, None])
        whole = increments + 1
        for bit, power in enumerate(self._powers):
            taking = [leaf for leaf in range(n_leaves) if self._steps[leaf] >> bit & 1]
            whole[:, taking] = whole[:, taking] @ power
        increments = np.where(np.array(self._steps[:n_leaves])[:, None], whole - 1, increments)
        increments[-1] = 0
        return increments.transpose(1, 0, 2)

    def __call__(self, node: int, rows: Floats) -> None:
        """Apply the branch above a node to rows × states × rates, in place."""
        left, right = self._system.left, self._system.right
        rotated = left @ rows
        if node < len(self._leaf_increments):
            rows += right @ (rotated * self._leaf_increments[node])
            return
        rotated = rotated.transpose(1, 0, 2)
        result = self._increment(rotated, float(self._rests[node]))
        if self._steps[node]:
            result += rotated
            rows[:] = 0
        for bit, power in enumerate(self._powers):
            if self._steps[node] >> bit & 1:
                result = result @ power
        rows += right @ result.transpose(1, 0, 2)


def extrapolated_log_likelihoods(
    partition: PartitionData,
    chosen: Ints,
    system: Eigensystem,
    distribution: Diffusion,
    lengths: Floats,
    target: float,
) -> tuple[Floats, Floats]:
    """Pattern log-likelihoods and their errors, by Romberg extrapolation of birth-death chains.

    The spacing is halved, and the range widened whenever its ends matter. The errors are within
    ``target`` if memory allowed.
    """
    alpha = distribution.alpha
    first_cells = math.isqrt(_STORED_ENTRIES // len(system.values)) >> _HALVINGS

    def span(tail: float) -> tuple[float, float]:
        """The square roots of the lowest and highest rates, with this much cut off each end."""
        low, high = special.gammaincinv(alpha, tail), special.gammainccinv(alpha, tail)
        return math.sqrt(low / alpha), math.sqrt(high / alpha)

    def at(tail: float, width: float) -> Floats:
        """The log-likelihoods on cells of this width; NaN where they come out negative."""
        low, high = span(tail)
        cells = range(math.floor(low / width), math.ceil(high / width))
        branches = _BirthDeathBranches(system, distribution, lengths, cells, width)
        values, negative = partition.evaluate(branches.joins, chosen, branches)
        return np.where(negative, np.nan, values)

    for nearer, tail in itertools.pairwise(_TAILS):
        low, high = span(tail)
        row: list[Floats] = []  # of Romberg's table
        for halvings in range(_HALVINGS + 1):
            width = (high - low) / (first_cells << halvings)
            previous = row
            row = [at(tail, width)]
            # A coarse grid can hide a tail that a finer one shows, so each is checked.
            tail_errors = distance(row[0], at(nearer, width))
            if tail_errors.max() > target / 2 and tail != _TAILS[-1]:
                break
            with np.errstate(invalid="ignore"):
                for order, earlier in enumerate(previous[:2], 1):
                    row.append(row[-1] + (row[-1] - earlier) / (4**order - 1))
            if halvings >= 2:
                values = np.where(np.isfinite(row[-1]), row[-1], row[0])
                errors = np.maximum(distance(values, previous[-1]), distance(values, row[-2]))
                errors += tail_errors
                if errors.max() <= target or halvings == _HALVINGS:
                    return values, errors
    raise AssertionError("the last tail always returns")


def distance(first: Floats, second: Floats) -> Floats:
    """How far two log-likelihoods differ: 0 if both are −inf, inf if either is NaN."""
    with np.errstate(invalid="ignore"):
        gaps = np.where(first == second, 0.0, abs(first - second))
    return np.where(np.isnan(gaps), np.inf, gaps)
