"""IQ-TREE's χ² test of each sequence's composition, and the clade that fails it most clearly."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.data.trees.rooting import Clades

_LEVEL = 0.05
_FAILING_SHARE = 0.8  # of a clade's sequences; a short one may pass for lack of sites
_MOST_NAMED = 4


class Composition(NamedTuple):
    """Each sequence's p-value, or ``None`` if it has no data, and any clade that fails."""

    p_values: dict[str, float | None]
    odd_clade: tuple[str, ...]


def composition_test(tree: TreeArrays, partitions: Sequence[Patterns]) -> Composition:
    """Test each leaf's counts of states against the frequencies in the whole alignment.

    Gaps and ambiguity codes are not counted. With DNA beside protein, the two statistics add up.
    """
    by_type: dict[str, Floats] = {}
    for patterns in partitions:
        sets = patterns.state_sets * (patterns.state_sets.sum(axis=1, keepdims=True) == 1)
        codes = np.array([np.bincount(row, patterns.counts, len(sets)) for row in patterns.codes])
        by_type[patterns.data_type] = by_type.get(patterns.data_type, 0) + codes @ sets
    tables = [table[:, table.any(axis=0)] for table in by_type.values()]
    degrees = sum(table.any(axis=1) * (table.shape[1] - 1) for table in tables)
    statistics = sum(_statistics(table, table) for table in tables)
    p_values = np.where(degrees > 0, special.chdtrc(np.maximum(degrees, 1), statistics), np.nan)
    rows = _odd_clade(tree, tables, p_values)
    return Composition(
        {
            label: None if np.isnan(p_value) else p_value
            for label, p_value in zip(tree.labels, p_values.tolist(), strict=True)
        },
        tuple(tree.labels[row] for row in rows),
    )


def _statistics(counts: Floats, table: Floats) -> Floats:
    """Pearson's χ² of each row of counts, against the frequencies in the whole table."""
    expected = counts.sum(axis=1, keepdims=True) * table.sum(axis=0) / max(table.sum(), 1)
    return np.asarray(((counts - expected) ** 2 / np.where(expected > 0, expected, 1)).sum(axis=1))


def _odd_clade(tree: TreeArrays, tables: list[Floats], p_values: Floats) -> list[int]:
    """The rows of the clade whose composition departs most, of those in which nearly all fail.

    A clade here is the smaller side of a branch.
    """
    clades = Clades(tree)
    n_leaves = len(tree.labels)
    fails = p_values < _LEVEL
    tested = ~np.isnan(p_values)
    best = np.zeros(n_leaves, dtype=bool)
    best_statistic = 0.0
    for node in np.flatnonzero(clades.sizes > 1).tolist():
        side = np.zeros(n_leaves, dtype=bool)
        side[clades.rows(node)] = True
        if 2 * side.sum() > n_leaves:
            side = ~side
        side = side & tested
        if fails[side].sum() >= max(_FAILING_SHARE * side.sum(), 2):
            pooled = sum(_statistics(table[side].sum(axis=0)[None], table)[0] for table in tables)
            if pooled > best_statistic:
                best, best_statistic = side, pooled
    return list(np.flatnonzero(best).tolist())


def failing(p_values: Mapping[str, float | None]) -> list[str]:
    """The sequences that fail the test, at the 5% level."""
    return [label for label, p in p_values.items() if p is not None and p < _LEVEL]


def composition_sentence(p_values: Mapping[str, float | None], odd_clade: Sequence[str]) -> str:
    """What a reader should know of the test; empty if every sequence passes."""
    failed = failing(p_values)
    if not odd_clade:
        verb = "fails" if len(failed) == 1 else "fail"
        names = listing(failed, _MOST_NAMED)
        return f"{names} {verb} the χ² test of composition." if failed else ""
    inside = len(set(failed).intersection(odd_clade))
    if inside == len(odd_clade):
        share = "both" if inside == 2 else f"all {inside}"
    else:
        share = f"{inside} of the {len(odd_clade)}"
    return (
        f"The χ² test of composition fails for {len(failed)} of the {len(p_values)} sequences, and "
        f"for {share} in the clade of {listing(odd_clade, _MOST_NAMED)}. A shift in composition "
        "can pass for a change of rates, so repeat the analysis without that clade."
    )
