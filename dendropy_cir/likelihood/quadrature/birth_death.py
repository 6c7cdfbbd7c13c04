"""The last resort of quadrature: a birth-death chain, extrapolated to zero spacing.

Its operators are products of positive matrices, so even the farthest tail keeps its relative
accuracy, which an eigendecomposition cannot offer.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.grids import birth_death_chain

_TAILS = (1e-15, 1e-25, 1e-40, 1e-60, 1e-90, 1e-130, 1e-180, 1e-240)
_HALVINGS = 4
_STORED_ENTRIES = 4_000_000  # in one power of the step matrix; there are some twenty powers
_TAYLOR_TERMS = 16


class BirthDeathOperators:
    """A branch as whole steps, taken by powers of two, and a Taylor series for the rest."""

    def __init__(
        self,
        system: Eigensystem,
        process: CIRProcess,
        lengths: Floats,
        cells: range,
        width: float,
    ) -> None:
        low, high = (cells.start * width) ** 2, (cells.stop * width) ** 2
        rates, log_weights, self._up, self._down = birth_death_chain(
            process.alpha, process.b, len(cells), low, high
        )
        self.system, self.lengths, self.weights = system, lengths, np.exp(log_weights)
        self.rates_change = process.b > 0
        leaving = np.append(self._up, 0) + np.append(0, self._down)
        self._diagonal = np.outer(system.values, rates)[:, None] - leaving
        step = 0.25 / abs(self._diagonal).max()
        steps, self._rests = np.divmod(lengths, step)
        self._steps = [int(count) for count in steps]
        self.incremental = steps == 0
        identity = np.tile(np.eye(len(rates)), (len(system.values), 1, 1))
        self._powers = [identity + self._increment(identity, step)]
        while len(self._powers) < max(self._steps).bit_length():
            self._powers.append(self._powers[-1] @ self._powers[-1])

    def _increment(self, rows: Floats, time: float | Floats) -> Floats:
        """(E − I) applied to each row, for at most one step."""
        term, total = rows, np.zeros_like(rows)
        for order in range(1, _TAYLOR_TERMS + 1):
            following = term * self._diagonal
            following[..., :-1] += term[..., 1:] * self._up
            following[..., 1:] += term[..., :-1] * self._down
            term = following * (time / order)
            total += term
        return total

    def leaf_increments(self, n_leaves: int) -> Floats:
        ones = np.ones((len(self.system.values), n_leaves, len(self.weights)))
        increments = self._increment(ones, self._rests[:n_leaves, None])
        whole = increments + 1
        for bit, power in enumerate(self._powers):
            taking = [leaf for leaf in range(n_leaves) if self._steps[leaf] >> bit & 1]
            whole[:, taking] = whole[:, taking] @ power
        increments = np.where(self.incremental[:n_leaves, None], increments, whole - 1)
        increments[-1] = 0
        return increments.transpose(1, 0, 2)

    def along_rates(self, node: int, partial: Floats, out: Floats) -> None:
        result = self._increment(partial, float(self._rests[node]))
        if self._steps[node]:
            result += partial
        for bit, power in enumerate(self._powers):
            if self._steps[node] >> bit & 1:
                result = result @ power
        out[:] = result


def extrapolated_log_likelihoods(
    evaluate: Callable[[Operators], Floats],
    system: Eigensystem,
    process: CIRProcess,
    lengths: Floats,
    target: float,
) -> tuple[Floats, Floats]:
    """Halve the spacing and extrapolate (Romberg); widen the range whenever its ends matter.

    Returns the patterns' values and errors, which are within ``target`` if memory allowed.
    """
    alpha = process.alpha
    first_cells = math.isqrt(_STORED_ENTRIES // len(system.values)) >> _HALVINGS

    def span(tail: float) -> tuple[float, float]:
        low, high = special.gammaincinv(alpha, tail), special.gammainccinv(alpha, tail)
        return math.sqrt(low / alpha), math.sqrt(high / alpha)

    def at(tail: float, width: float) -> Floats:
        low, high = span(tail)
        cells = range(math.floor(low / width), math.ceil(high / width))
        return evaluate(BirthDeathOperators(system, process, lengths, cells, width))

    for nearer, tail in itertools.pairwise(_TAILS):
        low, high = span(tail)
        row: list[Floats] = []
        for halvings in range(_HALVINGS + 1):
            width = (high - low) / (first_cells << halvings)
            previous, row = row, [at(tail, width)]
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
