"""Run several MCMC chains, tuned together, in rounds until they converge."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dendropy_cir.clock.posterior import Posterior
from dendropy_cir.clock.sampler import Draws, Segment, first_metric, learnt_metric, scattered
from dendropy_cir.clock.surrogate import Expansion
from dendropy_cir.common.types import Floats

MOST_R_HAT = 1.01
LEAST_EFFICIENCY = 0.1  # of the weights; below it, a few draws would stand for all
_WARM_UP = (25, 50, 100, 50)  # draws in each chain; the last tunes only the step
_ROUND = 200
_MOST_IN_A_ROUND = 1000

Runner: TypeAlias = Callable[[Sequence[Segment], str], list[Draws]]
"""Runs one segment of each chain; the text says how far the run has come."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Posterior draws as chains × draws × columns, with their convergence diagnostics.

    ``r_hat`` and ``ess`` are those of the ages and then of the clock's values.
    """

    ages: Floats
    values: Floats
    rates: Floats
    r_hat: Floats
    ess: Floats
    efficiency: float
    divergent: float  # the share of the draws

    def is_enough(self, min_ess: float) -> bool:
        """Whether every R-hat is low enough, and every effective sample size high enough."""
        return bool(self.r_hat.max() <= MOST_R_HAT and self.ess.min() >= min_ess)


@dataclass(frozen=True)
class Plan:
    """The seed, the number of chains and the stopping rule of an MCMC run."""

    seed: int
    n_chains: int
    min_ess: int
    max_draws: int  # in each chain


def sample(
    posterior: Posterior, start: Floats, expansion: Expansion | None, plan: Plan, run: Runner
) -> Sample:
    """Warm up the chains, and draw in rounds until they converge or reach ``max_draws``."""
    mode, metric = first_metric(posterior, start)
    positions = [scattered(posterior, mode, metric, (plan.seed, k)) for k in range(plan.n_chains)]
    n_rounds = 0

    def advance(n_draws: int, status: str, step: float | None = None) -> list[Draws]:
        nonlocal n_rounds
        n_rounds, weighing = n_rounds + 1, expansion if step else None
        jobs = [
            Segment(posterior, metric, place, n_draws, (plan.seed, chain, n_rounds), step, weighing)
            for chain, place in enumerate(positions)
        ]
        found = run(jobs, status)
        positions[:] = (each.positions[-1] for each in found)
        return found

    for number, n_draws in enumerate(_WARM_UP, 1):
        found = advance(n_draws, f"{number - 1} of {len(_WARM_UP)} warm-up rounds")
        if number < len(_WARM_UP):
            settled = np.vstack([each.positions[n_draws // 4 :] for each in found])
            metric = learnt_metric(posterior, metric, settled)
    step = float(np.median([each.step for each in found]))
    columns: list[list[Floats]] = [[] for _ in positions]
    n_drawn, n_divergent, status = 0, 0, "warmed up"
    while True:
        size = min(max(_ROUND, min(n_drawn // 3, _MOST_IN_A_ROUND)), plan.max_draws - n_drawn)
        for rounds, draws in zip(columns, advance(size, status, step), strict=True):
            states = map(posterior.state, draws.positions)
            rows = [np.concatenate([each.ages, each.values, each.rates]) for each in states]
            rounds.append(np.column_stack([rows, draws.log_weights]))
            n_divergent += draws.n_divergent
        n_drawn += size
        table = np.array([np.vstack(rounds) for rounds in columns])
        result = _summary(table, posterior, n_divergent / (n_drawn * len(positions)))
        if result.is_enough(plan.min_ess) or n_drawn >= plan.max_draws:
            return result
        status = f"{n_drawn:,} draws a chain, R-hat {result.r_hat.max():.3f}, "
        status += f"effective size {result.ess.min():.0f}"


def _summary(table: Floats, posterior: Posterior, divergent: float) -> Sample:
    """Resample the draws by their importance weights, and compute the diagnostics.

    Each chain is resampled in order, so that repeats count as autocorrelation.
    """
    from arviz_stats.base import array_stats  # slow to import

    logs = table[:, :, -1]
    weights = np.exp(np.nan_to_num(logs - logs.max(), nan=0, neginf=-np.inf))
    efficiency = float(weights.mean() ** 2 / (weights**2).mean())
    if efficiency >= LEAST_EFFICIENCY and weights.sum(axis=1).all():
        marks = (np.arange(table.shape[1]) + 0.5) / table.shape[1]
        chosen = np.array([np.searchsorted(row.cumsum(), marks * row.sum()) for row in weights])
        table = np.take_along_axis(table, chosen[:, :, None], axis=1)
    n_ages = int(posterior.tree.inner[-1]) + 1
    watched = np.moveaxis(table[:, :, : posterior.n_dense], 2, 0)
    moves = np.ptp(watched, axis=(1, 2)) > 1e-12 * abs(watched).max(axis=(1, 2))
    moves[: n_ages - 1] = True
    r_hat, ess = np.ones(len(watched)), np.full(len(watched), float(logs.size))
    with np.errstate(all="ignore"):
        r_hat[moves] = np.nan_to_num(array_stats.rhat(watched[moves]), nan=math.inf)
        ess[moves] = np.nan_to_num(array_stats.ess(watched[moves]))
    ages, values, rates = np.split(table[:, :, :-1], [n_ages, posterior.n_dense], axis=2)
    return Sample(ages, values, rates, r_hat, ess, efficiency, divergent)
