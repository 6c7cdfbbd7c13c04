"""The patches that are worth a trial under the model that was asked for."""

import heapq
from collections.abc import Iterable, Iterator

from dendropy_cir.searching.patches import Patch, differences, interchanges, region
from dendropy_cir.searching.screen import Screen
from dendropy_cir.searching.unrooted import Links, copied, inner_branches, total_length

_MARGIN = 100.0  # how far below the tree an SPR may lie under the screen
_SMALL_LENGTH = 1e-4


def nearest(tree: Links) -> Iterator[Patch]:
    """Every NNI, those of one branch side by side."""
    for branch in inner_branches(tree):
        yield from interchanges(tree, branch)


def farther(
    tree: Links, screen: Screen, screen_length: float, rivals: Iterable[Links]
) -> Iterator[Patch]:
    """The regions in which rivals differ, and as many of the screen's best SPRs as leaves."""
    climb = screen.climb(copied(tree, screen_length / total_length(tree)))
    climb.settle()
    moves = [
        move
        for joint, links in tree.items()
        for subtree in (links if len(links) > 1 else ())
        for move in climb.regraftings(joint, subtree, 2, _MARGIN)[:1]
    ]
    patches = [patch for _, patch in heapq.nlargest(len(tree) // 2 + 1, moves, lambda m: m[0])]
    patches += [patch for rival in rivals for patch in differences(tree, rival).values()]
    for patch in patches:
        own, screened = (total_length(region(t, patch.inner).links) for t in (tree, climb.tree))
        factor = (own + _SMALL_LENGTH) / (screened + _SMALL_LENGTH)
        yield Patch(patch.anchors, copied(patch.links, factor))
