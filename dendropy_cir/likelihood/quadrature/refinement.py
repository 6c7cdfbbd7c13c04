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
_LEAST_BATCH_PATTERNS = 256
_BATCH_ENTRIES = 256  # leaves × states; with more, a batch has fewer than BATCH_PATTERNS
_MOST_LOG_PROBABILITY = 1e-6  # no probability exceeds 1, but for rounding
_LEAST_OVERSTATEMENT = 1e-3  # in logs; a value that may be too high by less is let pass
_NEGLIGIBLE_SHARE = 1e-12
_N_ALLOWANCES = 5  # limits on a class's error that are tried, each three times the last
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


class _QueuedBatch(NamedTuple):
    """Some patterns of one partition that wait to be refined, and where their results go."""

    refinement: Refinement  # of the whole partition
    places: Ints  # of the patterns in it
    data: PartitionData
    classes: Classes


def refine(
    problem: Problem, classes: Sequence[Classes], tolerance: float, budget: float | None = None
) -> list[Refinement]:
    """Refine each partition until the errors, summed over all sites, are within tolerance.

    The levels are coarse ones whose errors sum to ``budget``; with 0 they are the best.
    """
    refinements = []
    groups: list[list[_QueuedBatch]] = []
    latest: dict[Hashable, int] = {}  # small batches of one shape are refined together
    for partition, site_classes in zip(problem.partitions, classes, strict=True):
        n_classes, n_patterns = len(site_classes.members), len(partition.counts)
        values, errors = np.empty((2, n_patterns))
        levels, coarse_levels = np.zeros((2, n_classes, n_patterns), dtype=np.int8)
        refinement = Refinement(values, errors, levels, coarse_levels)
        refinements.append(refinement)

        shape = _shape_of(site_classes)
        entries = partition.topology.n_leaves * partition.patterns.state_sets.shape[1]
        most = min(_CELLS // n_classes, _BATCH_ENTRIES * BATCH_PATTERNS // entries)
        most = max(most, _LEAST_BATCH_PATTERNS)
        for places, batch in partition.batches(most):
            waiting = groups[latest[shape]] if shape in latest and batch is partition else []
            size = sum(len(queued.places) for queued in waiting) + len(places)
            if not waiting or size > min(most, BATCH_PATTERNS):
                latest[shape] = len(groups)
                groups.append([])
            groups[latest[shape]].append(_QueuedBatch(refinement, places, batch, site_classes))

    n_sites = problem.counts.sum()
    batches = [tuple(queued.data for queued in group) for group in groups]
    tasks = []
    for group in groups:
        share = sum(queued.data.counts.sum() for queued in group) / n_sites
        tasks.append(
            _RefinementTask(
                classes=[queued.classes for queued in group],
                tolerance=tolerance * share,
                budget=budget * share if budget else budget,
            )
        )

    for group, result in zip(groups, problem.workers.map(_refined, batches, tasks), strict=True):
        start = 0
        for queued in group:
            stop = start + len(queued.places)
            for whole, part in zip(queued.refinement, result, strict=True):
                whole[..., queued.places] = part[..., start:stop]
            start = stop
    return refinements


def _shape_of(classes: Classes) -> Hashable:
    """What partitions must have in common for their operators to be stacked."""
    shapes: list[Hashable] = []
    for member in classes.members:
        n_states = member.substitution.n_states
        invariant = member.factor == 0
        chain = member.distribution
        if isinstance(chain, Diffusion):
            shapes.append((n_states, invariant, chain.moves))
        else:
            shapes.append((n_states, invariant, len(chain.rates), chain.generator is None))
    return tuple(shapes)


def _refined(batches: Sequence[PartitionData], task: _RefinementTask) -> Refinement:
    """Refine one group of batches, whose patterns follow one another in the result."""
    with np.errstate(all="ignore"):
        refiner = _Refiner(batches, task.classes)
        # Where values need be no better than their grids, the slow last resort would not help.
        refiner.refine(task.tolerance, last_resort=task.tolerance < (task.budget or math.inf))
        values, errors, _ = refiner.mixed()
        levels: Ints = np.zeros((1, len(values)), int)
        coarse_levels = levels
        if task.budget is not None:
            levels, coarse_levels = refiner.levels(values, task.budget)
    unresolved = np.isneginf(values) & (errors > 0)
    return Refinement(np.where(unresolved, np.nan, values), errors, levels, coarse_levels)


class _Refiner:
    """What the grids tried so far make of each class and pattern, for batches of one shape."""

    def __init__(self, batches: Sequence[PartitionData], classes: Sequence[Classes]) -> None:
        self._batches, self._classes = batches, classes
        members = classes[0].members
        self._counts = np.concatenate([batch.counts for batch in batches])
        self._starts = np.cumsum([0, *(len(batch.counts) for batch in batches)])
        numbers = np.array(
            [
                [(member.weight, member.factor) for member in site_classes.members]
                for site_classes in classes
            ]
        )
        self._weights, self._factors = numbers.T.repeat(np.diff(self._starts), axis=2)
        self._log_weights = np.log(self._weights)
        shape = self._weights.shape  # classes × patterns
        self._values, self._errors = np.full(shape, np.nan), np.full(shape, np.inf)
        self._ceilings = np.full(shape, np.inf)  # above the true value, resolved or not
        self._tried = np.zeros(shape, dtype=int)
        self._sizes: list[Floats] = []  # by level: the log of the size, even of a negative value
        self._history: list[Floats] = []  # the same, but NaN where it is no probability
        self._gridded = np.array([isinstance(member.distribution, Diffusion) for member in members])
        moves = any(getattr(member.distribution, "moves", False) for member in members)
        self._n_levels = N_MOVING_LEVELS if moves else N_LEVELS
        for index, member in enumerate(members):
            if member.factor == 0:
                values = np.concatenate(
                    [
                        batch.if_invariant(site_classes.members[index].substitution.frequencies)
                        for batch, site_classes in zip(batches, classes, strict=True)
                    ]
                )
            elif not self._gridded[index]:
                values, negative = self._evaluate(index, 0, np.arange(shape[1]))
                values[negative] = np.nan
            else:
                continue
            self._values[index] = values
            self._errors[index] = np.where(np.isnan(values), np.inf, 0)
            self._gridded[index] = False
            self._tried[index] = N_LEVELS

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
        grids = [grid_for(each.members[index], level, each.lengths) for each in classes]
        by_run = operators_of_each(classes, index, grids)
        results = [
            self._batches[batch].evaluate(operators, patterns)
            for (batch, patterns), operators in zip(runs, by_run, strict=True)
        ]
        sizes, negative = zip(*results, strict=True)
        return np.concatenate(sizes), np.concatenate(negative)

    def refine(self, tolerance: float, last_resort: bool) -> None:
        """Give each pattern finer grids until its error is within its share of the tolerance."""
        counts = self._counts
        share = tolerance / counts.sum()
        active = self._tried < self._n_levels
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
        latest = np.where(negative | (sizes > _MOST_LOG_PROBABILITY), np.nan, sizes)
        self._sizes[level][index, chosen] = sizes
        self._history[level][index, chosen] = latest
        self._tried[index, chosen] += 1
        if level == 0:
            return
        before = self._sizes[level - 1][index, chosen]
        errors = np.full(len(chosen), np.inf)
        ceilings = np.maximum(sizes, before) + distance(sizes, before) + _MARGIN_OF_TWO
        if level > 1:
            earlier = distance(before, self._sizes[level - 2][index, chosen]) / 4
            ceilings += _MARGIN_OF_THREE - _MARGIN_OF_TWO + earlier
            first = self._history[level - 2][index, chosen]
            second = self._history[level - 1][index, chosen]
            steps = np.maximum(distance(latest, second), _EARLIER_STEP * distance(second, first))
            errors = 2 * steps  # the deeper cut leaves some tail out as well
        self._ceilings[index, chosen] = np.where(np.isnan(ceilings), np.inf, ceilings)
        self._keep_better(index, chosen, latest, errors)

    def _keep_better(self, index: int, chosen: Ints, values: Floats, errors: Floats) -> None:
        """Take the new values where their errors are smaller, or where there was no estimate."""
        old = self._errors[index, chosen]
        better = (errors < old) | (np.isinf(old) & ~np.isnan(values))
        self._values[index, chosen[better]] = values[better]
        self._errors[index, chosen[better]] = errors[better]

    def mixed(self) -> tuple[Floats, Floats, Floats]:
        """The patterns' values and errors, and each class's part in those errors.

        A class that no grid resolves counts as 0, with an error of all that it might be.
        """
        log_weights = self._log_weights
        known = np.where(np.isnan(self._values), -np.inf, self._values)
        bounds = known + self._errors + np.log(-np.expm1(-self._errors))
        bounds = np.fmin(bounds, np.maximum(self._ceilings, known))
        values, shares = mix(log_weights, known)
        if len(known) == 1:
            return values, self._errors[0], self._errors
        terms = np.where(np.isneginf(bounds), 0, np.exp(bounds + log_weights - values))
        # A value that may be too high by a factor has that error, not just its whole size.
        lowest = (shares * np.exp(-self._errors)).sum(axis=0)
        too_high = np.where(np.isneginf(values), 0, -np.log(lowest))
        too_high = np.where(too_high > _LEAST_OVERSTATEMENT, too_high, 0)
        errors = np.maximum(np.log1p(terms.sum(axis=0)), too_high)
        return values, errors, terms

    def _last_resort(self, tolerance: float) -> None:
        """Score the patterns that no spectral grid resolves, on birth-death chains."""
        counts = self._counts
        _, errors, terms = self.mixed()
        least = max(tolerance / counts.sum(), _LAST_RESORT_ACCURACY)
        stubborn = errors > least
        if not stubborn.any() or errors @ counts <= tolerance:
            return
        spare = tolerance - errors[~stubborn] @ counts[~stubborn]
        target = max(spare / counts[stubborn].sum(), tolerance / counts.sum())
        for index in np.flatnonzero(self._gridded).tolist():
            wanted = np.flatnonzero(stubborn & (terms[index] > least / len(terms)))
            for batch, in_batch in self._by_batch(wanted):
                classes = self._classes[batch]
                chosen = in_batch + self._starts[batch]
                member = classes.members[index]
                assert isinstance(member.distribution, Diffusion)
                lengths = classes.lengths * member.scale
                rescued, rescued_errors = extrapolated_log_likelihoods(
                    self._batches[batch],
                    in_batch,
                    member.system,
                    member.distribution,
                    lengths,
                    target,
                )
                # An unsettled grid may claim less error than the last resort shows it to have.
                shown = distance(self._values[index, chosen], rescued) - rescued_errors
                self._errors[index, chosen] = np.fmax(self._errors[index, chosen], shown)
                self._ceilings[index, chosen] = np.inf
                self._keep_better(index, chosen, rescued, rescued_errors)

    def levels(self, values: Floats, budget: float) -> tuple[Ints, Ints]:
        """The coarsest grid of each class and pattern that keeps the error within the budget.

        Also the coarse levels, which keep each class's error within a fixed share of its pattern.
        """
        counts = self._counts
        log_weights = np.log(np.maximum(self._weights, _LIGHT)) - values
        shares = np.nan_to_num(np.exp(self._values + log_weights))
        slow = np.where(self._factors > 0, np.minimum(self._factors / _SLOW, 1) ** 2, 1)
        if_skipped = np.where(np.isnan(self._values), 0, shares / slow)
        misses = np.zeros((max(len(self._history), 1), *shares.shape))
        for level, at_level in enumerate(self._history):
            level_shares = np.exp(at_level + log_weights)
            miss = np.where(np.isnan(at_level), np.inf, abs(level_shares - shares))
            misses[level, self._gridded] = np.where(np.isnan(miss), np.inf, miss)[self._gridded]
        closest = misses.argmin(axis=0)
        # A grid is only as good as the next, or it was right by chance.
        misses[:-1] = np.maximum(misses[:-1], np.where(np.isinf(misses[1:]), 0, misses[1:]))
        levels = np.where(if_skipped < _NEGLIGIBLE_SHARE, SKIPPED, closest)
        even_allowance = budget / counts.sum() / len(shares)
        n_allowances = _N_ALLOWANCES if budget > 0 else 0
        for allowed in even_allowance * 3.0 ** np.arange(n_allowances):
            enough = misses <= allowed
            skipped = if_skipped <= allowed / 10
            trial = np.where(enough.any(axis=0), enough.argmax(axis=0), closest)
            spent = np.minimum(np.take_along_axis(misses, trial[None], 0)[0], allowed)
            if np.where(skipped, if_skipped, spent).sum(axis=0) @ counts > budget:
                break
            levels = np.where(skipped, SKIPPED, trial)
        enough = misses <= _COARSE_ERROR
        least = _COARSE_SHARE * shares.max(axis=0)
        coarse = np.minimum(np.where(enough.any(axis=0), enough.argmax(axis=0), closest), levels)
        return levels, np.where(if_skipped < least, SKIPPED, coarse)
