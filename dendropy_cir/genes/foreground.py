"""The branches of a foreground, from taxa or from marks in the tree."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, cast

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings, listing, warn
from dendropy_cir.common.types import Bools
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import holds_trees, read_trees
from dendropy_cir.data.trees.copies import copy_tree, label_of, prune_to
from dendropy_cir.data.trees.labels import find_labels, match_labels
from dendropy_cir.data.trees.rooting import Clades, listed_taxa
from dendropy_cir.data.trees.values import numbers_by_taxon
from dendropy_cir.formats.source import Readable, Source
from dendropy_cir.formats.taxa import parse_binary_trait
from dendropy_cir.genes.inputs import ReadGene
from dendropy_cir.genes.paths.gene import cut_down

Foreground: TypeAlias = (
    Iterable[str | dendropy.Taxon] | Mapping[str, int] | str | os.PathLike[str] | bool | None
)
_MARK = re.compile(r"((?:\{[^{}]*+\})++|[#$] ?\d++(?:\.0*+)?)\s*\Z")


def foreground_of(
    tree: dendropy.Tree, arrays: TreeArrays, given: object
) -> tuple[dendropy.Tree, Bools]:
    """The tree, and for each node whether the branch above it is in the foreground.

    Taxa give every branch whose leaves are all named, and an inner node's name gives its branch. A
    mark such as ``{Test}`` or ``#1`` gives the branches that carry it, and ``True`` those with any;
    the leaves' names then lose them. A mapping gives each taxon 0 or 1. A file may hold names, such
    a table, or a tree with marks or with lengths of 0 and 1; a mark after it chooses among those.
    """
    mark = None
    if _is_file_and_mark(given):
        given, mark = cast(Sequence[str], given)
    only = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    word = only if isinstance(only, str) and only not in arrays.labels else None
    path = only if isinstance(only, os.PathLike) or (word and os.path.isfile(word)) else None
    source = Source(cast(Readable, path)) if path else None
    if given is True or (word and _MARK.fullmatch(word)):
        chosen = _marked(tree, arrays, word)
        tree = _without_marks(tree)
    elif source and (mark or holds_trees(source)):
        chosen = _with_trait(arrays, read_trees(source)[0], mark)
    elif table := parse_binary_trait(source.text) if source else _binary_trait(given):
        chosen = _named(tree, arrays, _with_one(table, arrays.labels))
    else:
        if word and not path:
            given = [name.strip() for name in re.split("[,;]", word) if name.strip()]
        chosen = _named(tree, arrays, listed_taxa(given, arrays.labels))
    chosen[-1] = False
    if chosen[:-1].all() or not chosen.any():
        raise InputError("the foreground must hold some of the tree's branches, and not all")
    return tree, chosen


def _is_file_and_mark(given: object) -> bool:
    if not isinstance(given, list | tuple) or len(given) != 2:
        return False
    return os.path.isfile(str(given[0])) and bool(_MARK.fullmatch(str(given[1])))


def _binary_trait(given: Any) -> dict[str, bool] | None:
    """Whether each taxon has a 1 in a mapping; ``None`` for a list, or a ``Series`` of names."""
    if not hasattr(given, "items"):
        return None
    if all(isinstance(value, str) and not value.isdigit() for _, value in given.items()):
        return None
    numbers = numbers_by_taxon(given)
    if not all(number in (0, 1) or math.isnan(number) for number in numbers.values()):
        raise InputError("a foreground gives each taxon 0 or 1; test other numbers as a trait")
    return {name: number == 1 for name, number in numbers.items()}


def _with_one(table: dict[str, bool], labels: Sequence[str]) -> tuple[str, ...]:
    """The taxa with a 1. If the table has every leaf, its other rows are no misspellings."""
    names = list(table)
    rows = match_labels(labels, names)
    if None not in rows:
        names = [names[row] for row in rows if row is not None]
    return tuple(name for name in names if table[name])


def is_unrooted(tree: dendropy.Tree) -> bool:
    """Whether a tree is marked as unrooted, or has no mark and over two branches at its base."""
    return tree.is_rooted is False or (len(tree.seed_node.child_nodes()) > 2 and not tree.is_rooted)


def _named(tree: dendropy.Tree, arrays: TreeArrays, names: tuple[str, ...]) -> Bools:
    """The branches of the inner nodes so named, and those whose leaves all have these names.

    Without a root, a branch's leaves may be those on either side of it.
    """
    if not names:
        raise InputError("the foreground names no taxon")
    inner_names = [
        None if node.is_leaf() else label_of(node) for node in tree.postorder_node_iter()
    ]
    of_nodes = {name for name in names if name in inner_names and name not in arrays.labels}
    clades = Clades(arrays)
    try:
        rows = clades.find([name for name in names if name not in of_nodes], "foreground")
    except InputError as error:
        hint = "; nor is it a file, or a mark such as '{Test}'" if len(names) == 1 else ""
        raise InputError(f"{error}{hint}") from None
    named_below = np.array(
        [len(rows.intersection(clades.rows(n))) for n in range(len(clades.sizes))]
    )
    chosen = named_below == clades.sizes
    if is_unrooted(tree):
        chosen |= len(rows) - named_below == len(arrays.labels) - clades.sizes
    return np.asarray(chosen | [name in of_nodes for name in inner_names])


def _with_trait(tree: TreeArrays, trait_tree: dendropy.Tree, mark: str | None) -> Bools:
    """The branches that are marked in another tree; or else, as in RERconverge's, are above 0."""
    with collected_warnings():  # its lengths are no lengths
        trait = encode_tree(_without_marks(trait_tree), for_fitting=True)
    has_trait = trait.lengths > 0
    if mark or any(map(_marks_on, trait_tree)):
        has_trait = _marked(trait_tree, trait, mark)
    rows = find_labels(trait.labels, tree.labels, "trait tree", "tree")
    everyone = frozenset(rows)
    clades, trait_clades = Clades(tree), Clades(trait)
    sides = [everyone.intersection(clades.rows(node)) for node in range(len(tree.parents))]
    chosen = np.zeros(len(sides), dtype=bool)
    for node in np.flatnonzero(has_trait[:-1]).tolist():
        side = frozenset(rows[row] for row in trait_clades.rows(node))
        # Where the trait tree lacks taxa, several branches fit: take the nearest to its own.
        below = [at for at, taxa in enumerate(sides) if taxa == side]
        above = [at for at, taxa in enumerate(sides) if taxa == everyone - side]
        if not (below or above):
            raise InputError(
                f"the trait tree's clade of {trait_clades.name(node)} is not in the species tree"
            )
        chosen[below[0] if below else above[-1]] = True
    return chosen


