"""The curvature of the log-likelihood, as the outer product of each pattern's own slope.

It needs first derivatives alone, is never negative, and is close to the Hessian near a maximum.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.classes import Classes
from dendropy_cir.likelihood.engine.pruning import Pass
from dendropy_cir.likelihood.engine.reverse import BY_LENGTH
from dendropy_cir.likelihood.objective import Objective
from dendropy_cir.likelihood.posteriors import by_node
from dendropy_cir.likelihood.sheets import Sheet
from dendropy_cir.likelihood.tangents import PartTemplate
from dendropy_cir.models.mixture import SiteClass

_STEP = 1e-6


def part_information(
    objective: Objective, values: Mapping[str, float], lengths: Floats, *, by_branch: bool
) -> list[Floats]:
    """For each part, a matrix over its ``names``, the log of the tree's scale, and each branch."""
    classes, speeds = objective.classes(values, lengths)
    own = [i for i, sheet in enumerate(objective.sheets) if sheet.n_sites is None]
    owners = [objective.owners[index] for index in own]
    tasks = [
        _Task(objective.parts[owner], values, speeds[owner], classes[owner], by_branch)
        for owner in owners
    ]
    results = objective.problem.team.map(_moments, [objective.sheets[i] for i in own], tasks)
    matrices = []
    for _, found in itertools.groupby(zip(owners, results, strict=True), key=lambda each: each[0]):
        count, first, second = map(sum, zip(*(moments for _, moments in found), strict=True))
        # Taking off the mean is also all that +ASC does to the slopes.
        matrices.append(second - np.outer(first, first) / count)
    return matrices


@dataclass(frozen=True, eq=False)
class _Task:
    part: PartTemplate
    values: Mapping[str, float]
    speed: float
    classes: Classes
    by_branch: bool


def _moments(sheet: Sheet, task: _Task) -> tuple[Any, Any, Any]:
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(_slopes(sheet, task), posinf=0, neginf=0)
    counts = sheet.part.counts
    return counts.sum(), slopes @ counts, (slopes * counts) @ slopes.T


def _slopes(sheet: Sheet, task: _Task) -> Floats:
    part, classes, members = task.part, task.classes, task.classes.members
    blocks, own = sheet.blocks(), part.own(task.values)

    def passes(at: Classes) -> list[Pass]:
        pairs = zip(sheet.layers, blocks, strict=True)
        return [Pass(at.operators(layer.member, layer.grid), block) for layer, block in pairs]

    here = passes(classes)
    shares = sheet.mixed(classes, here)[1]

    def spread(by_layer: Iterable[Floats]) -> Floats:
        found = np.zeros((len(members), len(sheet.part.counts)))
        for layer, row in zip(sheet.layers, by_layer, strict=True):
            found[layer.member, layer.chosen] = row
        return found

    def change(moved: Sequence[SiteClass]) -> Floats:
        """Classes × patterns: the change in each class's part, over the pattern's likelihood."""
        there = passes(Classes(moved, classes.lengths, moving=classes.moving))
        return spread(
            share * np.nan_to_num(b.totals / a.totals * np.exp(b.logs - a.logs) - 1)
            for share, a, b in zip(shares, here, there, strict=True)
        )

    rows = {}
    moved_alone = part.of_matrix + part.of_bursts + part.of_law
    for nudge in part.nudges(moved_alone, own, task.speed, members):
        rows[nudge.name] = change(nudge.high).sum(axis=0) / nudge.step
    by_log = {"weight": spread(shares)}
    for field in ("stretch", "pace")[: 1 + ("invariant" in own)]:
        moved = [replace(each, **{field: getattr(each, field) * (1 + _STEP)}) for each in members]
        by_log[field] = change(moved) / _STEP
    for nudge in part.nudges(part.of_mixture, own, task.speed, members):
        rows[nudge.name] = np.sum(
            [
                nudge.of(field) / [getattr(each, field) or 1 for each in members] @ slopes
                for field, slopes in by_log.items()
            ],
            axis=0,
        )
    by_scale = by_log["stretch"].sum(axis=0)
    rows["speed"] = by_scale / own.get("speed", 1)
    listed = np.array([*(rows[name] for name in part.names), by_scale])
    return np.vstack([listed, _by_branch(sheet, classes, shares)]) if task.by_branch else listed


def _by_branch(sheet: Sheet, classes: Classes, shares: list[Floats]) -> Floats:
    slopes = np.zeros((len(classes.lengths), len(sheet.part.counts)))
    for layer, share in zip(sheet.layers, shares, strict=True):
        each, wanted = classes.members[layer.member], abs(share) > 1e-3
        operators = classes.operators(layer.member, layer.grid, with_bases=True)
        chosen = layer.chosen[wanted & (each.factor > 0)]
        for run, found in by_node(sheet.part, operators, chosen, BY_LENGTH + 1):
            slopes[:, chosen[run]] += found[..., BY_LENGTH] * share[wanted][run] * each.stretch
    return slopes
