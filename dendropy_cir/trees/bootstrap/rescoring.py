"""The replicates' winners under another model than the one that collected the trees."""

from collections.abc import Sequence

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.trees.bootstrap.collection import TIE, TreeCollection
from dendropy_cir.trees.bootstrap.regions import Candidate
from dendropy_cir.trees.bootstrap.replicates import counted
from dendropy_cir.trees.bootstrap.scores import Scores

_CLEAR_SHIFT = 0.5  # between two models' gains of a region, in its standard deviations
_REACH = 4.5  # standard deviations: 3 to the luckiest replicate, and 1.5 for another model
_MOST_FAILED = 0.01  # the share of replicates that a region may have won, and yet be left out


def rescored_winners(collection: TreeCollection, scores: Scores) -> list[Candidate]:
    """Add the trees that can win a replicate to another model's ``scores``; return the winners."""
    cheap = collection.scores
    trees = [*collection.known, *collection.contest.contenders()]
    moves = [move for move in collection.moves if _is_within_reach(cheap.gains[move])]
    scores.add_from(cheap, sorted({*moves}.union(*trees)))
    trees += _adapted(collection, trees, scores)
    return collection.contest_among(trees, scores).winners


def _is_within_reach(gains: Floats) -> bool:
    """Whether a move with these gains under the cheap model could win under another."""
    return bool(np.isfinite(gains).all() and gains.mean() + _REACH * gains.std() > -TIE)


def _adapted(
    collection: TreeCollection, trees: Sequence[Candidate], scores: Scores
) -> list[Candidate]:
    """The trees, changed in the regions on which this model clearly differs from the cheap one.

    The climbs followed the cheap model, so its choice is in nearly all the trees.
    """
    cheap, regions = collection.scores, collection.regions
    disputed = [
        number
        for number, total in scores.totals.items()
        if np.isfinite(total - cheap.totals[number])
        and total * cheap.totals[number] < 0
        and abs(total - cheap.totals[number]) > _CLEAR_SHIFT * scores.gains[number].std()
    ]
    favoured = [number for number in disputed if scores.totals[number] > 0]
    favoured.sort(key=lambda number: -scores.totals[number])
    adapted = []
    for tree in trees:
        kept = [number for number in tree if number not in disputed]
        for number in favoured:
            if not regions.nodes(kept) & regions.listed[number].nodes:
                kept.append(number)
        adapted.append(tuple(sorted(kept)))
    return adapted


def unknown_splits(collection: TreeCollection, scores: Scores) -> set[int]:
    """The splits that depend on a region which matters, but could not be scored."""
    winners, listed = collection.contest.winners, collection.regions.listed
    wins = counted(winners)
    unknown: set[int] = set()
    for number, total in scores.totals.items():
        if total == -np.inf and wins[number] > _MOST_FAILED * len(winners):
            unknown |= listed[number].gained | listed[number].lost
    return unknown
