"""Quadrature: ever finer rate chains, for the patterns and classes that still need them."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.likelihood.classes import (
    N_LEVELS,
    N_MOVING_LEVELS,
    SKIPPED,
    Classes,
    grid_for,
    mix,
    operators_of_each,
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
# The coarse levels allow a class this error, as a share of its pattern, and skip a class that has
# this share of the likeliest one's.
_COARSE_ERROR, _COARSE_SHARE = 0.02, 0.02


class Refinement(NamedTuple):
    """Each pattern's log-likelihood and error, and the level that would do for each class."""

    values: Floats
    errors: Floats
    levels: Ints  # classes × patterns
    coarse_levels: Ints  # likewise; they cost less, and give only about the right curvature


class _RefinementTask(NamedTuple):
    classes: list[Classes]  # for each batch of a group
    tolerance: float
    budget: float | None


def refine(
    problem: Problem, classes: Sequence[Classes], tolerance: float, budget: float | None = None
) -> list[Refinement]:
    """Refine each partition until the errors, summed over all sites, are within tolerance.

    The levels are coarse ones whose errors sum to ``budget``; with 0 they are the best.
    """
    total, found = problem.counts.sum(), []
    groups: list[list[tuple[Refinement, Ints, PartitionData, Classes]]] = []
    latest: dict[Hashable, int] = {}  # small batches of one shape are refined together
    for partition, own in zip(problem.partitions, classes, strict=True):
        shape, kind = (len(own.members), len(partition.counts)), _shape_of(own)
        whole = Refinement(*np.empty((2, shape[1])), *np.zeros((2, *shape), dtype=np.int8))
        found.append(whole)
        entries = partition.topology.n_leaves * partition.patterns.state_sets.shape[1]
        most = max(min(_CELLS // shape[0], 256 * BATCH_PATTERNS // entries), 256)
        for chosen, batch in partition.batches(most):
            waiting = groups[latest[kind]] if kind in latest and batch is partition else []
            size = sum(len(each[1]) for each in waiting) + len(chosen)
            if not waiting or size > min(most, BATCH_PATTERNS):
                latest[kind] = len(groups)
                groups.append([])
            groups[latest[kind]].append((whole, chosen, batch, own))
    batches, tasks = [tuple(each[2] for each in group) for group in groups], []
    for group, members in zip(groups, batches, strict=True):
        share = sum(batch.counts.sum() for batch in members) / total
        own_classes = [each[3] for each in group]
        tasks.append(_RefinementTask(own_classes, tolerance * share, budget and budget * share))
    for group, result in zip(groups, problem.workers.map(_refined, batches, tasks), strict=True):
        start = 0
        for whole, chosen, *_ in group:
            run = slice(start, start := start + len(chosen))
            for array, part in zip(whole, result, strict=True):
                array[..., chosen] = part[..., run]
    return found


def _shape_of(classes: Classes) -> Hashable:
    """What partitions must have in common for their operators to be stacked."""
    return tuple(
        (each.substitution.n_states, each.factor == 0, chain.moves)
        if isinstance(chain := each.distribution, Diffusion)
        else (
            each.substitution.n_states,
            each.factor == 0,
            len(chain.rates),
            chain.generator is None,
        )
        for each in classes.members
    )


def _refined(batches: Sequence[PartitionData], task: _RefinementTask) -> Refinement:
    with np.errstate(all="ignore"):
        refiner = _Refiner(batches, task.classes)
        # Where values need be no better than their grids, the slow last resort would not help.
        refiner.refine(task.tolerance, last_resort=task.tolerance < (task.budget or math.inf))
        values, errors, _ = refiner.mixed()
        levels = (np.zeros((1, len(values)), int),) * 2
        levels = levels if task.budget is None else refiner.levels(values, task.budget)
    return Refinement(np.where(np.isneginf(values) & (errors > 0), np.nan, values), errors, *levels)


class _Refiner:
    """What the grids tried so far make of each class and pattern, for batches of one shape."""

    def __init__(self, batches: Sequence[PartitionData], classes: Sequence[Classes]) -> None:
        self._batches, self._classes, members = batches, classes, classes[0].members
        self._counts = np.concatenate([batch.counts for batch in batches])
        self._starts = np.cumsum([0, *(len(batch.counts) for batch in batches)])
        numbers = np.array([[(c.weight, c.factor) for c in own.members] for own in classes])
        self._weights, self._factors = numbers.T.repeat(np.diff(self._starts), axis=2)
        self._log_weights, shape = np.log(self._weights), self._weights.shape
        self._values, self._errors = np.full(shape, np.nan), np.full(shape, np.inf)
        self._ceilings = np.full(shape, np.inf)  # above the true value, resolved or not
        self._tried = np.zeros(shape, dtype=int)
        self._sizes: list[Floats] = []  # by level: the log of the size, even of a negative value
        self._history: list[Floats] = []  # the same, but NaN where it is no probability
        self._gridded = np.array([isinstance(each.distribution, Diffusion) for each in members])
        moves = any(getattr(each.distribution, "moves", False) for each in members)
        self._n_levels = N_MOVING_LEVELS if moves else N_LEVELS
        for index, each in enumerate(members):
            if each.factor == 0:
                values = np.concatenate(
                    [
                        batch.if_invariant(own.members[index].substitution.frequencies)
                        for batch, own in zip(batches, classes, strict=True)
                    ]
                )
            elif not self._gridded[index]:
                values, negative = self._evaluate(index, 0, np.arange(shape[1]))
                values[negative] = np.nan
            else:
                continue
            self._values[index], self._errors[index] = values, np.where(np.isnan(values), np.inf, 0)
            self._gridded[index], self._tried[index] = False, N_LEVELS

    def _by_batch(self, chosen: Ints) -> list[tuple[int, Ints]]:
        """The batches that have any of the chosen patterns, each with its own numbers for them."""
        ends = np.searchsorted(chosen, self._starts).tolist()
        return [
            (batch, chosen[start:stop] - self._starts[batch])
            for batch, (start, stop) in enumerate(itertools.pairwise(ends))
            if stop > start
        ]

    def _evaluate(self, index: int, level: int, chosen: Ints) -> tuple[Floats, Bools]:
        """The log of the size of a class's likelihoods at a level, and which are negative."""
        runs = self._by_batch(chosen)
        classes = [self._classes[batch] for batch, _ in runs]
        grids = [grid_for(own.members[index], level, own.lengths) for own in classes]
        found = zip(runs, operators_of_each(classes, index, grids), strict=True)
        sizes, negative = zip(
            *(self._batches[batch].evaluate(operators, own) for (batch, own), operators in found),
            strict=True,
        )
        return np.concatenate(sizes), np.concatenate(negative)

    def refine(self, tolerance: float, last_resort: bool) -> None:
        """Give each pattern finer grids until its error is within its share of the tolerance."""
        counts = self._counts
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
        if level == len(self._history):
            self._sizes.append(np.full(self._values.shape, np.nan))
            self._history.append(np.full(self._values.shape, np.nan))
        sizes, negative = self._evaluate(index, level, chosen)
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
        weights = self._log_weights
        known = np.where(np.isnan(self._values), -np.inf, self._values)
        bounds = known + self._errors + np.log(-np.expm1(-self._errors))
        bounds = np.fmin(bounds, np.maximum(self._ceilings, known))
        values, shares = mix(weights, known)
        if len(known) == 1:
            return values, self._errors[0], self._errors
        terms = np.where(np.isneginf(bounds), 0, np.exp(bounds + weights - values))
        # A value that may be too high by a factor has that error, not just its whole size.
        lowest = (shares * np.exp(-self._errors)).sum(axis=0)
        too_high = np.where(np.isneginf(values), 0, -np.log(lowest))
        errors = np.maximum(np.log1p(terms.sum(axis=0)), np.where(too_high > 1e-3, too_high, 0))
        return values, errors, terms

    def _last_resort(self, tolerance: float) -> None:
        """Score the patterns that no spectral grid resolves, on birth-death chains."""
        counts, (_, errors, terms) = self._counts, self.mixed()
        least = max(tolerance / counts.sum(), _LAST_RESORT_ACCURACY)
        stubborn = errors > least
        if not stubborn.any() or errors @ counts <= tolerance:
            return
        spare = tolerance - errors[~stubborn] @ counts[~stubborn]
        target = max(spare / counts[stubborn].sum(), tolerance / counts.sum())
        for index in np.flatnonzero(self._gridded).tolist():
            wanted = np.flatnonzero(stubborn & (terms[index] > least / len(terms)))
            for batch, own in self._by_batch(wanted):
                classes, chosen = self._classes[batch], own + self._starts[batch]
                each = classes.members[index]
                assert isinstance(each.distribution, Diffusion)
                lengths = classes.lengths * each.scale
                rescued = extrapolated_log_likelihoods(
                    self._batches[batch], own, each.system, each.distribution, lengths, target
                )
                # An unsettled grid may claim less error than the last resort shows it to have.
                shown = distance(self._values[index, chosen], rescued[0]) - rescued[1]
                self._errors[index, chosen] = np.fmax(self._errors[index, chosen], shown)
                self._ceilings[index, chosen] = np.inf
                self._keep_better(index, chosen, *rescued)

    def levels(self, values: Floats, budget: float) -> tuple[Ints, Ints]:
        """The coarsest grid of each class and pattern that keeps the error within the budget.

        Also the coarse levels, which keep each class's error within a fixed share of its pattern.
        """
        counts, weights = self._counts, np.log(np.maximum(self._weights, _LIGHT)) - values
        shares = np.nan_to_num(np.exp(self._values + weights))
        slow = np.where(self._factors > 0, np.minimum(self._factors / _SLOW, 1) ** 2, 1)
        if_skipped = np.where(np.isnan(self._values), 0, shares / slow)
        misses = np.zeros((max(len(self._history), 1), *shares.shape))
        for level, found in enumerate(self._history):
            own = np.where(np.isnan(found), np.inf, abs(np.exp(found + weights) - shares))
            misses[level, self._gridded] = np.where(np.isnan(own), np.inf, own)[self._gridded]
        closest = misses.argmin(axis=0)
        # A grid is only as good as the next, or it was right by chance.
        misses[:-1] = np.maximum(misses[:-1], np.where(np.isinf(misses[1:]), 0, misses[1:]))
        levels = np.where(if_skipped < 1e-12, SKIPPED, closest)
        for allowed in budget / counts.sum() / len(shares) * 3.0 ** np.arange(5 * (budget > 0)):
            enough, skipped = misses <= allowed, if_skipped <= allowed / 10
            trial = np.where(enough.any(axis=0), enough.argmax(axis=0), closest)
            spent = np.minimum(np.take_along_axis(misses, trial[None], 0)[0], allowed)
            if np.where(skipped, if_skipped, spent).sum(axis=0) @ counts > budget:
                break
            levels = np.where(skipped, SKIPPED, trial)
        enough, least = misses <= _COARSE_ERROR, _COARSE_SHARE * shares.max(axis=0)
        coarse = np.minimum(np.where(enough.any(axis=0), enough.argmax(axis=0), closest), levels)
        return levels, np.where(if_skipped < least, SKIPPED, coarse)
