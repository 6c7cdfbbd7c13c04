"""A move as a patch: a connected set of inner nodes, joined up in another way.

NNI, SPR, and taking a region over from another tree are all patches.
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


class Patch(NamedTuple):
    anchors: dict[int, int]  # each node that borders the region, and its neighbour there so far
    links: Links  # a small tree, whose leaves are the anchors

    @property
    def inner(self) -> list[int]:
        return [node for node in self.links if node not in self.anchors]


def region(tree: Links, inner: Collection[int]) -> Patch:
    """The patch that changes nothing."""
    anchors = {other: node for node in inner for other in tree[node] if other not in inner}
    links = {node: dict(tree[node]) for node in inner}
    return Patch(anchors, links | {o: {node: tree[o][node]} for o, node in anchors.items()})


def apply(tree: Links, patch: Patch) -> None:
    for node, links in patch.links.items():
        if node in patch.anchors:
            del tree[node][patch.anchors[node]]
            tree[node].update(links)
        else:
            tree[node] = dict(links)


def splits_of(patch: Patch, known: dict[Branch, int]) -> set[int]:
    """Those that its branches would have, given the ``sides`` of the tree."""
    beyond = {anchor: known[anchor, old] for anchor, old in patch.anchors.items()}
    everything = sum(beyond.values())
    for near, far in reversed(list(branches(patch.links))):
        beyond[near] = beyond.get(near, 0) | beyond[far]
    found = (beyond[far] for _, far in branches(patch.links))
    return {everything ^ side if side & 1 else side for side in found}


def interchanges(tree: Links, branch: Branch) -> Iterator[Patch]:
    """The two NNIs of an inner branch."""
    near, far = branch
    moved = next(other for other in tree[near] if other != far)
    for other in [other for other in tree[far] if other != near]:
        patch = region(tree, branch)
        exchange(patch.links, branch, moved, other)
        yield patch


def regrafting(tree: Links, subtree: int, path: Sequence[int]) -> Patch:
    """The SPR along a path that starts at the subtree's joint, and ends with the target branch."""
    patch = region(tree, path[:-1])
    regraft(patch.links, path[0], subtree, (path[-2], path[-1]))
    return patch


def differences(tree: Links, other: Links) -> dict[frozenset[int], Patch]:
    """The smallest patches that together give the other tree, by the sides that each brings."""
    own, theirs = sides(tree), sides(other)
    known, wanted = set(own.values()), set(theirs.values())
    regions = {
        frozenset(own[anchor] for anchor in each.anchors.items()): each
        for each in _regions(tree, (b for b in inner_branches(tree) if own[b] not in wanted))
    }
    patches = {}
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
        patches[brought] = Patch(old.anchors, links)
    return patches


def _regions(tree: Links, chosen: Iterable[Branch]) -> list[Patch]:
    """Those that these branches connect. They must come in the order of ``branches``."""
    groups: list[dict[int, None]] = []
    group_of: dict[int, dict[int, None]] = {}
    for near, far in chosen:
        if near not in group_of:
            groups.append(group_of.setdefault(near, {near: None}))
        group_of[far] = group_of[near]
        group_of[far][far] = None
    return [region(tree, group) for group in groups]
