"""Find the clade whose site rates are compared with the rest of the tree."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.rooting import Clades, taxon_labels
from dendropy_cir.likelihood.topology import topology_of


@dataclass(frozen=True, eq=False)
class Clade:
    """One side of a branch, with that branch, as masks over the leaves and the branches."""

    leaves: Bools  # in the order of the tree's labels
    branches: Bools  # for each node of the tree as given, the branch above it
    nodes: Bools  # the same in the tree's Topology


class _BranchSide(NamedTuple):
    """One side of a branch. The fields are in order of precedence, so the least side is best."""

    n_leaves: int
    has_root: bool
    stem: int  # the node below the branch


def find_clade(tree: TreeArrays, taxa: object) -> Clade:
    """Find the smallest side of a branch that holds these taxa.

    In a tie, a side without the root wins.
    """
    clades = Clades(tree)
    n_leaves, n_nodes = len(tree.labels), len(tree.parents)
    names = taxon_labels(taxa)
    if not names:
        raise InputError("the clade names no taxon")
    is_named = np.isin(np.arange(n_leaves), list(clades.find(names, "clade")))
    n_named_before = np.append(0, np.cumsum(is_named))
    n_named = n_named_before[-1]
    sides = []
    for node in range(n_nodes):
        rows = clades.rows(node)
        if len(rows) >= n_leaves:  # no leaf is on the other side
            continue
        n_named_below = n_named_before[rows.stop] - n_named_before[rows.start]
        if n_named_below == 0:
            sides.append(_BranchSide(n_leaves - len(rows), has_root=True, stem=node))
        elif n_named_below == n_named:
            sides.append(_BranchSide(len(rows), has_root=False, stem=node))
    if not sides:
        raise InputError(
            f"no branch has {listing(names)} on one side and any other taxon on the other"
        )
    side = min(sides)
    is_stem = np.arange(n_nodes) == side.stem
    below = is_stem.copy()
    for node in range(side.stem - 1, -1, -1):
        below[node] = below[tree.parents[node]]
    inside = ~below if side.has_root else below
    topology = topology_of(tree)
    nodes = np.isin(np.arange(len(topology.has_branch)), topology.node_of_branch[inside | is_stem])
    # A branch that the Topology lacks has the index -1, and so takes the appended False.
    branches = np.append(nodes, False)[topology.node_of_branch]
    return Clade(leaves=inside[tree.leaves], branches=branches, nodes=nodes)


def check_lengths(clade: Clade, lengths: Floats) -> None:
    """Refuse a clade if it, or the rest of the tree, has no length.

    ``lengths`` are indexed by the nodes of the Topology.
    """
    for side, name in ((clade.nodes, "in"), (~clade.nodes, "outside")):
        if not lengths[side].sum() > 0:
            raise InputError(f"the branches {name} the clade have no length, and so no rate")
