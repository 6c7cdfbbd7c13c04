"""Slow, obvious twins of the engine, and small inputs to run them on."""

import io
import itertools
from pathlib import Path

import numpy as np
from scipy.linalg import expm

import dendropy_cir as dc
from dendropy_cir.scoring.inputs import Inputs

EXAMPLES = Path(__file__).parents[2] / "examples"
HKY = "HKY{4}+F{0.1,0.2,0.3,0.4}"
GTR = "GTR{1.5,4,0.7,1.2,6}+F{0.3,0.2,0.15,0.35}"
ALLOWED = {"A": "A", "C": "C", "G": "G", "T": "T", "R": "AG", "Y": "CT", "?": "ACGT"}
AWKWARD_TREES = [
    "(a:0.3,b:0.1);",
    "(a:0.1,b:0.2,c:0.3,d:0.05,e:0.4);",
    "((a:0.1,b:0.2):0.1,(c:0.3,d:0.05):0.2):0.7;",
    "((((a:0.1):0.2,b:0):0.1,c:1e-7):0,(d:2,e:0.1,f:0.2):1e-8,g:0.1);",
    "(((((a:0.1,b:0.2):0.1,c:0.3):0.1,d:0.2):0.3,e:0.1):0.5);",
]


def tree_of(newick):
    return dc.read_trees(io.StringIO(newick))[0]


def chars_of(rows, data_type="dna"):
    text = "".join(f">{label}\n{row}\n" for label, row in rows.items())
    return dc.read_alignment(io.StringIO(text), data_type=data_type)


def prepare(tree, chars, *, branch_lengths="fixed", threads=1):
    return Inputs(chars).problem(tree, branch_lengths, threads)


def labels_of(tree):
    return [leaf.taxon.label for leaf in tree.leaf_node_iter()]


def random_rows(tree, n_sites, seed):
    """Columns that are mostly of one base, with some ambiguity."""
    rng = np.random.default_rng(seed)
    shape = (len(labels_of(tree)), n_sites)
    noise, base = rng.choice(list(ALLOWED), shape), rng.choice(list("ACGT"), n_sites)
    cells = np.where(rng.random(shape) < rng.random(n_sites), noise, base)
    return {label: "".join(row) for label, row in zip(labels_of(tree), cells, strict=True)}


def every_pattern(tree, states="ACGT"):
    columns = list(itertools.product(states, repeat=len(labels_of(tree))))
    rows = map("".join, zip(*columns, strict=True))
    return dict(zip(labels_of(tree), rows, strict=True))


def random_tree(n_leaves, seed, mean_length=0.1):
    rng = np.random.default_rng(seed)
    clades = [f"t{index}" for index in range(n_leaves)]
    while len(clades) > 1:
        joined = [
            clades.pop(rng.integers(len(clades))) for _ in range(3 if len(clades) == 3 else 2)
        ]
        clades.append("(" + ",".join(f"{c}:{rng.exponential(mean_length)}" for c in joined) + ")")
    return tree_of(clades[0] + ";")


def example():
    return dc.read_trees(EXAMPLES / "example.nwk")[0], dc.read_alignment(EXAMPLES / "example.fasta")


def dense_site_likelihoods(tree, rows, substitution, rates, weights, generator, visit=None):
    """Pruning with a matrix exponential of the joint chain on (rate, state), with no scaling.

    ``visit(node, partial, joint_generator)`` may replace a node's partial.
    """
    model = dc.Model.parse(substitution).substitution
    joint = np.kron(np.diag(rates), model.rate_matrix()) + np.kron(generator, np.eye(4))

    def partial(node):
        result = np.ones((len(joint), 1))
        if node.is_leaf():
            allowed = [[s in ALLOWED[c] for c in rows[node.taxon.label]] for s in "ACGT"]
            result = np.tile(allowed, (len(rates), 1))
        for child in node.child_nodes():
            result = result * (expm(joint * child.edge.length) @ partial(child))
        return result if visit is None else visit(node, result, joint)

    return np.kron(weights, model.frequencies) @ partial(tree.seed_node)


def rows_of(chars):
    return {taxon.label: str(row) for taxon, row in chars.items()}


def splits_of(tree):
    """Each inner branch, as the leaves on the side without the first in the alphabet."""
    labels = frozenset(labels_of(tree))
    below = (frozenset(leaf.taxon.label for leaf in node.leaf_iter()) for node in tree)
    return {side_of(own, labels) for own in below if 1 < len(own) < len(labels) - 1}


def side_of(clade, labels):
    return frozenset(labels).difference(clade) if min(labels) in clade else frozenset(clade)
