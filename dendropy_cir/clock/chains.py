"""Several chains, tuned together, and run in rounds until their draws agree."""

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
"""Runs one stretch of each chain; the text says how far the run has come."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Arrays of chains × draws × columns, and the diagnostics of the ages and then the values."""

    ages: Floats
    values: Floats
    rates: Floats
    r_hat: Floats
    ess: Floats
    efficiency: float
    divergent: float  # the share of the draws

    def is_enough(self, min_ess: float) -> bool:
        return bool(self.r_hat.max() <= MOST_R_HAT and self.ess.min() >= min_ess)


@dataclass(frozen=True)
class Plan:
    seed: int
    n_chains: int
    min_ess: int
    max_draws: int  # in each chain


def sample(
    posterior: Posterior, start: Floats, expansion: Expansion | None, plan: Plan, run: Runner
) -> Sample:
    mode, metric = first_metric(posterior, start)
    places = [scattered(posterior, mode, metric, (plan.seed, k)) for k in range(plan.n_chains)]
    n_rounds = 0

    def advance(n_draws: int, status: str, step: float | None = None) -> list[Draws]:
        nonlocal n_rounds
        n_rounds, weighing = n_rounds + 1, expansion if step else None
        jobs = [
            Segment(posterior, metric, place, n_draws, (plan.seed, chain, n_rounds), step, weighing)
            for chain, place in enumerate(places)
        ]
        found = run(jobs, status)
        places[:] = (each.positions[-1] for each in found)
        return found

    for number, n_draws in enumerate(_WARM_UP, 1):
        found = advance(n_draws, f"{number - 1} of {len(_WARM_UP)} warm-up rounds")
        if number < len(_WARM_UP):
            settled = np.vstack([each.positions[n_draws // 4 :] for each in found])
            metric = learnt_metric(posterior, metric, settled)
    step = float(np.median([each.step for each in found]))
    columns: list[list[Floats]] = [[] for _ in places]
    n_drawn, n_divergent, status = 0, 0, "warmed up"
    while True:
        size = min(max(_ROUND, min(n_drawn // 3, _MOST_IN_A_ROUND)), plan.max_draws - n_drawn)
        for own, draws in zip(columns, advance(size, status, step), strict=True):
            states = map(posterior.state, draws.positions)
            rows = [np.concatenate([each.ages, each.values, each.rates]) for each in states]
            own.append(np.column_stack([rows, draws.log_weights]))
            n_divergent += draws.n_divergent
        n_drawn += size
        table = np.array([np.vstack(own) for own in columns])
        result = _summary(table, posterior, n_divergent / (n_drawn * len(places)))
        if result.is_enough(plan.min_ess) or n_drawn >= plan.max_draws:
            return result
        status = f"{n_drawn:,} draws a chain, R-hat {result.r_hat.max():.3f}, "
        status += f"effective size {result.ess.min():.0f}"


def _summary(table: Floats, posterior: Posterior, divergent: float) -> Sample:
    """Each chain is resampled by its weights in order, so that repeats count as correlation."""
    from arviz_stats.base import array_stats  # slow to import

    logs = table[:, :, -1]
    weights = np.exp(np.nan_to_num(logs - logs.max(), nan=0, neginf=-np.inf))
    efficiency = float(weights.mean() ** 2 / (weights**2).mean())
    if efficiency >= LEAST_EFFICIENCY and weights.sum(axis=1).all():
        marks = (np.arange(table.shape[1]) + 0.5) / table.shape[1]
        chosen = np.array([np.searchsorted(own.cumsum(), marks * own.sum()) for own in weights])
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
