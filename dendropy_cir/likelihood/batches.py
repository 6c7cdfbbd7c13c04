"""A batch of patterns with a fixed grid for each class: what one core differentiates at a time."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.ascertainment import effective_counts, log_chance_of_change
from dendropy_cir.likelihood.classes import SKIPPED, Classes, chain_of, grid_for
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.gradient import Derivatives
from dendropy_cir.likelihood.engine.operators import padded
from dendropy_cir.likelihood.engine.pruning import Pass, recorded_passes
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.models.rates.chain import Diffusion
from dendropy_cir.models.rates.grids import Grid

_TAPE_ENTRIES = 1 << 25  # for each thread, if no two patterns shared any subtree
_KEPT_ROWS = 1 << 24  # likewise; past this, blocks are made anew at each step
_COST_OF_A_COMPONENT = 1.5e7  # in multiplications, if no two patterns shared any subtree


class Component(NamedTuple):
    """The patterns that one class takes on one grid."""

    member: int
    grid: Grid | None
    chosen: Ints


class PatternBatch:
    """``n_sites`` is given only for the constant patterns of +ASC."""

    def __init__(
        self,
        partition: PartitionData,
        components: list[Component],
        *,
        keep: bool = True,
        n_sites: float | None = None,
    ) -> None:
        self.partition, self.components, self.n_sites = partition, components, n_sites
        self._keep = keep
        self._kept: list[Block] = []

    def blocks(self) -> list[Block]:
        blocks = self._kept or [
            self.partition.block(component.chosen) for component in self.components
        ]
        self._kept = blocks if self._keep else []
        return blocks

    def mixed(self, classes: Classes, passes: Sequence[Pass]) -> tuple[Floats, list[Floats]]:
        """Each pattern's log-likelihood, and each component's signed share of it."""
        logs = [
            done.log_magnitudes + classes.log_weights[component.member]
            for component, done in zip(self.components, passes, strict=True)
        ]
        top, totals = (
            np.full(len(self.partition.counts), -1e300),
            np.zeros(len(self.partition.counts)),
        )
        for component, own in zip(self.components, logs, strict=True):
            top[component.chosen] = np.maximum(top[component.chosen], own)
        terms = []
        for component, own, done in zip(self.components, logs, passes, strict=True):
            terms.append(np.copysign(np.exp(own - top[component.chosen]), done.totals))
            totals[component.chosen] += terms[-1]
        shares = [
            t / totals[component.chosen]
            for component, t in zip(self.components, terms, strict=True)
        ]
        return np.log(totals) + top, shares


def batches_of(
    partition: PartitionData, classes: Classes, levels: Ints, tapes: int = 1
) -> list[tuple[Ints, PatternBatch]]:
    """Batches that cover the part, each with its patterns' places in it.

    Under +ASC, the levels go on with those of the constant patterns, whose batch comes last.
    The batches are small enough for this many ``tapes`` to be kept at once.
    """
    size = len(partition.counts)
    found = _batches(partition, classes, levels[:, :size], tapes, None)
    if levels.shape[1] > size:
        found += _batches(
            partition.constants, classes, levels[:, size:], tapes, partition.counts.sum()
        )
    return found


def _batches(
    partition: PartitionData, classes: Classes, levels: Ints, tapes: int, n_sites: float | None
) -> list[tuple[Ints, PatternBatch]]:
    levels = _levelled(partition, classes, levels)
    grids, widths = {}, np.zeros(len(partition.counts))
    for index, each in enumerate(classes.members):
        for level in np.unique(levels[index][levels[index] != SKIPPED]).tolist():
            grid = grids[index, level] = grid_for(each, level, classes.lengths)
            n_rates = grid.n_rates if grid else len(chain_of(each, None).rates)
            widths[levels[index] == level] += padded(n_rates) * padded(each.substitution.n_states)
    n_joins = len(partition.topology.joins)
    most = max(int(_TAPE_ENTRIES / (tapes * n_joins * max(widths.mean(), 1))), 64)
    keep = n_joins * int(np.count_nonzero(levels != SKIPPED)) < _KEPT_ROWS
    batches = []
    for indices, subset in partition.batches(most):
        components = []
        for index, own in enumerate(levels[:, indices]):
            used = np.unique(own[own != SKIPPED]).tolist()
            for level, finer in itertools.zip_longest(used, used[1:]):
                chosen = np.flatnonzero(own == level)
                if finer is None or _pays(
                    subset, len(chosen), grids[index, level], grids[index, finer]
                ):
                    components.append(Component(index, grids[index, level], chosen))
                else:
                    own[chosen] = finer
        batches.append((indices, PatternBatch(subset, components, keep=keep, n_sites=n_sites)))
    return batches


def _levelled(partition: PartitionData, classes: Classes, levels: Ints) -> Ints:
    """On few patterns, building a second grid costs more than it saves."""
    gridded = np.array([isinstance(each.distribution, Diffusion) for each in classes.members])
    levels = np.where(
        gridded[:, None], levels, np.minimum(levels, 0)
    )  # a finite chain has no finer
    used = (levels != SKIPPED) & gridded[:, None]
    if not used.any():
        return levels
    low, high = int(levels[used].min()), int(levels[used].max())
    grids = (grid_for(classes.members[0], level, classes.lengths) for level in (low, high))
    return levels if _pays(partition, int(used.sum()), *grids) else np.where(used, high, levels)


def _pays(partition: PartitionData, n_patterns: int, grid: Grid | None, finer: Grid | None) -> bool:
    """Whether a component of their own costs these patterns less than the finer grid would."""
    assert grid is not None and finer is not None
    n, n_joins = partition.patterns.state_sets.shape[1], len(partition.topology.joins)
    cheap, dear = (n_joins * n * k * (2 * n + k) for k in (grid.n_rates, finer.n_rates))
    # Each branch's matrices cost about as much as some tens of patterns.
    return bool(n_patterns * (dear - cheap) > _COST_OF_A_COMPONENT + 40 * cheap)


def seeds_of(done: Pass, weights: Floats) -> Floats:
    """What makes a reverse pass differentiate ``weights @ log(likelihoods)``."""
    return np.where(done.totals == 0, 0, weights / done.totals)


@dataclass(frozen=True, eq=False)
class BatchGradient:
    value: float
    by_log_weights: list[float]  # of each component
    derivatives: list[Derivatives]


def evaluate(batch: PatternBatch, classes: Classes) -> float:
    """The value of ``differentiate`` alone; −∞ where the grids fail."""
    pieces = zip(batch.components, batch.blocks(), strict=True)
    with np.errstate(all="ignore"):
        passes = [Pass(classes.operators(own.member, own.grid), block) for own, block in pieces]
        return _total(batch, batch.mixed(classes, passes)[0])


def _total(batch: PatternBatch, values: Floats) -> float:
    total = float(values @ batch.partition.counts)
    if batch.n_sites is not None:
        total = -batch.n_sites * log_chance_of_change(values)
    return total if math.isfinite(total) and values.max() < 1e-6 else -math.inf


def differentiate(batch: PatternBatch, task: tuple[Classes, bool]) -> BatchGradient | None:
    """``None`` where the grids fail."""
    classes, by_matrix = task
    operators = [
        classes.operators(component.member, component.grid) for component in batch.components
    ]
    with np.errstate(all="ignore"):
        passes = recorded_passes(list(zip(operators, batch.blocks(), strict=True)))
        values, shares = batch.mixed(classes, passes)
        if (value := _total(batch, values)) == -math.inf:
            return None
        counts = batch.partition.counts
        if batch.n_sites is not None:
            counts = effective_counts(values, batch.n_sites)
        weights = [
            counts[component.chosen] * s
            for component, s in zip(batch.components, shares, strict=True)
        ]
        derivatives = [
            done.derivatives(seeds_of(done, own), by_matrix=by_matrix)
            for done, own in zip(passes, weights, strict=True)
        ]
    return BatchGradient(value, [float(own.sum()) for own in weights], derivatives)
