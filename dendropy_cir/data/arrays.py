"""The frozen arrays that stand for trees and alignments. They pickle, and need no DendroPy."""

from dataclasses import dataclass

from dendropy_cir.common.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class TreeArrays:
    """A tree with its nodes numbered as ``Tree.postorder_node_iter`` yields them: root last."""

    parents: Ints  # -1 at the root
    lengths: Floats  # of the branch above each node; NaN where missing, 0 at the root
    leaves: Ints  # node numbers, ascending
    labels: tuple[str, ...]  # one for each leaf


@dataclass(frozen=True, eq=False)
class Alignment:
    """Sequences as small integers, each naming a set of states."""

    labels: tuple[str, ...]
    codes: Ints  # sequences x sites
    state_sets: Floats  # codes x states: 1 where the code allows the state
    data_type: str  # a key of STATES
    site_numbers: Ints  # each column's 1-based place in the file
    n_sites_in_file: int | None = None  # if some were left out
    reference_positions: Ints | None = None  # for each column of the file; 0 at the gaps
    locus_starts: tuple[int, ...] = (1,)  # the number of each locus's first site


@dataclass(frozen=True, eq=False)
class Patterns:
    """The distinct columns of an alignment, with rows in the order of one tree's leaves."""

    codes: Ints  # leaves x patterns
    state_sets: Floats
    data_type: str
    counts: Floats  # sites that show each pattern
    site_patterns: Ints  # the pattern of each site
    site_numbers: Ints


def node_depths(tree: TreeArrays) -> Floats:
    """Each node's distance from the root."""
    depths = tree.lengths.copy()
    for node in range(len(depths) - 2, -1, -1):
        depths[node] += depths[tree.parents[node]]
    return depths
