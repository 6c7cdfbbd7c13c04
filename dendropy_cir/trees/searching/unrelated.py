"""Find the stretches in which a sequence is no more like the others than chance would make it.

Cutting a branch makes its two sides independent. A frame shift, a wrong exon or a reversed sequence
is a run of sites that gain from the cut. A fast lineage is not, since it still shares the slow
sites with the rest.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.likelihood.batches import PatternBatch, batches_of
from dendropy_cir.likelihood.classes import Classes, classes_of
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.partials import Partials
from dendropy_cir.trees.searching.unrooted import Branch, Links, sides
from dendropy_cir.trees.searching.vectors import Vectors, log_likelihoods

# In log units, beyond the log of the number of places where a stretch could start.
_LEAST_GAIN = 25.0
# A broken stretch lengthens its branch, so these shorter lengths are tried too. The first is also
# the least length, or a few misread bases on a short branch would count as a stretch.
_USUAL_LENGTHS = (0.2, 0.5, 1.0)
_LEAST_KINSHIP = 0.01  # in log units for each site; a sequence with less is unrelated as a whole
_MOST_TOGETHER, _LEAVES_PER_BROKEN = 3, 5  # relatives may have been misaligned together
_TAPES, _LEAVES_BETWEEN_SCALINGS = 4, 4


class _CutTask(NamedTuple):
    classes: Classes
    tree: Links
    lengths: dict[Branch, list[float]]  # to try on each branch that is cut, the fitted one first


def unrelated_stretches(leaves: Leaves, tree: Links, model: AnyModel) -> list[Stretch]:
    """The unrelated stretches of all sequences, under a fitted model with a few constant rates."""
    problem = leaves.problem(tree)
    most_leaves = max(min(len(leaves.labels) // _LEAVES_PER_BROKEN, _MOST_TOGETHER), 1)
    small = {
        branch: side for branch, side in sides(tree).items() if side.bit_count() <= most_leaves
    }
    lengths = {(near, far): _lengths_to_try(tree[near][far]) for near, far in small}
    gains = iter(_gains_of_cuts(problem, model, tree, lengths))
    patterns, numbers = problem.site_patterns, problem.site_numbers
    present = np.hstack([~partition.missing for partition in problem.partitions])
    least = _LEAST_GAIN + math.log(len(small) * len(numbers))
    stretches = []
    for branch, side in small.items():
        rows = [row for row in range(len(leaves.labels)) if side >> row & 1]
        sites = np.flatnonzero(np.take(present[rows].any(axis=0), patterns))
        by_length = [next(gains)[patterns[sites]].astype(float) for _ in lengths[branch]]
        for start, stop in _unrelated_runs(by_length, least):
            first, last = int(numbers[sites[start]]), int(numbers[sites[stop - 1]])
            stretches += [Stretch(leaves.labels[row], first, last) for row in rows]
    return _merged(stretches)


def _lengths_to_try(fitted: float) -> list[float]:
    return [max(fitted, _USUAL_LENGTHS[0]), *(usual for usual in _USUAL_LENGTHS if usual < fitted)]


def _gains_of_cuts(
    problem: Problem, model: AnyModel, tree: Links, lengths: dict[Branch, list[float]]
) -> Floats:
    """What each pattern gains if a branch is cut, with a row for each branch and length."""
    gains = np.empty((sum(map(len, lengths.values())), len(problem.counts)), dtype=np.float32)
    columns, batches, tasks = [], [], []
    start = 0
    for partition, classes in zip(
        problem.partitions, classes_of(model, problem.lengths), strict=True
    ):
        levels = np.zeros((len(classes.members), len(partition.counts)), dtype=int)
        for indices, batch in batches_of(partition, classes, levels, _TAPES):
            columns.append(start + indices)
            batches.append(batch)
            tasks.append(_CutTask(classes, tree, lengths))
        start += len(partition.counts)
    for batch_columns, batch_gains in zip(
        columns, problem.workers.map(_cut, batches, tasks), strict=True
    ):
        gains[:, batch_columns] = batch_gains
    return np.asarray(np.nan_to_num(gains, copy=False))


def _cut(batch: PatternBatch, task: _CutTask) -> Floats:
    """The rows of ``_gains_of_cuts`` for one batch of patterns."""
    vectors = Vectors([(batch, task.classes)], _LEAVES_BETWEEN_SCALINGS)
    vectors.borrow(task.tree)
    partials = Partials(vectors, task.tree)
    nothing = vectors.leaf(None)
    rows = []
    for (near, far), lengths in task.lengths.items():
        ends = partials.end(near, far), partials.end(far, near)
        apart = sum(log_likelihoods(vectors.terms(end, nothing, 1.0)) for end in ends)
        rows += [apart - log_likelihoods(vectors.terms(*ends, length)) for length in lengths]
    return np.array(rows)


def _unrelated_runs(by_length: Sequence[Floats], least: float) -> list[tuple[int, int]]:
    """The runs of sites, as slices, that are better cut; from their gains at each length tried.

    The runs and the best length for the other sites must together gain ``least`` over the fit.
    """
    fitted = by_length[0]
    is_long = len(by_length) > len(_USUAL_LENGTHS)
    if is_long and -fitted.mean() < _LEAST_KINSHIP and by_length[-1].sum() > least:
        return [(0, len(fitted))]
    best, best_gain = [], least
    for gains in by_length:
        runs = list(_high_runs(gains, least))
        gain = (fitted - gains).sum() + sum(gains[start:stop].sum() for start, stop in runs)
        if gain > best_gain:
            best, best_gain = runs, gain
    return best


def _high_runs(gains: Floats, least: float) -> Iterator[tuple[int, int]]:
    """Yield the run with the highest sum, and so on beside it, for as long as a sum is enough."""
    waiting = [(0, len(gains))]
    while waiting:
        low, high = waiting.pop()
        sums = np.concatenate([[0], np.cumsum(gains[low:high])])
        rises = sums - np.minimum.accumulate(sums)
        stop = int(np.argmax(rises))
        if rises[stop] > least:
            start = int(np.argmin(sums[:stop]))
            yield low + start, low + stop
            waiting += [(low, low + start), (low + stop, high)]


def _merged(stretches: list[Stretch]) -> list[Stretch]:
    """The stretches in order, with those of one sequence that overlap joined."""
    merged: list[Stretch] = []
    for stretch in sorted(stretches):
        if merged and merged[-1].taxon == stretch.taxon and stretch.first <= merged[-1].last:
            merged[-1] = merged[-1]._replace(last=max(merged[-1].last, stretch.last))
        else:
            merged.append(stretch)
    return merged
