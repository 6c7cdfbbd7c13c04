"""Marginal ancestral states."""

from dataclasses import dataclass, field

import dendropy
import numpy as np

from dendropy_cir.analyses.inputs import Chars, prepare
from dendropy_cir.analyses.nodes.posteriors import node_names, posteriors
from dendropy_cir.common.types import STATES, Floats, Ints
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import to_matrix
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees import copy_tree
from dendropy_cir.likelihood.engine.posteriors import Posteriors
from dendropy_cir.models.model import Model, as_model


@dataclass(frozen=True, eq=False)
class AncestralStates(Picklable):
    """Posteriors at the inner nodes, in postorder, each taken apart from the others."""

    model: Model
    states: str
    probabilities: Floats = field(repr=False)  # nodes × sites × states
    nodes: tuple[dendropy.Node, ...] = field(repr=False)
    names: tuple[str, ...] = field(repr=False)
    sites: Ints = field(repr=False)  # each column's number, from 1
    sequences: dendropy.CharacterMatrix = field(repr=False)  # the most probable states, by name
    tree: dendropy.Tree = field(repr=False)  # a copy, with the names on its inner nodes


def ancestral_states(tree: dendropy.Tree, chars: Chars, model: Model | str) -> AncestralStates:
    """The posterior of each state at each inner node, under a model with all values given."""
    problem = prepare(tree, chars)
    model, patterns = problem.bound(as_model(model)), problem.patterns
    states = STATES[patterns.data_type]
    by_pattern = np.empty((len(problem.tree.parents), len(patterns.counts), len(states)))
    posteriors(problem, model, Posteriors(None, by_pattern))

    inner = np.delete(np.arange(len(by_pattern)), problem.tree.leaves)
    probabilities = by_pattern[inner[:, None], patterns.site_patterns]
    all_names, nodes = node_names(tree, problem.tree.labels), list(tree.postorder_node_iter())
    names = tuple(all_names[row] for row in inner)
    named = copy_tree(tree)
    for node, name in zip(named.postorder_internal_node_iter(), names, strict=True):
        node.taxon, node.label = None, name
    best = probabilities.argmax(axis=2).astype(np.uint8)
    return AncestralStates(
        model=model,
        states=states,
        probabilities=probabilities,
        nodes=tuple(nodes[row] for row in inner),
        names=names,
        sites=patterns.site_numbers,
        sequences=to_matrix(
            Alignment(names, best, np.eye(len(states)), patterns.data_type, patterns.site_numbers)
        ),
        tree=named,
    )
