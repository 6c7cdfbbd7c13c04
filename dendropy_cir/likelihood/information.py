"""The curvature of the log-likelihood, as the outer product of each pattern's own gradient.

It needs first derivatives alone, is never negative, and is close to the Hessian near a maximum.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.batches import PatternBatch
from dendropy_cir.likelihood.classes import Classes
from dendropy_cir.likelihood.engine.pruning import Pass
from dendropy_cir.likelihood.engine.reverse import BY_LENGTH
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.likelihood.posteriors import by_node
from dendropy_cir.likelihood.tangents import PartitionTemplate
from dendropy_cir.models.mixture import SiteClass

_STEP = 1e-6


def partition_information(
    objective: Objective, values: Mapping[str, float], lengths: Floats, *, by_branch: bool
) -> list[Floats]:
    """For each part, a matrix over its ``names``, the log of the tree's scale, and each branch."""
    classes, speeds = objective.classes(values, lengths)
    own = [i for i, batch in enumerate(objective.batches) if batch.n_sites is None]
    owners = [objective.owners[index] for index in own]
    tasks = [
        _InformationTask(
            objective.partitions[owner], values, speeds[owner], classes[owner], by_branch
        )
        for owner in owners
    ]
    results = objective.problem.workers.map(_moments, [objective.batches[i] for i in own], tasks)
    matrices = []
    for _, found in itertools.groupby(zip(owners, results, strict=True), key=lambda each: each[0]):
        count, first, second = map(sum, zip(*(moments for _, moments in found), strict=True))
        # Taking off the mean is also all that +ASC does to the gradients.
        matrices.append(second - np.outer(first, first) / count)
    return matrices


@dataclass(frozen=True, eq=False)
class _InformationTask:
    partition: PartitionTemplate
    values: Mapping[str, float]
    speed: float
    classes: Classes
    by_branch: bool


def _moments(batch: PatternBatch, task: _InformationTask) -> tuple[Any, Any, Any]:
    with np.errstate(all="ignore"):
        gradients = np.nan_to_num(_gradients(batch, task), posinf=0, neginf=0)
    counts = batch.partition.counts
    return counts.sum(), gradients @ counts, (gradients * counts) @ gradients.T


def _gradients(batch: PatternBatch, task: _InformationTask) -> Floats:
    partition, classes, members = task.partition, task.classes, task.classes.members
    blocks, own = batch.blocks(), partition.own(task.values)

    def passes(at: Classes) -> list[Pass]:
        pairs = zip(batch.components, blocks, strict=True)
        return [
            Pass(at.operators(component.member, component.grid), block)
            for component, block in pairs
        ]

    here = passes(classes)
    shares = batch.mixed(classes, here)[1]

    def spread(by_component: Iterable[Floats]) -> Floats:
        found = np.zeros((len(members), len(batch.partition.counts)))
        for component, row in zip(batch.components, by_component, strict=True):
            found[component.member, component.chosen] = row
        return found

    def change(moved: Sequence[SiteClass]) -> Floats:
        """Classes × patterns: the change in each class's part, over the pattern's likelihood."""
        there = passes(Classes(moved, classes.lengths, moving=classes.moving))
        return spread(
            share * np.nan_to_num(b.totals / a.totals * np.exp(b.logs - a.logs) - 1)
            for share, a, b in zip(shares, here, there, strict=True)
        )

    rows = {}
    moved_alone = partition.of_matrix + partition.of_bursts + partition.of_distribution
    for difference in partition.differences(moved_alone, own, task.speed, members):
        rows[difference.name] = change(difference.high).sum(axis=0) / difference.step
    by_log = {"weight": spread(shares)}
    for field in ("scale", "multiplier")[: 1 + ("invariant" in own)]:
        moved = [replace(each, **{field: getattr(each, field) * (1 + _STEP)}) for each in members]
        by_log[field] = change(moved) / _STEP
    for difference in partition.differences(partition.of_mixture, own, task.speed, members):
        rows[difference.name] = np.sum(
            [
                difference.of(field) / [getattr(each, field) or 1 for each in members] @ gradients
                for field, gradients in by_log.items()
            ],
            axis=0,
        )
    by_scale = by_log["scale"].sum(axis=0)
    rows["speed"] = by_scale / own.get("speed", 1)
    listed = np.array([*(rows[name] for name in partition.names), by_scale])
    return np.vstack([listed, _by_branch(batch, classes, shares)]) if task.by_branch else listed


def _by_branch(batch: PatternBatch, classes: Classes, shares: list[Floats]) -> Floats:
    gradients = np.zeros((len(classes.lengths), len(batch.partition.counts)))
    for component, share in zip(batch.components, shares, strict=True):
        each, wanted = classes.members[component.member], abs(share) > 1e-3
        operators = classes.operators(component.member, component.grid, with_bases=True)
        chosen = component.chosen[wanted & (each.factor > 0)]
        for run, found in by_node(batch.partition, operators, chosen, BY_LENGTH + 1):
            gradients[:, chosen[run]] += found[..., BY_LENGTH] * share[wanted][run] * each.scale
    return gradients
