"""Stretches of single sequences that are taken as unknown."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.messages import shown
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.trees.labels import match_labels

_MOST_NAMED = 5


class Stretch(NamedTuple):
    """A run of one sequence's sites, numbered from 1 as in the file, with both ends included."""

    taxon: str
    first: int
    last: int

    def __str__(self) -> str:
        return f"{self.taxon} {self.first}-{self.last}"


def with_masks(alignment: Alignment, stretches: Sequence[Stretch]) -> Alignment:
    """A copy with unknowns in these stretches, as far as it has their sequences."""
    if not stretches:
        return alignment
    state_sets = alignment.state_sets
    numbers = alignment.site_numbers
    if not state_sets.all(axis=1).any():
        state_sets = np.vstack([state_sets, np.ones(state_sets.shape[1])])
    codes = alignment.codes.copy()
    unknown = np.argmax(state_sets.all(axis=1))
    for taxon, first, last in stretches:
        (row,) = match_labels([taxon], alignment.labels)
        if row is not None:
            codes[row, (first <= numbers) & (numbers <= last)] = unknown
    return replace(alignment, codes=codes, state_sets=state_sets)


def stretch_listing(stretches: tuple[Stretch, ...]) -> str:
    """Name the longest few stretches, and say how many more there are."""
    longest = sorted(stretches, key=lambda stretch: stretch.first - stretch.last)[:_MOST_NAMED]
    named = ", ".join(f"sites {first}-{last} of {shown(taxon)}" for taxon, first, last in longest)
    rest = len(stretches) - len(longest)
    return f"{named} and {rest:,} more" if rest else named
