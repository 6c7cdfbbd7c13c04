"""Find the clade whose site rates are compared with the rest, and list the sites that differ."""

from dataclasses import dataclass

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


def find_clade(tree: TreeArrays, taxa: object) -> Clade:
    """Find the smallest side of a branch that holds these taxa.

    In a tie, a side without the root wins.
    """
    clades, n_leaves, n_nodes = Clades(tree), len(tree.labels), len(tree.parents)
    if not (names := taxon_labels(taxa)):
        raise InputError("the clade names no taxon")
    named = np.isin(np.arange(n_leaves), list(clades.find(names, "clade")))
    counts, sides = np.append(0, np.cumsum(named)), []
    for node in range(n_nodes):
        rows = clades.rows(node)
        held = counts[rows.stop] - counts[rows.start]
        if len(rows) < n_leaves and held in (0, counts[-1]):
            sides.append((len(rows) if held else n_leaves - len(rows), not held, node))
    if not sides:
        raise InputError(
            f"no branch has {listing(names)} on one side and any other taxon on the other"
        )
    _, beyond, stem = min(sides)
    below = np.arange(n_nodes) == stem
    for node in range(stem - 1, -1, -1):
        below[node] = below[tree.parents[node]]
    topology = topology_of(tree)
    used = (below != beyond) | (np.arange(n_nodes) == stem)
    nodes = np.isin(np.arange(len(topology.has_branch)), topology.node_of_branch[used])
    branches = np.append(nodes, False)[topology.node_of_branch]
    return Clade(below[tree.leaves] != beyond, branches, nodes)


def check_lengths(clade: Clade, lengths: Floats) -> None:
    """Refuse a clade if it, or the rest of the tree, has no length.

    ``lengths`` are indexed by the nodes of the Topology.
    """
    for side, name in ((clade.nodes, "in"), (~clade.nodes, "outside")):
        if not lengths[side].sum() > 0:
            raise InputError(f"the branches {name} the clade have no length, and so no rate")
