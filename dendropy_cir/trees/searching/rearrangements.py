"""Tree moves as rearrangements: a connected set of inner nodes, joined up in another way.

NNI, SPR, and taking a region over from another tree are all rearrangements.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from dendropy_cir.trees.searching.unrooted import (
    Branch,
    Links,
    branches,
    connect,
    exchange,
    inner_branches,
    regraft,
    sides,
)


class Rearrangement(NamedTuple):
    """A tree move, as the small tree that replaces a connected region of inner nodes."""

    anchors: dict[int, int]  # each node that borders the region, and its neighbour there so far
    links: Links  # a small tree, whose leaves are the anchors

    @property
    def inner(self) -> list[int]:
        """The nodes inside the region."""
        return [node for node in self.links if node not in self.anchors]


def region(tree: Links, inner: Collection[int]) -> Rearrangement:
    """The region of these inner nodes, as a rearrangement that changes nothing."""
    anchors = {other: node for node in inner for other in tree[node] if other not in inner}
    links = {node: dict(tree[node]) for node in inner}
    links |= {anchor: {node: tree[anchor][node]} for anchor, node in anchors.items()}
    return Rearrangement(anchors, links)


def apply(tree: Links, rearrangement: Rearrangement) -> None:
    """Carry out a rearrangement on the tree, in place."""
    for node, links in rearrangement.links.items():
        if node in rearrangement.anchors:
            del tree[node][rearrangement.anchors[node]]
            tree[node].update(links)
        else:
            tree[node] = dict(links)


def splits_of(rearrangement: Rearrangement, known: dict[Branch, int]) -> set[int]:
    """The splits that a rearrangement's branches would have, given the tree's ``sides``."""
    return set(splits_by_branch(rearrangement, known).values())


def splits_by_branch(rearrangement: Rearrangement, known: dict[Branch, int]) -> dict[Branch, int]:
    """The same splits, by the rearrangement's branches."""
    beyond = {anchor: known[anchor, old] for anchor, old in rearrangement.anchors.items()}
    everything = sum(beyond.values())
    for near, far in reversed(list(branches(rearrangement.links))):
        beyond[near] = beyond.get(near, 0) | beyond[far]
    return {
        (near, far): everything ^ beyond[far] if beyond[far] & 1 else beyond[far]
        for near, far in branches(rearrangement.links)
    }


def interchanges(tree: Links, branch: Branch) -> Iterator[Rearrangement]:
    """The two NNIs of an inner branch."""
    near, far = branch
    moved = next(other for other in tree[near] if other != far)
    for other in [other for other in tree[far] if other != near]:
        rearrangement = region(tree, branch)
        exchange(rearrangement.links, branch, moved, other)
        yield rearrangement


def regrafting(tree: Links, subtree: int, path: Sequence[int]) -> Rearrangement:
    """The SPR along a path that starts at the subtree's joint, and ends with the target branch."""
    rearrangement = region(tree, path[:-1])
    regraft(rearrangement.links, path[0], subtree, (path[-2], path[-1]))
    return rearrangement


def differences(tree: Links, other: Links) -> dict[frozenset[int], Rearrangement]:
    """The smallest rearrangements that together turn ``tree`` into ``other``.

    Each is keyed by the sets of leaves that its branches bring.
    """
    tree_sides, other_sides = sides(tree), sides(other)
    known, wanted = set(tree_sides.values()), set(other_sides.values())
    lost = (branch for branch in inner_branches(tree) if tree_sides[branch] not in wanted)
    gained = (branch for branch in inner_branches(other) if other_sides[branch] not in known)
    # A region of one tree and its counterpart in the other border on the same sets of leaves.
    regions = {
        frozenset(tree_sides[border] for border in old.anchors.items()): old
        for old in _regions(tree, lost)
    }
    rearrangements = {}
    for new in _regions(other, gained):
        old = regions[frozenset(other_sides[border] for border in new.anchors.items())]
        by_side = {tree_sides[anchor, node]: anchor for anchor, node in old.anchors.items()}
        names = {anchor: by_side[other_sides[anchor, node]] for anchor, node in new.anchors.items()}
        names |= zip(new.inner, old.inner, strict=True)
        links: Links = {}
        for node in new.inner:
            for neighbour, length in new.links[node].items():
                connect(links, names[node], names[neighbour], length)
        brought = frozenset(
            other_sides[near, node] for node in new.inner for near in new.links[node]
        )
        rearrangements[brought] = Rearrangement(old.anchors, links)
    return rearrangements


def _regions(tree: Links, chosen: Iterable[Branch]) -> list[Rearrangement]:
    """The connected regions that these branches form; they must be ordered as by ``branches``."""
    groups: list[dict[int, None]] = []
    group_of: dict[int, dict[int, None]] = {}
    for near, far in chosen:
        if near not in group_of:
            groups.append(group_of.setdefault(near, {near: None}))
        group_of[far] = group_of[near]
        group_of[far][far] = None
    return [region(tree, group) for group in groups]
