"""Quadrature: ever finer rate chains, for the patterns and classes that still need them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.classes import (
    N_LEVELS,
    N_MOVING_LEVELS,
    SKIPPED,
    Classes,
    grid_for,
    log_sum,
)
from dendropy_cir.likelihood.partition import BATCH_PATTERNS, PartitionData
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.birth_death import distance, extrapolated_log_likelihoods
from dendropy_cir.models.rates.chain import Diffusion

# Two poor grids can agree by chance; three, hardly. So this much of the step before counts too.
_EARLIER_STEP = 1e-3
# How far, in logs, an unresolved class may lie above its latest grids, besides their own spread.
_MARGIN_OF_TWO, _MARGIN_OF_THREE = 8.0, 2.0
_ROUNDING = 1e-13
_LAST_RESORT_ACCURACY = 1e-5
_CELLS = 1 << 16  # classes × patterns in a batch
# A class that is lighter or slower than this may grow in a fit, and keeps more of its patterns.
_LIGHT, _SLOW = 0.01, 0.05


@dataclass(frozen=True, eq=False)
class Refinement:
    """Each pattern's log-likelihood and error, and the level that would do for each class."""

    values: Floats
    errors: Floats
    levels: Ints  # classes × patterns


class _RefinementTask(NamedTuple):
    classes: Classes
    tolerance: float
    budget: float | None


