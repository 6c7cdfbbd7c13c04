"""Batches of patterns, with a fixed quadrature grid for each site class and pattern."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from dendropy_cir.common.types import Ints
from dendropy_cir.likelihood.classes import SKIPPED, Classes, grid_for
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.operators import padded
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.models.rates.chain import Diffusion, RateChain
from dendropy_cir.models.rates.grids import Grid

_TAPE_ENTRIES = 1 << 25  # for each thread, if no two patterns shared any subtree
_KEPT_ROWS = 1 << 24  # likewise; past this, blocks are made anew at each step
_COST_OF_A_COMPONENT = 3e6  # in multiplications, if no two patterns shared any subtree
_COST_OF_MATRICES = 10  # those of a branch cost about as much as this many patterns
_LEAST_BATCH_PATTERNS = 64


class Component(NamedTuple):
    """The patterns that one class takes on one grid."""

    member: int
    grid: Grid | None
    chosen: Ints


@dataclass(frozen=True, eq=False)
class PatternBatch:
    """Some patterns of one partition, as a mixture of components."""

    partition: PartitionData
    components: list[Component]
    keep: bool = True  # whether its blocks may stay in memory
    n_sites: float | None = None  # only for the constant patterns of +ASC
    n_entries: float = 0  # on the tape, if no two patterns shared any subtree

    def blocks(self) -> list[Block]:
        """The distinct subtree patterns of each component."""
        return [self.partition.block(component.chosen) for component in self.components]


def batches_of(
    partition: PartitionData, classes: Classes, levels: Ints, tapes: int = 1
) -> list[tuple[Ints, PatternBatch]]:
    """Batches that cover the partition, each with its patterns' places in it.

    Under +ASC, the levels go on with those of the constant patterns, whose batch comes last.
    The batches are small enough for this many ``tapes`` to be kept at once.
    """
    size = len(partition.counts)
    batches = _batches(partition, classes, levels[:, :size], tapes, n_sites=None)
    if levels.shape[1] > size:
        n_sites = partition.counts.sum()
        batches += _batches(partition.constants, classes, levels[:, size:], tapes, n_sites)
    return batches


def _batches(
    partition: PartitionData, classes: Classes, levels: Ints, tapes: int, n_sites: float | None
) -> list[tuple[Ints, PatternBatch]]:
    """Cut a partition's patterns into batches of bounded memory, each with its grids of rates."""
    levels = _levelled(partition, classes, levels)
    grids = {}
    widths = np.zeros(len(partition.counts))  # each pattern's entries at one node
    for index, site_class in enumerate(classes.members):
        for level in np.unique(levels[index][levels[index] != SKIPPED]).tolist():
            grid = grids[index, level] = grid_for(site_class, level, classes.lengths)
            n_rates = grid.n_rates if grid else len(cast(RateChain, site_class.distribution).rates)
            n_states = site_class.substitution.n_states
            widths[levels[index] == level] += padded(n_rates) * padded(n_states)
    n_joins = len(partition.topology.joins)
    entries_per_pattern = tapes * n_joins * max(widths.mean(), 1)
    most = max(int(_TAPE_ENTRIES / entries_per_pattern), _LEAST_BATCH_PATTERNS)
    keep = n_joins * int(np.count_nonzero(levels != SKIPPED)) < _KEPT_ROWS
    batches = []
    for indices, subset in partition.batches(most):
        components = []
        for index, class_levels in enumerate(levels[:, indices]):
            used = np.unique(class_levels[class_levels != SKIPPED]).tolist()
            for level, finer in itertools.zip_longest(used, used[1:]):
                chosen = np.flatnonzero(class_levels == level)
                if finer is None or _pays(
                    subset, len(chosen), grids[index, level], grids[index, finer]
                ):
                    components.append(Component(index, grids[index, level], chosen))
                else:
                    class_levels[chosen] = finer
        n_entries = n_joins * widths[indices].sum()
        batches.append((indices, PatternBatch(subset, components, keep, n_sites, n_entries)))
    return batches


def _levelled(partition: PartitionData, classes: Classes, levels: Ints) -> Ints:
    """The quadrature levels; all at the finest, where using several would not pay.

    On few patterns, building a second grid costs more than it saves.
    """
    gridded = np.array([isinstance(each.distribution, Diffusion) for each in classes.members])
    # A finite chain has no finer level.
    levels = np.where(gridded[:, None], levels, np.minimum(levels, 0))
    used = (levels != SKIPPED) & gridded[:, None]
    if not used.any():
        return levels
    low, high = int(levels[used].min()), int(levels[used].max())
    grids = (grid_for(classes.members[0], level, classes.lengths) for level in (low, high))
    return levels if _pays(partition, int(used.sum()), *grids) else np.where(used, high, levels)


def _pays(partition: PartitionData, n_patterns: int, grid: Grid | None, finer: Grid | None) -> bool:
    """Whether a component of their own costs these patterns less than the finer grid would."""
    assert grid is not None and finer is not None
    n_states = partition.patterns.state_sets.shape[1]
    n_joins = len(partition.topology.joins)
    cheap, dear = (
        n_joins * n_states * n_rates * (2 * n_states + n_rates)
        for n_rates in (grid.n_rates, finer.n_rates)
    )
    return bool(n_patterns * (dear - cheap) > _COST_OF_A_COMPONENT + _COST_OF_MATRICES * cheap)
