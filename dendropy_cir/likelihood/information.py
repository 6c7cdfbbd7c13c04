"""The curvature of the log-likelihood, as the outer product of each pattern's own gradient.

It needs first derivatives alone, is never negative, and is close to the Hessian near a maximum.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.batches import PatternBatch
from dendropy_cir.likelihood.classes import Classes, with_invariant_class
from dendropy_cir.likelihood.engine.reverse import BY_LENGTH
from dendropy_cir.likelihood.model_arrays import step_of
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.likelihood.posteriors import by_node
from dendropy_cir.likelihood.shards import Shard
from dendropy_cir.models.parameters import Parameter

_STEP = 3e-6


class _InformationTask(NamedTuple):
    values: Floats
    lengths: Floats  # of the shard's partitions, with their speeds
    speeds: Floats
    by_branch: bool


def partition_information(
    objective: Objective, values: Floats, lengths: Floats, *, by_branch: bool
) -> list[Floats]:
    """Each partition's information on its unknowns, the tree's log scale and the branches."""
    speeds, shards = objective.speeds.at(values), objective.shards
    tasks = [
        _InformationTask(values, own, speeds[shard.first :], by_branch)
        for shard, (_, own) in zip(
            shards, objective.tasks(values, np.outer(speeds, lengths)), strict=True
        )
    ]
    results = itertools.chain(*objective.problem.workers.map(_moments, shards, tasks))
    matrices = []
    for _, found in itertools.groupby(results, key=lambda each: each[0]):
        count, first, second = (sum(each) for each in list(zip(*found, strict=True))[1:])
        # Taking off the mean is also all that +ASC does to the gradients.
        matrices.append(second - np.outer(first, first) / count)
    return matrices


def _moments(shard: Shard, task: _InformationTask) -> list[tuple[int, float, Floats, Floats]]:
    """For each batch of data: its partition, its sites, and the sums of gradients and products."""
    with np.errstate(all="ignore"):
        by_name, by_scale, shares = _pattern_gradients(shard, task)
    found, start, first_entry = [], 0, 0
    for batch, owner in zip(shard.batches, shard.owners, strict=True):
        counts, columns = batch.partition.counts, shard.models[owner][1]
        own = slice(start, start := start + len(counts))
        n_entries = sum(len(component.chosen) for component in batch.components)
        own_shares = shares[first_entry : (first_entry := first_entry + n_entries)]
        if batch.n_sites is not None:
            continue
        rows = [
            by_scale[own] / task.values[column] if name == "speed" else by_name[name][own]
            for name, column in columns.items()
        ]
        gradients = np.array([*rows, by_scale[own]])
        if task.by_branch:
            gradients = np.vstack([gradients, _by_branch(shard, task, batch, owner, own_shares)])
        gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
        second = (gradients * counts) @ gradients.T
        found.append((shard.first + owner, counts.sum(), gradients @ counts, second))
    return found


def _pattern_gradients(
    shard: Shard, task: _InformationTask
) -> tuple[dict[str, Floats], Floats, Floats]:
    """Each pattern's gradient by each name and by the tree's log scale, and the entries' shares.

    The values of one name move in all partitions at once, since a pattern sees only its own.
    """
    arrays, (classes, patterns) = shard.arrays, shard.entries()
    extended = arrays.extended(task.values)
    here = shard.forward(extended, task.lengths)
    owners = np.repeat(shard.owners, [len(batch.partition.counts) for batch in shard.batches])

    def by_log(slots: Ints) -> Floats:
        """The derivative of each class's share of each pattern, by the log of these slots."""
        moved = extended.copy()
        moved[slots] = extended[slots] * (1 + _STEP)
        there = shard.forward(moved, task.lengths)
        ratios = np.exp(there.values - here.values)[patterns]
        return np.nan_to_num(there.shares * ratios - here.shares) / _STEP

    named: dict[str, tuple[Parameter, dict[int, int]]] = {}
    for owner, (model, columns) in enumerate(shard.models):
        for parameter in model.unknowns():
            named.setdefault(parameter.name, (parameter, {}))[1][owner] = columns[parameter.name]
    by_logs = [(arrays.weights, here.shares), (arrays.scales, by_log(arrays.scales))]
    if "invariant" in named:
        by_logs.append((arrays.multipliers, by_log(arrays.multipliers)))
    by_name = {}
    for name, (parameter, own) in named.items():
        steps, values, slots = np.ones(len(shard.models)), task.values.copy(), list(own.values())
        steps[list(own)] = [step_of(parameter, value, _STEP) for value in values[slots]]
        values[slots] += steps[list(own)]
        moved = arrays.extended(values)
        changes = [np.nan_to_num(moved[at] / extended[at] - 1) for at, _ in by_logs]
        if np.any(changes):  # a value of the mixture, which needs no pass of its own
            by_entry = sum(c[classes] * rows for c, (_, rows) in zip(changes, by_logs, strict=True))
            by_name[name] = np.bincount(patterns, by_entry, len(owners)) / steps[owners]
        else:
            there = shard.forward(moved, task.lengths)
            by_name[name] = (there.values - here.values) / steps[owners]
    by_scale = np.bincount(patterns, by_logs[1][1], len(owners)).astype(float)
    return by_name, by_scale, here.shares


def _by_branch(
    shard: Shard, task: _InformationTask, batch: PatternBatch, owner: int, shares: Floats
) -> Floats:
    """Branches × patterns: the gradient by each length of the tree."""
    model, columns = shard.models[owner]
    values = with_invariant_class({name: task.values[column] for name, column in columns.items()})
    classes = Classes(model.filled(values).site_classes(), task.lengths[owner])
    return branch_gradients(batch, classes, shares, 1e-3) * float(task.speeds[owner])


def branch_gradients(batch: PatternBatch, classes: Classes, shares: Floats, least: float) -> Floats:
    """Nodes × patterns: the gradient by each length, from the entries with more than ``least``."""
    gradients, start = np.zeros((len(classes.lengths), len(batch.partition.counts))), 0
    for member, grid, chosen in batch.components:
        each, own = classes.members[member], shares[start : (start := start + len(chosen))]
        wanted = (abs(own) > least) & (each.factor > 0)
        operators, chosen = classes.operators(member, grid), chosen[wanted]
        for run, found in by_node(batch.partition, operators, chosen, BY_LENGTH + 1):
            gradients[:, chosen[run]] += found[..., BY_LENGTH] * own[wanted][run] * each.scale
    return gradients
