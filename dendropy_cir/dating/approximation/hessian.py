"""Turn one locus of an ``in.BV`` into MCMCTree's approximate likelihood on the tree to be dated.

That is the Taylor series of the log-likelihood to second order, in the arcsine transform of each
length (dos Reis and Yang 2011).
"""

from typing import NamedTuple

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.dating.approximation.locus import grouped_branches, splits_of
from dendropy_cir.dating.approximation.surrogate import SATURATED, Surrogate
from dendropy_cir.dating.density.likelihood import arcsine
from dendropy_cir.formats.hessian import LocusHessian

_ROUNDING = 1e-10  # a second derivative below this comes from no data
_MOST_ADDED = 0.1  # to a length, for the centre


class HessianLocus(NamedTuple):
    """A locus's approximate likelihood, by the groups of the dated tree's branches."""

    groups: Ints
    surrogate: Surrogate
    empty_taxa: list[str]  # those in its tree for which it has no data


def hessian_locus(tree: TreeArrays, locus: LocusHessian, saturation: float) -> HessianLocus:
    """Match a locus's branches to the tree's by the taxa that they split, and transform them.

    Where the tree has a polytomy that the locus resolves, those branches have a length of 0.
    """
    rows = match_labels(locus.labels, tree.labels)
    if None in rows:
        unknown = [label for label, row in zip(locus.labels, rows, strict=True) if row is None]
        raise InputError(f"it has taxa that the tree lacks: {listing(unknown)}")
    present = np.isin(np.arange(len(tree.labels)), np.array(rows))
    groups, n_seen = grouped_branches(tree, present)
    splits = _splits_in(locus, [int(row or 0) for row in rows])
    # Branches with one split, as at a root, are one; and each has that one's derivatives.
    distinct = list(dict.fromkeys(splits))
    members = np.array([[split == other for other in splits] for split in distinct], dtype=float)
    means = members / members.sum(axis=1, keepdims=True)
    lengths = members @ locus.lengths
    gradient = means @ locus.gradient
    hessian = means @ locus.hessian @ means.T
    places = _places_of_groups(tree, present, groups, n_seen, distinct)
    has_no_data = abs(locus.hessian.diagonal()) < _ROUNDING
    leaves = zip(locus.labels, locus.tree.leaves(), strict=True)
    empty = [label for label, leaf in leaves if has_no_data[leaf - 1]]
    return HessianLocus(groups, _surrogate(lengths, gradient, hessian, places, saturation), empty)


def _splits_in(locus: LocusHessian, rows: list[int]) -> list[int]:
    """The split of each of a locus's branches, as in ``splits_of``."""
    parents = locus.tree.parents
    below = [0] * len(parents)
    for leaf, row in zip(locus.tree.leaves(), rows, strict=True):
        below[leaf] = 1 << row
    for node in range(len(parents) - 1, 0, -1):
        below[parents[node]] |= below[node]
    return [min(mask, below[0] ^ mask) for mask in below[1:]]


def _places_of_groups(
    tree: TreeArrays, present: Bools, groups: Ints, n_seen: int, splits: list[int]
) -> Ints:
    """Each seen group's place among a locus's ``splits``; an error if it has none."""
    places = np.zeros(n_seen, dtype=int)
    numbers = {split: number for number, split in enumerate(splits)}
    for group, split in zip(groups, splits_of(tree, present), strict=True):
        if split in numbers:
            places[group] = numbers[split]
        elif split:
            side = np.array([bool(split >> row & 1) for row in range(len(present))])
            smaller = min(side, present & ~side, key=np.count_nonzero)
            clade = [tree.labels[row] for row in np.flatnonzero(smaller)]
            raise InputError(
                f"it was made on another topology, with no branch that sets {listing(clade, 4)} "
                "apart; make it again on this tree, or give the sequences"
            )
    return places


def _surrogate(
    lengths: Floats, gradient: Floats, hessian: Floats, places: Ints, saturation: float
) -> Surrogate:
    """The Taylor series at these lengths, for the branches at ``places`` with any others at 0."""
    # PAML leaves a branch without data at any length, where the transform inflates its rounding.
    has_data = abs(hessian.diagonal()) >= _ROUNDING
    angles, first, second = _transformed(np.where(has_data, lengths, 0), saturation)
    slopes = gradient * first
    curvature = -hessian * np.outer(first, first) - np.diag(gradient * second * has_data)
    curvature = _without_negative_axes((curvature + curvature.T) / 2)

    # A quadratic is the same about any centre. One change keeps this one from a length of 0.
    centre = np.minimum(lengths, SATURATED)
    n_sites = np.maximum(-gradient, -hessian.diagonal() * centre)
    centre = (centre + 1 / np.maximum(n_sites, 1 / _MOST_ADDED))[places]
    at_centre, first, second = _transformed(centre, saturation)
    away = -angles
    away[places] += at_centre
    turns = centre / first  # the angles' derivatives by the log lengths
    return Surrogate(
        sums=np.eye(len(places)),
        centre=np.log(centre),
        powers=1 - centre * second / first**2,
        slopes=(slopes - curvature @ away)[places] * turns,
        curvature=curvature[np.ix_(places, places)] * np.outer(turns, turns),
        values=np.zeros(0),
        response=np.zeros((0, len(places))),
        covariance=np.zeros((0, 0)),
        saturation=saturation,
    )


def _transformed(lengths: Floats, saturation: float) -> tuple[Floats, Floats, Floats]:
    """The lengths' arcsine transforms, and their own first two derivatives by those."""
    angles = np.array([arcsine(length, saturation)[0] for length in lengths])
    left = np.maximum(np.exp(-lengths / saturation), 1e-12)  # or a length of 50 would overflow
    first = np.sin(angles) / (2 * left)
    return angles, first, np.cos(angles) / (2 * left) + first**2 / saturation


def _without_negative_axes(curvature: Floats) -> Floats:
    """Flatten the directions in which four printed digits have turned a maximum into a saddle."""
    units = np.sqrt(np.maximum(abs(curvature.diagonal()), _ROUNDING))
    eigenvalues, axes = np.linalg.eigh(curvature / np.outer(units, units))
    return np.asarray((axes * np.maximum(eigenvalues, 0)) @ axes.T * np.outer(units, units))
