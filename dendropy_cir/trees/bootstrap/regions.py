"""Trees as the regions in which they differ from one reference tree."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from dendropy_cir.trees.searching.rearrangements import (
    Rearrangement,
    differences,
    region,
    splits_by_branch,
    splits_of,
)
from dendropy_cir.trees.searching.unrooted import Branch, Links, sides

Candidate: TypeAlias = tuple[int, ...]
"""A tree, as the sorted numbers of its regions. The reference itself has none."""


class Region(NamedTuple):
    """A connected part of the reference tree, joined up in another way."""

    rearrangement: Rearrangement
    splits: dict[Branch, int]  # of its branches, with those on its border
    gained: frozenset[int]  # the splits that the reference lacks
    lost: frozenset[int]  # the splits of the reference that these replace
    nodes: int  # the inner nodes that it takes, as bits; two regions of one tree share none


class Regions:
    """The distinct regions of all the trees that were met, numbered in that order."""

    def __init__(self, reference: Links) -> None:
        self.reference = reference
        self.listed: list[Region] = []
        self._sides = sides(reference)
        self._numbers: dict[frozenset[int], int] = {}

    def number(self, rearrangement: Rearrangement) -> int:
        """The number of this rearrangement of the reference, which is added if it is new."""
        splits = splits_by_branch(rearrangement, self._sides)
        old = frozenset(splits_of(region(self.reference, rearrangement.inner), self._sides))
        new = frozenset(splits.values())
        if new - old not in self._numbers:
            self._numbers[new - old] = len(self.listed)
            nodes = sum(1 << node for node in rearrangement.inner)
            self.listed.append(Region(rearrangement, splits, new - old, old - new, nodes))
        return self._numbers[new - old]

    def candidate(self, tree: Links) -> Candidate:
        """Any tree of the same leaves, as its regions."""
        return tuple(sorted(map(self.number, differences(self.reference, tree).values())))

    def nodes(self, numbers: Iterable[int]) -> int:
        """The inner nodes that these regions of one tree take, as bits."""
        return sum(self.listed[number].nodes for number in numbers)
