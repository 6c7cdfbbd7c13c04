"""Patterns in blocks, with each node's distinct subtree patterns found once."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dendropy_cir._types import Ints
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.likelihood.topology import Topology

BLOCK_PATTERNS = 8192


@dataclass(frozen=True, eq=False)
class Block:
    """Some patterns. A node has one row for each distinct pattern of the leaves below it."""

    patterns: Ints  # the root's rows
    n_rows: tuple[int, ...]  # of every node; a leaf has one row for each code
    child_rows: tuple[tuple[Ints, Ints], ...]  # for each join, its rows' rows in both children
    _summers: list[Any] = field(default_factory=list)

    def summers(self, topology: Topology, n_states: int) -> list[Any]:
        """For each join, sparse matrices that sum its rows into the rows of either child."""
        if not self._summers:
            self._summers[:] = [
                [
                    _summer(rows, self.n_rows[child], n_states)
                    for child, rows in zip(children, both_rows, strict=True)
                ]
                for children, both_rows in zip(topology.joins, self.child_rows, strict=True)
            ]
        return self._summers


def _summer(rows: Ints, n_rows: int, n_states: int) -> Any:
    from scipy import sparse  # slow to import, and only gradients need it

    targets = (rows + n_rows * np.arange(n_states)[:, None]).astype(np.int32).ravel()
    starts = np.arange(len(targets) + 1, dtype=np.int32)
    shape = (n_rows * n_states, len(targets))
    return sparse.csc_array((np.ones(len(targets)), targets, starts), shape=shape)


def make_blocks(
    topology: Topology, patterns: Patterns, chosen: Ints, size: int = BLOCK_PATTERNS
) -> list[Block]:
    """Split the chosen patterns into even blocks of at most ``size``, like with like."""
    count = -(-len(chosen) // size)
    if count > 1:
        chosen = chosen[np.lexsort(patterns.codes[:, chosen])]
    parts = np.array_split(chosen, count) if count else []
    return [_block(topology, patterns, part) for part in parts]


def _block(topology: Topology, patterns: Patterns, chosen: Ints) -> Block:
    n_rows = [len(patterns.state_sets)] * topology.n_leaves
    waiting: dict[int, Ints] = {}

    def rows_of(node: int) -> Ints:
        if node < topology.n_leaves:
            return np.asarray(patterns.codes[node].take(chosen), dtype=np.intp)
        return waiting.pop(node)

    child_rows = []
    for left, right in topology.joins[:-1]:
        keys = rows_of(left) * n_rows[right] + rows_of(right)
        distinct, waiting[len(n_rows)] = _distinct(keys, n_rows[left] * n_rows[right])
        child_rows.append(np.divmod(distinct, n_rows[right]))
        n_rows.append(len(distinct))
    left, right = topology.joins[-1]
    child_rows.append((rows_of(left), rows_of(right)))
    return Block(chosen, (*n_rows, len(chosen)), tuple(child_rows))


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
