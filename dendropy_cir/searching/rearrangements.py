"""A move as a rearrangement: a connected set of inner nodes, joined up in another way.

NNI, SPR, and taking a region over from another tree are all rearrangements.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from dendropy_cir.searching.unrooted import (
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
    anchors: dict[int, int]  # each node that borders the region, and its neighbour there so far
    links: Links  # a small tree, whose leaves are the anchors

    @property
    def inner(self) -> list[int]:
        return [node for node in self.links if node not in self.anchors]


def region(tree: Links, inner: Collection[int]) -> Rearrangement:
    """The rearrangement that changes nothing."""
    anchors = {other: node for node in inner for other in tree[node] if other not in inner}
    links = {node: dict(tree[node]) for node in inner}
    return Rearrangement(anchors, links | {o: {node: tree[o][node]} for o, node in anchors.items()})


def apply(tree: Links, rearrangement: Rearrangement) -> None:
    for node, links in rearrangement.links.items():
        if node in rearrangement.anchors:
            del tree[node][rearrangement.anchors[node]]
            tree[node].update(links)
        else:
            tree[node] = dict(links)


def splits_of(rearrangement: Rearrangement, known: dict[Branch, int]) -> set[int]:
    """Those that its branches would have, given the ``sides`` of the tree."""
    beyond = {anchor: known[anchor, old] for anchor, old in rearrangement.anchors.items()}
    everything = sum(beyond.values())
    for near, far in reversed(list(branches(rearrangement.links))):
        beyond[near] = beyond.get(near, 0) | beyond[far]
    found = (beyond[far] for _, far in branches(rearrangement.links))
    return {everything ^ side if side & 1 else side for side in found}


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
    """The smallest moves that together give the other tree, by the sides that each brings."""
    own, theirs = sides(tree), sides(other)
    known, wanted = set(own.values()), set(theirs.values())
    regions = {
        frozenset(own[anchor] for anchor in each.anchors.items()): each
        for each in _regions(tree, (b for b in inner_branches(tree) if own[b] not in wanted))
    }
    rearrangements = {}
    for new in _regions(other, (b for b in inner_branches(other) if theirs[b] not in known)):
        old = regions[frozenset(theirs[anchor] for anchor in new.anchors.items())]
        by_side = {own[anchor]: anchor[0] for anchor in old.anchors.items()}
        names = {anchor[0]: by_side[theirs[anchor]] for anchor in new.anchors.items()}
        names |= zip(new.inner, old.inner, strict=True)
        links: Links = {}
        for node in new.inner:
            for neighbour, length in new.links[node].items():
                connect(links, names[node], names[neighbour], length)
        brought = frozenset(theirs[near, node] for node in new.inner for near in new.links[node])
        rearrangements[brought] = Rearrangement(old.anchors, links)
    return rearrangements


def _regions(tree: Links, chosen: Iterable[Branch]) -> list[Rearrangement]:
    """Those that these branches connect. They must come in the order of ``branches``."""
    groups: list[dict[int, None]] = []
    group_of: dict[int, dict[int, None]] = {}
    for near, far in chosen:
        if near not in group_of:
            groups.append(group_of.setdefault(near, {near: None}))
        group_of[far] = group_of[near]
        group_of[far][far] = None
    return [region(tree, group) for group in groups]
