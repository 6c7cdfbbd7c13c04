"""Marginal ancestral states."""

from dataclasses import dataclass, field

import dendropy
import numpy as np

from dendropy_cir.analyses.inputs import Chars, GivenModel
from dendropy_cir.analyses.nodes.posteriors import node_names, posteriors, prepared
from dendropy_cir.common.types import STATES, Floats, Ints
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import to_matrix
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.models.partitioned import AnyModel


@dataclass(frozen=True, eq=False)
class AncestralStates(Picklable):
    """Posteriors at the inner nodes, in postorder, each taken apart from the others."""

    model: AnyModel
    states: str
    probabilities: Floats = field(repr=False)  # nodes × sites × states
    nodes: tuple[dendropy.Node, ...] = field(repr=False)
    names: tuple[str, ...] = field(repr=False)
    sites: Ints = field(repr=False)  # each column's number, from 1
    sequences: dendropy.CharacterMatrix = field(repr=False)  # the most probable states, by name
    tree: dendropy.Tree = field(repr=False)  # a copy, with the names on its inner nodes


def ancestral_states(
    tree: dendropy.Tree,
    chars: Chars | None,
    model: GivenModel = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
) -> AncestralStates:
    """The posterior of each state at each inner node, under a model with all values given."""
    tree, problem, complete = prepared(tree, chars, model, partitions, prune)
    kinds = [partition.patterns.data_type for partition in problem.partitions]
    # With DNA beside protein, a base takes the column of the amino acid with its letter.
    data_type = "protein" if "protein" in kinds else kinds[0]
    states, sites = STATES[data_type], problem.site_numbers
    inner = np.delete(np.arange(len(problem.tree.parents)), problem.tree.leaves)
    probabilities = np.zeros((len(inner), len(sites), len(states)))
    for partition, found in zip(
        problem.partitions, posteriors(problem, complete, states=True), strict=True
    ):
        own, shares = partition.patterns, np.maximum(found.states[inner], 0)
        shares /= shares.sum(axis=2, keepdims=True)
        columns = [states.index(state) for state in STATES[own.data_type]]
        places = np.searchsorted(sites, own.site_numbers)[:, None]
        probabilities[:, places, columns] = shares[:, own.site_patterns]
    all_names, nodes = node_names(tree, problem.tree.labels), list(tree.postorder_node_iter())
    names = tuple(all_names[row] for row in inner)
    named = copy_tree(tree)
    for node, name in zip(named.postorder_internal_node_iter(), names, strict=True):
        node.taxon, node.label = None, name
    best = probabilities.argmax(axis=2).astype(np.uint8)
    return AncestralStates(
        model=complete,
        states=states,
        probabilities=probabilities,
        nodes=tuple(nodes[row] for row in inner),
        names=names,
        sites=sites,
        sequences=to_matrix(Alignment(names, best, np.eye(len(states)), data_type, sites)),
        tree=named,
    )
