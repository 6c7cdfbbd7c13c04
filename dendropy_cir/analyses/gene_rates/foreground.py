"""The branches of a foreground, from taxa or from marks in the tree."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace

import dendropy
import numpy as np

from dendropy_cir.analyses.gene_rates.inputs import ReadGene
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Bools
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.copies import copy_tree, label_of, prune_to
from dendropy_cir.data.trees.rooting import Clades, listed_taxa
from dendropy_cir.gene_paths.gene import cut_down

_MARK = re.compile(r"(\{[^{}]*\}|[#$] ?\d+)\s*\Z")


def foreground_of(
    tree: dendropy.Tree, arrays: TreeArrays, given: object
) -> tuple[dendropy.Tree, Bools]:
    """The tree, and for each node whether the branch above it is in the foreground.

    Taxa give every branch whose leaves are all named. A mark such as ``{Test}`` or ``#1`` gives the
    branches that carry it, and ``True`` those with any; the leaves' names then lose them.
    """
    only = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    word = only if isinstance(only, str) and only not in arrays.labels else None
    if given is True or (word and _MARK.fullmatch(word)):
        chosen, tree = _marked(tree, arrays, word), _without_marks(tree)
    else:
        if word and not os.path.isfile(word):
            given = [name.strip() for name in word.split(",") if name.strip()]
        chosen = _named(arrays, listed_taxa(given, arrays.labels))
    chosen[-1] = False
    if chosen[:-1].all() or not chosen.any():
        raise InputError("the foreground must hold some of the tree's branches, and not all")
    return tree, chosen


def _named(tree: TreeArrays, names: tuple[str, ...]) -> Bools:
    """The branches whose leaves all have these names."""
    if not names:
        raise InputError("the foreground names no taxon")
    try:
        named = list(Clades(tree).find(names, "foreground"))
    except InputError as error:
        hint = "; nor is it a file, or a mark such as '{Test}'" * (len(names) == 1)
        raise InputError(f"{error}{hint}") from None
    chosen = np.ones(len(tree.parents), dtype=bool)
    chosen[tree.leaves] = np.isin(np.arange(len(tree.leaves)), named)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        chosen[parent] &= chosen[node]
    return chosen


def _marked(tree: dendropy.Tree, arrays: TreeArrays, wanted: str | None) -> Bools:
    """The branches with this mark, or with the only kind there is. PAML's ``$1`` marks a clade."""

    def kind(mark: str) -> str:
        return mark.replace(" ", "").replace("$", "#", mark.startswith("$"))

    marks = []
    for node in tree.postorder_node_iter():
        found = (_MARK.search(str(text)) for text in (label_of(node), *node.comments))
        marks.append([match[1] for match in found if match])
    kinds = sorted({kind(mark) for own in marks for mark in own} - {"#0"})
    if not kinds:
        raise InputError(
            "the tree has no branch marked as in {Test} or #1; name the foreground's taxa"
        )
    if (kind(wanted) not in kinds) if wanted else len(kinds) > 1:
        raise InputError(
            f"the tree's marks are {listing(kinds)}; give one of them as the foreground"
        )
    target = kind(wanted or kinds[0])
    chosen, inherited = np.zeros((2, len(marks) + 1), dtype=bool)
    for node in range(len(marks) - 1, -1, -1):
        of_clade = [kind(mark) for mark in marks[node] if mark.startswith("$")]
        own = [kind(mark) for mark in marks[node] if not mark.startswith("$")]
        inherited[node] = target in of_clade if of_clade else inherited[arrays.parents[node]]
        chosen[node] = target in own if own else inherited[node]
    return chosen[:-1]


def _without_marks(tree: dendropy.Tree) -> dendropy.Tree:
    """The tree; or, if marks are part of its leaves' names as in ``a#1``, a copy on new taxa."""
    if not any(_MARK.search(label_of(leaf)) for leaf in tree.leaf_node_iter()):
        return tree
    copy = copy_tree(tree)
    copy.taxon_namespace = dendropy.TaxonNamespace(is_case_sensitive=True)
    for node in copy.postorder_node_iter():
        label, node.taxon = label_of(node), None
        if node.is_leaf():
            node.taxon = copy.taxon_namespace.new_taxon(_MARK.sub("", label).rstrip())
    return copy


def check_testable(tree: TreeArrays, read: Iterable[ReadGene], chosen: Bools) -> None:
    """Refuse a foreground of which no gene has a branch."""
    for gene in read:
        if gene.data:
            own, kept = cut_down(tree, gene.data.present)
            if chosen[kept][Clades(own).sizes < gene.n_taxa].any():
                return
    raise InputError("no gene has data on both sides of any branch of the foreground")


def without_absent_leaves(
    tree: dendropy.Tree, arrays: TreeArrays, read: list[ReadGene], chosen: Bools | None
) -> tuple[dendropy.Tree, list[ReadGene], Bools | None]:
    """The tree without the leaves that no gene has, and the genes and the foreground on it."""
    present = np.any([gene.data.present for gene in read if gene.data], axis=0)
    own, kept = cut_down(arrays, present)
    if chosen is not None:  # a joined branch is in the foreground if any piece of it is
        chosen, joins = chosen[kept], np.bincount(own.parents[:-1], minlength=len(own.parents)) == 1
        for node in range(len(chosen) - 2, -1, -1):
            chosen[node] |= chosen[own.parents[node]] and joins[own.parents[node]]
        chosen = np.append(chosen[~joins][:-1], False)
    read = [
        gene._replace(data=gene.data and replace(gene.data, present=gene.data.present[present]))
        for gene in read
    ]
    return prune_to(tree, own.labels), read, chosen