def _kinds(mark: str) -> list[str]:
    """The sets that a mark names: ``{A,B}`` and ``{A}{B}`` two, and ``$1`` or ``#1.0`` ``#1``."""
    mark = mark.replace(" ", "")
    if mark.startswith("{"):
        return [f"{{{name}}}" for name in re.findall(r"[^{},]+", mark)]
    return [f"#{mark[1:].partition('.')[0]}"]


def _marks_on(node: dendropy.Node) -> list[str]:
    matches = (_MARK.search(str(text)) for text in (label_of(node), *node.comments))
    return [match[1] for match in matches if match]


def _marked(tree: dendropy.Tree, arrays: TreeArrays, wanted: str | None) -> Bools:
    """The branches with this mark, or with the only kind there is. PAML's ``$1`` marks a clade."""
    of_branches, of_clades = [], []
    for node in tree.postorder_node_iter():
        marks = _marks_on(node)
        of_clades.append({kind for mark in marks if mark[0] == "$" for kind in _kinds(mark)})
        of_branches.append({kind for mark in marks if mark[0] != "$" for kind in _kinds(mark)})
    kinds = set[str]().union(*of_branches, *of_clades) - {"#0"}
    if not kinds:
        raise InputError(
            "the tree has no branch marked as in {Test} or #1, and a saved result keeps no marks; "
            "name the foreground's taxa, or give the file of a marked tree"
        )
    targets = set(_kinds(wanted)) if wanted else kinds
    if not targets <= kinds or (not wanted and len(kinds) > 1):
        raise InputError(
            f"the tree's marks are {listing(sorted(kinds))}; give one of them as the foreground, "
            "after any file"
        )
    chosen, inherited = np.zeros((2, len(of_branches) + 1), dtype=bool)
    for node in reversed(range(len(of_branches))):
        of_branch, of_clade = of_branches[node], of_clades[node]
        inherited[node] = bool(targets & of_clade) if of_clade else inherited[arrays.parents[node]]
        chosen[node] = bool(targets & of_branch) if of_branch else inherited[node]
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


def check_testable(tree: TreeArrays, read: Sequence[ReadGene], chosen: Bools) -> None:
    """Refuse a foreground of which no gene has a branch, and name its taxa that no gene has."""
    present = np.any([gene.data.present for gene in read if gene.data], axis=0)
    absent = [tree.labels[row] for row in np.flatnonzero(chosen[tree.leaves] & ~present)]
    for gene in read:
        if gene.data:
            gene_tree, kept = cut_down(tree, gene.data.present)
            has_taxa_outside = Clades(gene_tree).sizes < gene.n_taxa
            if chosen[kept][has_taxa_outside].any():
                if absent:
                    warn(f"the foreground has {listing(absent)}, for which no gene has data")
                return
    raise InputError("no gene has data on both sides of any branch of the foreground")


def without_absent_leaves(
    tree: dendropy.Tree, arrays: TreeArrays, read: list[ReadGene], chosen: Bools | None
) -> tuple[dendropy.Tree, list[ReadGene], Bools | None]:
    """The tree without the leaves that no gene has, and the genes and the foreground on it."""
    present = np.any([gene.data.present for gene in read if gene.data], axis=0)
    pruned, kept = cut_down(arrays, present)
    if chosen is not None:  # a joined branch is in the foreground if any piece of it is
        chosen = chosen[kept]
        has_one_child = np.bincount(pruned.parents[:-1], minlength=len(pruned.parents)) == 1
        for node in range(len(chosen) - 2, -1, -1):
            parent = pruned.parents[node]
            chosen[node] |= chosen[parent] and has_one_child[parent]
        chosen = np.append(chosen[~has_one_child][:-1], False)
    read = [
        gene._replace(data=replace(gene.data, present=gene.data.present[present]))
        if gene.data
        else gene
        for gene in read
    ]
    return prune_to(tree, pruned.labels), read, chosen
