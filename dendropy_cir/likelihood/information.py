"""The curvature of the log-likelihood, as the outer product of each pattern's own gradient.

It needs first derivatives alone, is never negative, and is close to the Hessian near a maximum.
"""

import itertools
from typing import Any, NamedTuple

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
_LEAST_SHARE = 1e-3  # of its pattern, for a class to count in the gradient by the branches


class _InformationTask(NamedTuple):
    values: Floats
    lengths: Floats  # of the shard's partitions, with their speeds
    speeds: Floats
    by_branch: bool


class _BatchMoments(NamedTuple):
    """Sums over the sites of one batch."""

    partition: int
    n_sites: float
    gradients: Floats
    products: Floats  # of each site's gradient with itself


def partition_information(
    objective: Objective, values: Floats, lengths: Floats, *, by_branch: bool
) -> list[Floats]:
    """Each partition's information on its unknowns, the tree's log scale and the branches."""
    speeds = objective.speeds.at(values)
    shards = objective.shards
    shard_tasks = objective.tasks(values, np.outer(speeds, lengths))
    tasks = [
        _InformationTask(values, shard_lengths, speeds[shard.first :], by_branch)
        for shard, (_, shard_lengths) in zip(shards, shard_tasks, strict=True)
    ]
    moments = itertools.chain(*objective.problem.workers.map(_moments, shards, tasks))
    matrices = []
    for _, group in itertools.groupby(moments, key=lambda batch: batch.partition):
        batches = list(group)
        n_sites = sum(batch.n_sites for batch in batches)
        gradients: Any = sum(batch.gradients for batch in batches)
        products: Any = sum(batch.products for batch in batches)
        # Taking off the mean is also all that +ASC does to the gradients.
        matrices.append(products - np.outer(gradients, gradients) / n_sites)
    return matrices


def _moments(shard: Shard, task: _InformationTask) -> list[_BatchMoments]:
    """The sums of gradients and of their products, for each batch of data in a shard."""
    with np.errstate(all="ignore"):
        by_name, by_scale, shares = _pattern_gradients(shard, task)
    moments = []
    first_pattern = first_entry = 0
    for batch, owner in zip(shard.batches, shard.owners, strict=True):
        counts = batch.partition.counts
        _, columns = shard.models[owner]
        patterns = slice(first_pattern, first_pattern + len(counts))
        first_pattern += len(counts)
        n_entries = sum(len(component.chosen) for component in batch.components)
        batch_shares = shares[first_entry : first_entry + n_entries]
        first_entry += n_entries
        if batch.n_sites is not None:  # the constant patterns of +ASC are not data
            continue
        rows = [
            by_scale[patterns] / task.values[column] if name == "speed" else by_name[name][patterns]
            for name, column in columns.items()
        ]
        gradients = np.array([*rows, by_scale[patterns]])
        if task.by_branch:
            gradients = np.vstack([gradients, _by_branch(shard, task, batch, owner, batch_shares)])
        gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
        moments.append(
            _BatchMoments(
                partition=shard.first + owner,
                n_sites=counts.sum(),
                gradients=gradients @ counts,
                products=(gradients * counts) @ gradients.T,
            )
        )
    return moments


def _pattern_gradients(
    shard: Shard, task: _InformationTask
) -> tuple[dict[str, Floats], Floats, Floats]:
    """Each pattern's gradient by each name and by the tree's log scale, and the entries' shares.

    The values of one name move in all partitions at once, since a pattern sees only its own.
    """
    arrays = shard.arrays
    classes, patterns = shard.entries()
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

    # For each name: its parameter, and its column in each partition that has it.
    named: dict[str, tuple[Parameter, dict[int, int]]] = {}
    for owner, (model, columns) in enumerate(shard.models):
        for parameter in model.unknowns():
            _, column_of = named.setdefault(parameter.name, (parameter, {}))
            column_of[owner] = columns[parameter.name]
    by_log_scale = by_log(arrays.scales)
    by_logs = [(arrays.weights, here.shares), (arrays.scales, by_log_scale)]
    if "invariant" in named:
        by_logs.append((arrays.multipliers, by_log(arrays.multipliers)))
    by_name = {}
    for name, (parameter, column_of) in named.items():
        partitions, slots = list(column_of), list(column_of.values())
        values = task.values.copy()
        steps = np.ones(len(shard.models))
        steps[partitions] = [step_of(parameter, value, _STEP) for value in values[slots]]
        values[slots] += steps[partitions]
        moved = arrays.extended(values)
        changes = [np.nan_to_num(moved[at] / extended[at] - 1) for at, _ in by_logs]
        if np.any(changes):  # a value of the mixture, which needs no pass of its own
            by_entry = sum(
                change[classes] * rows for change, (_, rows) in zip(changes, by_logs, strict=True)
            )
            by_name[name] = np.bincount(patterns, by_entry, len(owners)) / steps[owners]
        else:
            there = shard.forward(moved, task.lengths)
            by_name[name] = (there.values - here.values) / steps[owners]
    by_scale = np.bincount(patterns, by_log_scale, len(owners)).astype(float)
    return by_name, by_scale, here.shares


def _by_branch(
    shard: Shard, task: _InformationTask, batch: PatternBatch, owner: int, shares: Floats
) -> Floats:
    """Branches × patterns: the gradient by each length of the tree."""
    model, columns = shard.models[owner]
    values = with_invariant_class({name: task.values[column] for name, column in columns.items()})
    classes = Classes(model.filled(values).site_classes(), task.lengths[owner])
    return branch_gradients(batch, classes, shares, _LEAST_SHARE) * float(task.speeds[owner])


def branch_gradients(batch: PatternBatch, classes: Classes, shares: Floats, least: float) -> Floats:
    """Nodes × patterns: the gradient by each length, from the entries with more than ``least``."""
    gradients = np.zeros((len(classes.lengths), len(batch.partition.counts)))
    start = 0
    for member, grid, patterns in batch.components:
        site_class = classes.members[member]
        class_shares = shares[start : start + len(patterns)]
        start += len(patterns)
        wanted = (abs(class_shares) > least) & (site_class.factor > 0)
        chosen, chosen_shares = patterns[wanted], class_shares[wanted]
        operators = classes.operators(member, grid)
        for run, summaries in by_node(batch.partition, operators, chosen, BY_LENGTH + 1):
            by_length = summaries[..., BY_LENGTH]
            gradients[:, chosen[run]] += by_length * chosen_shares[run] * site_class.scale
    return gradients
