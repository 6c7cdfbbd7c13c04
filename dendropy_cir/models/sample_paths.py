"""Sample paths for simulation: draw each site's rate and state at the end of a branch."""

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.models.branches import category_changes
from dendropy_cir.models.cir.formulas import draw_end_rates, log_mgf_bridge
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import Diffusion, RateChain

_BLOCK_SIZE = 2**16  # sites x states in the arrays of one branch; they should stay in the cache


class DiffusionPaths:
    """Draws the rates of many sites under the CIR process, perhaps with jumps.

    ``values`` are the non-zero eigenvalues of the substitution model.
    """

    def __init__(self, distribution: Diffusion, values: Floats) -> None:
        self._alpha, self._b, self._nu = distribution.alpha, distribution.b, distribution.nu
        self._eigenvalues = values

    def start(self, n_sites: int, rng: np.random.Generator) -> Floats | Ints:
        """Draw each site's rate from the stationary distribution."""
        return rng.gamma(self._alpha, 1 / self._alpha, n_sites)

    def step(
        self, held: Floats | Ints, t: float, rng: np.random.Generator
    ) -> tuple[Floats | Ints, Floats]:
        """Draw each site's rate after time t, with its generating functions less 1.

        Those are sites × eigenvalues, given the rates drawn, and are what ``draw_states`` takes.
        """
        rates = self.rates(held)
        time_left = np.full(len(held), t)
        if t and not self._nu:
            rates, log_mgfs = self._drift(rates, time_left, rng)
            return rates, np.expm1(log_mgfs)
        # Between jumps a site drifts, and the generating functions of those intervals multiply.
        rates = rates.copy()
        log_mgfs = np.zeros((len(rates), len(self._eigenvalues)))
        unfinished = np.flatnonzero(time_left)
        while len(unfinished):
            until_jump = rng.exponential(1 / self._nu, len(unfinished))
            spans = np.minimum(until_jump, time_left[unfinished])
            rates[unfinished], span_log_mgfs = self._drift(rates[unfinished], spans, rng)
            log_mgfs[unfinished] += span_log_mgfs
            time_left[unfinished] -= spans
            unfinished = unfinished[time_left[unfinished] > 0]
            rates[unfinished] = self.start(len(unfinished), rng)  # these sites jump
        return rates, np.expm1(log_mgfs)

    def _drift(self, start: Floats, t: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw end rates without jumps, with the log generating functions given both ends.

        Those give the matrix of Theorem 1 of Lepage et al., so the path between need not be drawn.
        """
        if self._b == 0:
            return start, np.outer(start * t, self._eigenvalues)
        end = draw_end_rates(self._alpha, self._b, t, start, rng)
        log_mgfs = np.empty((len(start), len(self._eigenvalues)))
        block = _BLOCK_SIZE // len(self._eigenvalues)
        for first in range(0, len(start), block):
            sites = slice(first, first + block)
            spans = t[sites, None] if self._nu else t[0]  # one for all is much quicker
            log_mgfs[sites] = log_mgf_bridge(
                self._alpha, self._b, self._eigenvalues, spans, start[sites, None], end[sites, None]
            )
        return end, log_mgfs

    def rates(self, held: Floats | Ints) -> Floats:
        """The sites' rates, from what ``start`` or ``step`` returned."""
        return np.asarray(held, dtype=float)


class ChainPaths:
    """Draws the rate categories of many sites under a finite chain, like ``DiffusionPaths``."""

    def __init__(self, chain: RateChain, values: Floats) -> None:
        self._chain = chain
        self._eigenvalues = values

    def start(self, n_sites: int, rng: np.random.Generator) -> Floats | Ints:
        """Draw each site's category from the stationary weights."""
        return rng.choice(len(self._chain.rates), n_sites, p=self._chain.weights)

    def step(
        self, held: Floats | Ints, t: float, rng: np.random.Generator
    ) -> tuple[Floats | Ints, Floats]:
        """Draw each site's category after time t, with its generating functions less 1."""
        start = np.asarray(held, dtype=int)
        moves, changes = category_changes(self._chain, self._eigenvalues, t)
        end = start if self._chain.generator is None else _draw_rows(moves[start], rng)
        return end, changes[start, end] / moves[start, end, None]

    def rates(self, held: Floats | Ints) -> Floats:
        """The rates of these categories."""
        return self._chain.rates.take(np.asarray(held, dtype=int))


def draw_states(
    system: Eigensystem, start: Ints, changes: Floats, rng: np.random.Generator
) -> Ints:
    """Draw each site's state at the end of a branch, given its state at the start.

    Only the one row of each site's transition matrix that it needs is built.
    """
    rows = (system.right[start, :-1] * changes) @ system.left[:-1]
    rows[np.arange(len(start)), start] += 1
    return _draw_rows(np.maximum(rows, 0), rng)


def _draw_rows(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """Draw one index from each row of probabilities; never one of probability 0."""
    running = probabilities.cumsum(axis=1)
    thresholds = (1 - rng.random(len(running))) * running[:, -1]
    indices: Ints = (running < thresholds[:, None]).sum(axis=1)
    return indices
