"""A continuous trait as its change along each branch, and random traits like it."""

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, warn
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.data.trees.values import numbers_by_taxon
from dendropy_cir.formats.source import Source
from dendropy_cir.formats.traits import parse_trait
from dendropy_cir.genes.scan.branches import Unrooted

Trait: TypeAlias = Mapping[str, float] | Mapping[dendropy.Taxon, float] | str | os.PathLike[str]
_FEWEST_TAXA = 4
_SKEWED = 30  # the largest value over the median, in a trait that wants logs


def trait_values(trait: Any, column: str | None, taxa: tuple[str, ...]) -> Floats:
    """Each taxon's value from a mapping or a table's file; NaN where it has none."""
    if isinstance(trait, str | os.PathLike):
        source = Source(trait)
        with source.named_in_errors():
            trait = parse_trait(source.text, column)
    elif column is not None:
        raise InputError("trait_column chooses a column of a file, and this trait is not a file")
    if not hasattr(trait, "items"):
        raise InputError(
            f"trait must map taxa to numbers, or be a file; not {type(trait).__name__}"
        )
    by_name = numbers_by_taxon(trait)
    names, numbers = list(by_name), list(by_name.values())
    rows = match_labels(taxa, names)
    values = np.array([math.nan if row is None else numbers[row] for row in rows])
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_TAXA:
        raise InputError(
            f"the trait has values for {len(known)} of the genes' taxa, and four are needed; it "
            f"names {listing(names, 3)}, and the tree {listing(taxa, 3)}"
        )
    if not np.ptp(known):
        raise InputError("the trait has the same value in every taxon")
    if lacking := np.compress(np.isnan(values), taxa).tolist():
        warn(f"taxa with no value of the trait are left out: {listing(lacking)}")
    if len(set(known.tolist())) == 2:
        warn("the trait has only two values; a foreground tests such a trait with more power")
    elif known.min() > 0 and known.max() > _SKEWED * np.median(known):
        warn("a few taxa have far larger values of the trait than the rest; give its logs instead")
    return values


def directions_from_root(tree: Unrooted, rooted: TreeArrays) -> Floats:
    """For each branch, 1 if time runs towards its smaller side, −1 if away, and 0 if both ways."""
    clades, columns = Clades(rooted), {taxon: column for column, taxon in enumerate(tree.taxa)}
    towards, away = np.zeros((2, len(tree.lengths)), dtype=bool)
    for edge, branch in enumerate(tree.branch_of_edge.tolist()):
        if branch >= 0:
            labels = (rooted.labels[row] for row in clades.rows(edge))
            column = next(columns[label] for label in labels if label in columns)
            (towards if tree.sides[branch, column] else away)[branch] = True
    return np.asarray(towards.astype(float) - away)


def directions_from_midpoint(tree: Unrooted) -> Floats:
    """The directions of ``directions_from_root``, with the root midway along the longest path."""
    tips = np.flatnonzero(tree.sides.sum(axis=1) == 1)
    to_leaves = tree.distances[:, tips] + tree.lengths[tips] / 2  # from each branch's middle
    is_inside = tree.within[:, tips]
    inside = np.where(is_inside, to_leaves, 0).max(axis=1)
    outside = np.where(is_inside, 0, to_leaves).max(axis=1)
    return np.asarray(np.sign(outside - inside) * (abs(outside - inside) >= tree.lengths))


class TraitChanges(NamedTuple):
    """A trait's change along each branch, and those of random traits."""

    changes: Floats
    random: Floats  # draws × branches
    is_known: Bools  # false where one side has no value, or where the root lies


def trait_changes(
    tree: Unrooted, directions: Floats, values: Floats, n_draws: int, rng: np.random.Generator
) -> TraitChanges:
    """The changes between the likeliest ancestors under Brownian motion.

    Random traits are Brownian too, but take the real values, by rank.
    """
    has_value = np.isfinite(values)
    known = values[has_value]
    sides = tree.sides[:, has_value].astype(float)
    # Seen from the tree's centre. The covariance of contrasts is the same from any other point.
    covariance = (sides.T * tree.lengths) @ sides
    precision = np.linalg.inv(covariance)
    pulls = precision.sum(axis=1)
    precision -= np.outer(pulls, pulls) / pulls.sum()  # since the value at the centre is unknown
    to_changes = (directions * tree.lengths)[:, None] * sides @ precision
    brownian = rng.standard_normal((n_draws, len(tree.lengths))) * np.sqrt(tree.lengths) @ sides
    random = np.sort(known)[brownian.argsort(axis=1).argsort(axis=1)]
    n_inside = sides.sum(axis=1)
    is_known = (directions != 0) & (n_inside > 0) & (n_inside < len(known))
    return TraitChanges(to_changes @ known * is_known, random @ to_changes.T * is_known, is_known)
