"""Quadrature: ever finer rate chains, for the patterns that still need them."""

from dataclasses import dataclass

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.operators import ChainOperators
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.birth_death import distance, extrapolated_log_likelihoods
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import RateChain, trusted_chain
from dendropy_cir.models.rates.grids import Grid, spectral_chain

# Neighbours cut the tail at different places, so their difference shows that error too.
# Past 1e-25, rounding in the eigenvectors outweighs what the tail adds.
_RUNGS = (
    (8, 1e-16),
    (12, 1e-19),
    (16, 1e-22),
    (24, 1e-25),
    (32, 1e-23),
    (48, 1e-25),
    (64, 1e-23),
    (96, 1e-25),
    (128, 1e-23),
    (192, 1e-25),
)
# Two poor grids can agree by chance; three, hardly. So this much of the step before counts too.
_EARLIER_STEP = 1e-3
_ROUNDING = 1e-13
_LAST_RESORT_ACCURACY = 1e-5


@dataclass(frozen=True, eq=False)
class Refinement:
    """Each pattern's log-likelihood and error, and what every grid tried made of it."""

    values: Floats
    errors: Floats
    grids: list[Grid]
    history: Floats  # grids × patterns; NaN where negative or not tried

    def sufficient_rungs(self, counts: Floats, budget: float) -> Ints:
        """For each pattern, a coarse grid such that the errors sum to at most ``budget``."""
        misses = distance(self.history, self.values)
        closest = misses.argmin(axis=0)
        # A grid is only as good as the next, or it was right by chance.
        misses[:-1] = np.maximum(misses[:-1], np.where(np.isinf(misses[1:]), 0, misses[1:]))
        rungs = closest
        for allowed in budget / counts.sum() * 4.0 ** np.arange(4):
            enough = misses <= allowed
            trial = np.where(enough.any(axis=0), enough.argmax(axis=0), closest)
            if np.minimum(np.choose(trial, misses), allowed) @ counts > budget:
                break
            rungs = trial
        return np.asarray(rungs)


def grid_of(n_rates: int, lengths: Floats) -> Grid:
    """The grid of a given size. A long tree tells low rates apart, so it needs more of them."""
    tail = next((tail for size, tail in _RUNGS if size >= n_rates), 1e-25)
    return Grid(n_rates, tail, 2.0 if lengths.sum() < 20 else 1.0)


def ladder(lengths: Floats) -> list[Grid]:
    return [grid_of(size, lengths) for size, _ in _RUNGS]


def chain_on(grid: Grid, process: CIRProcess) -> RateChain:
    chain = spectral_chain(process.alpha, process.b, grid)
    return chain if process.b else trusted_chain(chain.rates, chain.weights, None)


def refine(
    problem: Problem,
    system: Eigensystem,
    process: CIRProcess,
    lengths: Floats,
    tolerance: float,
    chosen: Ints | None = None,
) -> Refinement:
    """Refine until the errors of the chosen patterns, summed over sites, are within tolerance."""
    chosen = problem.everything if chosen is None else chosen
    counts = problem.patterns.counts[chosen]
    share = tolerance / counts.sum()
    grids = ladder(lengths)
    history = np.full((len(grids), len(chosen)), np.nan)
    values, errors = np.full(len(chosen), np.nan), np.full(len(chosen), np.inf)

    def keep_better(places: Ints, new_values: Floats, new_errors: Floats) -> None:
        better = (new_errors < errors[places]) | np.isinf(errors[places]) & ~np.isnan(new_values)
        values[places[better]], errors[places[better]] = new_values[better], new_errors[better]

    active = np.arange(len(chosen))
    for rung, grid in enumerate(grids):
        operators = ChainOperators(system, chain_on(grid, process), lengths)
        latest = problem.evaluate(operators, chosen[active])
        history[rung, active] = np.where(latest > 1e-6, np.nan, latest)  # no probability exceeds 1
        if rung < 2:
            continue
        first, second, third = history[rung - 2 : rung + 1, active]
        steps = np.maximum(distance(third, second), _EARLIER_STEP * distance(second, first))
        keep_better(active, third, 2 * steps)  # the deeper cut leaves some tail out as well
        floor = _ROUNDING * (1 - np.nan_to_num(values[active], neginf=0))
        active = active[errors[active] > np.maximum(share, floor)]
        if errors @ counts <= tolerance or not len(active):
            break

    stubborn = np.flatnonzero(errors > max(share, _LAST_RESORT_ACCURACY))
    if len(stubborn) and errors @ counts > tolerance:
        spare = tolerance - np.delete(errors, stubborn) @ np.delete(counts, stubborn)
        rescued = extrapolated_log_likelihoods(
            lambda operators: problem.evaluate(operators, chosen[stubborn]),
            system,
            process,
            lengths,
            max(spare / counts[stubborn].sum(), share),
        )
        # An unsettled grid may claim less error than the last resort shows it to have.
        with np.errstate(invalid="ignore"):
            shown = distance(values[stubborn], rescued[0]) - rescued[1]
        errors[stubborn] = np.fmax(errors[stubborn], shown)
        keep_better(stubborn, *rescued)
    return Refinement(values, errors, grids, history)
