"""The rearrangements that are worth a trial under the model that was asked for."""

import heapq
from collections.abc import Iterable, Iterator

from dendropy_cir.trees.searching.prescreening import Prescreening
from dendropy_cir.trees.searching.rearrangements import (
    Rearrangement,
    differences,
    interchanges,
    region,
)
from dendropy_cir.trees.searching.unrooted import Links, copied, inner_branches, total_length

_MARGIN = 100.0  # how far below the tree an SPR may lie in prescreening
_SMALL_LENGTH = 1e-4


def nearest(tree: Links) -> Iterator[Rearrangement]:
    """Yield every NNI of the tree, the two of each branch in a row."""
    for branch in inner_branches(tree):
        yield from interchanges(tree, branch)


def farther(
    tree: Links, prescreening: Prescreening, prescreening_length: float, others: Iterable[Links]
) -> Iterator[Rearrangement]:
    """Yield the best SPRs under prescreening, and the regions in which other good trees differ.

    There are as many SPRs as leaves, at most. ``prescreening_length`` is the tree length under the
    prescreening model, and the proposals' lengths are scaled back to suit ``tree``.
    """
    climb = prescreening.climb(copied(tree, prescreening_length / total_length(tree)))
    climb.fit_lengths()
    moves = [
        move
        for joint, links in tree.items()
        if len(links) > 1
        for subtree in links
        for move in climb.regraftings(joint, subtree, count=2, margin=_MARGIN)[:1]
    ]
    n_leaves = len(tree) // 2 + 1
    best = [move for _, move in heapq.nlargest(n_leaves, moves, key=lambda scored: scored[0])]
    borrowed = [move for other in others for move in differences(tree, other).values()]
    for rearrangement in best + borrowed:
        current_length = total_length(region(tree, rearrangement.inner).links)
        prescreened_length = total_length(region(climb.tree, rearrangement.inner).links)
        factor = (current_length + _SMALL_LENGTH) / (prescreened_length + _SMALL_LENGTH)
        yield Rearrangement(rearrangement.anchors, copied(rearrangement.links, factor))
