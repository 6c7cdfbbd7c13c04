"""Rates drawn along a branch, with what they do to the states, and with no time step."""

from typing import Any

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.models.branches import category_changes
from dendropy_cir.models.cir.formulas import draw_end_rates, log_mgf_bridge
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import Diffusion, RateChain

_BLOCK_SIZE = 2**16  # sites x states in the arrays of one branch; they should stay in the cache


class DiffusionPaths:
    """Sites that each hold a rate of the CIR process, perhaps with jumps."""

    def __init__(self, distribution: Diffusion, values: Floats) -> None:
        self._alpha, self._b, self._nu, self._values = (
            distribution.alpha,
            distribution.b,
            distribution.nu,
            values,
        )

    def start(self, n_sites: int, rng: np.random.Generator) -> Floats | Ints:
        return rng.gamma(self._alpha, 1 / self._alpha, n_sites)

    def step(
        self, held: Floats | Ints, t: float, rng: np.random.Generator
    ) -> tuple[Floats | Ints, Floats]:
        """What the sites hold after time t, and their generating functions less 1."""
        rates = self.rates(held)
        if not self._nu:
            rates, logs = self._drift(rates, np.full(len(rates), t), rng) if t else (rates, 0)
            return rates, np.expm1(logs + np.zeros((len(rates), len(self._values))))
        # Between jumps a site drifts, and the generating functions of those stretches multiply.
        rates, left = rates.copy(), np.full(len(rates), t)
        logs, going = np.zeros((len(rates), len(self._values))), np.flatnonzero(left)
        while len(going):
            spans = np.minimum(rng.exponential(1 / self._nu, len(going)), left[going])
            rates[going], added = self._drift(rates[going], spans, rng)
            logs[going] += added
            left[going] -= spans
            going = going[left[going] > 0]
            rates[going] = self.start(len(going), rng)
        return rates, np.expm1(logs)

    def _drift(self, start: Floats, t: Floats, rng: np.random.Generator) -> tuple[Floats, Any]:
        if self._b == 0:
            return start, np.outer(start * t, self._values)
        end = draw_end_rates(self._alpha, self._b, t, start, rng)
        logs = np.empty((len(start), len(self._values)))
        block = _BLOCK_SIZE // len(self._values)
        for first in range(0, len(start), block):
            partition = slice(first, first + block)
            spans = t[partition, None] if self._nu else t[0]  # one for all is much quicker
            logs[partition] = log_mgf_bridge(
                self._alpha,
                self._b,
                self._values,
                spans,
                start[partition, None],
                end[partition, None],
            )
        return end, logs

    def rates(self, held: Floats | Ints) -> Floats:
        return np.asarray(held, dtype=float)


class ChainPaths:
    """Sites that each hold a category of a finite chain, with the methods of `DiffusionWalk`."""

    def __init__(self, chain: RateChain, values: Floats) -> None:
        self._chain, self._values = chain, values

    def start(self, n_sites: int, rng: np.random.Generator) -> Floats | Ints:
        return rng.choice(len(self._chain.rates), n_sites, p=self._chain.weights)

    def step(
        self, held: Floats | Ints, t: float, rng: np.random.Generator
    ) -> tuple[Floats | Ints, Floats]:
        start = np.asarray(held, dtype=int)
        moves, changes = category_changes(self._chain, self._values, t)
        end = start if self._chain.generator is None else _draw_rows(moves[start], rng)
        return end, changes[start, end] / moves[start, end, None]

    def rates(self, held: Floats | Ints) -> Floats:
        return self._chain.rates.take(np.asarray(held, dtype=int))


def draw_states(
    system: Eigensystem, start: Ints, changes: Floats, rng: np.random.Generator
) -> Ints:
    """Only the one row of each site's transition matrix that it needs is built."""
    rows = (system.right[start, :-1] * changes) @ system.left[:-1]
    rows[np.arange(len(start)), start] += 1
    return _draw_rows(np.maximum(rows, 0), rng)


def _draw_rows(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """One index from each row; never one of probability 0."""
    running = probabilities.cumsum(axis=1)
    thresholds = (1 - rng.random(len(running))) * running[:, -1]
    indices: Ints = (running < thresholds[:, None]).sum(axis=1)
    return indices
