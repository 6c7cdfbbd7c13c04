"""Parse MCMCTree's ``in.BV``, as baseml, codeml and IQ-TREE 3 write it.

Each locus has its number of taxa, its unrooted tree, the branches' lengths, the log-likelihood's
gradient by those, the word Hessian, and that matrix.
"""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import error_at, errors_in, shown
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.formats.newick import ParsedTree, check_node_count, parse_tree

_LOCUS_START = re.compile(r"^[ \t]*+(\d{1,9})\s++(?=\()", re.MULTILINE)
# A length is written twice, in the tree and after it, and to five digits at least.
_RELATIVE_ROUNDING = 1e-4
_ABSOLUTE_ROUNDING = 1.1e-5


class LocusHessian(NamedTuple):
    """One locus's tree and derivatives. Branch i is that above node i + 1, in preorder."""

    tree: ParsedTree
    lengths: Floats
    gradient: Floats
    hessian: Floats

    @property
    def labels(self) -> list[str]:
        """The names of its taxa."""
        return [str(self.tree.labels[leaf]) for leaf in self.tree.leaves()]


def parse_hessians(text: str) -> list[LocusHessian]:
    """Parse all the loci of a file."""
    check_node_count(text)
    starts = list(_LOCUS_START.finditer(text))
    if not starts or text[: starts[0].start()].strip():
        raise error_at(text, 0, "expected the number of taxa and then a tree, as in.BV starts")
    ends = [start.start() for start in starts[1:]] + [len(text)]
    loci = []
    for number, (start, end) in enumerate(zip(starts, ends, strict=True), 1):
        with errors_in(f"locus {number}"):
            tree, after_tree = parse_tree(text, start.end())
            _check_tree(tree, int(start[1]))
            loci.append(_locus(tree, text[after_tree:end]))
    return loci


def _check_tree(tree: ParsedTree, n_taxa: int) -> None:
    labels = [tree.labels[leaf] for leaf in tree.leaves()]
    if len(labels) != n_taxa:
        raise InputError(f"it declares {n_taxa} taxa, but its tree has {len(labels)}")
    if n_taxa < 2 or None in labels or len(set(labels)) < n_taxa:
        raise InputError("its tree needs two leaves or more, each with a name of its own")
    if None in tree.lengths[1:]:
        raise InputError("its tree lacks branch lengths")


def _locus(tree: ParsedTree, text: str) -> LocusHessian:
    """Read what follows a locus's tree."""
    before, word, after = text.partition("Hessian")
    if not word:
        raise InputError("it has no Hessian; did baseml or codeml finish, with getSE = 2?")
    n_branches = len(tree.parents) - 1
    vectors = _numbers(before)
    matrix = _numbers(after)
    if len(vectors) != 2 * n_branches:
        raise InputError(
            f"its {n_branches} branches need {2 * n_branches} numbers before the Hessian, "
            f"for the lengths and the gradient, but there are {len(vectors)}"
        )
    if len(matrix) != n_branches**2:
        raise InputError(
            f"its Hessian needs {n_branches} × {n_branches} numbers, but has {len(matrix):,}; "
            "was the file cut short, or joined wrongly?"
        )
    lengths, gradient = vectors.reshape(2, n_branches)
    if lengths.min() < 0:
        raise InputError("a branch has a negative length")
    order = _places(tree, lengths)
    hessian = matrix.reshape(n_branches, n_branches)
    return LocusHessian(tree, lengths[order], gradient[order], hessian[np.ix_(order, order)])


def _numbers(text: str) -> Floats:
    try:
        numbers = np.array(text.split(), dtype=float)
    except ValueError as error:
        word = str(error).partition(": ")[2].strip("'")
        raise InputError(f"expected a number, not {shown(word)}") from None
    if not np.isfinite(numbers).all():
        raise InputError("some of its numbers are nan or infinite, so its fit failed")
    return numbers


def _places(tree: ParsedTree, lengths: Floats) -> Ints:
    """Each branch's place among the numbers, as their lengths show it.

    The numbers are in preorder, but IQ-TREE may take a node's children in another order than that
    of the tree that it writes. Children that the lengths cannot tell apart keep the written order.
    """
    written = np.array([0, *tree.lengths[1:]], dtype=float)
    sizes = np.ones(len(written), dtype=int)  # the nodes in each clade
    places = np.full(len(written), -1)
    children: list[list[int]] = [[] for _ in written]
    for node in range(len(written) - 1, 0, -1):
        sizes[tree.parents[node]] += sizes[node]
        children[tree.parents[node]].insert(0, node)

    def misfit(place: int, node: int) -> float:
        """How far the numbers from a place on are from those of a node's branch and its clade."""
        clade = written[node : node + sizes[node]]
        numbers = lengths[place : place + sizes[node]]
        return float(abs(clade[0] - numbers[0]) + abs(np.sort(clade) - np.sort(numbers)).max())

    for parent, waiting in enumerate(children):
        place = places[parent] + 1
        while waiting:
            node = min(waiting, key=partial(misfit, place))
            waiting.remove(node)
            places[node] = place
            place = place + sizes[node]
    if not np.allclose(
        lengths[places[1:]], written[1:], rtol=_RELATIVE_ROUNDING, atol=_ABSOLUTE_ROUNDING
    ):
        raise InputError("the lengths after its tree are not those in the tree")
    return places[1:]
