"""Patterns in blocks, with each node's distinct subtree patterns found once.

A node has one row for each distinct pattern of the leaves below it. Its first rows extend those
of its larger ("heavy") child, in the same order, so most of that child's rows never have to move.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.likelihood.topology import Topology

BLOCK_PATTERNS = 8192


class Join(NamedTuple):
    heavy: int
    light: int
    kept: int  # how many rows are the heavy child's own; none, if that is a leaf
    copied: Ints  # the heavy child's row for each of the others, in rising order
    light_rows: Ints  # the light child's row for every row


class Merges(NamedTuple):
    """Sparse matrices that undo a join's copying, by summing over flattened states × rows."""

    originals: Ints  # the heavy child's rows that were copied
    copies: Any  # sums the copies of each
    light: Any  # sums into the light child's rows; ``None`` for a leaf


@dataclass(frozen=True, eq=False)
class Block:
    patterns: Ints  # the root's rows
    counts: Floats
    joins: tuple[Join, ...]
    room: tuple[int, ...]  # for each join, the rows at the top of its path of heavy children
    _merges: dict[int, Merges] = field(default_factory=dict, init=False)

    def merges(self, index: int, n_states: int, n_leaves: int) -> Merges:
        if index not in self._merges:
            join = self.joins[index]
            originals, targets = np.unique(join.copied, return_inverse=True)
            originals = (originals + self.room[index] * np.arange(n_states)[:, None]).ravel()
            copies = light = None
            if join.kept and len(targets):
                copies = _summer(targets, join.kept, self.room[index], n_states)
            if join.light >= n_leaves:
                light = _summer(join.light_rows, 0, len(join.light_rows), n_states)
            self._merges[index] = Merges(originals, copies, light)
        return self._merges[index]


def _summer(targets: Ints, first: int, n_rows: int, n_states: int) -> Any:
    """For each state, adds row ``first + i`` of ``n_rows`` to row ``targets[i]`` of the result."""
    from scipy import sparse  # slow to import, and only gradients need it

    n_targets = int(targets.max()) + 1
    places = (targets + n_targets * np.arange(n_states)[:, None]).astype(np.int32).ravel()
    used = np.zeros((n_states, n_rows), dtype=np.int32)
    used[:, first : first + len(targets)] = 1
    starts = np.append(0, used.cumsum()).astype(np.int32)
    shape = (n_targets * n_states, used.size)
    return sparse.csc_array((np.ones(len(places)), places, starts), shape=shape)


def make_blocks(
    topology: Topology, patterns: Patterns, chosen: Ints, size: int = BLOCK_PATTERNS
) -> list[Block]:
    """Split the chosen patterns into even blocks of at most ``size``, like with like."""
    count = -(-len(chosen) // size)
    if count > 1:
        count += count % 2  # cores come in pairs
        chosen = chosen[np.lexsort(patterns.codes[:, chosen])]
    parts = np.array_split(chosen, count) if count else []
    blocks = [_block(topology, patterns, part) for part in parts]
    # The costliest first, so that cores finish together.
    return sorted(blocks, key=lambda block: -sum(len(join.light_rows) for join in block.joins))


def _block(topology: Topology, patterns: Patterns, chosen: Ints) -> Block:
    n_leaves, n_codes = topology.n_leaves, len(patterns.state_sets)
    waiting: dict[int, tuple[Ints, int]] = {}

    def rows_of(node: int) -> tuple[Ints, int]:
        """Each pattern's row, and the number of rows. A leaf has one for each code."""
        if node < n_leaves:
            return np.asarray(patterns.codes[node].take(chosen), dtype=np.intp), n_codes
        return waiting.pop(node)

    joins: list[Join] = []
    for node, (heavy, light) in enumerate(topology.joins, n_leaves):
        (heavy_rows, n_heavy), (light_rows, n_light) = rows_of(heavy), rows_of(light)
        keys: Ints = heavy_rows * n_light + light_rows
        is_root = len(joins) == len(topology.joins) - 1
        places: Ints
        if is_root:  # with one row for each pattern, even if two are the same
            places = np.argsort(keys)
            keys = keys[places]
        else:
            keys, places = _distinct(keys, n_heavy * n_light)
        heavy_rows, light_rows = np.divmod(keys, n_light)
        repeats = np.ones(len(keys), dtype=bool)
        if heavy >= n_leaves:
            repeats[0], repeats[1:] = False, heavy_rows[1:] == heavy_rows[:-1]
        order = np.argsort(repeats, kind="stable")
        copied = heavy_rows[repeats]
        joins.append(Join(heavy, light, len(keys) - len(copied), copied, light_rows[order]))
        if is_root:
            chosen = chosen[places[order]]
        else:
            ranks = np.empty_like(order)
            ranks[order] = np.arange(len(order))
            waiting[node] = ranks.take(places), len(order)

    room = [len(join.light_rows) for join in joins]
    for index in reversed(range(len(joins))):
        if joins[index].kept:
            room[joins[index].heavy - n_leaves] = room[index]
    return Block(chosen, patterns.counts[chosen], tuple(joins), tuple(room))


def _distinct(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """``np.unique(keys, return_inverse=True)``, without a sort where the keys are small."""
    if bound > 16 * len(keys) + 4096:
        return np.unique(keys, return_inverse=True)
    present = np.zeros(bound, dtype=bool)
    present[keys] = True
    distinct = present.nonzero()[0]
    ranks = np.empty(bound, dtype=np.intp)
    ranks[distinct] = np.arange(len(distinct))
    return distinct, ranks.take(keys)