def refine(
    problem: Problem, classes: Sequence[Classes], tolerance: float, budget: float | None = None
) -> list[Refinement]:
    """Refine each part until the errors, summed over all sites, are within tolerance.

    The levels are coarse ones whose errors sum to ``budget``; with 0 they are the best.
    """
    total, found = problem.counts.sum(), []
    indices, batches, tasks = [], [], []
    for partition, own in zip(problem.partitions, classes, strict=True):
        shape = len(own.members), len(partition.counts)
        found.append(
            Refinement(np.empty(shape[1]), np.empty(shape[1]), np.zeros(shape, dtype=np.int8))
        )
        entries = partition.topology.n_leaves * partition.patterns.state_sets.shape[1]
        most = max(min(_CELLS // shape[0], 256 * BATCH_PATTERNS // entries), 256)
        for chosen, batch in partition.batches(most):
            share = batch.counts.sum() / total
            indices.append((found[-1], chosen))
            batches.append(batch)
            tasks.append(_RefinementTask(own, tolerance * share, budget and budget * share))
    results = problem.workers.map(_refine_batch, batches, tasks)
    for (whole, chosen), result in zip(indices, results, strict=True):
        whole.values[chosen], whole.errors[chosen] = result.values, result.errors
        whole.levels[:, chosen] = result.levels
    return found


def _refine_batch(partition: PartitionData, task: _RefinementTask) -> Refinement:
    with np.errstate(all="ignore"):
        refiner = _Refiner(partition, task.classes)
        # Where values need be no better than their grids, the slow last resort would not help.
        refiner.refine(task.tolerance, last_resort=task.tolerance < (task.budget or math.inf))
        values, errors, _ = refiner.mixed()
        levels = (
            np.zeros((1, 1), int) if task.budget is None else refiner.levels(values, task.budget)
        )
    return Refinement(np.where(np.isneginf(values) & (errors > 0), np.nan, values), errors, levels)


class _Refiner:
    """What the grids tried so far make of each class and pattern."""

    def __init__(self, partition: PartitionData, classes: Classes) -> None:
        self._partition, self._classes = partition, classes
        shape = len(classes.members), len(partition.counts)
        self._values, self._errors = np.full(shape, np.nan), np.full(shape, np.inf)
        self._ceilings = np.full(shape, np.inf)  # above the true value, resolved or not
        self._tried = np.zeros(shape, dtype=int)
        self._sizes: list[Floats] = []  # by level: the log of the size, even of a negative value
        self._history: list[Floats] = []  # the same, but NaN where it is no probability
        self._gridded = np.array(
            [isinstance(each.distribution, Diffusion) for each in classes.members]
        )
        moves = any(
            isinstance(each.distribution, Diffusion) and each.distribution.moves
            for each in classes.members
        )
        self._n_levels = N_MOVING_LEVELS if moves else N_LEVELS
        for index, each in enumerate(classes.members):
            if each.factor == 0:
                values = partition.if_invariant(each.substitution.frequencies)
            elif not self._gridded[index]:
                values, negative = partition.evaluate(
                    classes.operators(index, None), partition.everything
                )
                values[negative] = np.nan
            else:
                continue
            self._values[index], self._errors[index] = values, np.where(np.isnan(values), np.inf, 0)
            self._gridded[index], self._tried[index] = False, N_LEVELS

    def refine(self, tolerance: float, last_resort: bool) -> None:
        """Give each pattern finer grids until its error is within its share of the tolerance."""
        counts = self._partition.counts
        share, active = tolerance / counts.sum(), self._tried < self._n_levels
        while active.any():
            for index in np.flatnonzero(active.any(axis=1)).tolist():
                tried = np.where(active[index], self._tried[index], -1)
                for level in np.flatnonzero(np.bincount(tried[active[index]])).tolist():
                    self._try(index, level, np.flatnonzero(tried == level))
            if len(self._history) < 2:
                continue
            values, errors, terms = self.mixed()
            if errors @ counts <= tolerance:
                return
            wanted = np.maximum(share, _ROUNDING * (1 - np.nan_to_num(values, neginf=0)))
            active = (
                (errors > wanted) & (terms > wanted / len(terms)) & (self._tried < self._n_levels)
            )
        if last_resort and self._gridded.any():
            self._last_resort(tolerance)

    def _try(self, index: int, level: int, chosen: Ints) -> None:
        """Evaluate one class's chosen patterns at a level, and update their values and errors."""
        classes = self._classes
        if level == len(self._history):
            self._sizes.append(np.full(self._values.shape, np.nan))
            self._history.append(np.full(self._values.shape, np.nan))
        grid = grid_for(classes.members[index], level, classes.lengths)
        sizes, negative = self._partition.evaluate(classes.operators(index, grid), chosen)
        latest = np.where(negative | (sizes > 1e-6), np.nan, sizes)  # no probability exceeds 1
        self._sizes[level][index, chosen], self._history[level][index, chosen] = sizes, latest
        self._tried[index, chosen] += 1
        if level == 0:
            return
        before, errors = self._sizes[level - 1][index, chosen], np.full(len(chosen), np.inf)
        ceilings = np.maximum(sizes, before) + distance(sizes, before) + _MARGIN_OF_TWO
        if level > 1:
            earlier = distance(before, self._sizes[level - 2][index, chosen]) / 4
            ceilings += _MARGIN_OF_THREE - _MARGIN_OF_TWO + earlier
            first, second = (self._history[level - back][index, chosen] for back in (2, 1))
            steps = np.maximum(distance(latest, second), _EARLIER_STEP * distance(second, first))
            errors = 2 * steps  # the deeper cut leaves some tail out as well
        self._ceilings[index, chosen] = np.where(np.isnan(ceilings), np.inf, ceilings)
        self._keep_better(index, chosen, latest, errors)

    def _keep_better(self, index: int, chosen: Ints, values: Floats, errors: Floats) -> None:
        old = self._errors[index, chosen]
        better = (errors < old) | np.isinf(old) & ~np.isnan(values)
        self._values[index, chosen[better]] = values[better]
        self._errors[index, chosen[better]] = errors[better]

    def mixed(self) -> tuple[Floats, Floats, Floats]:
        """The patterns' values and errors, and each class's part in those errors.

        A class that no grid resolves counts as 0, with an error of all that it might be.
        """
        weights = self._classes.log_weights[:, None]
        known = np.where(np.isnan(self._values), -np.inf, self._values)
        bounds = known + self._errors + np.log(-np.expm1(-self._errors))
        bounds = np.fmin(bounds, np.maximum(self._ceilings, known))
        values = log_sum(known + weights)
        if len(known) == 1:
            return values, self._errors[0], self._errors
        terms = np.where(np.isneginf(bounds), 0, np.exp(bounds + weights - values))
        # A value that may be too high by a factor has that error, not just its whole size.
        shares = np.where(np.isneginf(known), 0, np.exp(known + weights - values))
        lowest = (shares * np.exp(-self._errors)).sum(axis=0)
        too_high = np.where(np.isneginf(values), 0, -np.log(lowest))
        errors = np.maximum(np.log1p(terms.sum(axis=0)), np.where(too_high > 1e-3, too_high, 0))
        return values, errors, terms

    def _last_resort(self, tolerance: float) -> None:
        """Score the patterns that no spectral grid resolves, on birth-death chains."""
        partition, counts = self._partition, self._partition.counts
        _, errors, terms = self.mixed()
        least = max(tolerance / counts.sum(), _LAST_RESORT_ACCURACY)
        stubborn = errors > least
        if not stubborn.any() or errors @ counts <= tolerance:
            return
        spare = tolerance - errors[~stubborn] @ counts[~stubborn]
        target = max(spare / counts[stubborn].sum(), tolerance / counts.sum())
        for index, each in enumerate(self._classes.members):
            chosen = np.flatnonzero(stubborn & (terms[index] > least / len(terms)))
            if not (
                self._gridded[index] and len(chosen) and isinstance(each.distribution, Diffusion)
            ):
                continue
            lengths = self._classes.lengths * each.scale
            rescued = extrapolated_log_likelihoods(
                partition, chosen, each.system, each.distribution, lengths, target
            )
            # An unsettled grid may claim less error than the last resort shows it to have.
            shown = distance(self._values[index, chosen], rescued[0]) - rescued[1]
            self._errors[index, chosen] = np.fmax(self._errors[index, chosen], shown)
            self._ceilings[index, chosen] = np.inf
            self._keep_better(index, chosen, *rescued)

    def levels(self, values: Floats, budget: float) -> Ints:
        """The coarsest grid of each class and pattern that keeps the error within the budget."""
        members, counts = self._classes.members, self._partition.counts
        weights = np.log([max(each.weight, _LIGHT) for each in members])[:, None] - values
        shares = np.nan_to_num(np.exp(self._values + weights))
        slow = np.array([min(each.factor / _SLOW, 1) ** 2 or 1 for each in members])
        if_skipped = np.where(np.isnan(self._values), 0, shares / slow[:, None])
        misses = np.zeros((max(len(self._history), 1), *shares.shape))
        for level, found in enumerate(self._history):
            own = np.where(np.isnan(found), np.inf, abs(np.exp(found + weights) - shares))
            misses[level, self._gridded] = np.where(np.isnan(own), np.inf, own)[self._gridded]
        closest = misses.argmin(axis=0)
        # A grid is only as good as the next, or it was right by chance.
        misses[:-1] = np.maximum(misses[:-1], np.where(np.isinf(misses[1:]), 0, misses[1:]))
        levels = np.where(if_skipped < 1e-12, SKIPPED, closest)
        for allowed in budget / counts.sum() / len(members) * 3.0 ** np.arange(5 * (budget > 0)):
            enough, skipped = misses <= allowed, if_skipped <= allowed / 10
            trial = np.where(enough.any(axis=0), enough.argmax(axis=0), closest)
            spent = np.minimum(np.take_along_axis(misses, trial[None], 0)[0], allowed)
            if np.where(skipped, if_skipped, spent).sum(axis=0) @ counts > budget:
                break
            levels = np.where(skipped, SKIPPED, trial)
        return np.asarray(levels)
