"""Patterns in blocks, with each node's distinct subtree patterns found once.

A node has one row for each distinct pattern of the leaves below it, and each row is the product of
one row from each of two sources. A leaf's sources, and the second of a node with one child, are
rows of the table of codes, which counts as one more node; its last row allows every state.
"""

from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.likelihood.engine.compiler import entry_point
from dendropy_cir.likelihood.topology import Topology


class Block(NamedTuple):
    """The pruning steps for a run of patterns, with each distinct subtree pattern once."""

    steps: Ints  # the nodes in postorder, each with its two sources
    slots: Ints  # for each node, a buffer that is free until its parent is done
    starts: Ints  # each node's first row
    sizes: Ints
    sources: Ints  # rows × 2: the row within each source
    root_rows: Ints  # of each pattern
    state_sets: Floats


def make_block(
    topology: Topology, patterns: Patterns, chosen: Ints, *, shared: bool = True
) -> Block:
    """Plan the pruning of the ``chosen`` patterns; unless ``shared``, each has its own rows."""
    steps, slots = topology.schedule
    starts, sizes = np.zeros((2, len(steps)), dtype=np.int64)
    sources = np.empty((len(steps) * len(chosen), 2), dtype=np.int32)
    rows = np.empty((slots.max() + 1, len(chosen)), dtype=np.int32)
    block = Block(steps, slots, starts, sizes, sources, rows[0], np.array(patterns.state_sets))
    codes = np.ascontiguousarray(patterns.codes.take(chosen, axis=1), dtype=np.int32)
    table = np.empty(2 << (2 * len(chosen)).bit_length(), dtype=np.int32)
    total = _number_rows(block, codes, rows, table, shared)
    return block._replace(sources=sources[:total].copy(), root_rows=rows[slots[-1]].copy())


@entry_point
def _number_rows(block: Block, codes: Ints, rows: Ints, table: Ints, shared: bool) -> int:
    """Number the distinct site patterns below each node, so that each is pruned once.

    Each gets a row of partial likelihoods, and ``sources`` the children's rows that it is made
    from. Returns the number of rows.
    """
    sources, slots, n_codes = block.sources, block.slots, len(block.state_sets)
    n_nodes, total = len(slots), 0
    for step in range(n_nodes):
        node, first, second = block.steps[step, 0], block.steps[step, 1], block.steps[step, 2]
        lefts = codes[node] if first == n_nodes else rows[slots[first]]
        rights, node_rows = rows[slots[min(second, n_nodes - 1)]], rows[slots[node]]
        height = n_codes if first == n_nodes else block.sizes[first]
        width = 0 if second == n_nodes else block.sizes[second]
        direct = height * (width + 1) <= len(table)  # else the table is hashed
        for entry in range(height * (width + 1) if direct else len(table)):
            table[entry] = -1
        start = total
        for pattern in range(len(node_rows)):
            left, right = lefts[pattern], rights[pattern] if width else n_codes
            entry = left * (width + 1) + (right if width else 0)
            if not direct:
                entry = (entry * 0x61C8864680B583EB >> 32) & (len(table) - 1)
                while table[entry] >= 0:
                    if sources[table[entry], 0] == left and sources[table[entry], 1] == right:
                        break
                    entry = (entry + 1) & (len(table) - 1)
            if table[entry] < 0 or not shared:
                table[entry], sources[total, 0], sources[total, 1] = total, left, right
                total += 1
            node_rows[pattern] = table[entry] - start
        block.starts[node], block.sizes[node] = start, total - start
    return total
