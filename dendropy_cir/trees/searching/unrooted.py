"""Unrooted binary trees that can be changed in place.

``tree[a][b]`` is the length of the branch between nodes a and b. Leaves are numbered as the rows of
the patterns, and a set of leaves is the bits of an integer.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.likelihood.engine.one_branch import LONGEST, SHORTEST
from dendropy_cir.likelihood.topology import Topology

Links: TypeAlias = dict[int, dict[int, float]]
Branch: TypeAlias = tuple[int, int]
NO_CHANGE = 0.1  # substitutions in the whole alignment; a branch with fewer has no length


def connect(tree: Links, first: int, second: int, length: float) -> None:
    """Join two nodes by a branch, or set its length."""
    tree.setdefault(first, {})[second] = length
    tree.setdefault(second, {})[first] = length


def cut(tree: Links, first: int, second: int) -> float:
    """Remove the branch between two nodes, and return its length."""
    del tree[first][second]
    return tree[second].pop(first)


def copied(tree: Links, factor: float = 1.0) -> Links:
    """A copy of the tree with each length times the factor, clipped to the allowed range."""
    return {
        node: {
            other: min(max(factor * length, SHORTEST), LONGEST) for other, length in links.items()
        }
        for node, links in tree.items()
    }


def branches(tree: Links, start: int | None = None) -> Iterator[Branch]:
    """Yield the branches depth first, each with the end nearer the start first."""
    start = next(iter(tree)) if start is None else start
    waiting = [(start, other) for other in tree[start]]
    while waiting:
        near, far = waiting.pop()
        yield near, far
        for other in tree[far]:
            if other != near:
                waiting.append((far, other))


def inner_branches(tree: Links) -> list[Branch]:
    """The branches that have no leaf at either end."""
    return [(a, b) for a, b in branches(tree) if len(tree[a]) > 1 and len(tree[b]) > 1]


def total_length(tree: Links) -> float:
    """The sum of the branch lengths."""
    return sum(sum(links.values()) for links in tree.values()) / 2


def sides(tree: Links) -> dict[Branch, int]:
    """For each branch in each direction, the leaves on the side of its first node."""
    leaves: dict[Branch, int] = {}
    n_leaves = (len(tree) + 2) // 2
    everything = (1 << n_leaves) - 1
    for near, far in reversed(list(branches(tree, 0))):
        if len(tree[far]) == 1:
            beyond = 1 << far
        else:
            beyond = sum(leaves[other, far] for other in tree[far] if other != near)
        leaves[far, near] = beyond
        leaves[near, far] = everything ^ beyond
    return leaves


def splits(tree: Links) -> frozenset[int]:
    """The tree's splits, each as the set of leaves on the side without leaf 0."""
    return frozenset(side for side in sides(tree).values() if not side & 1)


def lengths_by_split(tree: Links) -> dict[int, float]:
    """The length of each of the tree's ``splits``."""
    return {side: tree[near][far] for (near, far), side in sides(tree).items() if not side & 1}


def fits_among(split: int, others: Iterable[int]) -> bool:
    """Whether a split can be in one tree with each of the others."""
    return all(split & other in (0, split, other) for other in others)


def nested(clades: Iterable[int], everything: int) -> dict[int, list[int]]:
    """The children of each of these compatible sets of leaves, and last of ``everything``.

    Children come before their parents, and in the order of their first leaves.
    """
    children: dict[int, list[int]] = {}
    largest: dict[int, int] = {}  # for a leaf, the largest clade so far in which it is the first
    inner = (clade for clade in clades if clade.bit_count() > 1)
    for clade in [*sorted(inner, key=lambda clade: (clade.bit_count(), clade)), everything]:
        children[clade], rest = [], clade
        while rest:
            first = rest & -rest
            children[clade].append(largest.get(first, first))
            rest ^= children[clade][-1]
        largest[clade & -clade] = clade
    return children


def regraft(tree: Links, joint: int, subtree: int, target: Branch) -> None:
    """Move ``joint``, with the subtree that hangs from it, to the middle of another branch."""
    _bypass(tree, joint, *(other for other in tree[joint] if other != subtree))
    insert(tree, joint, target)


def _bypass(tree: Links, joint: int, first: int, second: int) -> None:
    connect(tree, first, second, cut(tree, joint, first) + cut(tree, joint, second))


def insert(tree: Links, joint: int, target: Branch) -> None:
    """Put the node ``joint`` in the middle of a branch."""
    half = cut(tree, *target) / 2
    for end in target:
        connect(tree, joint, end, half)


def exchange(tree: Links, branch: Branch, first: int, second: int) -> None:
    """Swap a neighbour of one end of the branch with a neighbour of the other."""
    near, far = branch
    connect(tree, far, first, cut(tree, near, first))
    connect(tree, near, second, cut(tree, far, second))


def from_topology(topology: Topology, lengths: Floats) -> Links:
    """The unrooted tree of a ``Topology``; polytomies come resolved, by branches of length 0."""
    tree: Links = {}
    *joins, (first, second) = topology.joins
    for node, children in enumerate(joins, topology.n_leaves):
        for child in children:
            connect(tree, node, child, float(lengths[child]))
    connect(tree, first, second, float(lengths[first] + lengths[second]))
    return tree


def renumbered(tree: Links, leaves: Sequence[int]) -> Links:
    """A copy with only these leaves, at least two, which are numbered in this order."""
    tree = {node: dict(links) for node, links in tree.items()}
    kept = set(leaves)
    for leaf in [node for node, links in tree.items() if len(links) == 1 and node not in kept]:
        (joint,) = tree[leaf]
        cut(tree, leaf, joint)
        _bypass(tree, joint, *tree[joint])
    inner = [node for node, links in tree.items() if len(links) == 3]
    numbers = {node: number for number, node in enumerate([*leaves, *inner])}
    return {
        number: {numbers[other]: length for other, length in tree[node].items()}
        for node, number in numbers.items()
    }


def to_arrays(tree: Links, labels: tuple[str, ...]) -> TreeArrays:
    """The tree as ``TreeArrays`` for the engine alone: leaves come first, to keep their rows."""
    order = list(branches(tree, len(tree) - 1))[::-1]
    inner = [far for _, far in order if far >= len(labels)]
    numbers = {node: k for k, node in enumerate([*range(len(labels)), *inner, len(tree) - 1])}
    parents, lengths = np.full(len(tree), -1), np.zeros(len(tree))
    for near, far in order:
        parents[numbers[far]] = numbers[near]
        lengths[numbers[far]] = tree[near][far]
    return TreeArrays(parents, lengths, np.arange(len(labels)), labels)


def as_numbers(tree: Links) -> list[float]:
    """Flatten a tree to floats: each node's neighbour towards leaf 0, then the lengths to them."""
    towards = {far: near for near, far in branches(tree, 0)}
    nodes = range(1, len(tree))
    return [float(towards[node]) for node in nodes] + [tree[node][towards[node]] for node in nodes]


def from_numbers(numbers: Sequence[float]) -> Links:
    """Rebuild a tree from ``as_numbers``."""
    tree: Links = {0: {}}
    for node, (other, length) in enumerate(np.reshape(numbers, (2, -1)).T.tolist(), 1):
        connect(tree, node, int(other), length)
    return tree
